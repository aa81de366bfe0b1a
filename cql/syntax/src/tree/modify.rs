//! `INSERT`, `UPDATE`, `DELETE` and `BATCH`.

use super::{QualifiedName, Relation, Term, Test};

/// One write. What all kinds have in common is here, and the rest is in [`Change`].
#[derive(Clone, Debug, PartialEq)]
pub struct Modification {
    pub table: QualifiedName,
    pub change: Change,
    pub using: Using,
    /// The `WHERE` clause; empty for `INSERT`.
    pub relations: Vec<Relation>,
    pub condition: Option<Condition>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// The numbers of columns and values may differ.
    Insert {
        columns: Vec<String>,
        values: Vec<Term>,
    },
    /// `json` is a string literal or a marker.
    InsertJson {
        json: Term,
        default_unset: bool,
    },
    Update(Vec<Assignment>),
    /// No targets means whole rows.
    Delete(Vec<Target>),
}

/// `USING TTL x AND TIMESTAMP y`. Each is an integer literal or a marker.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Using {
    pub ttl: Option<Term>,
    pub timestamp: Option<Term>,
}

/// A column, or a part of one.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub column: String,
    pub part: Part,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Part {
    Whole,
    /// `column[key]`
    Element(Term),
    /// `column.field`
    Field(String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub column: String,
    pub operation: Operation,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    /// `c = value`
    Set(Term),
    /// `c[key] = value`
    SetElement { key: Term, value: Term },
    /// `c.field = value`
    SetField { field: String, value: Term },
    /// `c = c + value` or `c += value`
    Add(Term),
    /// `c = c - value` or `c -= value`
    Subtract(Term),
    /// `c = value + c`
    Prepend(Term),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Exists,
    NotExists,
    Columns(Vec<ColumnCondition>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnCondition {
    pub target: Target,
    pub test: Test,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub kind: BatchKind,
    pub using: Using,
    pub modifications: Vec<Modification>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchKind {
    Logged,
    Unlogged,
    Counter,
}
