//! Finding and mending damage.
//!
//! The leader has a chunk checked by its home when a node suspects it, when its turn comes, or at
//! `firn scrub`. The rounds then rebuild what is damaged. `tree_scrub` checks the SSTables.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Metadata;
use firn_model::catalog::{Chunk, ObjectId, Stripe};
use firn_model::{TableKey, Token};
use tokio::time::sleep;

use crate::rpc::{Check, ScrubChunks, ScrubTrees};
use crate::topology::is_wiped;
use crate::{Result, Tiering};

/// Everything is checked once in this time.
const PERIOD_SECONDS: i64 = 7 * 24 * 3600;
const CHECK_AGAIN_AFTER: Duration = Duration::from_secs(10);

/// Whether the turn of the thing with this name falls within these seconds. It keeps no state, so
/// restarts and changes of leader do not disturb the schedule.
pub(crate) fn is_due(name: u64, seconds: &Range<i64>) -> bool {
    let turn = Token::of(&name.to_le_bytes()).0.rem_euclid(PERIOD_SECONDS);
    (turn - seconds.start).rem_euclid(PERIOD_SECONDS) < seconds.end - seconds.start
}

pub(crate) fn chunks_of(metadata: &Metadata, table: TableKey) -> impl Iterator<Item = &Chunk> {
    metadata.catalog.table(table).into_iter().flat_map(|catalog| catalog.stripes()).flat_map(Stripe::chunks)
}

impl Tiering {
    /// Checks all of a table's SSTables and chunks, on every node that is up, and mends them.
    pub async fn scrub(&self, table: TableKey) -> Result<()> {
        let metadata = self.cluster.metadata();
        let up = metadata.nodes.keys().filter(|node| self.cluster.is_up(**node));
        let trees = self.on_nodes(up.map(|node| (*node, ScrubTrees { table })).collect()).await;
        let chunks = match metadata.catalog.table(table) {
            None => Ok(()),
            Some(_) => self.ask_leader(&ScrubChunks { epoch: metadata.epoch, table }).await,
        };
        trees.and(chunks)
    }

    pub(crate) async fn on_scrub_chunks(
        self: Arc<Self>,
        ScrubChunks { epoch, table }: ScrubChunks,
    ) -> Result<()> {
        self.cluster.catch_up(epoch).await?;
        let checked = self.check_chunks(chunks_of(&self.cluster.metadata(), table).collect()).await;
        let _turn = self.take_turn(table).await?;
        self.repair_all(table).await.and(checked)
    }

    /// Rebuilds damaged chunks until none is left that can be. Call it with the table's turn.
    pub(crate) async fn repair_all(&self, table: TableKey) -> Result<()> {
        'rounds: loop {
            let metadata = self.cluster.metadata();
            let (damaged, mut outcome) = (self.damaged_chunks(&metadata, table), Ok(()));
            for situation in self.situations(&metadata, table, &Default::default()) {
                match self.repair(&metadata, table, &situation, &damaged).await {
                    Ok(true) => continue 'rounds,
                    other => outcome = outcome.and(other.map(drop)),
                }
            }
            return outcome;
        }
    }

    /// Checks the stripes with a suspect chunk, and those whose turn falls within `seconds`.
    pub(crate) async fn check_due_chunks(
        &self,
        metadata: &Metadata,
        suspects: &BTreeSet<ObjectId>,
        seconds: Range<i64>,
    ) -> Result<()> {
        let known = self.leader.damaged.lock().clone();
        let is_new = |chunk: &Chunk| suspects.contains(&chunk.id) && !known.contains(&chunk.id);
        let name = |id: ObjectId| id.operation.rotate_left(40) ^ id.sequence;
        let is_wanted = |stripe: &&Stripe| is_due(name(stripe.id), &seconds) || stripe.chunks().any(is_new);
        let chunks = metadata.catalog.stripes().filter(is_wanted).flat_map(Stripe::chunks);
        self.check_without_waiting_for_store(chunks).await
    }

    async fn check_without_waiting_for_store(&self, chunks: impl Iterator<Item = &Chunk>) -> Result<()> {
        let (offloaded, on_nodes): (Vec<&Chunk>, _) = chunks.partition(|chunk| chunk.offloaded);
        self.leader.unchecked.lock().extend(offloaded.iter().map(|chunk| chunk.id));
        self.check_chunks(on_nodes).await
    }

    /// Checks the offloaded chunks that are due, at the store's own pace.
    pub(crate) async fn keep_store_checked(self: Arc<Self>, interval: Duration) {
        loop {
            sleep(interval).await;
            let (due, metadata) = (self.leader.unchecked.lock().clone(), self.cluster.metadata());
            if due.is_empty() {
                continue;
            }
            let chunks =
                metadata.catalog.stripes().flat_map(Stripe::chunks).filter(|it| due.contains(&it.id));
            match self.check_chunks(chunks.collect()).await {
                Ok(()) => self.leader.unchecked.lock().retain(|chunk| !due.contains(chunk)),
                Err(error) => {
                    tracing::warn!("checking offloaded chunks failed: {error}");
                    sleep(CHECK_AGAIN_AFTER).await;
                }
            }
        }
    }

    /// For a table with a stripe past repair. Chunks can come back, as when a folder is mounted again.
    pub(crate) async fn check_damaged_chunks_again(
        &self,
        metadata: &Metadata,
        table: TableKey,
    ) -> Result<()> {
        let known = self.leader.damaged.lock().clone();
        self.check_without_waiting_for_store(
            chunks_of(metadata, table).filter(|chunk| known.contains(&chunk.id)),
        )
        .await
    }

    /// Goes on past a chunk about which nothing can be learnt, and reports the first.
    pub(crate) async fn check_chunks(&self, mut chunks: Vec<&Chunk>) -> Result<()> {
        // Trouble with the cold store must not keep the other chunks from being checked.
        let mut outcome = self.probe_cold_store(chunks.iter().any(|chunk| chunk.offloaded)).await;
        chunks.retain(|chunk| if chunk.offloaded { outcome.is_ok() } else { self.cluster.is_up(chunk.home) });
        let checker =
            |chunk: &Chunk| if self.cluster.is_up(chunk.home) { chunk.home } else { self.cluster.id() };
        let checks = chunks.iter().map(|&chunk| (checker(chunk), Check { chunk: chunk.clone() })).collect();
        for (chunk, verdict) in chunks.iter().zip(self.on_nodes_regardless(checks).await) {
            match verdict {
                Ok(true) => _ = self.leader.damaged.lock().remove(&chunk.id),
                Ok(false) if self.leader.damaged.lock().insert(chunk.id) => {
                    tracing::warn!("chunk {} is damaged or missing, and will be rebuilt", chunk.id)
                }
                Ok(false) => {}
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }

    /// Fails if the cold store is needed, and away.
    pub(crate) async fn probe_cold_store(&self, is_needed: bool) -> Result<()> {
        if is_needed { self.fetcher.cold_store()?.probe().await } else { Ok(()) }
    }

    /// The table's chunks that this node, as leader, has found damaged, and those of replaced hosts.
    pub(crate) fn damaged_chunks(&self, metadata: &Metadata, table: TableKey) -> BTreeSet<ObjectId> {
        let damaged = self.leader.damaged.lock();
        if damaged.is_empty() && metadata.nodes.values().all(|node| node.replaced_at == 0) {
            return BTreeSet::new();
        }
        chunks_of(metadata, table)
            .filter(|chunk| damaged.contains(&chunk.id) || is_wiped(metadata, chunk))
            .map(|chunk| chunk.id)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn everything_has_one_turn_in_a_period_however_that_is_divided() {
        let steps = [1_000, 1_001, 90_000, 400_000, 1_000 + PERIOD_SECONDS];
        for name in 0..200 {
            assert_eq!(steps.windows(2).filter(|step| is_due(name, &(step[0]..step[1]))).count(), 1);
        }
    }
}
