//! Ring, Raft metadata, failure detection and internode transport.
