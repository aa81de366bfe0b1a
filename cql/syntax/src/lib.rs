//! CQL text to syntax tree.
//!
//! The tree holds what was written, and knows nothing of any schema. Names are normalised: an
//! unquoted name is in lower case, and a quoted one is as written, without its quotes.
//!
//! `lexer` cuts the text into tokens, `input` is the parser's place among them, and `grammar` has
//! the rules. Parsing takes time linear in the text, and no tree is deeper than [`MAX_DEPTH`], so
//! code that walks a tree may recurse.

mod error;
mod grammar;
mod input;
mod lexer;
mod tree;

pub use error::{Error, ErrorKind};
pub use input::MAX_DEPTH;
pub use lexer::before_secrets;
pub use tree::*;

/// Parses one statement, which may end in semicolons.
pub fn parse(text: &str) -> Result<Parsed, Error> {
    let (statement, marker_count) = input::run(text, grammar::statement)?;
    Ok(Parsed { statement, marker_count })
}

/// Parses a type by itself, such as `map<text, frozen<address>>`.
pub fn parse_type(text: &str) -> Result<TypeName, Error> {
    input::run(text, grammar::type_name).map(|(type_name, _)| type_name)
}

/// Parses a term by itself, such as `{'a': [1, 2]}`.
pub fn parse_term(text: &str) -> Result<Term, Error> {
    input::run(text, grammar::term).map(|(term, _)| term)
}
