//! Reads and writes at a consistency level.
