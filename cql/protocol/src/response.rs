//! What a server answers.

use std::sync::Arc;

use bytes::Bytes;

use crate::{Columns, Error, Event, Rows, SchemaChange};

#[derive(Clone, Debug)]
pub enum Response {
    Error(Error),
    Ready,
    /// Asks for a login, and names the authenticator.
    Authenticate(&'static str),
    AuthSuccess,
    /// Each `STARTUP` option with its possible values.
    Supported(Vec<(&'static str, Vec<&'static str>)>),
    Result(Outcome),
    Event(Event),
}

/// The result of a statement, and any warnings for the client.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub result: QueryResult,
    pub warnings: Vec<String>,
}

impl From<QueryResult> for Outcome {
    fn from(result: QueryResult) -> Self {
        Self { result, warnings: Vec::new() }
    }
}

#[derive(Clone, Debug)]
pub enum QueryResult {
    Void,
    Rows(Rows),
    /// The answer to `USE`. The session takes this keyspace.
    SetKeyspace(String),
    Prepared(Prepared),
    SchemaChange(SchemaChange),
}

#[derive(Clone, Debug)]
pub struct Prepared {
    pub id: Bytes,
    /// One column for each bind marker.
    pub variables: Arc<Columns>,
    /// For each partition key column in order, the marker that gives it; empty unless all have one.
    pub partition_key_markers: Vec<u16>,
    /// Empty if the statement gives no rows, or if their columns are known only when it runs.
    pub result_columns: Arc<Columns>,
}
