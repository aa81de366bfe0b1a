//! An SSTable's metadata component: its index, its filter and a few totals.
//!
//! ```text
//! body   first token: i64 | oldest timestamp | has heads: u8 | partitions | entries' bytes |
//!        probes: u8 | filter: bytes | count, block...
//! block  last key | its partition goes on: u8 | length | checksum: u32 | sample timestamp less the last block's
//! ```
//!
//! It lies in an envelope, stays in memory, and can be rebuilt from the data component.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use firn_model::codec::{Format, Put, Reader, Summary, checksum, put_key, take_key};
use firn_model::{DecodeError, Key, Place, Token, TokenRange};

use super::bloom::Bloom;
use super::search;
use crate::span::Span;

const FORMAT: Format = Format { name: "SSTable metadata", magic: *b"FIDX", version: 1 };

pub(crate) struct Metadata {
    body: Bytes,
    pub first_token: Token,
    pub last_token: Token,
    pub oldest_timestamp: i64,
    pub has_heads: bool,
    pub partitions: u64,
    /// Before compression.
    pub entry_bytes: u64,
    bloom: Bloom,
    pub(super) blocks: Vec<BlockInfo>,
}

pub(super) struct BlockInfo {
    last_token: Token,
    /// Where the last key lies in the body. It is decoded only when tokens tie.
    last_key_at: u32,
    partition_goes_on: bool,
    pub end: u64,
    pub checksum: u32,
    /// The newest timestamp of its first entry, from which the age of the data is estimated.
    pub sample_timestamp: i64,
}

impl Metadata {
    pub fn decode(bytes: &Bytes) -> Result<Self, DecodeError> {
        let body = FORMAT.unwrap(bytes)?;
        let mut reader = Reader::new(&body);
        let first_token = Token(i64::from_le_bytes(reader.array()?));
        let (oldest_timestamp, has_heads) = (reader.signed()?, reader.byte()? != 0);
        let (partitions, entry_bytes) = (reader.varint()?, reader.varint()?);
        let bloom = Bloom { probes: reader.byte()?, bits: reader.sized()? };
        let count = reader.count()?;
        let mut blocks = Vec::with_capacity(count);
        let (mut end, mut sample_timestamp) = (Format::OVERHEAD as u64, 0i64);
        for _ in 0..count {
            let last_key_at = reader.position() as u32;
            let last_token = take_key(&mut reader)?.partition.token;
            let partition_goes_on = reader.byte()? != 0;
            end += u64::from(reader.varint_32()?);
            let checksum = u32::from_le_bytes(reader.array()?);
            sample_timestamp = sample_timestamp.wrapping_add(reader.signed()?);
            blocks.push(BlockInfo {
                last_token,
                last_key_at,
                partition_goes_on,
                end,
                checksum,
                sample_timestamp,
            });
        }
        reader.finish()?;
        let last_token = blocks.last().ok_or(DecodeError::Malformed("an SSTable has no blocks"))?.last_token;
        Ok(Self {
            body,
            first_token,
            last_token,
            oldest_timestamp,
            has_heads,
            partitions,
            entry_bytes,
            bloom,
            blocks,
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        FORMAT.wrap(&self.body)
    }

    pub fn may_contain(&self, token: Token) -> bool {
        self.first_token <= token && token <= self.last_token && self.bloom.may_contain(token)
    }

    /// Tells this SSTable from any other.
    pub fn fingerprint(&self) -> u32 {
        checksum(&self.body)
    }

    pub fn data_length(&self) -> u64 {
        self.start_of(self.blocks.len())
    }

    pub fn encoded_length(&self) -> u64 {
        (self.body.len() + Format::OVERHEAD) as u64
    }

    /// Where these blocks lie in the data component.
    pub fn bytes_of(&self, blocks: &Range<usize>) -> Range<u64> {
        self.start_of(blocks.start)..self.start_of(blocks.end)
    }

    /// The blocks that may hold keys of `span`.
    pub fn blocks_within(&self, span: &Span) -> Range<usize> {
        let guess =
            search::guess(span.start.partition.token, (self.first_token, self.last_token), self.blocks.len());
        let first = self.blocks_before(&span.start, guess);
        let Some(end) = &span.end else { return first..self.blocks.len() };
        let last = self.blocks_before(end, first);
        // The block that reaches past the end is not needed if no key of the span can lie in it.
        let over = self.blocks[..last].last().is_some_and(|previous| {
            previous.last_token == end.partition.token && {
                let last = self.last_key(previous);
                last.partition == end.partition
                    && (!previous.partition_goes_on || Span::only(&last).end.as_ref() == Some(end))
            }
        });
        first..(last + usize::from(!over)).min(self.blocks.len())
    }

    /// How many blocks end at or before this token.
    pub fn blocks_through(&self, token: Token) -> usize {
        self.blocks.partition_point(|block| block.last_token <= token)
    }

    /// A token by which about `count` partitions have followed `start`, or else how many of them are missing. It takes
    /// the partitions to be spread evenly over the blocks, and does not count the block in which `start` lies.
    pub fn pass_partitions(&self, start: Token, count: u64) -> ControlFlow<Token, u64> {
        let first = if start < self.first_token { 0 } else { self.blocks_through(start) + 1 };
        let later = self.blocks.get(first..).unwrap_or_default();
        let per_block = self.partitions as f64 / self.blocks.len() as f64;
        match later.get(((count as f64 / per_block).ceil() as usize).saturating_sub(1)) {
            Some(block) => ControlFlow::Break(block.last_token),
            None => ControlFlow::Continue(count.saturating_sub((later.len() as f64 * per_block) as u64)),
        }
    }

    /// The keys that these blocks may hold.
    pub fn span_of(&self, blocks: &Range<usize>) -> Span {
        let mut span = Span::tokens(TokenRange::ALL);
        if let Some(previous) = self.blocks[..blocks.start].last() {
            span = span.after(&self.last_key(previous));
        }
        span.through(&self.last_key(&self.blocks[blocks.end - 1]))
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    pub fn last_key_of(&self, block: usize) -> Key {
        self.last_key(&self.blocks[block])
    }

    pub fn sample_timestamp(&self, block: usize) -> i64 {
        self.blocks[block].sample_timestamp
    }

    fn start_of(&self, block: usize) -> u64 {
        block.checked_sub(1).map_or(Format::OVERHEAD as u64, |previous| self.blocks[previous].end)
    }

    fn blocks_before(&self, key: &Key, guess: usize) -> usize {
        search::count_before(&self.blocks, guess, |block| {
            block.last_token.cmp(&key.partition.token).then_with(|| self.last_key(block).cmp(key)).is_lt()
        })
    }

    fn last_key(&self, block: &BlockInfo) -> Key {
        let mut reader = Reader::new(&self.body);
        reader
            .take(block.last_key_at as usize)
            .and_then(|_| take_key(&mut reader))
            .expect("it decoded before")
    }
}

/// Collects the metadata while the entries go by.
pub(super) struct MetadataBuilder {
    tokens: Vec<Token>,
    oldest_timestamp: i64,
    has_heads: bool,
    entry_bytes: u64,
    index: Vec<u8>,
    blocks: u64,
    sample_timestamp: Option<i64>,
    previous_sample_timestamp: i64,
}

impl MetadataBuilder {
    pub fn new() -> Self {
        Self {
            tokens: Vec::new(),
            oldest_timestamp: i64::MAX,
            has_heads: false,
            entry_bytes: 0,
            index: Vec::new(),
            blocks: 0,
            sample_timestamp: None,
            previous_sample_timestamp: 0,
        }
    }

    pub fn add_entry(&mut self, key: &Key, entry: &Bytes) -> Result<(), DecodeError> {
        let summary = Summary::of_encoded(entry)?;
        self.entry_bytes += (key.size() + entry.len()) as u64;
        if self.tokens.last() != Some(&key.partition.token) {
            self.tokens.push(key.partition.token);
        }
        self.oldest_timestamp = self.oldest_timestamp.min(summary.oldest_timestamp);
        self.has_heads |= key.place == Place::Head;
        self.sample_timestamp.get_or_insert(summary.newest_timestamp);
        Ok(())
    }

    /// `next` is the first key of the following block.
    pub fn end_block(&mut self, last: &Key, next: Option<&Key>, length: usize, checksum: u32) {
        put_key(&mut self.index, last);
        self.index.push(next.is_some_and(|next| next.partition == last.partition).into());
        self.index.put_varint(length as u64);
        self.index.extend(checksum.to_le_bytes());
        let sample = self.sample_timestamp.take().unwrap_or_default();
        self.index
            .put_signed(sample.wrapping_sub(std::mem::replace(&mut self.previous_sample_timestamp, sample)));
        self.blocks += 1;
    }

    /// `None` if there were no entries.
    pub fn finish(self, false_positive_chance: f64) -> Option<Bytes> {
        let mut body = self.tokens.first()?.0.to_le_bytes().to_vec();
        body.put_signed(self.oldest_timestamp);
        body.push(self.has_heads.into());
        body.put_varint(self.tokens.len() as u64);
        body.put_varint(self.entry_bytes);
        let bloom = Bloom::build(&self.tokens, false_positive_chance);
        body.push(bloom.probes);
        body.put_sized(&bloom.bits);
        body.put_varint(self.blocks);
        body.extend(self.index);
        Some(FORMAT.wrap(&body).into())
    }
}
