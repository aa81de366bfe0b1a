//! The bytes on a connection.
//!
//! Every message is a frame:
//!
//! ```text
//! | version: 1 | flags: 1 | stream: 2 | opcode: 1 | body length: 4 | body |
//! ```
//!
//! Up to version 4 frames follow each other bare, and a body may be compressed. In version 5, once
//! `STARTUP` is answered, frames travel inside checksummed segments, which are compressed instead.

mod compression;
mod decoder;
mod encoder;
mod reader;
mod request_body;
mod response_body;
mod segment;

pub use compression::Compression;
pub use decoder::{Decoder, Frame};
pub use encoder::Encoder;
use uuid::Uuid;

use crate::Version;

const HEADER_BYTES: usize = 9;

/// Set in the version byte of what a server sends.
const RESPONSE_BIT: u8 = 0x80;

/// Where a response goes, and in what form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyTo {
    pub version: Version,
    pub stream: i16,
    /// How to describe the columns, if the response has rows.
    pub metadata: Metadata,
    /// The session in `system_traces` that records the request.
    pub trace: Option<Uuid>,
}

impl ReplyTo {
    pub fn new(version: Version, stream: i16) -> Self {
        Self { version, stream, metadata: Metadata::Send, trace: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metadata {
    Send,
    /// The client has the columns from `PREPARE`.
    Skip,
    /// The client's columns are out of date: send them with their new id. Version 5 only.
    Changed,
}
