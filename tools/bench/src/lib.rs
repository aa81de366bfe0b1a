//! A YCSB-shaped load generator for any CQL server.
