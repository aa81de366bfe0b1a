"""Sends the same random CQL to Cassandra and to Firn, and shrinks any difference in their answers.

`types` makes values, `reads` and `writes` make statements, and `scenario` makes a schema and a run
of statements from a seed. `judge` plays a scenario on both servers through `client`.
"""
