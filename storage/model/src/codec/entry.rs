//! Heads and rows. Equal entries have equal bytes.
//!
//! ```text
//! row entry   summary | row
//! head entry  summary | 0, or 1 and a deletion | count, (start: bytes, 0 or 1 and a deletion)... | row
//! summary     1 if anything in it can be purged, else 0 | newest timestamp | newest less oldest
//! row         flags: 1 liveness, 2 it expires, 4 deletion | [age, [expiry]] | [deletion] | count, cell...
//! cell        kind, +8 with a path, +16 with an age | column | [path: bytes] | [age] | value
//! value       kind 0: bytes    1: expiry, bytes    2: deleted at    3: a counter's total
//!             kinds 4 to 6: an atomic table's register; see `register`
//! age         the entry's newest timestamp less this one
//! deletion    age | deleted at        expiry  expires at | ttl
//! ```

use bytes::Bytes;

use super::register::{self, Origin};
use super::{DecodeError, Put, Reader};
use crate::{Cell, ColumnId, Deletion, Entry, Expiry, Head, Liveness, Place, RangeTombstones, Row, Value};

const HAS_LIVENESS: u8 = 1;
const LIVENESS_EXPIRES: u8 = 2;
const HAS_DELETION: u8 = 4;

const LIVE: u8 = 0;
const EXPIRING: u8 = 1;
const TOMBSTONE: u8 = 2;
const COUNTER: u8 = 3;
const HAS_PATH: u8 = 8;
const HAS_AGE: u8 = 16;

/// What flush and compaction need to know of an entry, readable without decoding it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// It holds a tombstone, or something that expires.
    pub mortal: bool,
    pub oldest_timestamp: i64,
    pub newest_timestamp: i64,
}

impl Summary {
    pub fn of_encoded(entry: &Bytes) -> Result<Self, DecodeError> {
        Self::take(&mut Reader::new(entry))
    }

    fn of(row: &Row, deletions: impl Iterator<Item = Deletion>) -> Self {
        let mut summary = Self { mortal: false, oldest_timestamp: i64::MAX, newest_timestamp: i64::MIN };
        let mut note = |timestamp: i64, mortal| {
            summary.mortal |= mortal;
            summary.oldest_timestamp = summary.oldest_timestamp.min(timestamp);
            summary.newest_timestamp = summary.newest_timestamp.max(timestamp);
        };
        deletions.chain(row.deletion).for_each(|deletion| note(deletion.timestamp, true));
        row.liveness.inspect(|liveness| note(liveness.timestamp, liveness.expiry.is_some()));
        row.cells.iter().for_each(|cell| note(cell.timestamp, cell.dead_since().is_some()));
        summary
    }

    fn put(&self, out: &mut Vec<u8>) {
        out.push(self.mortal.into());
        out.put_signed(self.newest_timestamp);
        self.put_age(out, self.oldest_timestamp);
    }

    fn take(reader: &mut Reader) -> Result<Self, DecodeError> {
        let (mortal, newest_timestamp) = (take_flag(reader)?, reader.signed()?);
        let oldest_timestamp = newest_timestamp.wrapping_sub_unsigned(reader.varint()?);
        Ok(Self { mortal, oldest_timestamp, newest_timestamp })
    }

    fn put_age(&self, out: &mut Vec<u8>, timestamp: i64) {
        out.put_varint(self.newest_timestamp.wrapping_sub(timestamp) as u64);
    }

    fn take_age(&self, reader: &mut Reader) -> Result<i64, DecodeError> {
        Ok(self.newest_timestamp.wrapping_sub_unsigned(reader.varint()?))
    }

    fn put_deletion(&self, out: &mut Vec<u8>, deletion: Option<Deletion>) {
        if let Some(deletion) = deletion {
            self.put_age(out, deletion.timestamp);
            out.put_signed(deletion.deleted_at_seconds);
        }
    }

    fn take_deletion(&self, reader: &mut Reader, present: bool) -> Result<Option<Deletion>, DecodeError> {
        let take =
            || Ok(Deletion { timestamp: self.take_age(reader)?, deleted_at_seconds: reader.signed()? });
        present.then(take).transpose()
    }
}

pub fn encode_entry(entry: &Entry) -> Vec<u8> {
    match entry {
        Entry::Head(head) => encode_head(head),
        Entry::Row(row) => encode_row(row),
    }
}

pub fn decode_entry(place: &Place, bytes: &Bytes) -> Result<Entry, DecodeError> {
    match place {
        Place::Head => decode_head(bytes).map(Entry::Head),
        Place::Row(_) => decode_row(bytes).map(Entry::Row),
        Place::End => Err(DecodeError::Malformed("an entry lies at the end of a partition")),
    }
}

pub fn encode_row(row: &Row) -> Vec<u8> {
    let mut out = Vec::with_capacity(size_hint(row));
    put_row_entry(&mut out, row);
    out
}

/// Enough room for most rows.
pub(super) fn size_hint(row: &Row) -> usize {
    let value_size = |cell: &Cell| match &cell.value {
        Value::Live { bytes, .. } => bytes.len(),
        Value::Atomic(register) => register.elements.iter().map(|element| 24 + element.bytes.len()).sum(),
        Value::AtRest(at_rest) => 4 + at_rest.bytes.len(),
        _ => 8,
    };
    32 + row.cells.iter().map(|cell| 8 + value_size(cell)).sum::<usize>()
}

pub(super) fn put_row_entry(out: &mut Vec<u8>, row: &Row) {
    let summary = Summary::of(row, std::iter::empty());
    summary.put(out);
    put_row(out, &summary, row);
}

pub fn decode_row(bytes: &Bytes) -> Result<Row, DecodeError> {
    let mut reader = Reader::new(bytes);
    let summary = Summary::take(&mut reader)?;
    let row = take_row(&mut reader, &summary)?;
    reader.finish().map(|()| row)
}

pub fn encode_head(head: &Head) -> Vec<u8> {
    let mut out = Vec::new();
    let summary = Summary::of(&head.static_row, head.ranges.deletions().chain(head.deletion));
    summary.put(&mut out);
    out.push(head.deletion.is_some().into());
    summary.put_deletion(&mut out, head.deletion);
    out.put_varint(head.ranges.steps.len() as u64);
    for (start, deletion) in &head.ranges.steps {
        out.put_sized(start);
        out.push(deletion.is_some().into());
        summary.put_deletion(&mut out, *deletion);
    }
    put_row(&mut out, &summary, &head.static_row);
    out
}

pub(super) fn decode_head(bytes: &Bytes) -> Result<Head, DecodeError> {
    let mut reader = Reader::new(bytes);
    let summary = Summary::take(&mut reader)?;
    let optional_deletion = |reader: &mut Reader| {
        let present = take_flag(reader)?;
        summary.take_deletion(reader, present)
    };
    let deletion = optional_deletion(&mut reader)?;
    let steps = (0..reader.count()?).map(|_| Ok((reader.sized()?, optional_deletion(&mut reader)?)));
    let ranges = RangeTombstones { steps: steps.collect::<Result<_, DecodeError>>()? };
    let static_row = take_row(&mut reader, &summary)?;
    reader.finish().map(|()| Head { deletion, ranges, static_row })
}

fn put_row(out: &mut Vec<u8>, summary: &Summary, row: &Row) {
    let expiry = row.liveness.and_then(|liveness| liveness.expiry);
    out.push(
        flag(row.liveness.is_some(), HAS_LIVENESS)
            | flag(expiry.is_some(), LIVENESS_EXPIRES)
            | flag(row.deletion.is_some(), HAS_DELETION),
    );
    if let Some(liveness) = row.liveness {
        summary.put_age(out, liveness.timestamp);
        put_expiry(out, expiry);
    }
    summary.put_deletion(out, row.deletion);
    out.put_varint(row.cells.len() as u64);
    let mut origin = None;
    row.cells.iter().for_each(|cell| put_cell(out, summary, cell, &mut origin));
}

fn take_row(reader: &mut Reader, summary: &Summary) -> Result<Row, DecodeError> {
    let flags = reader.byte()?;
    if flags > HAS_LIVENESS | LIVENESS_EXPIRES | HAS_DELETION {
        return Err(DecodeError::Malformed("a row has unknown flags"));
    }
    let mut liveness = None;
    if flags & HAS_LIVENESS != 0 {
        let timestamp = summary.take_age(reader)?;
        liveness = Some(Liveness { timestamp, expiry: take_expiry(reader, flags & LIVENESS_EXPIRES != 0)? });
    }
    let deletion = summary.take_deletion(reader, flags & HAS_DELETION != 0)?;
    let count = reader.count()?;
    let (mut cells, mut origin) = (Vec::with_capacity(count.min(1024)), None);
    for _ in 0..count {
        cells.push(take_cell(reader, summary, &mut origin)?);
    }
    Ok(Row { liveness, deletion, cells })
}

fn put_cell(out: &mut Vec<u8>, summary: &Summary, cell: &Cell, origin: &mut Origin) {
    let kind = match &cell.value {
        Value::Live { expiry: None, .. } => LIVE,
        Value::Live { .. } => EXPIRING,
        Value::Tombstone { .. } => TOMBSTONE,
        Value::Counter(_) => COUNTER,
        Value::Atomic(_) => register::GENERAL,
        Value::AtRest(at_rest) => register::kind_of(at_rest, *origin),
    };
    let has_age = cell.timestamp != summary.newest_timestamp;
    out.push(kind | flag(cell.path.is_some(), HAS_PATH) | flag(has_age, HAS_AGE));
    out.put_varint(cell.column.0.into());
    if let Some(path) = &cell.path {
        out.put_sized(path);
    }
    if has_age {
        summary.put_age(out, cell.timestamp);
    }
    match &cell.value {
        Value::Live { expiry, bytes } => {
            put_expiry(out, *expiry);
            out.put_sized(bytes);
        }
        Value::Tombstone { deleted_at_seconds: number } | Value::Counter(number) => out.put_signed(*number),
        Value::Atomic(register) => register::put_general(out, register),
        Value::AtRest(at_rest) => register::put_at_rest(out, at_rest, origin),
    }
}

#[inline]
fn take_cell(reader: &mut Reader, summary: &Summary, origin: &mut Origin) -> Result<Cell, DecodeError> {
    let flags = reader.byte()?;
    let column = ColumnId(reader.varint_32()?);
    let path = if flags & HAS_PATH != 0 { Some(reader.sized()?) } else { None };
    let timestamp = if flags & HAS_AGE != 0 { summary.take_age(reader)? } else { summary.newest_timestamp };
    let value = match flags & !(HAS_PATH | HAS_AGE) {
        kind @ (LIVE | EXPIRING) => {
            Value::Live { expiry: take_expiry(reader, kind == EXPIRING)?, bytes: reader.sized()? }
        }
        TOMBSTONE => Value::Tombstone { deleted_at_seconds: reader.signed()? },
        COUNTER => Value::Counter(reader.signed()?),
        kind => register::take(reader, kind, origin)?,
    };
    Ok(Cell { column, path, timestamp, value })
}

fn put_expiry(out: &mut Vec<u8>, expiry: Option<Expiry>) {
    if let Some(expiry) = expiry {
        out.put_signed(expiry.expires_at_seconds);
        out.put_varint(expiry.ttl_seconds.into());
    }
}

#[inline]
fn take_expiry(reader: &mut Reader, present: bool) -> Result<Option<Expiry>, DecodeError> {
    present
        .then(|| Ok(Expiry { expires_at_seconds: reader.signed()?, ttl_seconds: reader.varint_32()? }))
        .transpose()
}

fn flag(set: bool, bit: u8) -> u8 {
    if set { bit } else { 0 }
}

pub(super) fn take_flag(reader: &mut Reader) -> Result<bool, DecodeError> {
    match reader.byte()? {
        0 => Ok(false),
        1 => Ok(true),
        _ => Err(DecodeError::Malformed("a flag is neither 0 nor 1")),
    }
}
