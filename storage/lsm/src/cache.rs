//! The node's cache of decoded blocks.

use std::sync::Arc;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, Weighter};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use crate::sstable::Block;

const SHARDS: usize = 8;
const TYPICAL_BLOCK_BYTES: u64 = 16 << 10;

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
