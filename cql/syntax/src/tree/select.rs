//! `SELECT`.

use super::{Arithmetic, QualifiedName, Relation, Term, TypeName};

#[derive(Clone, Debug, PartialEq)]
pub struct Select {
    pub json: bool,
    pub distinct: bool,
    /// Empty for `*`.
    pub selection: Vec<Selection>,
    pub table: QualifiedName,
    pub relations: Vec<Relation>,
    pub group_by: Vec<Selector>,
    pub order_by: Vec<Ordering>,
    /// An integer literal or a marker.
    pub per_partition_limit: Option<Term>,
    /// An integer literal or a marker.
    pub limit: Option<Term>,
    pub allow_filtering: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Selection {
    pub selector: Selector,
    pub alias: Option<String>,
}

/// An expression over the columns of a row.
#[derive(Clone, Debug, PartialEq)]
pub enum Selector {
    Column(String),
    /// A literal, `null` or a marker.
    Term(Term),
    /// `count(*)`. `count(1)` is a [`Selector::Call`].
    CountRows,
    /// `writetime(x)`, where `x` is a column, or fields, an element or a slice of one.
    WriteTime(Box<Selector>),
    MaxWriteTime(Box<Selector>),
    Ttl(Box<Selector>),
    /// `function(a, b)`, `token(a, b)` included.
    Call(QualifiedName, Vec<Selector>),
    /// `CAST(x AS type)`
    Cast(Box<Selector>, TypeName),
    /// `(type) x`
    Hint(TypeName, Box<Selector>),
    /// `x.field`
    Field(Box<Selector>, String),
    /// `x[key]`
    Element(Box<Selector>, Term),
    /// `x[from..to]`, both ends included.
    Slice {
        of: Box<Selector>,
        from: Option<Term>,
        to: Option<Term>,
    },
    /// `[a, b]`: a list or a vector.
    List(Vec<Selector>),
    /// `{a, b}`. `{}` is an empty `Set`, and also stands for an empty map.
    Set(Vec<Selector>),
    /// `{a: b}`: a map, or a user type whose field names appear as [`Selector::Column`] keys.
    Map(Vec<(Selector, Selector)>),
    /// `(a, b)`. With one element it is also a selector in parentheses, if no tuple is expected.
    Tuple(Vec<Selector>),
    Arithmetic(Box<Selector>, Arithmetic, Box<Selector>),
    Negate(Box<Selector>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ordering {
    pub column: String,
    pub descending: bool,
    /// The vector of `ORDER BY column ANN OF vector`.
    pub nearest_to: Option<Term>,
}
