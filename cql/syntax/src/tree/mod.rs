//! The syntax tree: statements here, and their parts in one module for each family.

mod access;
mod describe;
mod modify;
mod schema;
mod select;
mod term;

pub use access::*;
pub use describe::*;
pub use modify::*;
pub use schema::*;
pub use select::*;
pub use term::*;

/// A statement and the number of bind markers in it.
#[derive(Clone, Debug, PartialEq)]
pub struct Parsed {
    pub statement: Statement,
    /// Every [`Marker::index`] in the statement is below this, and each occurs once.
    pub marker_count: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Statement {
    Select(Select),
    Modify(Modification),
    Batch(Batch),
    Use(String),
    Truncate(QualifiedName),
    Schema(SchemaStatement),
    Describe(Describe),
    Access(AccessStatement),
    /// A statement known by its first words only; the rest of its text is not parsed.
    Unsupported(Unsupported),
}

/// The name of a table, type, index or function, with the keyspace if one was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QualifiedName {
    pub keyspace: Option<String>,
    pub name: String,
}

impl std::fmt::Display for QualifiedName {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.keyspace {
            Some(keyspace) => write!(formatter, "{keyspace}.{}", self.name),
            None => formatter.write_str(&self.name),
        }
    }
}

/// Valid CQL that has no tree, so that it gets a refusal by name and not a syntax error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unsupported {
    pub feature: Feature,
    /// The statement's first words, such as `CREATE MATERIALIZED VIEW`.
    pub words: &'static str,
    /// Whether this is a `DROP ... IF EXISTS`, which has nothing to do.
    pub drop_if_exists: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// User functions and user aggregates.
    Functions,
    MaterializedViews,
    Triggers,
    /// Logins by certificate.
    Identities,
}
