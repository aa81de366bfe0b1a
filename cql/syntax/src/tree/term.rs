//! Values, type names and relations: the parts that reads and writes share.

use super::QualifiedName;

/// A constant, as text: what it means depends on the type that receives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Literal {
    /// The content of `'...'` or `$$...$$`, with doubled quotes undone.
    String(String),
    /// Digits, with a leading `-` if negative.
    Integer(String),
    /// A number with a point or an exponent, or exactly `NaN`, `-NaN`, `Infinity` or `-Infinity`.
    Float(String),
    Boolean(bool),
    /// The 36 characters of a UUID.
    Uuid(String),
    /// The digits after `0x`. Their number may be odd.
    Hex(String),
    /// `1h30m`, `P1Y2M`, `P2W` or `P0001-02-03T04:05:06`, with a leading `-` if negative.
    Duration(String),
}

/// `?` or `:name`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Marker {
    /// The position among the statement's markers, in the order of the text, from 0.
    pub index: usize,
    pub name: Option<String>,
}

/// An expression without columns.
#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    Literal(Literal),
    Null,
    Marker(Marker),
    /// `[a, b]`: a list or a vector.
    List(Vec<Term>),
    /// `{a, b}`. `{}` is an empty `Set`, and also stands for an empty map.
    Set(Vec<Term>),
    /// `{a: b}`
    Map(Vec<(Term, Term)>),
    /// `{field: value}`
    UserType(Vec<(String, Term)>),
    /// `(a, b)`. With one element it is also a term in parentheses, if no tuple receives it.
    Tuple(Vec<Term>),
    /// `(type) term`
    Hint(TypeName, Box<Term>),
    /// `CAST(term AS type)`
    Cast(Box<Term>, TypeName),
    /// `function(a, b)`, `token(a, b)` included.
    Call(QualifiedName, Vec<Term>),
    Arithmetic(Box<Term>, Arithmetic, Box<Term>),
    /// `-term`. A negative number is a [`Literal`].
    Negate(Box<Term>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TypeName {
    /// A built-in scalar type by its keyword, in lower case: `int`, `varchar`, `counter`, ...
    Native(&'static str),
    List(Box<TypeName>),
    Set(Box<TypeName>),
    Map(Box<TypeName>, Box<TypeName>),
    Tuple(Vec<TypeName>),
    Vector(Box<TypeName>, u32),
    Frozen(Box<TypeName>),
    User(QualifiedName),
    /// A Java class name in quotes.
    Custom(String),
}

/// One of the `AND`-ed parts of a `WHERE` clause.
#[derive(Clone, Debug, PartialEq)]
pub enum Relation {
    /// `column > value`, `column IN (...)`, `column CONTAINS value`, ...
    Column { column: String, test: Test },
    /// `column[key] = value`
    Element { column: String, key: Term, operator: Operator, value: Term },
    /// `(a, b) > (1, 2)` or `(a, b) IN ((1, 2), ?)`. Each value is a tuple or a marker.
    Tuple { columns: Vec<String>, test: Test },
    /// `token(a, b) > value`
    Token { columns: Vec<String>, operator: Operator, value: Term },
    /// `column IS NOT NULL`, which only materialized views accept.
    IsNotNull { column: String },
    /// `expr(index, value)`, which only custom indexes accept.
    IndexExpression { index: QualifiedName, value: Term },
}

/// The right side of a relation or a condition.
#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    Compare(Operator, Term),
    /// `IN (a, b)`, which may be empty.
    In(Vec<Term>),
    /// `IN ?`
    InMarker(Marker),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Contains,
    ContainsKey,
    Like,
}

impl std::fmt::Display for Operator {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Equal => "=",
            Self::NotEqual => "!=",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
            Self::Contains => "CONTAINS",
            Self::ContainsKey => "CONTAINS KEY",
            Self::Like => "LIKE",
        })
    }
}

impl std::fmt::Display for Arithmetic {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Remainder => "%",
        })
    }
}
