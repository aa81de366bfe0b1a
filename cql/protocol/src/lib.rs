//! Frames and messages of the native protocol, versions 3 to 5, as a server sees them.
//!
//! A connection has one [`Decoder`], which turns the bytes it receives into [`Request`]s, and one
//! [`Encoder`], which turns [`Response`]s into bytes to send. Neither does any I/O. No input makes
//! the decoder panic, or allocate more than a fixed multiple of the bytes that really arrived.

mod error;
pub mod event;
mod request;
mod response;
mod rows;
mod wire;

pub use cassandra_protocol::consistency::Consistency;
pub use cassandra_protocol::frame::Version;
pub use error::{Error, ErrorKind, Replicas, WriteType};
pub use event::{Event, SchemaChange, SchemaChangeType};
pub use request::{Batch, BatchEntry, BatchKind, BatchStatement, Parameters, Request, Value, Values};
pub use response::{Outcome, Prepared, QueryResult, Response};
pub use rows::{ColumnSpec, Columns, Rows};
pub use wire::{Compression, Decoder, Encoder, Frame, Metadata, ReplyTo};
