//! A snapshot's files. Each is an envelope around a protocol buffer.
//!
//! ```text
//! manifest              the schema, the roles, and how many parts each table has; written last
//! <table>-<n>.part      live rows, as mutations in no order; its body is compressed with LZ4, after its length
//! ```

use bytes::Bytes;
use firn_model::codec::Format;
use firn_model::{DecodeError, KeyspaceDescriptor, TableKey};
use prost::Message;

use super::Summary;

const MANIFEST: Format = Format { name: "snapshot manifest", magic: *b"FSNP", version: 1 };
const PART: Format = Format { name: "snapshot part", magic: *b"FPRT", version: 1 };
/// LZ4 cannot expand its input more than this.
const MAX_RATIO: usize = 255;

#[derive(Clone, Message)]
pub struct Manifest {
    /// Random, so that no part of another snapshot passes for one of this.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(bytes = "vec", tag = "2")]
    pub cluster_id: Vec<u8>,
    #[prost(sint64, tag = "3")]
    pub started_seconds: i64,
    /// Each lists only the tables that were saved.
    #[prost(message, repeated, tag = "4")]
    pub keyspaces: Vec<KeyspaceDescriptor>,
    #[prost(message, repeated, tag = "5")]
    pub tables: Vec<SavedTable>,
    /// Only in a snapshot of the whole cluster.
    #[prost(bytes = "bytes", optional, tag = "6")]
    pub roles: Option<Bytes>,
    /// Made by `DROP` or `TRUNCATE`.
    #[prost(bool, tag = "7")]
    pub is_automatic: bool,
}

#[derive(Clone, Copy, Message)]
pub struct SavedTable {
    #[prost(message, required, tag = "1")]
    pub key: TableKey,
    #[prost(uint64, tag = "2")]
    pub parts: u64,
    #[prost(uint64, tag = "3")]
    pub rows: u64,
    #[prost(uint64, tag = "4")]
    pub bytes: u64,
    #[prost(bool, tag = "5")]
    pub is_partial: bool,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct PartName {
    #[prost(fixed64, tag = "1")]
    pub snapshot: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    #[prost(uint64, tag = "3")]
    pub number: u64,
}

#[derive(Message)]
pub struct Part {
    #[prost(message, required, tag = "1")]
    pub name: PartName,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub mutations: Vec<Bytes>,
}

impl Manifest {
    pub const FILE: &str = "manifest";

    pub fn to_file(&self) -> Vec<u8> {
        MANIFEST.wrap(&self.encode_to_vec())
    }

    pub fn from_file(file: &Bytes) -> Result<Self, DecodeError> {
        Ok(Self::decode(MANIFEST.unwrap(file)?)?)
    }

    pub fn summary(&self, location: String) -> Summary {
        let names = self
            .keyspaces
            .iter()
            .flat_map(|it| it.tables.iter().map(move |table| format!("{}.{}", it.name, table.name)));
        Summary {
            location,
            started: self.started_seconds,
            tables: names.collect(),
            rows: self.tables.iter().fold(0, |sum, table| table.rows.saturating_add(sum)),
            bytes: self.tables.iter().fold(0, |sum, table| table.bytes.saturating_add(sum)),
            partial: self.tables.iter().any(|table| table.is_partial),
        }
    }
}

impl PartName {
    pub fn file(&self) -> String {
        format!("{}-{}.part", self.table.id.uuid().simple(), self.number)
    }
}

impl Part {
    pub fn to_file(&self) -> Vec<u8> {
        PART.wrap(&lz4_flex::block::compress_prepend_size(&self.encode_to_vec()))
    }

    pub fn from_file(file: &Bytes) -> Result<Self, DecodeError> {
        let body = PART.unwrap(file)?;
        let sized = lz4_flex::block::uncompressed_size(&body)
            .ok()
            .filter(|(size, block)| size / MAX_RATIO <= block.len());
        let plain = sized.and_then(|(size, block)| lz4_flex::block::decompress(block, size).ok());
        Ok(Self::decode(Bytes::from(plain.ok_or(DecodeError::Truncated)?))?)
    }
}
