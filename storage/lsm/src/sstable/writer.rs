//! Turns sorted entries into an SSTable's two components.
//!
//! ```text
//! data component  an empty envelope | stored block...
//! ```

use std::io;

use bytes::Bytes;
use firn_model::codec::Format;
use firn_model::{DecodeError, Key, TableOptions};

use super::block::{Block, is_intact, peek_block, put_block, put_entry};
use super::compression::Compressor;
use super::metadata::MetadataBuilder;
use crate::Result;

const FORMAT: Format = Format { name: "SSTable", magic: *b"FSST", version: 1 };
/// Blocks go to the sink in writes of about this size.
const WRITE_BYTES: usize = 256 << 10;

/// Takes a data component from front to back, in whole blocks. It may block.
pub trait DataSink: Send {
    fn append(&mut self, blocks: &[u8]) -> io::Result<()>;
}

pub(crate) struct Writer {
    compressor: Compressor,
    block_bytes: usize,
    false_positive_chance: f64,
    entries: Vec<u8>,
    last_key: Option<Key>,
    unwritten: Vec<u8>,
    written: u64,
    metadata: MetadataBuilder,
}

impl Writer {
    pub fn new(options: &TableOptions) -> Self {
        Self {
            compressor: Compressor::new(options.compression),
            block_bytes: options.compression.block_bytes as usize,
            false_positive_chance: options.bloom_filter_fp_chance,
            entries: Vec::new(),
            last_key: None,
            unwritten: FORMAT.wrap(&[]),
            written: 0,
            metadata: MetadataBuilder::new(),
        }
    }

    /// The length of the data component so far.
    pub fn length(&self) -> u64 {
        self.written + (self.unwritten.len() + self.entries.len()) as u64
    }

    pub fn last_key(&self) -> Option<&Key> {
        self.last_key.as_ref()
    }

    pub fn add(&mut self, key: Key, entry: &Bytes, sink: &mut dyn DataSink) -> Result<()> {
        debug_assert!(self.last_key.as_ref().is_none_or(|last| *last < key), "keys must ascend");
        if self.entries.len() + key.size() + entry.len() > self.block_bytes {
            self.end_block(Some(&key));
            firn_io::give_way();
            if self.unwritten.len() >= WRITE_BYTES {
                self.write(sink)?;
            }
        }
        let same_partition = self.last_key.as_ref().is_some_and(|last| last.partition == key.partition);
        let starts_partition = self.entries.is_empty() || !same_partition;
        put_entry(&mut self.entries, &key, starts_partition, entry);
        self.metadata.add_entry(&key, entry)?;
        self.last_key = Some(key);
        Ok(())
    }

    /// Returns the metadata component. Without entries there is none, and the sink got nothing.
    pub fn finish(mut self, sink: &mut dyn DataSink) -> Result<Option<Bytes>> {
        if self.last_key.is_some() {
            self.end_block(None);
            self.write(sink)?;
        }
        Ok(self.metadata.finish(self.false_positive_chance))
    }

    fn end_block(&mut self, next: Option<&Key>) {
        let Some(last) = self.last_key.as_ref().filter(|_| !self.entries.is_empty()) else { return };
        let start = self.unwritten.len();
        let checksum = put_block(&mut self.unwritten, &self.entries, &mut self.compressor);
        self.metadata.end_block(last, next, self.unwritten.len() - start, checksum);
        self.entries.clear();
    }

    fn write(&mut self, sink: &mut dyn DataSink) -> io::Result<()> {
        sink.append(&self.unwritten)?;
        self.written += self.unwritten.len() as u64;
        self.unwritten.clear();
        Ok(())
    }
}

/// The metadata component of a data component.
pub(crate) fn rebuild_metadata(data: &Bytes, false_positive_chance: f64) -> Result<Bytes, DecodeError> {
    let mut offset = Format::OVERHEAD.min(data.len());
    FORMAT.unwrap(&data.slice(..offset))?;
    let mut metadata = MetadataBuilder::new();
    let mut previous: Option<(Key, usize, u32)> = None;
    while offset < data.len() {
        let (length, checksum) = peek_block(&data[offset..]).ok_or(DecodeError::Truncated)?;
        let stored = data.slice(offset..offset + length);
        if !is_intact(&stored, checksum) {
            return Err(DecodeError::Checksum);
        }
        let block = Block::decode(&stored)?;
        for index in 0..block.len() {
            let (key, entry) = block.get(index);
            if let Some((last, length, checksum)) = previous.take().filter(|_| index == 0) {
                metadata.end_block(&last, Some(&key), length, checksum);
            }
            metadata.add_entry(&key, &entry)?;
            previous = Some((key, length, checksum));
        }
        offset += length;
    }
    if let Some((last, length, checksum)) = previous {
        metadata.end_block(&last, None, length, checksum);
    }
    metadata.finish(false_positive_chance).ok_or(DecodeError::Truncated)
}
