//! Deletes the store's garbage once it is due, and notices the objects that are missing.

use std::collections::BTreeSet;
use std::time::Duration;

use firn_cluster::{Cluster, Metadata};
use firn_model::catalog::{ObjectId, Stripe};

use super::archive::Archive;
use super::fence::Fence;
use crate::Result;
use crate::cold::layout;
use crate::fetch::Fetcher;
use crate::sweep::has_ended;

pub(super) struct Sweep<'a> {
    pub cluster: &'a Cluster,
    pub fetcher: &'a Fetcher,
    pub fence: &'a Fence,
}

struct Object {
    id: ObjectId,
    path: String,
}

/// Which objects one state of the metadata shows to be garbage. That verdict is final.
struct Verdicts<'a> {
    metadata: &'a Metadata,
    referenced: BTreeSet<String>,
}

impl<'a> Verdicts<'a> {
    fn of(metadata: &'a Metadata) -> Self {
        let offloaded = metadata.catalog.stripes().flat_map(Stripe::chunks).filter(|chunk| chunk.offloaded);
        Self {
            metadata,
            referenced: offloaded.map(|chunk| layout::chunk_path(metadata.cluster_id, chunk)).collect(),
        }
    }

    fn is_garbage(&self, object: &Object) -> bool {
        has_ended(self.metadata, object.id) && !self.referenced.contains(&object.path)
    }
}

impl Sweep<'_> {
    /// Objects of operations after `written_after_epoch` need not wait. Returns how much garbage is left.
    pub async fn run(
        &self,
        archive: &mut Archive,
        delete_after: Duration,
        written_after_epoch: Option<u64>,
    ) -> Result<u64> {
        let metadata = self.cluster.metadata();
        let garbage = self.find_garbage(&metadata).await?;
        if garbage.is_empty() || !super::is_fenced(&metadata) {
            return Ok(garbage.len() as u64);
        }

        let record = self.fence.verify().await?;
        let horizon = Archive::horizon(self.fence, &record, delete_after).await?;
        let long_ago = horizon.as_ref().map(Verdicts::of);
        let own_after_epoch = written_after_epoch.map(|epoch| epoch.max(record.inherited_up_to_epoch));
        let (due, waiting): (Vec<_>, Vec<_>) = garbage.into_iter().partition(|object| {
            long_ago.as_ref().is_some_and(|verdicts| verdicts.is_garbage(object))
                || own_after_epoch.is_some_and(|epoch| object.id.operation > epoch)
        });
        if !due.is_empty() {
            // Every earlier image now finds that it is behind, and the newest copy names nothing that is to go.
            archive.save(self.fence, delete_after).await?;
        }
        for object in due {
            // This cluster is the store's only claimant, and its catalog can never refer to the object again. A
            // twin that does has either had `cold_delete_after` to show itself, or is older than the object.
            self.fence.verify().await?;
            self.fence.cold()?.store.delete(&object.path).await?;
        }
        Ok(waiting.len() as u64)
    }

    async fn find_garbage(&self, metadata: &Metadata) -> Result<Vec<Object>> {
        let cold = self.fence.cold()?;
        cold.probe().await?;
        let (verdicts, mut garbage, mut found) = (Verdicts::of(metadata), Vec::new(), BTreeSet::new());
        for directory in layout::chunk_directories(metadata.cluster_id) {
            for name in cold.store.list(&directory).await? {
                let Some(id) = ObjectId::parse(&name) else { continue };
                let object = Object { id, path: format!("{directory}/{name}") };
                if verdicts.referenced.contains(&object.path) {
                    found.insert(id);
                } else if verdicts.is_garbage(&object) {
                    garbage.push(object);
                }
            }
        }
        let chunks = metadata.catalog.stripes().flat_map(Stripe::chunks);
        for missing in chunks.filter(|chunk| chunk.offloaded && !found.contains(&chunk.id)) {
            self.fetcher.suspect(missing.id);
        }
        Ok(garbage)
    }
}
