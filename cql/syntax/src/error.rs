//! Why a text is not a statement, and where.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}:{column} {message}")]
pub struct Error {
    pub kind: ErrorKind,
    /// From 1.
    pub line: usize,
    /// In characters, from 0, as Cassandra counts.
    pub column: usize,
    pub message: String,
}

/// Which of Cassandra's error codes applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    Syntax,
    /// The text follows the grammar, but no schema could give it a meaning.
    Invalid,
}

impl Error {
    /// An error at the byte `offset` of `text`.
    pub(crate) fn at(text: &str, offset: usize, kind: ErrorKind, message: String) -> Self {
        let before = &text[..offset];
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|&character| character != '\n').count();
        Self { kind, line, column, message }
    }
}
