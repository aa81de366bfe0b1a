//! A replica's hashes of a token range, cut into equal leaves.
//!
//! A leaf's hash is the sum of its entries' hashes, so it does not depend on where pages or files end. What
//! compaction may or may not have discarded yet is left out, and so are an atomic table's coded bytes, which differ by design.

use std::sync::Arc;

use bytes::Bytes;
use firn_cluster::Metadata;
use firn_io::{Io, Priority};
use firn_model::codec::{encode_head, encode_row};
use firn_model::{ColumnId, Partition, Purge, Read, Row, Scope, TableKey, Token, TokenRange};
use firn_model::{Element, TableDescriptor};
use prost::Message;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::message::{Fault, Versions};
use crate::replica::Replica;
use crate::verbs;

#[derive(Clone, Copy, Message)]
pub struct HashRequest {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
    #[prost(message, required, tag = "2")]
    pub tokens: TokenRange,
    #[prost(uint32, tag = "3")]
    pub leaves: u32,
    /// Whether to read sealed data too.
    #[prost(bool, tag = "4")]
    pub segments: bool,
    #[prost(sint64, tag = "5")]
    pub now_seconds: i64,
}

impl HashRequest {
    fn leaf_width(&self) -> u64 {
        self.tokens.width().div_ceil(self.leaves.max(1).into())
    }

    fn leaf_of(&self, token: Token) -> usize {
        ((token.0.abs_diff(self.tokens.start.0) - 1) / self.leaf_width()) as usize
    }

    /// The tokens of each run of neighbouring leaves.
    pub fn runs(&self, ascending_leaves: &[usize]) -> Vec<TokenRange> {
        TokenRange::joined(ascending_leaves.iter().map(|leaf| self.tokens_of(*leaf)))
    }

    fn tokens_of(&self, leaf: usize) -> TokenRange {
        let after = |leaves: usize| {
            let token = i128::from(self.tokens.start.0) + i128::from(self.leaf_width()) * leaves as i128;
            Token(token.min(self.tokens.end.0.into()) as i64)
        };
        TokenRange::new(after(leaf), after(leaf + 1))
    }
}

/// The reply is eight bytes for each leaf.
pub fn register(io: &Io, replica: &Arc<Replica>) {
    let threads = io.threads;
    replica.register(verbs::HASH_RANGE, move |replica, versions, body| {
        threads.job(Priority::Low, async move { hash(&replica, versions, HashRequest::decode(body)?).await })
    });
}

/// The parts of `tokens` in which a datacenter has segments, or is about to, in ascending order.
pub fn sealed_tokens(
    metadata: &Metadata,
    table: TableKey,
    datacenter: &str,
    tokens: TokenRange,
) -> Vec<TokenRange> {
    let segments =
        metadata.catalog.table(table).into_iter().flat_map(|it| it.overlapping(datacenter, tokens));
    let sealing = metadata.catalog.operations().filter(|it| it.table == table).flat_map(|it| &it.sealing);
    let all = segments.map(|segment| &segment.tokens).chain(sealing);
    TokenRange::joined(all.filter(|it| it.overlaps(&tokens)).map(|it| it.intersect(&tokens)))
}

async fn hash(replica: &Replica, versions: Versions, request: HashRequest) -> Result<Bytes, Fault> {
    let metadata = replica.admit(versions).await?;
    let (keyspace, TableDescriptor { options, .. }) = metadata.table(request.table).ok_or(Fault::Outdated)?;
    let replicas = keyspace.replication.factor();
    let is_coded = options.atomic.is_some_and(|atomic| atomic.elements_needed(replicas) > 1);
    let own_slot =
        |token| keyspace.slot(keyspace.placement(metadata.ring.index_of(token)), token, replica.cluster.id());
    let dead_before_seconds = request.now_seconds - i64::from(options.gc_grace_seconds);
    let sealed = sealed_tokens(&metadata, request.table, replica.cluster.datacenter(), request.tokens);
    // Replicas purge at different times, so a tombstone past its grace counts only through the rows that it deletes. If
    // those lie in a segment that is not hashed, it must count itself. No replica purges it from its trees there.
    let purge_at = |token| {
        let is_sealed = sealed
            .get(sealed.partition_point(|range| range.end < token))
            .is_some_and(|it| it.contains(token));
        let dead_before_seconds = if is_sealed && !request.segments { i64::MIN } else { dead_before_seconds };
        Purge { dead_before_seconds, timestamp_below: i64::MAX }
    };
    let is_kept = |column: ColumnId| !options.dropped_columns.contains(&column.0);

    let table = replica.engine.table(request.table)?;
    let mut read = Read::new(request.table, Scope::Tokens(request.tokens), request.now_seconds);
    let mut leaves = vec![0u64; request.leaves.max(1) as usize];
    loop {
        let page = table.read_bulk(&read, request.segments).await?;
        for Partition { key, mut head, rows } in page.partitions {
            let (leaf, seed) = (&mut leaves[request.leaf_of(key.token)], xxh3_64(&key.bytes));
            let slot = is_coded.then(|| own_slot(key.token)).flatten();
            let is_own = |element: &Element| {
                slot.is_none_or(|slot| Element::slot_among(element.slot, replicas) == slot)
            };
            let purge = purge_at(key.token);
            head.purge(purge);
            head.static_row.retain_columns(is_kept);
            let is_resumed = read.after.as_ref().is_some_and(|after| after.partition == key);
            if !head.is_empty() && !is_resumed {
                *leaf = leaf.wrapping_add(xxh3_64_with_seed(&encode_head(&head), seed));
            }
            for (clustering, mut row) in rows {
                row.purge(purge);
                row.retain_columns(is_kept);
                if !row.is_empty() {
                    let bytes = if options.atomic.is_some() {
                        tags_of(&row, replica, is_own)
                    } else {
                        encode_row(&row)
                    };
                    *leaf =
                        leaf.wrapping_add(xxh3_64_with_seed(&bytes, xxh3_64_with_seed(&clustering, seed)));
                }
            }
        }
        match page.resume_after {
            Some(key) => read.after = Some(key),
            None => return Ok(leaves.into_iter().flat_map(u64::to_le_bytes).collect()),
        }
    }
}

/// A register with work left for repair is made to differ from every other replica's. Another slot's element is such
/// work, since it adds nothing to what the replicas can decode together.
fn tags_of(row: &Row, replica: &Replica, is_own: impl Fn(&Element) -> bool) -> Vec<u8> {
    let describe = |cell: &firn_model::Cell| {
        let Some(register) = cell.register() else { return [0; 4] };
        let is_done = register.at_rest().is_some_and(|it| {
            it.value_length.is_some() && is_own(it) || register.retired_at_seconds.is_some()
        });
        [
            cell.column.0.into(),
            register.floor.number,
            register.floor.writer,
            if is_done { 0 } else { replica.cluster.id().0 },
        ]
    };
    row.cells().iter().flat_map(describe).flat_map(u64::to_le_bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_tile_their_range() {
        for (tokens, leaves) in
            [(TokenRange::ALL, 1), (TokenRange::ALL, 7), (TokenRange::new(Token(-3), Token(7)), 4)]
        {
            let request = HashRequest { tokens, leaves, ..HashRequest::default() };
            let mut start = tokens.start;
            for leaf in 0..leaves as usize {
                let part = request.tokens_of(leaf);
                assert_eq!(part.start, start);
                assert_eq!([Token(start.0 + 1), part.end].map(|token| request.leaf_of(token)), [leaf; 2]);
                start = part.end;
            }
            assert_eq!(start, tokens.end);
        }
    }
}
