//! Each node checks its own SSTables, and refills their lost blocks from the other replicas.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_io::Priority;
use firn_lsm::{Damage, Table};
use firn_model::{Key, Mutation, NodeId, Page, Read, Scope};
use futures::future::try_join_all;
use tokio::time::sleep;

use crate::rpc::{ReadRows, Rpc, ScrubTrees};
use crate::scrub::is_due;
use crate::{Error, Result, Tiering};

const TREE_INTERVAL: Duration = Duration::from_secs(10);

impl Tiering {
    pub(crate) async fn keep_trees_scrubbed(self: Arc<Self>) {
        let mut since = self.io.clock.now_seconds();
        loop {
            sleep(TREE_INTERVAL).await;
            let seconds = since..self.io.clock.now_seconds();
            since = seconds.end;
            for store in self.engine.tables() {
                let (salt, seconds) = (store.key().generation.rotate_left(32), seconds.clone());
                let wanted = move |number: u64| is_due(number ^ salt, &seconds);
                if store.wants_scrub(&wanted)
                    && let Err(error) = self.clone().scrub_trees(store, wanted).await
                {
                    tracing::error!("{error}");
                }
            }
        }
    }

    pub(crate) async fn on_scrub_trees(self: Arc<Self>, ScrubTrees { table }: ScrubTrees) -> Result<()> {
        let mut outcome = Ok(());
        for table in self.private_tables.behind(table).into_iter().chain([table]) {
            outcome = outcome.and(self.clone().scrub_trees(self.engine.table(table)?, |_| true).await);
        }
        outcome
    }

    async fn scrub_trees(
        self: Arc<Self>,
        store: Arc<Table>,
        wanted: impl Fn(u64) -> bool + Send + Sync + 'static,
    ) -> Result<()> {
        let threads = self.io.threads;
        let job = async move {
            for damage in store.find_damage(wanted).await? {
                let file = damage.file_name();
                let refilled = match self.cluster.metadata().table(store.key()) {
                    Some(_) => self.refill(&store, &damage).await.map_err(|error| error.to_string()),
                    None => self.private_tables.refill(&store, &damage).await,
                };
                refilled.map_err(|cause| Error::Unmended { file: file.clone(), cause })?;
                self.engine.flush(store.key()).await?;
                store.drop_damage(damage).await?;
                tracing::warn!("{file} was damaged, and has been mended");
            }
            Ok(())
        };
        threads.job(Priority::Low, job).await
    }

    /// Copies the lost keys from all other replicas, since any one of them may be the only other
    /// that has some write.
    async fn refill(&self, store: &Table, damage: &Damage) -> Result<()> {
        let metadata = self.cluster.metadata();
        let (keyspace, _) = metadata.table(store.key()).ok_or(Error::NoOtherReplica)?;
        for (scan, last) in damage.scans(store) {
            let Scope::Tokens(tokens) = scan.scope else { continue };
            for (index, tokens) in metadata.ring.split(tokens) {
                let others: Vec<NodeId> = keyspace
                    .replicas(index)
                    .iter()
                    .copied()
                    .filter(|node| *node != self.cluster.id() && !metadata.nodes[node].has_lost_data())
                    .collect();
                if others.is_empty() {
                    return Err(Error::NoOtherReplica);
                }
                for node in others {
                    self.copy_rows(node, Read { scope: Scope::Tokens(tokens), ..scan.clone() }, &last)
                        .await?;
                }
            }
        }
        Ok(())
    }

    async fn copy_rows(&self, node: NodeId, mut read: Read, last: &Key) -> Result<()> {
        loop {
            let page = ReadRows { read: read.encode() }.call(&self.cluster, node).await?;
            let Page { partitions, resume_after } = Page::decode(&page).map_err(firn_lsm::Error::from)?;
            let mutations: Vec<_> = partitions
                .into_iter()
                .map(|partition| Mutation { table: read.table, partition }.encode())
                .collect();
            try_join_all(mutations.iter().map(|mutation| self.engine.write(mutation))).await?;
            if !read.turn_page(resume_after.filter(|end| end < last)) {
                return Ok(());
            }
        }
    }

    pub(crate) async fn on_read_rows(self: Arc<Self>, request: ReadRows) -> Result<Bytes> {
        let read = Read::decode(&request.read).map_err(firn_lsm::Error::from)?;
        Ok(self.engine.read(&read).await?.encode())
    }
}
