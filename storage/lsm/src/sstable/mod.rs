//! SSTables: immutable sorted runs of entries, each a data component and a metadata component.
//!
//! The metadata is always local and in memory. The data lies in a file of the node's own, or, for
//! a segment, wherever the shared level finds it. An SSTable never ends inside a token.

mod block;
mod bloom;
mod compression;
mod cursor;
mod file;
mod metadata;
mod outline;
mod search;
mod writer;

use std::fmt;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use firn_model::catalog::ObjectId;
use firn_model::codec::checksum;
use firn_model::{DecodeError, TableKey, Token, TokenRange};
use parking_lot::Mutex;

pub(crate) use block::Block;
pub(crate) use cursor::{BlockCursor, Caching, RunCursor};
pub(crate) use file::{EXTENSION, NewFile, TreeFile, file_name};
pub(crate) use metadata::Metadata;
pub(crate) use outline::Outline;
pub use writer::DataSink;
pub(crate) use writer::{Writer, rebuild_metadata};

use crate::engine::Shared;
use crate::index::IndexFile;
use crate::{Error, Result, hot};

const TYPICAL_PIECE_SLOTS: usize = 8;

pub(crate) struct SSTable {
    pub shared: Arc<Shared>,
    /// Names its blocks in the cache.
    cache_number: u64,
    pub metadata: Metadata,
    pub data: Data,
    pub arrival: Arrival,
    /// Set if much of it is mortal: by this time half of that has died.
    pub ripe_at_seconds: OnceLock<i64>,
    /// A read of its file has failed.
    pub is_suspect: AtomicBool,
    pub indexes: Mutex<Vec<Arc<IndexFile>>>,
}

pub(crate) enum Data {
    File(TreeFile),
    Segment { table: TableKey, id: ObjectId },
}

/// When an SSTable's writes reached this node, by the node's clock and whatever their timestamps.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Arrival {
    #[prost(sint64, tag = "1")]
    pub first_micros: i64,
    #[prost(sint64, tag = "2")]
    pub last_micros: i64,
}

impl Arrival {
    /// That of a segment, which is cold by definition.
    pub const SEALED: Self = Self { first_micros: i64::MIN, last_micros: i64::MIN };
    /// That of rows which come back from a segment.
    pub const UNSEALED: Self = Self { first_micros: 0, last_micros: 0 };

    pub fn of_all<'a>(sstables: impl IntoIterator<Item = &'a Arc<SSTable>>) -> Self {
        let none = Self { first_micros: i64::MAX, last_micros: i64::MIN };
        sstables.into_iter().fold(none, |all, sstable| Self {
            first_micros: all.first_micros.min(sstable.arrival.first_micros),
            last_micros: all.last_micros.max(sstable.arrival.last_micros),
        })
    }
}

impl SSTable {
    pub fn new(shared: &Arc<Shared>, metadata: Metadata, data: Data, arrival: Arrival) -> Arc<Self> {
        Arc::new(Self {
            shared: shared.clone(),
            cache_number: shared.new_cache_number(),
            metadata,
            data,
            arrival,
            ripe_at_seconds: OnceLock::new(),
            is_suspect: AtomicBool::new(false),
            indexes: Mutex::default(),
        })
    }

    pub fn tokens(&self) -> TokenRange {
        TokenRange::spanning(self.metadata.first_token, self.metadata.last_token)
    }

    /// Both components together.
    pub fn bytes(&self) -> u64 {
        self.metadata.data_length() + self.metadata.encoded_length() + file::FOOTER_BYTES
    }

    pub fn file(&self) -> Option<&TreeFile> {
        if let Data::File(file) = &self.data { Some(file) } else { None }
    }

    /// Its name within the table's directory, without the extension.
    pub fn stem(&self) -> String {
        match &self.data {
            Data::File(file) => format!("{:08}", file.number),
            Data::Segment { id, .. } => id.to_string(),
        }
    }

    /// The stored bytes of consecutive blocks, all of them intact.
    pub async fn fetch(&self, blocks: Range<usize>) -> Result<Bytes> {
        let bytes = self.metadata.bytes_of(&blocks);
        let verify = |offset: u64, stored: &[u8]| self.are_intact(&blocks, offset, stored);
        match &self.data {
            Data::File(file) => {
                let stored =
                    self.shared.files.read(&file.path, bytes.start, (bytes.end - bytes.start) as usize).await;
                let checked = match stored {
                    Ok(stored) if verify(bytes.start, &stored) => return Ok(stored),
                    Ok(_) => Error::damaged(self)(DecodeError::Checksum),
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                        Error::damaged(self)(DecodeError::Truncated)
                    }
                    Err(error) => error.into(),
                };
                self.is_suspect.store(true, Ordering::Relaxed);
                Err(checked)
            }
            Data::Segment { table, id } => {
                let unset =
                    || Error::Unavailable("sealed data cannot be read until tiering has started".into());
                self.shared.shared_level.get().ok_or_else(unset)?.read(*table, *id, bytes, &verify).await
            }
        }
    }

    /// The part of a block that holds a token. `None` if that is large enough to be worth keeping the block, or
    /// cannot be read: then a [`fetch`](Self::fetch) of the block finds out why.
    async fn fetch_piece(&self, index: usize, outline: &Outline, token: Token) -> Option<Block> {
        let (bytes, expected) = outline.piece_of(token);
        if bytes.len() > hot::MAX_PARTITION_BYTES {
            return None;
        }
        let entries = self.metadata.bytes_of(&(index..index + 1)).start + block::HEADER_BYTES as u64;
        let start = entries + u64::from(bytes.start);
        let piece = self.shared.files.read(&self.file()?.path, start, bytes.len()).await.ok()?;
        (checksum(&piece) == expected).then(|| Block::of_entries(piece, TYPICAL_PIECE_SLOTS))?.ok()
    }

    /// Whether these are the whole blocks that start at `offset`, which is not before the first that is `wanted`.
    fn are_intact(&self, wanted: &Range<usize>, mut offset: u64, mut stored: &[u8]) -> bool {
        let blocks = &self.metadata.blocks[wanted.start..];
        let start = offset;
        for block in blocks.iter().skip_while(|block| block.end <= start) {
            match stored.split_off(..(block.end - offset) as usize) {
                Some(bytes) if block::is_intact(bytes, block.checksum) => offset = block.end,
                _ => return false,
            }
            if stored.is_empty() {
                return true;
            }
        }
        false
    }
}

impl fmt::Display for SSTable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.data {
            Data::File(file) => file.path.display().fmt(formatter),
            Data::Segment { id, .. } => write!(formatter, "segment {id}"),
        }
    }
}
