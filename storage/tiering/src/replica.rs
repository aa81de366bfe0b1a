//! A replica follows the catalog: it installs the segments of its ranges, and subtracts them.
//!
//! Installing is quick, and reads may wait for it, so it has a loop of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::Metadata;
use firn_io::Priority;
use firn_lsm::{DigestPage, SealedPeer, SegmentRef, SharedLevel, Table};
use firn_model::catalog::{ObjectId, Segment, TableCatalog};
use firn_model::codec::{Reader, put_key, take_key};
use firn_model::{Key, Mutation, NodeId, TableKey, TokenRange};
use futures::future::{BoxFuture, try_join_all};
use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;
use tokio::time::{Instant, sleep, timeout};

use crate::rpc::{Digests, Follow, Forward, Prepare, ReadMetadata, Rpc};
use crate::topology::holders;
use crate::work::priority_of;
use crate::{Error, Result, Tiering};

const STAGED_AT_ONCE: usize = 8;
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// A revoked operation may leave files after the sweep that its end set off.
const SWEEP_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct State {
    /// Held while the set of installed segments changes.
    pub installing: Arc<AsyncMutex<()>>,
    /// Each subtraction shares it, so that a rescue can wait for those that are under way.
    pub subtracting: tokio::sync::RwLock<()>,
    installed: Mutex<BTreeMap<TableKey, Adopted>>,
    /// That of the last operation seen. The subtraction that follows it has the same.
    last_priority: Mutex<Option<Priority>>,
}

/// What a table's fence and installed segments depend on.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Adopted {
    catalog_version: u64,
    placement_version: u64,
    operation: Option<u64>,
}

impl State {
    fn priority(&self) -> Priority {
        self.last_priority.lock().unwrap_or(Priority::Low)
    }
}

impl Tiering {
    pub(crate) async fn keep_installed(self: Arc<Self>) {
        let mut changes = self.cluster.watch_metadata();
        loop {
            let metadata = changes.borrow_and_update().clone();
            self.replica
                .installed
                .lock()
                .retain(|table, _| metadata.table(*table).is_some() || table.generation > metadata.epoch);
            let mut failed = false;
            for table in table_keys(&metadata) {
                failed |= warn_of("installing segments", self.install(table).await);
            }
            if failed {
                let _ = timeout(RETRY_AFTER, changes.changed()).await;
            } else if changes.changed().await.is_err() {
                return;
            }
        }
    }

    pub(crate) async fn keep_tidy(self: Arc<Self>) {
        let mut changes = self.cluster.watch_metadata();
        loop {
            let metadata = changes.borrow_and_update().clone();
            let mut failed = false;
            for table in table_keys(&metadata) {
                failed |= warn_of("subtracting segments", self.subtract(table).await);
            }
            failed |= warn_of("the sweep", self.sweep_node().await);
            if failed {
                sleep(RETRY_AFTER).await;
            } else if let Ok(Err(_)) = timeout(SWEEP_INTERVAL, changes.changed()).await {
                return;
            }
        }
    }

    pub(crate) async fn on_follow(self: Arc<Self>, request: Follow) -> Result<()> {
        self.cluster.catch_up(request.epoch).await?;
        self.subtract(request.table).await?;
        if request.settle {
            self.engine.table(request.table)?.finish_upkeep().await?;
        }
        self.engine.remove_dropped().await?;
        self.sweep_node().await
    }

    pub(crate) async fn on_prepare(
        self: Arc<Self>,
        Prepare { operation, table, subtract_again }: Prepare,
    ) -> Result<()> {
        self.cluster.catch_up(operation).await?;
        self.install(table).await?;
        // Under the turn, so that a late request of a revoked operation cannot slip in after the next one's.
        let turn = self.replica.installing.clone().lock_owned().await;
        if !self.cluster.metadata().catalog.is_open(operation) {
            return Err(Error::Outdated);
        }
        let store = self.engine.table(table)?;
        self.io
            .threads
            .blocking(move || store.repeat_subtraction(&subtract_again).map(|()| drop(turn)))
            .await?;
        self.subtract(table).await
    }

    /// The version of the table's catalog, if all of it is installed and subtracted here.
    pub(crate) fn followed_version(&self, store: &Table) -> Option<u64> {
        let adopted = *self.replica.installed.lock().get(&store.key())?;
        store
            .installed_segments()
            .iter()
            .all(|(_, subtracted)| *subtracted)
            .then_some(adopted.catalog_version)
    }

    /// Brings the table's fence and installed segments up to the newest local metadata.
    pub(crate) async fn install(&self, table: TableKey) -> Result<()> {
        let turn = self.replica.installing.clone().lock_owned().await;
        let metadata = self.cluster.metadata();
        let catalog = metadata.catalog.table(table);
        let operation = metadata.catalog.operations().find(|operation| operation.table == table);
        operation.inspect(|operation| *self.replica.last_priority.lock() = Some(priority_of(operation)));
        let adopted = Adopted {
            catalog_version: catalog.map_or(0, TableCatalog::version),
            placement_version: metadata.placement_version,
            operation: operation.map(|operation| operation.id),
        };
        if self.replica.installed.lock().get(&table) == Some(&adopted)
            || self.cluster.member(&metadata).is_none()
        {
            return Ok(());
        }
        let (keyspace, _) = metadata.table(table).ok_or(firn_lsm::Error::TableGone(table))?;
        let store = self.engine.table(table)?;

        let in_datacenter = |tokens| {
            catalog.into_iter().flat_map(move |it| it.overlapping(self.cluster.datacenter(), tokens))
        };
        let sealing = operation.into_iter().flat_map(|operation| operation.sealing.iter().copied());
        store
            .set_fence(in_datacenter(TokenRange::ALL).map(|segment| segment.tokens).chain(sealing).collect());

        let mut wanted: Vec<&Segment> =
            metadata.ranges_held(keyspace, self.cluster.id()).into_iter().flat_map(in_datacenter).collect();
        wanted.dedup_by_key(|segment| segment.id);
        let is_current =
            store.installed_segments().iter().map(|(it, _)| it.id).eq(wanted.iter().map(|it| it.id));
        if !is_current || store.misses_segments() {
            let lister = store.clone();
            let mut staged = self.io.threads.blocking(move || lister.staged_segments()).await?;
            staged.sort();
            let lacking: Vec<_> =
                wanted.iter().filter(|segment| staged.binary_search(&segment.id).is_err()).collect();
            for segments in lacking.chunks(STAGED_AT_ONCE) {
                let mut staging = Vec::new();
                for segment in segments {
                    let replicas = holders(&metadata, keyspace, &segment.datacenter, segment.tokens);
                    staging.push(self.stage(&store, segment, replicas));
                }
                try_join_all(staging).await?;
            }
            let reference = |it: &&Segment| SegmentRef {
                id: it.id,
                tokens: it.tokens,
                cold_up_to_micros: it.cold_up_to_micros,
            };
            let references: Vec<_> = wanted.iter().map(reference).collect();
            // The turn goes along, so that no later install can overtake one whose caller gave up.
            let _turn =
                self.io.threads.blocking(move || store.install_segments(&references).map(|()| turn)).await?;
            self.replica.installed.lock().insert(table, adopted);
        } else {
            self.replica.installed.lock().insert(table, adopted);
        }
        Ok(())
    }

    /// Fetches again the damaged metadata that this node keeps without having installed it.
    pub(crate) async fn mend_spare_segments(&self, store: &Arc<Table>) -> Result<()> {
        let (metadata, lister) = (self.cluster.metadata(), store.clone());
        let (Some((keyspace, _)), Some(catalog)) =
            (metadata.table(store.key()), metadata.catalog.table(store.key()))
        else {
            return Ok(());
        };
        let damaged = self.io.threads.blocking(move || lister.damaged_spare_segments()).await?;
        for segment in damaged.into_iter().filter_map(|id| catalog.segment(id)) {
            self.stage(store, segment, holders(&metadata, keyspace, &segment.datacenter, segment.tokens))
                .await?;
        }
        Ok(())
    }

    /// Gets a segment's metadata from a node that keeps it, or else rebuilds it from the data.
    async fn stage(&self, store: &Arc<Table>, segment: &Segment, replicas: Vec<NodeId>) -> Result<()> {
        let (table, id) = (store.key(), segment.id);
        let keepers = || replicas.iter().chain(&segment.keepers).filter(|node| **node != self.cluster.id());
        // A node that has just started has yet to reach the others.
        let deadline = Instant::now() + RETRY_AFTER;
        while keepers().next().is_some()
            && !keepers().any(|node| self.cluster.is_up(*node))
            && Instant::now() < deadline
        {
            sleep(RETRY_AFTER / 100).await;
        }
        for keeper in keepers() {
            let Ok(metadata) = ReadMetadata { table, segment: id }.call(&self.cluster, *keeper).await else {
                continue;
            };
            let store = store.clone();
            if self.io.threads.blocking(move || store.stage_segment(id, &metadata)).await.is_ok() {
                return Ok(());
            }
        }
        // The blocks' own checksums are checked by the rebuild.
        let (store, data) =
            (store.clone(), self.fetcher.read(table, id, 0..segment.data_length, &|_, _| true).await?);
        Ok(self.io.threads.blocking(move || store.stage_segment_from_data(id, &data)).await?)
    }

    pub(crate) async fn subtract(self: &Arc<Self>, table: TableKey) -> Result<()> {
        self.install(table).await?;
        let store = self.engine.table(table)?;
        let _subtracting = self.replica.subtracting.read().await;
        let is_rescued =
            self.cluster.metadata().catalog.operations().any(|it| it.table == table && it.is_rescue);
        if self.followed_version(&store).is_none() && !is_rescued {
            self.engine.flush(table).await?;
            let peers = Arc::new(Peers { tiering: self.clone(), store: store.clone() });
            store.subtract(peers, self.replica.priority()).await?;
        }
        Ok(())
    }

    pub(crate) async fn on_digests(self: Arc<Self>, request: Digests) -> Result<Bytes> {
        self.cluster.catch_up(request.epoch).await?;
        self.install(request.table).await?;
        let after = request
            .after
            .map(|key| take_key(&mut Reader::new(&key)))
            .transpose()
            .map_err(firn_lsm::Error::from)?;
        let store = self.engine.table(request.table)?;
        let digests = async move { store.digests(request.segment, after).await };
        Ok(self.io.threads.job(self.replica.priority(), digests).await?.0)
    }

    pub(crate) async fn on_forward(self: Arc<Self>, request: Forward) -> Result<()> {
        try_join_all(request.mutations.iter().map(|mutation| self.engine.write(mutation))).await?;
        Ok(())
    }
}

fn table_keys(metadata: &Metadata) -> Vec<TableKey> {
    metadata.tables().map(|(_, table)| table.key).collect()
}

/// Whether the step failed. A table that was dropped meanwhile needs nothing more.
fn warn_of(step: &str, result: Result<()>) -> bool {
    match result {
        Ok(()) | Err(Error::Engine(firn_lsm::Error::TableGone(_))) => false,
        Err(error) => {
            tracing::warn!("{step} failed, and will be tried again: {error}");
            true
        }
    }
}

struct Peers {
    tiering: Arc<Tiering>,
    store: Arc<Table>,
}

impl SealedPeer for Peers {
    fn digests(&self, segment: ObjectId, after: Option<Key>) -> BoxFuture<'_, firn_lsm::Result<DigestPage>> {
        Box::pin(async move {
            let (cluster, table) = (&self.tiering.cluster, self.store.key());
            let metadata = cluster.metadata();
            let home = metadata
                .catalog
                .table(table)
                .and_then(|catalog| Some(catalog.members(segment).next()?.1.chunk.home));
            if let Some(home) = home.filter(|home| *home != cluster.id()) {
                let encode = |key: &Key| {
                    let mut bytes = Vec::new();
                    put_key(&mut bytes, key);
                    bytes.into()
                };
                let request =
                    Digests { epoch: metadata.epoch, table, segment, after: after.as_ref().map(encode) };
                if let Ok(page) = request.call(cluster, home).await {
                    return Ok(DigestPage(page));
                }
            }
            self.store.digests(segment, after).await
        })
    }

    fn forward(&self, mutations: Vec<Mutation>) -> BoxFuture<'_, firn_lsm::Result<()>> {
        Box::pin(async move {
            let cluster = &self.tiering.cluster;
            let (metadata, table) = (cluster.metadata(), self.store.key());
            let (keyspace, _) = metadata.table(table).ok_or(firn_lsm::Error::TableGone(table))?;
            let mut parcels = BTreeMap::<NodeId, Vec<Bytes>>::new();
            for mutation in mutations {
                let range = metadata.ring.index_of(mutation.partition.key.token);
                let first = metadata.replicas_in(keyspace, range, cluster.datacenter()).next();
                // A range that has moved away has been handed over already.
                let is_held = keyspace.replicas(range).contains(&cluster.id());
                if let Some(first) = first.filter(|first| {
                    is_held && *first != cluster.id() && !metadata.nodes[first].has_lost_data()
                }) {
                    parcels.entry(first).or_default().push(mutation.encode());
                }
            }
            for (first, mutations) in parcels {
                Forward { mutations }.call(cluster, first).await?;
            }
            Ok(())
        })
    }
}
