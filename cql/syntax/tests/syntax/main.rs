//! The parser, through its public functions.

mod errors;
mod statements;
mod terms;
