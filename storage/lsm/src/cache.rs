//! The node's cache of decoded blocks, their outlines, and hot partitions.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};
use xxhash_rust::xxh3::{Xxh3DefaultBuilder, xxh3_64};

use crate::sstable::{Block, Outline};

const SHARDS: usize = 8;
pub(crate) const TYPICAL_BLOCK_BYTES: u64 = 16 << 10;
pub(crate) const TYPICAL_PARTITION_BYTES: u64 = 1 << 10;
/// The cache's and the allocator's share of an item.
const ITEM_OVERHEAD_BYTES: u64 = 128;
/// One miss is remembered for this many blocks that the cache can hold.
const BLOCKS_PER_MISS: u64 = 4;

/// An open SSTable's number and a block's index in it, or the number of a table's runs and the token of a
/// [hot partition](crate::hot). No number is reused, so nothing is ever invalidated: it just ages out.
pub(crate) type BlockName = (u64, u64);

pub(crate) type BlockCache = Cache<BlockName, Cached, BySize, Xxh3DefaultBuilder>;

#[derive(Clone)]
pub(crate) enum Cached {
    Block(Arc<Block>),
    /// Only of a block in a local file.
    Outline(Outline),
}

#[derive(Clone)]
pub(crate) struct BySize;

impl Weighter<BlockName, Cached> for BySize {
    fn weight(&self, _: &BlockName, cached: &Cached) -> u64 {
        let bytes = match cached {
            Cached::Block(block) => block.memory_bytes(),
            Cached::Outline(outline) => outline.memory_bytes(),
        };
        allocated_bytes(bytes as u64) + ITEM_OVERHEAD_BYTES
    }
}

/// Allocators have four sizes for each power of two. A block is mostly a little over one of those, and
/// so takes up to a quarter more than its length.
fn allocated_bytes(length: u64) -> u64 {
    length.next_multiple_of((length.next_power_of_two() / 8).max(1))
}

/// The hasher and the number of shards are fixed, so that a simulation evicts alike on every run.
pub(crate) fn block_cache(bytes: u64) -> BlockCache {
    let options = OptionsBuilder::new()
        .shards(SHARDS)
        .estimated_items_capacity((bytes / TYPICAL_BLOCK_BYTES) as usize)
        .weight_capacity(bytes)
        .build()
        .expect("both capacities are set");
    Cache::with_options(options, BySize, Xxh3DefaultBuilder::new(), DefaultLifecycle::default())
}

/// The blocks that were lately read past the cache. To keep a block costs as much as to read it again from the
/// operating system, and most are not asked for twice, so a block of a local file is kept only on its second miss.
pub(crate) struct RecentMisses(Box<[AtomicU32]>);

impl RecentMisses {
    pub fn new(cache_bytes: u64, block_bytes: u64) -> Self {
        Self((0..=cache_bytes / block_bytes / BLOCKS_PER_MISS).map(|_| AtomicU32::new(0)).collect())
    }

    /// Notes a miss, and says whether it repeats a recent one.
    pub fn repeats(&self, name: BlockName) -> bool {
        let hash = xxh3_64(&(u128::from(name.0) << 64 | u128::from(name.1)).to_le_bytes());
        let (slot, mark) = ((hash >> 32) as usize % self.0.len(), hash as u32);
        self.0[slot].swap(mark, Ordering::Relaxed) == mark
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_block_that_misses_again_soon_is_kept() {
        let misses = RecentMisses::new(128 << 20, TYPICAL_BLOCK_BYTES);
        assert!(!misses.repeats((1, 1)) && !misses.repeats((2, 1)) && misses.repeats((1, 1)));
        let scan = || (0..100_000).filter(|block| misses.repeats((3, *block))).count();
        assert_eq!((scan(), scan()), (0, 0));
    }
}
