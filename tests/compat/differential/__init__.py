"""Sends the same random CQL to Cassandra and to Firn, and shrinks any difference in their answers.

`types` makes values; `schema`, `reads` and `writes` make statements, out of `selection` and
`relations`; `scenario` makes a table's whole life from a seed. `sides` plays a scenario on either
server through `client`, and `judge` compares the two.

A comment that starts with "Left out" marks a case that is not generated. docs/cql.md lists them all.
"""
