//! What a client asks. Bound values are slices of the frame that carried them.

use bytes::Bytes;

use crate::Consistency;
use crate::event::EventKind;

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Options,
    Startup(Vec<(String, String)>),
    AuthResponse(Option<Bytes>),
    Register(Vec<EventKind>),
    Query {
        text: String,
        parameters: Parameters,
    },
    /// From version 5 a keyspace may be given, which replaces the session's.
    Prepare {
        text: String,
        keyspace: Option<String>,
    },
    /// From version 5 the client says which result columns it expects.
    Execute {
        id: Bytes,
        result_metadata_id: Option<Bytes>,
        parameters: Parameters,
    },
    Batch(Batch),
}

/// The value of a bind marker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Set(Bytes),
    Null,
    /// Leave the column as it is. From version 4.
    Unset,
}

/// The values of a statement's markers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Values {
    pub values: Vec<Value>,
    /// One name for each value, if the client binds by name and not by position.
    pub names: Option<Vec<String>>,
}

/// How to run a statement.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parameters {
    pub consistency: Consistency,
    pub values: Values,
    /// The client has the result's columns already. The encoder acts on this.
    pub skip_metadata: bool,
    /// Rows in a page, at least 1; `None` asks for all rows at once.
    pub page_size: Option<u32>,
    pub paging_state: Option<Bytes>,
    /// As sent: it may be a level that is not serial.
    pub serial_consistency: Option<Consistency>,
    /// Microseconds since the epoch, for writes that name no timestamp. Never `i64::MIN`.
    pub timestamp: Option<i64>,
    /// Replaces the session's keyspace. From version 5.
    pub keyspace: Option<String>,
    /// Replaces the node's clock for expiry. From version 5.
    pub now_in_seconds: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub kind: BatchKind,
    pub entries: Vec<BatchEntry>,
    /// Has no values and no paging.
    pub parameters: Parameters,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchKind {
    Logged,
    Unlogged,
    Counter,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BatchEntry {
    pub statement: BatchStatement,
    /// Always by position.
    pub values: Values,
}

#[derive(Clone, Debug, PartialEq)]
pub enum BatchStatement {
    Text(String),
    Prepared(Bytes),
}
