//! Frames and messages of the native protocol, versions 3 to 5, as a server sees them.

mod error;
pub mod event;
mod request;
mod response;
mod rows;

pub use cassandra_protocol::consistency::Consistency;
pub use cassandra_protocol::frame::Version;
pub use error::{Error, ErrorKind, Replicas, WriteType};
pub use event::{Event, SchemaChange, SchemaChangeType};
pub use request::{Batch, BatchEntry, BatchKind, BatchStatement, Parameters, Request, Value, Values};
pub use response::{Outcome, Prepared, QueryResult, Response};
pub use rows::{ColumnSpec, Columns, Rows};
