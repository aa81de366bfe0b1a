//! Deletes the files and objects that nothing refers to, and notices those that are missing.
//!
//! An object is garbage if its operation has ended and the catalog does not refer to it. Only that
//! operation could have committed it, so the verdict of any one snapshot of the metadata is final,
//! however stale the snapshot. Age plays no part.

use std::collections::BTreeSet;
use std::sync::Arc;

use firn_cluster::Metadata;
use firn_model::catalog::{Chunk, ObjectId};

use crate::{Result, Tiering};

fn has_ended(metadata: &Metadata, id: ObjectId) -> bool {
    id.operation <= metadata.epoch && !metadata.catalog.is_open(id.operation)
}

fn chunk_ids(metadata: &Metadata, is_here: impl Fn(&Chunk) -> bool) -> BTreeSet<ObjectId> {
    let stripes = metadata.catalog.tables().flat_map(|(_, table)| table.stripes());
    stripes.flat_map(|stripe| stripe.chunks()).filter(|chunk| is_here(chunk)).map(|chunk| chunk.id).collect()
}

impl Tiering {
    /// Sweeps this node's chunks and staged segment metadata.
    pub(crate) async fn sweep_node(self: &Arc<Self>) -> Result<()> {
        let turn = self.replica.installing.clone().lock_owned().await;
        let (this, metadata) = (self.clone(), self.cluster.metadata());
        let sweep = move || {
            let _turn = turn;
            let kept = chunk_ids(&metadata, |chunk| !chunk.offloaded && chunk.home == this.cluster.id());
            let found = this.fetcher.chunks.sweep(|id| has_ended(&metadata, id) && !kept.contains(&id))?;
            kept.difference(&found).for_each(|missing| this.fetcher.suspect(*missing));
            for store in this.engine.tables() {
                let catalog = metadata.catalog.table(store.key());
                let is_garbage = |id: &ObjectId| {
                    has_ended(&metadata, *id) && catalog.and_then(|it| it.segment(*id)).is_none()
                };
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

    pub(crate) async fn sweep_cold_store(&self) -> Result<()> {
        let Some(store) = &self.fetcher.cold_store else { return Ok(()) };
        let metadata = self.cluster.metadata();
        let kept = chunk_ids(&metadata, |chunk| chunk.offloaded);
        let found =
            store.sweep(metadata.cluster_id, |id| has_ended(&metadata, id) && !kept.contains(&id)).await?;
        kept.difference(&found).for_each(|missing| self.fetcher.suspect(*missing));
        Ok(())
    }
}
