//! Deletes this node's files that nothing refers to, and notices those that are missing.
//!
//! An object is garbage if its operation has ended and the catalog does not refer to it. Only that
//! operation could have committed it, so the verdict of any one snapshot of the metadata is final,
//! however stale the snapshot. Age plays no part. The cold store, which others may share, is swept by `custody`.

use std::collections::BTreeSet;
use std::sync::Arc;

use firn_cluster::Metadata;
use firn_model::TableKey;
use firn_model::catalog::{Chunk, ObjectId};

use crate::topology::holders;
use crate::{Result, Tiering};

pub(crate) fn has_ended(metadata: &Metadata, id: ObjectId) -> bool {
    metadata.knows_outcome_of(id.operation) && !metadata.catalog.is_open(id.operation)
}

fn chunk_ids(metadata: &Metadata, is_here: impl Fn(&Chunk) -> bool) -> BTreeSet<ObjectId> {
    metadata
        .catalog
        .stripes()
        .flat_map(|stripe| stripe.chunks())
        .filter(|chunk| is_here(chunk))
        .map(|chunk| chunk.id)
        .collect()
}

impl Tiering {
    /// Sweeps this node's chunks and staged segment metadata.
    pub(crate) async fn sweep_node(self: &Arc<Self>) -> Result<()> {
        let turn = self.replica.installing.clone().lock_owned().await;
        let (this, metadata) = (self.clone(), self.cluster.metadata());
        if self.cluster.member(&metadata).is_none() {
            return Ok(());
        }
        let sweep = move || {
            let _turn = turn;
            let kept = chunk_ids(&metadata, |chunk| !chunk.offloaded && chunk.home == this.cluster.id());
            let found = this.fetcher.chunks.sweep(|id| has_ended(&metadata, id) && !kept.contains(&id))?;
            kept.difference(&found).for_each(|missing| this.fetcher.suspect(*missing));
            let offloaded = chunk_ids(&metadata, |chunk| chunk.offloaded);
            this.fetcher.retain_cached(|chunk| offloaded.contains(&chunk));
            for store in this.engine.tables() {
                let is_garbage =
                    |id: &ObjectId| has_ended(&metadata, *id) && !this.keeps(&metadata, store.key(), *id);
                store
                    .staged_segments()?
                    .into_iter()
                    .filter(is_garbage)
                    .try_for_each(|id| store.unstage_segment(id))?;
            }
            Ok(())
        };
        self.io.threads.blocking(sweep).await
    }

    /// Whether this node is to have a segment's metadata: as a replica, or because the replicas are too few.
    fn keeps(&self, metadata: &Metadata, table: TableKey, segment: ObjectId) -> bool {
        let segment = metadata.catalog.table(table).and_then(|catalog| catalog.segment(segment));
        segment.zip(metadata.table(table)).is_some_and(|(segment, (keyspace, _))| {
            let (local, holders) =
                (self.cluster.id(), holders(metadata, keyspace, &segment.datacenter, segment.tokens));
            holders.contains(&local)
                || segment.keepers.len() > holders.len() && segment.keepers.contains(&local)
        })
    }
}
