//! Small partitions that are read often, kept in the block cache apart from their blocks.
//!
//! Such a partition is a small part of its block, and one that is also written often has a version in each recent
//! flush. So the cache keeps the merge of all its stored versions, as a block of its own. Its name includes the
//! number of the table's runs, so it is never stale, and a read still merges the memtables in.

use std::sync::Arc;

use firn_model::PartitionKey;

use crate::Result;
use crate::cache::Cached;
use crate::merge::Merge;
use crate::span::Span;
use crate::sstable::{Block, BlockCursor};
use crate::version::{Access, Version};

pub(crate) const MAX_PARTITION_BYTES: usize = 4 << 10;

/// All that the SSTables and segments hold of a partition, whose `span` this is. `None` says nothing of them.
pub(crate) async fn stored(
    version: &Version,
    partition: &PartitionKey,
    span: &Span,
    access: Access,
) -> Result<Option<BlockCursor>> {
    let Some(shared) = version.runs.first().map(|run| &run[0].shared) else { return Ok(None) };
    let name = (version.runs_number, partition.token.0 as u64);
    let block = match shared.cache.get(&name) {
        Some(Cached::Block(block)) => block,
        _ if shared.partition_misses.repeats(name) => {
            let merge = Merge::new(version.run_cursors(std::slice::from_ref(span), access), false);
            let block = Arc::new(Box::pin(collect(merge)).await?);
            shared.cache.insert(name, Cached::Block(block.clone()));
            block
        }
        _ => return Ok(None),
    };
    // It may be of another partition with the same token.
    Ok(BlockCursor::new(block, span))
}

/// Gives an empty block for a partition that is too large, so that the next read does not try again.
async fn collect(mut merge: Merge<'_>) -> Result<Block> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    while let Some(mut merged) = merge.next().await? {
        bytes += merged.key.size() + merged.bytes().len();
        if bytes > MAX_PARTITION_BYTES {
            entries.clear();
            break;
        }
        entries.push((merged.key.clone(), merged.bytes().clone()));
    }
    Ok(Block::of_partition(&entries)?)
}
