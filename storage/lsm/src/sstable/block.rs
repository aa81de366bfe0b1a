//! Blocks: the unit of compression, checksums, caching and degraded reads.
//!
//! ```text
//! stored block  payload length: u32 | codec: u8 | entries' length: u32 | payload | checksum of all before it: u32
//! entries       (flags: 1 a partition starts, 2 a head | [token: i64 | partition: bytes] | [clustering: bytes] | entry: bytes)...
//! ```
//!
//! A block's first entry always names its partition.

use std::ops::Range;

use bytes::Bytes;
use firn_model::codec::{Put, Reader, checksum};
use firn_model::{Codec, DecodeError, Key, PartitionKey, Place, Token};

use super::compression::{Compressor, decompress};
use super::{Outline, search};
use crate::span::Span;

const STARTS_PARTITION: u8 = 1;
const IS_HEAD: u8 = 2;
pub(super) const HEADER_BYTES: usize = 9;
const TYPICAL_SLOTS: usize = 16;

pub(super) fn put_entry(entries: &mut Vec<u8>, key: &Key, starts_partition: bool, entry: &[u8]) {
    let is_head = key.place == Place::Head;
    entries.push(if starts_partition { STARTS_PARTITION } else { 0 } | if is_head { IS_HEAD } else { 0 });
    if starts_partition {
        entries.extend(key.partition.token.0.to_le_bytes());
        entries.put_sized(&key.partition.bytes);
    }
    if let Place::Row(clustering) = &key.place {
        entries.put_sized(clustering);
    }
    entries.put_sized(entry);
}

/// Appends the stored form of `entries`, and returns its checksum.
pub(super) fn put_block(out: &mut Vec<u8>, entries: &[u8], compressor: &mut Compressor) -> u32 {
    let start = out.len();
    let compressed = compressor.compress(entries);
    let (codec, payload) =
        compressed.as_ref().map_or((Codec::None, entries), |(codec, bytes)| (*codec, bytes));
    out.extend((payload.len() as u32).to_le_bytes());
    out.push(codec as u8);
    out.extend((entries.len() as u32).to_le_bytes());
    out.extend_from_slice(payload);
    let sum = checksum(&out[start..]);
    out.extend(sum.to_le_bytes());
    sum
}

/// Whether these are the bytes of the block that the index knows by this checksum.
pub(super) fn is_intact(stored: &[u8], expected: u32) -> bool {
    stored
        .split_last_chunk()
        .is_some_and(|(covered, sum)| *sum == expected.to_le_bytes() && checksum(covered) == expected)
}

/// The length and checksum of the stored block at the start of `bytes`, by its own word.
pub(super) fn peek_block(bytes: &[u8]) -> Option<(usize, u32)> {
    let end = HEADER_BYTES + u32::from_le_bytes(*bytes.first_chunk()?) as usize;
    Some((end + 4, u32::from_le_bytes(*bytes.get(end..)?.first_chunk()?)))
}

/// A block ready to be searched.
pub(crate) struct Block {
    entries: Bytes,
    slots: Vec<Slot>,
    /// Of the first slot and the last.
    tokens: (Token, Token),
    /// It is stored without compression, and this is all of it.
    is_as_stored: bool,
}

/// Where the parts of one entry lie.
struct Slot {
    token: Token,
    partition: Range<u32>,
    /// `None` for a head.
    clustering: Option<Range<u32>>,
    entry: Range<u32>,
}

impl Block {
    /// Decodes a stored block that [`is_intact`]. It shares the buffer if it is not compressed.
    pub(super) fn decode(stored: &Bytes) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(stored);
        let payload_length = u32::from_le_bytes(reader.array()?) as usize;
        let codec = Codec::try_from(i32::from(reader.byte()?))
            .map_err(|_| DecodeError::Malformed("unknown codec"))?;
        let length = u32::from_le_bytes(reader.array()?) as usize;
        let entries = decompress(codec, stored.slice_ref(reader.take(payload_length)?), length)?;
        Ok(Self { is_as_stored: codec == Codec::None, ..Self::of_entries(entries, TYPICAL_SLOTS)? })
    }

    /// A copy of the ascending entries of one partition.
    pub fn of_partition(entries: &[(Key, Bytes)]) -> Result<Self, DecodeError> {
        let mut encoded = Vec::new();
        for (index, (key, entry)) in entries.iter().enumerate() {
            put_entry(&mut encoded, key, index == 0, entry);
        }
        Self::of_entries(Bytes::copy_from_slice(&encoded), entries.len())
    }

    pub(super) fn of_entries(entries: Bytes, expected_slots: usize) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(&entries);
        let take = |reader: &mut Reader| {
            let length = reader.sized_slice()?.len();
            Ok::<_, DecodeError>((reader.position() - length) as u32..reader.position() as u32)
        };
        let mut slots: Vec<Slot> = Vec::with_capacity(expected_slots);
        while !reader.is_empty() {
            let flags = reader.byte()?;
            let (token, partition) = match slots.last() {
                Some(last) if flags & STARTS_PARTITION == 0 => (last.token, last.partition.clone()),
                _ => (Token(i64::from_le_bytes(reader.array()?)), take(&mut reader)?),
            };
            let clustering = (flags & IS_HEAD == 0).then(|| take(&mut reader)).transpose()?;
            slots.push(Slot { token, partition, clustering, entry: take(&mut reader)? });
        }
        let token = |slot: Option<&Slot>| slot.map_or(Token::MIN, |slot| slot.token);
        Ok(Self { entries, tokens: (token(slots.first()), token(slots.last())), slots, is_as_stored: false })
    }

    pub(super) fn outline(&self) -> Option<Outline> {
        let ends = self.slots.iter().map(|slot| (slot.token, slot.entry.end));
        self.is_as_stored.then(|| Outline::new(&self.entries, ends))?
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.entries.len() + self.slots.capacity() * size_of::<Slot>()
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// The indexes of the entries in `span`.
    pub(super) fn within(&self, span: &Span) -> Range<usize> {
        let first = self
            .count_before(&span.start, search::guess(span.start.partition.token, self.tokens, self.len()));
        first..span.end.as_ref().map_or(self.len(), |end| self.count_before(end, first))
    }

    pub(super) fn get(&self, index: usize) -> (Key, Bytes) {
        let slot = &self.slots[index];
        let share = |range: &Range<u32>| self.entries.slice(range.start as usize..range.end as usize);
        let partition = PartitionKey { token: slot.token, bytes: share(&slot.partition) };
        let place = slot.clustering.as_ref().map_or(Place::Head, |range| Place::Row(share(range)));
        (Key { partition, place }, share(&slot.entry))
    }

    fn count_before(&self, key: &Key, guess: usize) -> usize {
        let view = |range: &Range<u32>| &self.entries[range.start as usize..range.end as usize];
        search::count_before(&self.slots, guess, |slot| {
            let by_token = slot.token.cmp(&key.partition.token);
            let by_partition = by_token.then_with(|| view(&slot.partition).cmp(&key.partition.bytes));
            let before_place = || match (&slot.clustering, &key.place) {
                (_, Place::Head) => false,
                (Some(ours), Place::Row(theirs)) => view(ours) < &theirs[..],
                _ => true,
            };
            by_partition.is_lt() || by_partition.is_eq() && before_place()
        })
    }
}
