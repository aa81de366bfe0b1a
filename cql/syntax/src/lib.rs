//! CQL text to syntax tree.
//!
//! The tree holds what was written, and knows nothing of any schema. Names are normalised: an
//! unquoted name is in lower case, and a quoted one is as written, without its quotes.

mod tree;

pub use tree::*;
