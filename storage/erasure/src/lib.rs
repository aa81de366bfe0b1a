//! The erasure code, without I/O.
