//! Walks a run of SSTables: span by span, table by table, block by block, entry by entry.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use firn_model::{Place, Token};
use futures::TryFutureExt;

use super::{Block, Data, Outline, SSTable};
use crate::cache::Cached;
use crate::merge::RawEntry;
use crate::span::Span;
use crate::{Error, Result};

/// A cursor fetches one block at first, and twice as many each time, up to this.
const MAX_READ_AHEAD_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caching {
    /// For requests.
    Fill,
    /// For a request of the whole partition with this token, which [`hot`](crate::hot) keeps if it is small. Its
    /// block need not be kept too, only an outline.
    Partition(Token),
    /// For compaction, sealing and long scans, which would push the hot blocks out.
    Bypass,
}

/// Walks a block that belongs to no SSTable, forward.
pub(crate) struct BlockCursor {
    block: Arc<Block>,
    slots: Range<usize>,
}

impl BlockCursor {
    /// `None` if the block holds nothing of the span.
    pub fn new(block: Arc<Block>, span: &Span) -> Option<Self> {
        let slots = block.within(span);
        (!slots.is_empty()).then_some(Self { block, slots })
    }

    pub fn next(&mut self) -> Option<RawEntry> {
        let (key, bytes) = self.block.get(self.slots.next()?);
        Some(RawEntry { key, bytes, stored_by_micros: i64::MAX })
    }
}

pub(crate) struct RunCursor<'a> {
    /// Ascending, and without overlap.
    run: &'a [Arc<SSTable>],
    reversed: bool,
    caching: Caching,
    // What is left at each depth, and what is being walked there.
    spans: std::slice::Iter<'a, Span>,
    span: Option<&'a Span>,
    tables: Range<usize>,
    table: usize,
    blocks: Range<usize>,
    block: Option<Arc<Block>>,
    slots: Range<usize>,
    /// Stored blocks of the current table that were fetched ahead.
    ahead: (Range<usize>, Bytes),
}

fn step(range: &mut Range<usize>, reversed: bool) -> Option<usize> {
    if reversed { range.next_back() } else { range.next() }
}

impl<'a> RunCursor<'a> {
    pub fn new(run: &'a [Arc<SSTable>], spans: &'a [Span], reversed: bool, caching: Caching) -> Self {
        Self {
            run,
            reversed,
            caching,
            spans: spans.iter(),
            span: None,
            tables: 0..0,
            table: 0,
            blocks: 0..0,
            block: None,
            slots: 0..0,
            ahead: Default::default(),
        }
    }

    /// The index of the block that the last entry came from.
    pub fn block_index(&self) -> usize {
        if self.reversed { self.blocks.end } else { self.blocks.start - 1 }
    }

    pub async fn next(&mut self) -> Result<Option<RawEntry>> {
        loop {
            if let (Some(slot), Some(block)) = (step(&mut self.slots, self.reversed), &self.block) {
                let (key, bytes) = block.get(slot);
                return Ok(Some(RawEntry {
                    key,
                    bytes,
                    stored_by_micros: self.run[self.table].arrival.last_micros,
                }));
            }
            if let (Some(index), Some(span)) = (step(&mut self.blocks, self.reversed), self.span) {
                let table = &self.run[self.table];
                let block = match table.shared.cache.get(&(table.cache_number, index as u64)) {
                    Some(Cached::Block(block)) => block,
                    Some(Cached::Outline(outline)) => Box::pin(self.load(index, Some(outline))).await?,
                    None => Box::pin(self.load(index, None)).await?,
                };
                self.slots = block.within(span);
                self.block = Some(block);
            } else if let (Some(table), Some(span)) = (step(&mut self.tables, self.reversed), self.span) {
                let metadata = &self.run[table].metadata;
                if metadata.has_heads || !is_head_only(span) {
                    (self.table, self.blocks, self.ahead) =
                        (table, metadata.blocks_within(span), Default::default());
                }
            } else {
                self.span = self.spans.find(|span| !span.is_empty());
                let Some((first, last)) = self.span.map(Span::first_and_last_token) else { return Ok(None) };
                self.tables = self.run.partition_point(|table| table.metadata.last_token < first)
                    ..self.run.partition_point(|table| table.metadata.first_token <= last);
            }
        }
    }

    async fn load(&mut self, index: usize, outline: Option<Outline>) -> Result<Arc<Block>> {
        let table = &self.run[self.table];
        let (cache, name) = (&table.shared.cache, (table.cache_number, index as u64));
        if let (Caching::Partition(token), Some(outline)) = (self.caching, &outline)
            && let Some(piece) = table.fetch_piece(index, outline, token).await
        {
            return Ok(Arc::new(piece));
        }
        match (self.caching, &table.data) {
            (Caching::Bypass, _) => self.read(index, false).await,
            // Requests for one block of a segment share one fetch.
            (_, Data::Segment { .. }) => {
                match cache.get_or_insert_async(&name, self.read(index, true).map_ok(Cached::Block)).await? {
                    Cached::Block(block) => Ok(block),
                    Cached::Outline(_) => unreachable!("a segment's block has no outline"),
                }
            }
            _ if table.shared.misses.repeats(name) => {
                self.read(index, true).await.inspect(|block| cache.insert(name, Cached::Block(block.clone())))
            }
            (Caching::Partition(_), _) if outline.is_none() => {
                let block = self.read(index, false).await?;
                if let Some(outline) = block.outline() {
                    cache.insert(name, Cached::Outline(outline));
                }
                Ok(block)
            }
            _ => self.read(index, false).await,
        }
    }

    async fn read(&mut self, index: usize, is_for_cache: bool) -> Result<Arc<Block>> {
        let table = &self.run[self.table];
        if self.caching == Caching::Bypass {
            firn_io::give_way();
        }
        if !self.ahead.0.contains(&index) {
            let blocks = self.blocks_to_fetch(index);
            self.ahead = (blocks.clone(), table.fetch(blocks).await?);
        }
        let start = table.metadata.bytes_of(&self.ahead.0).start;
        let bytes = table.metadata.bytes_of(&(index..index + 1));
        let mut stored = self.ahead.1.slice((bytes.start - start) as usize..(bytes.end - start) as usize);
        if is_for_cache {
            // It must not keep the larger buffer that it came in alive.
            stored = Bytes::copy_from_slice(&stored);
        }
        Ok(Arc::new(Block::decode(&stored).map_err(Error::damaged(table))?))
    }

    fn blocks_to_fetch(&self, index: usize) -> Range<usize> {
        let metadata = &self.run[self.table].metadata;
        let wanted = if self.caching == Caching::Bypass { usize::MAX } else { self.ahead.0.len() * 2 };
        let (mut blocks, mut left) = (index..index + 1, self.blocks.clone());
        while blocks.len() < wanted
            && let Some(next) = step(&mut left, self.reversed)
        {
            let wider = blocks.start.min(next)..blocks.end.max(next + 1);
            let bytes = metadata.bytes_of(&wider);
            if bytes.end - bytes.start > MAX_READ_AHEAD_BYTES {
                break;
            }
            blocks = wider;
        }
        blocks
    }
}

fn is_head_only(span: &Span) -> bool {
    span.end.as_ref().is_some_and(|end| {
        matches!(&end.place, Place::Row(clustering) if clustering.is_empty())
            && end.partition == span.start.partition
    })
}
