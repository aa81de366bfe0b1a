//! `DESCRIBE`.

use super::QualifiedName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Describe {
    pub subject: Subject,
    pub with_internals: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    Cluster,
    /// `FULL` includes the system keyspaces.
    Schema {
        full: bool,
    },
    Keyspaces,
    Tables,
    Types,
    Functions,
    Aggregates,
    /// With no name, the session's keyspace. `ONLY` leaves out what the keyspace holds.
    Keyspace {
        name: Option<String>,
        only: bool,
    },
    Table(QualifiedName),
    Index(QualifiedName),
    View(QualifiedName),
    Type(QualifiedName),
    Function(QualifiedName),
    Aggregate(QualifiedName),
    /// A bare name: a keyspace, a table or an index.
    Any(QualifiedName),
}
