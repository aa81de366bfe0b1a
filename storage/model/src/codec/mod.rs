//! The byte forms of the model, on disk and between nodes.
//!
//! Integers are LEB128 varints, zigzagged if signed, unless a width is given; fixed widths are
//! little-endian. `bytes` is a varint length and that many bytes. The container (a file or an
//! internode frame) carries the version and the checksum. No input can make a decoder panic.

mod entry;
mod envelope;
mod message;
mod reader;
mod register;

pub use entry::{Summary, decode_entry, decode_row, encode_entry, encode_head, encode_row};
pub use envelope::{Format, checksum};
pub use message::{MutationEntries, put_key, take_key};
pub use reader::{Put, Reader};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the data ends too early")]
    Truncated,
    #[error("the data is malformed: {0}")]
    Malformed(&'static str),
    #[error("the checksum does not match")]
    Checksum,
    #[error("this is no {0}")]
    WrongKind(&'static str),
    #[error(
        "{name} version {found} is unknown to this release, which reads up to version {newest}; upgrade Firn"
    )]
    UnknownVersion { name: &'static str, found: u32, newest: u32 },
}

impl From<prost::DecodeError> for DecodeError {
    fn from(_: prost::DecodeError) -> Self {
        Self::Malformed("a record does not decode")
    }
}
