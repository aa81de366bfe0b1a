//! One sorted stream from many: each key once, with all its versions merged.

use std::cmp::Ordering;

use bytes::Bytes;
use firn_model::codec::{Summary, decode_entry, encode_entry};
use firn_model::{Entry, Key, Place};

use crate::Result;
use crate::memtable::MemtableCursor;
use crate::sstable::{Arrival, BlockCursor, RunCursor};

const CACHE_LINE_BYTES: usize = 64;
const MAX_TOUCHED_LINES: usize = 32;

/// One source's version of an entry.
pub(crate) struct RawEntry {
    pub key: Key,
    pub bytes: Bytes,
    /// The node had it by this time.
    pub stored_by_micros: i64,
}

pub(crate) enum Cursor<'a> {
    Memtable(MemtableCursor<'a>),
    Run(RunCursor<'a>),
    Block(BlockCursor),
}

pub(crate) struct Merged {
    pub key: Key,
    pub form: Form,
    /// The bytes of its largest version.
    pub size: usize,
    /// The node had some version of it by this time.
    pub stored_by_micros: i64,
    /// Its only version comes from a segment.
    pub only_sealed: bool,
}

/// An entry with a single version is decoded only if someone needs to look inside.
pub(crate) enum Form {
    Encoded(Bytes),
    Decoded(Entry),
}

impl Merged {
    pub fn entry(&mut self) -> Result<&mut Entry> {
        if let Form::Encoded(bytes) = &self.form {
            self.form = Form::Decoded(decode(&self.key.place, bytes)?);
        }
        let Form::Decoded(entry) = &mut self.form else { unreachable!("it was just decoded") };
        Ok(entry)
    }

    pub fn bytes(&mut self) -> &Bytes {
        if let Form::Decoded(entry) = &self.form {
            self.form = Form::Encoded(encode_entry(entry).into());
        }
        let Form::Encoded(bytes) = &self.form else { unreachable!("it was just encoded") };
        bytes
    }

    pub fn into_parts(self) -> Result<(Key, Entry)> {
        let entry = match self.form {
            Form::Encoded(bytes) => decode(&self.key.place, &bytes)?,
            Form::Decoded(entry) => entry,
        };
        Ok((self.key, entry))
    }

    pub fn summary(&mut self) -> Result<Summary> {
        Ok(Summary::of_encoded(self.bytes())?)
    }

    /// Whether merging, purging or subtracting has left nothing of it.
    pub fn is_empty(&self) -> bool {
        matches!(&self.form, Form::Decoded(entry) if entry.is_empty())
    }
}

pub(crate) struct Merge<'a> {
    /// Each cursor with its next entry. One whose entry was taken moves on only when the next key is
    /// wanted, so a read fetches no block past the end of its page.
    sources: Vec<(Cursor<'a>, Option<RawEntry>)>,
    reversed: bool,
}

impl<'a> Merge<'a> {
    pub fn new(cursors: impl IntoIterator<Item = Cursor<'a>>, reversed: bool) -> Self {
        Self { sources: cursors.into_iter().map(|cursor| (cursor, None)).collect(), reversed }
    }

    pub async fn next(&mut self) -> Result<Option<Merged>> {
        for (cursor, next) in &mut self.sources {
            if next.is_none() {
                *next = match cursor {
                    Cursor::Memtable(cursor) => cursor.next(),
                    Cursor::Run(cursor) => cursor.next().await?,
                    Cursor::Block(cursor) => cursor.next(),
                };
            }
        }
        self.sources.retain(|(_, next)| next.is_some());

        let reversed = self.reversed;
        let nexts = self.sources.iter_mut().map(|(_, next)| next);
        let first = nexts.min_by(|left, right| match (left, right) {
            (Some(left), Some(right)) => compare(&left.key, &right.key, reversed),
            _ => Ordering::Equal,
        });
        let Some(RawEntry { key, bytes, stored_by_micros }) = first.and_then(Option::take) else {
            return Ok(None);
        };
        let mut merged = Merged {
            key,
            size: bytes.len(),
            form: Form::Encoded(bytes),
            stored_by_micros,
            only_sealed: stored_by_micros == Arrival::SEALED.last_micros,
        };
        for (_, next) in &mut self.sources {
            if let Some(other) = next.take_if(|other| other.key == merged.key) {
                merged.entry()?.merge(decode(&other.key.place, &other.bytes)?);
                merged.only_sealed = false;
                merged.size = merged.size.max(other.bytes.len());
                merged.stored_by_micros = merged.stored_by_micros.min(other.stored_by_micros);
            }
        }
        Ok(Some(merged))
    }
}

/// Each cell says where the next one starts, so decoding alone would wait for memory once for each. Touching the
/// entry first lets those waits overlap.
fn decode(place: &Place, bytes: &Bytes) -> Result<Entry> {
    let lines = bytes.iter().step_by(CACHE_LINE_BYTES).take(MAX_TOUCHED_LINES);
    std::hint::black_box(lines.fold(0, |sum, byte| sum ^ byte));
    Ok(decode_entry(place, bytes)?)
}

/// A reversed read stays within one partition, and meets its head first all the same.
fn compare(left: &Key, right: &Key, reversed: bool) -> Ordering {
    match (&left.place, &right.place) {
        (Place::Row(left), Place::Row(right)) if reversed => right.cmp(left),
        _ => left.cmp(right),
    }
}
