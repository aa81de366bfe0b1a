//! The types of CQL and their names.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

/// A CQL type. Cloning is cheap.
///
/// A collection or user type that is not frozen is stored as one cell per element; everything else
/// is one cell. Tuples and vectors are always frozen.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CqlType {
    Ascii,
    BigInt,
    Blob,
    Boolean,
    Counter,
    Date,
    Decimal,
    Double,
    Duration,
    Float,
    Inet,
    Int,
    SmallInt,
    /// Also spelled `varchar`.
    Text,
    Time,
    Timestamp,
    TimeUuid,
    TinyInt,
    Uuid,
    VarInt,
    List {
        element: Arc<CqlType>,
        frozen: bool,
    },
    Set {
        element: Arc<CqlType>,
        frozen: bool,
    },
    Map {
        key: Arc<CqlType>,
        value: Arc<CqlType>,
        frozen: bool,
    },
    Tuple(Arc<[CqlType]>),
    User {
        definition: Arc<UserType>,
        frozen: bool,
    },
    Vector {
        element: Arc<CqlType>,
        dimension: usize,
    },
}

/// What `CREATE TYPE` defines.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UserType {
    pub keyspace: String,
    pub name: String,
    pub fields: Vec<Field>,
}

/// A field of a user type.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Field {
    pub name: String,
    pub cql_type: CqlType,
}

impl UserType {
    /// The position of the field called `name`.
    pub fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field.name == name)
    }
}

impl CqlType {
    /// Every scalar type with its name in CQL and the name of its class in Cassandra.
    pub const SCALARS: [(CqlType, &'static str, &'static str); 20] = [
        (Self::Ascii, "ascii", "AsciiType"),
        (Self::BigInt, "bigint", "LongType"),
        (Self::Blob, "blob", "BytesType"),
        (Self::Boolean, "boolean", "BooleanType"),
        (Self::Counter, "counter", "CounterColumnType"),
        (Self::Date, "date", "SimpleDateType"),
        (Self::Decimal, "decimal", "DecimalType"),
        (Self::Double, "double", "DoubleType"),
        (Self::Duration, "duration", "DurationType"),
        (Self::Float, "float", "FloatType"),
        (Self::Inet, "inet", "InetAddressType"),
        (Self::Int, "int", "Int32Type"),
        (Self::SmallInt, "smallint", "ShortType"),
        (Self::Text, "text", "UTF8Type"),
        (Self::Time, "time", "TimeType"),
        (Self::Timestamp, "timestamp", "TimestampType"),
        (Self::TimeUuid, "timeuuid", "TimeUUIDType"),
        (Self::TinyInt, "tinyint", "ByteType"),
        (Self::Uuid, "uuid", "UUIDType"),
        (Self::VarInt, "varint", "IntegerType"),
    ];

    /// The scalar type with this lower-case name.
    pub fn scalar(name: &str) -> Option<Self> {
        let name = if name == "varchar" { "text" } else { name };
        Self::SCALARS.into_iter().find(|scalar| scalar.1 == name).map(|scalar| scalar.0)
    }

    /// A list that is not frozen.
    pub fn list(element: CqlType) -> Self {
        Self::List { element: Arc::new(element), frozen: false }
    }

    /// A set that is not frozen.
    pub fn set(element: CqlType) -> Self {
        Self::Set { element: Arc::new(element), frozen: false }
    }

    /// A map that is not frozen.
    pub fn map(key: CqlType, value: CqlType) -> Self {
        Self::Map { key: Arc::new(key), value: Arc::new(value), frozen: false }
    }

    /// This type as a single cell, with everything inside it frozen too.
    pub fn frozen(&self) -> Self {
        let freeze = |inner: &CqlType| Arc::new(inner.frozen());
        match self {
            Self::List { element, .. } => Self::List { element: freeze(element), frozen: true },
            Self::Set { element, .. } => Self::Set { element: freeze(element), frozen: true },
            Self::Map { key, value, .. } => {
                Self::Map { key: freeze(key), value: freeze(value), frozen: true }
            }
            Self::Tuple(elements) => Self::Tuple(elements.iter().map(Self::frozen).collect()),
            Self::User { definition, .. } => Self::User { definition: definition.clone(), frozen: true },
            Self::Vector { element, dimension } => {
                Self::Vector { element: freeze(element), dimension: *dimension }
            }
            scalar => scalar.clone(),
        }
    }

    /// Whether a column of this type has one cell per element.
    pub fn is_multi_cell(&self) -> bool {
        matches!(
            self,
            Self::List { frozen: false, .. }
                | Self::Set { frozen: false, .. }
                | Self::Map { frozen: false, .. }
                | Self::User { frozen: false, .. }
        )
    }

    pub fn is_collection(&self) -> bool {
        matches!(self, Self::List { .. } | Self::Set { .. } | Self::Map { .. })
    }

    pub fn is_number(&self) -> bool {
        use CqlType::*;
        matches!(self, TinyInt | SmallInt | Int | BigInt | Counter | VarInt | Float | Double | Decimal)
    }

    /// The types directly inside this one.
    pub fn children(&self) -> Vec<&CqlType> {
        match self {
            Self::List { element, .. } | Self::Set { element, .. } | Self::Vector { element, .. } => {
                vec![element]
            }
            Self::Map { key, value, .. } => vec![key, value],
            Self::Tuple(elements) => elements.iter().collect(),
            Self::User { definition, .. } => definition.fields.iter().map(|field| &field.cql_type).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether this type, or one at any depth inside it, passes `test`.
    pub fn any(&self, test: &impl Fn(&CqlType) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.any(test))
    }

    /// Whether the two types differ in nothing but which parts are frozen.
    pub fn same_shape(&self, other: &CqlType) -> bool {
        match (self, other) {
            (Self::User { definition: ours, .. }, Self::User { definition: theirs, .. }) => {
                ours.keyspace == theirs.keyspace && ours.name == theirs.name
            }
            _ => self.frozen() == other.frozen(),
        }
    }

    /// The name of Cassandra's class for this type. The native protocol describes vectors by it, and
    /// durations too before version 5.
    pub fn class_name(&self) -> String {
        const PACKAGE: &str = "org.apache.cassandra.db.marshal.";
        let hex = |name: &str| name.bytes().map(|byte| format!("{byte:02x}")).collect::<String>();
        let inner = || self.children().iter().map(|child| child.class_name()).collect::<Vec<_>>().join(",");
        let class = match self {
            Self::List { .. } => format!("ListType({})", inner()),
            Self::Set { .. } => format!("SetType({})", inner()),
            Self::Map { .. } => format!("MapType({})", inner()),
            Self::Tuple(_) => return format!("{PACKAGE}TupleType({})", inner()),
            Self::Vector { dimension, .. } => {
                return format!("{PACKAGE}VectorType({} , {dimension})", inner());
            }
            Self::User { definition, .. } => {
                let fields = definition.fields.iter();
                let fields: String = fields
                    .map(|field| format!(",{}:{}", hex(&field.name), field.cql_type.class_name()))
                    .collect();
                format!("UserType({},{}{fields})", definition.keyspace, hex(&definition.name))
            }
            scalar => return format!("{PACKAGE}{}", scalar.scalar_names().1),
        };
        if self.is_multi_cell() {
            format!("{PACKAGE}{class}")
        } else {
            format!("{PACKAGE}FrozenType({PACKAGE}{class})")
        }
    }

    fn scalar_names(&self) -> (&'static str, &'static str) {
        Self::SCALARS.iter().find(|scalar| scalar.0 == *self).map_or(("", ""), |scalar| (scalar.1, scalar.2))
    }
}

/// Writes the type as `system_schema.columns` and `DESCRIBE` show it.
impl fmt::Display for CqlType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let inner = || self.children().iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
        let name = match self {
            Self::List { .. } => format!("list<{}>", inner()),
            Self::Set { .. } => format!("set<{}>", inner()),
            Self::Map { .. } => format!("map<{}>", inner()),
            Self::Tuple(_) => format!("tuple<{}>", inner()),
            Self::User { definition, .. } => quote_name(&definition.name).into_owned(),
            Self::Vector { dimension, .. } => return write!(formatter, "vector<{}, {dimension}>", inner()),
            scalar => return formatter.write_str(scalar.scalar_names().0),
        };
        if self.is_multi_cell() { formatter.write_str(&name) } else { write!(formatter, "frozen<{name}>") }
    }
}

/// Words that are a name only in double quotes.
const RESERVED: &str = "add allow alter and apply asc authorize batch begin by columnfamily create delete desc \
    describe drop entries execute from full grant if in index infinity insert into is keyspace limit \
    materialized modify nan norecursive not null of on or order primary rename revoke schema select set table \
    to token truncate unlogged update use using view where with";

/// A name as it must be written in a statement: bare where that is enough, and else in double quotes.
pub fn quote_name(name: &str) -> Cow<'_, str> {
    let plain = name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_')
        && !RESERVED.split(' ').any(|word| word == name);
    if plain { Cow::Borrowed(name) } else { Cow::Owned(format!("\"{}\"", name.replace('"', "\"\""))) }
}
