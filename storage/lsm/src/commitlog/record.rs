//! The commit log's files.
//!
//! ```text
//! file    an empty envelope | record...
//! record  length: u32 | run: u32 | synced: u64 | header checksum: u32 | mutation | its checksum: u32
//! ```
//!
//! The header checksum also covers the record's own position. `run` is the number of the first file
//! that this process wrote, and `synced` the position up to which it had fsynced. Together they tell
//! a torn tail, which a crash may leave, from damage to something that was durable.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use firn_model::codec::{Format, checksum};

pub(super) const FORMAT: Format = Format { name: "commit log", magic: *b"FLOG", version: 1 };
const HEADER_BYTES: usize = 20;
const CHECKSUM_BYTES: usize = 4;

/// A place in the log: a file's number in the high half, an offset in the low half. Positions only
/// grow, across restarts too.
pub(crate) type Position = u64;

pub(super) fn position(file: u32, offset: usize) -> Position {
    u64::from(file) << 32 | offset as u64
}

pub(super) fn file_of(position: Position) -> u32 {
    (position >> 32) as u32
}

pub(super) fn offset_of(position: Position) -> u64 {
    position & u64::from(u32::MAX)
}

pub(super) fn path_of(directory: &Path, file: u32) -> PathBuf {
    directory.join(format!("{file:010}.log"))
}

pub(super) struct Record {
    pub run: u32,
    pub synced: Position,
    pub mutation: Bytes,
}

impl Record {
    pub fn size(&self) -> usize {
        HEADER_BYTES + self.mutation.len() + CHECKSUM_BYTES
    }

    pub fn put(&self, out: &mut Vec<u8>, at: Position, mutation_checksum: u32) {
        let start = out.len();
        out.extend((self.mutation.len() as u32).to_le_bytes());
        out.extend(self.run.to_le_bytes());
        out.extend(self.synced.to_le_bytes());
        out.extend(header_checksum(&out[start..], at).to_le_bytes());
        out.extend_from_slice(&self.mutation);
        out.extend(mutation_checksum.to_le_bytes());
    }

    /// The record at `at` in this file, if a whole one lies there.
    pub fn take(file: &Bytes, at: Position) -> Option<Self> {
        let bytes = file.get(offset_of(at) as usize..)?;
        let (length, rest) = bytes.split_first_chunk()?;
        let (run, rest) = rest.split_first_chunk()?;
        let (synced, rest) = rest.split_first_chunk()?;
        let (header_sum, rest) = rest.split_first_chunk()?;
        let (mutation, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        let whole = !mutation.is_empty()
            && u32::from_le_bytes(*header_sum)
                == header_checksum(&bytes[..HEADER_BYTES - CHECKSUM_BYTES], at)
            && u32::from_le_bytes(*rest.first_chunk()?) == checksum(mutation);
        let (run, synced) = (u32::from_le_bytes(*run), u64::from_le_bytes(*synced));
        whole.then(|| Self { run, synced, mutation: file.slice_ref(mutation) })
    }
}

fn header_checksum(fields: &[u8], at: Position) -> u32 {
    let mut covered = [0; HEADER_BYTES - CHECKSUM_BYTES + size_of::<Position>()];
    covered[..fields.len()].copy_from_slice(fields);
    covered[fields.len()..].copy_from_slice(&at.to_le_bytes());
    checksum(&covered)
}
