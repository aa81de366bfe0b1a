//! How far this node has come with the ranges that it repairs, kept in `meta/repairs`, and with those
//! that it takes over, kept in `meta/fills`.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use bytes::Bytes;
use firn_io::Io;
use firn_model::codec::Format;
use firn_model::{TableKey, Token, TokenRange};
use parking_lot::Mutex;
use prost::Message;

const FORMAT: Format = Format { name: "progress file", magic: *b"FRPR", version: 1 };

#[derive(Clone, Copy, PartialEq, Message)]
pub struct RangeProgress {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
    #[prost(message, required, tag = "2")]
    pub tokens: TokenRange,
    /// When this node first knew of the range.
    #[prost(sint64, tag = "3")]
    pub known_since_seconds: i64,
    /// When the last complete pass began. The replicas agree on every write before it.
    #[prost(sint64, optional, tag = "4")]
    pub repaired_at_seconds: Option<i64>,
    #[prost(message, optional, tag = "5")]
    pub unfinished: Option<Pass>,
    #[prost(message, optional, tag = "6")]
    pub fill: Option<Fill>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Fill {
    /// The epoch of the move or the replacement that it is for.
    #[prost(uint64, tag = "1")]
    pub began: u64,
    #[prost(message, required, tag = "2")]
    pub copied_through: Token,
    #[prost(bool, tag = "3")]
    pub is_complete: bool,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Pass {
    #[prost(sint64, tag = "1")]
    pub began_at_seconds: i64,
    #[prost(message, required, tag = "2")]
    pub done_through: Token,
}

#[derive(Message)]
pub struct Stored {
    #[prost(message, repeated, tag = "1")]
    pub ranges: Vec<RangeProgress>,
}

impl Stored {
    pub fn to_file(&self) -> Vec<u8> {
        FORMAT.wrap(&self.encode_to_vec())
    }

    pub fn from_file(file: &Bytes) -> io::Result<Self> {
        Ok(Self::decode(FORMAT.unwrap(file).map_err(io::Error::other)?)?)
    }
}

pub struct Progress {
    io: Io,
    path: PathBuf,
    ranges: Mutex<BTreeMap<(TableKey, TokenRange), RangeProgress>>,
    /// What the file holds. Held while it is written.
    saved: tokio::sync::Mutex<Vec<RangeProgress>>,
}

impl Progress {
    /// Without a readable file, the work starts afresh.
    pub async fn open(io: &Io, path: PathBuf) -> Self {
        let (disk, file) = (io.disk.clone(), path.clone());
        let read = move || Stored::from_file(&disk.read(&file)?.into());
        let stored = io.threads.blocking(read).await.unwrap_or_else(|error: io::Error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!("cannot read {}, so its work is done again: {error}", path.display());
            }
            Stored::default()
        });
        let ranges = stored.ranges.iter().map(|range| ((range.table, range.tokens), *range)).collect();
        Self { io: io.clone(), path, ranges: Mutex::new(ranges), saved: stored.ranges.into() }
    }

    pub fn get(&self, table: TableKey, tokens: TokenRange) -> RangeProgress {
        let known_since_seconds = self.io.clock.now_seconds();
        let new = RangeProgress { table, tokens, known_since_seconds, ..RangeProgress::default() };
        *self.ranges.lock().entry((table, tokens)).or_insert(new)
    }

    /// Whether anything has been fetched for the move or the replacement that `began` then.
    pub fn has_fill(&self, table: TableKey, tokens: TokenRange, began: u64) -> bool {
        self.ranges
            .lock()
            .get(&(table, tokens))
            .and_then(|range| range.fill)
            .is_some_and(|fill| fill.began == began)
    }

    pub fn set(&self, range: RangeProgress) {
        self.ranges.lock().insert((range.table, range.tokens), range);
    }

    pub fn retain(&self, keep: impl Fn(&(TableKey, TokenRange)) -> bool) {
        self.ranges.lock().retain(|name, _| keep(name));
    }

    /// Says whether the file is up to date. A failure costs only some repeated work after a restart.
    pub async fn save(&self) -> bool {
        let mut saved = self.saved.lock().await;
        let ranges: Vec<_> = self.ranges.lock().values().copied().collect();
        if ranges != *saved {
            let contents = Stored { ranges: ranges.clone() }.to_file();
            let (disk, path) = (self.io.disk.clone(), self.path.clone());
            match self.io.threads.blocking(move || disk.replace(&path, &contents)).await {
                Ok(()) => *saved = ranges,
                Err(error) => {
                    tracing::warn!("cannot store {}: {error}", self.path.display());
                    return false;
                }
            }
        }
        true
    }
}
