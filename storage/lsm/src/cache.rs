//! The node's cache of decoded blocks.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use crate::sstable::Block;

const SHARDS: usize = 8;
const TYPICAL_BLOCK_BYTES: u64 = 16 << 10;
/// One miss is remembered for this many blocks that the cache can hold.
const BLOCKS_PER_MISS: u64 = 4;

/// An open SSTable's number, which is never reused, and a block's index in it. So nothing is ever
/// invalidated: the blocks of a deleted SSTable just age out.
pub(crate) type BlockName = (u64, usize);

pub(crate) type BlockCache = Cache<BlockName, Arc<Block>, BySize, Xxh3DefaultBuilder>;

#[derive(Clone)]
pub(crate) struct BySize;

impl Weighter<BlockName, Arc<Block>> for BySize {
    fn weight(&self, _: &BlockName, block: &Arc<Block>) -> u64 {
        allocated_bytes(block.memory_bytes() as u64)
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
    pub fn new(cache_bytes: u64) -> Self {
        Self((0..=cache_bytes / TYPICAL_BLOCK_BYTES / BLOCKS_PER_MISS).map(|_| AtomicU32::new(0)).collect())
    }

    /// Notes a miss, and says whether it repeats a recent one.
    pub fn repeats(&self, name: BlockName) -> bool {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(name);
        let (slot, mark) = ((hash >> 32) as usize % self.0.len(), hash as u32);
        self.0[slot].swap(mark, Ordering::Relaxed) == mark
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_block_that_misses_again_soon_is_kept() {
        let misses = RecentMisses::new(128 << 20);
        assert!(!misses.repeats((1, 1)) && !misses.repeats((2, 1)) && misses.repeats((1, 1)));
        let scan = || (0..100_000).filter(|block| misses.repeats((3, *block))).count();
        assert_eq!((scan(), scan()), (0, 0));
    }
}
