//! This node as a replica: it checks that a request was routed by current metadata, and hands it to storage.
//!
//! It checks again afterwards. So once a node has a new placement, no write under an older one is acknowledged
//! that a stream from it could miss, and no read is answered from a range that it has begun to delete.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Cluster, Keyspace, Metadata, NodeState, Placement, Storage, Verb};
use firn_lsm::{Engine, Fingerprint, TableSetup};
use firn_model::NodeId;
use firn_model::{Indexer, Page, Read, TableDescriptor, TableId, TokenRange};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::hints::Hints;
use crate::locks::PartitionLocks;
use crate::message::{Fault, Versions};
use crate::repair::Progress;
use crate::{Error, Indexers, private, verbs};

/// Coordinators wait while this much of their earlier writes is still to be stored here.
const BACKLOG_BYTES: usize = 32 << 20;
const BACKLOG_ENTRY_BYTES: usize = 1 << 10;

pub type TableIndexes = BTreeMap<TableId, Vec<Arc<dyn Indexer>>>;

pub struct Replica {
    pub cluster: Arc<Cluster>,
    pub engine: Arc<Engine>,
    indexers: Indexers,
    /// Of each keyspace, with the version that they were read from.
    indexes: Mutex<BTreeMap<String, (u64, TableIndexes)>>,
    /// For steps that read a partition and then change it.
    pub(crate) locks: PartitionLocks,
    hints: Arc<Hints>,
    fills: Arc<Progress>,
    /// The last move whose ranges were cleared of leftovers.
    cleared_for: AtomicU64,
    /// The schema version and the placement version that the engine was told, and whether it may purge.
    configured: Mutex<(u64, u64, bool)>,
    placement_version: AtomicU64,
    backlog_bytes: Arc<AtomicUsize>,
}

/// Holds an amount in a counter until dropped.
struct Counted(Arc<AtomicUsize>, usize);

impl Counted {
    fn new(counter: Arc<AtomicUsize>, amount: usize) -> Self {
        counter.fetch_add(amount, Ordering::Relaxed);
        Self(counter, amount)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl Replica {
    pub(crate) fn start(
        cluster: &Arc<Cluster>,
        engine: &Arc<Engine>,
        hints: &Arc<Hints>,
        fills: &Arc<Progress>,
        indexers: Indexers,
    ) -> Arc<Self> {
        let replica = Arc::new(Self {
            cluster: cluster.clone(),
            engine: engine.clone(),
            indexers,
            indexes: Mutex::default(),
            locks: PartitionLocks::default(),
            hints: hints.clone(),
            fills: fills.clone(),
            cleared_for: AtomicU64::new(0),
            configured: Mutex::default(),
            placement_version: AtomicU64::new(0),
            backlog_bytes: Arc::default(),
        });
        replica.register(verbs::WRITE, |replica, versions, body| async move {
            replica.write(versions, &body).await.map(|()| Bytes::new())
        });
        replica.register(verbs::READ, |replica, versions, body| async move {
            Ok(replica.read(versions, &Read::decode(&body)?).await?.encode())
        });
        replica.register(verbs::WRITE_DURABLY, |replica, versions, body| async move {
            replica.admit(versions).await?;
            replica.engine.write_durably(&body).await?;
            replica.confirm(versions).map(|()| Bytes::new())
        });
        replica.register(verbs::READ_DIGEST, |replica, versions, body| async move {
            Ok(Bytes::copy_from_slice(&digest(
                &replica.read(versions, &Read::decode(&body)?).await?.encode(),
            )))
        });
        replica.register(verbs::READ_FINGERPRINTED, |replica, versions, body| async move {
            let (page, fingerprint) = replica.read_fingerprinted(versions, &Read::decode(&body)?).await?;
            Ok(page.encode_after(&fingerprint.unwrap_or_default()))
        });
        replica.register(verbs::READ_FINGERPRINT, |replica, versions, body| async move {
            replica.fingerprint(versions, &Read::decode(&body)?).await
        });
        replica
    }

    pub fn register<F>(
        self: &Arc<Self>,
        verb: Verb,
        handler: impl Fn(Arc<Self>, Versions, Bytes) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = Result<Bytes, Fault>> + Send + 'static,
    {
        let replica = self.clone();
        self.cluster.register(verb, move |request| {
            let mut body = request.payload;
            let answer = Versions::take(&mut body).map(|versions| handler(replica.clone(), versions, body));
            async { answer?.await }.map(|answer: Result<_, Fault>| answer.map_err(Fault::into_message))
        });
    }

    pub async fn read(&self, versions: Versions, read: &Read) -> Result<Page, Fault> {
        self.admit(versions).await?;
        let page = self.engine.read(read).await?;
        self.confirm(versions).map(|()| page)
    }

    pub(crate) async fn read_fingerprinted(
        &self,
        versions: Versions,
        read: &Read,
    ) -> Result<(Page, Option<Fingerprint>), Fault> {
        self.admit(versions).await?;
        let found = self.engine.read_fingerprinted(read).await?;
        self.confirm(versions).map(|()| found)
    }

    pub(crate) async fn fingerprint(&self, versions: Versions, read: &Read) -> Result<Bytes, Fault> {
        self.admit(versions).await?;
        let fingerprint = self.engine.fingerprint(read).await?;
        self.confirm(versions).map(|()| Bytes::copy_from_slice(&fingerprint))
    }

    /// After [`Fault::Outdated`] the mutation may have been stored all the same.
    pub async fn write(&self, versions: Versions, mutation: &Bytes) -> Result<(), Fault> {
        self.admit(versions).await?;
        self.engine.write(mutation).await?;
        self.confirm(versions)
    }

    /// Refuses if the placement has changed since the request was admitted.
    pub fn confirm(&self, versions: Versions) -> Result<(), Fault> {
        if self.placement_version.load(Ordering::SeqCst) > versions.placement {
            Err(Fault::Outdated)
        } else {
            Ok(())
        }
    }

    /// Brings the metadata up to the request's, and refuses if that gives other replicas.
    pub async fn admit(&self, versions: Versions) -> Result<Arc<Metadata>, Fault> {
        let (mut metadata, needed) = (self.cluster.metadata(), versions.schema.max(versions.placement));
        if metadata.epoch < needed {
            metadata = Box::pin(self.cluster.catch_up(needed)).await.map_err(|_| Fault::Silent)?;
        }
        if metadata.placement_version > versions.placement { Err(Fault::Outdated) } else { Ok(metadata) }
    }

    pub(crate) fn indexes_of(&self, keyspace: &Keyspace, table: TableId) -> Vec<Arc<dyn Indexer>> {
        let mut indexes = self.indexes.lock();
        let (version, tables) = indexes.entry(keyspace.descriptor.name.clone()).or_default();
        if *version != keyspace.version {
            (*version, *tables) = (keyspace.version, (self.indexers)(&keyspace.descriptor));
        }
        tables.get(&table).cloned().unwrap_or_default()
    }

    /// Lets a write go on after its coordinator has answered the client.
    pub(crate) fn finish_in_background(
        &self,
        writing: BoxFuture<'static, Result<(), Fault>>,
        mutation: Bytes,
    ) {
        let counted = Counted::new(self.backlog_bytes.clone(), mutation.len() + BACKLOG_ENTRY_BYTES);
        let (hints, local) = (self.hints.clone(), self.cluster.id());
        self.cluster.spawn(async move {
            if writing.await.is_err() {
                hints.add(local, &mutation);
            }
            drop(counted);
        });
    }

    /// Has the engine discard what this node holds of the ranges that the open move brings to it. Those rows may be
    /// from an earlier time as a replica, and may have been deleted since.
    ///
    /// The present replicas have every acknowledged write until the move finishes, and it cannot finish before this
    /// node has fetched from them. So it is safe up to the moment at which that fetch is first recorded.
    fn discard_leftovers(&self, metadata: &Metadata) {
        let local = self.cluster.id();
        let Some(moving) = metadata.moving.as_ref().filter(|moving| moving.waiting.contains(&local)) else {
            return;
        };
        if self.cleared_for.swap(moving.began, Ordering::SeqCst) == moving.began {
            return;
        }
        let is_gained = |placement: &Placement| {
            let has_source = placement.replicas().iter().any(|node| !metadata.nodes[node].has_lost_data());
            has_source && placement.holders().contains(&local) && !placement.replicas().contains(&local)
        };
        for (keyspace, table) in metadata.tables().filter(|(_, table)| table.key.generation < moving.began) {
            let Ok(store) = self.engine.table(table.key) else { continue };
            for (tokens, placement) in metadata.ring.ranges().iter().zip(keyspace.placements()) {
                if is_gained(placement) && !self.fills.has_fill(table.key, *tokens, moving.began) {
                    store.discard_leftovers(*tokens);
                }
            }
        }
    }

    pub(crate) async fn wait_for_backlog(&self, deadline: Instant) -> Result<(), Error> {
        while self.backlog_bytes.load(Ordering::Relaxed) > BACKLOG_BYTES {
            if Instant::now() >= deadline {
                return Err(Error::Overloaded);
            }
            Box::pin(sleep(Duration::from_millis(5))).await;
        }
        Ok(())
    }
}

impl Storage for Replica {
    fn configure(&self, metadata: &Metadata) {
        if self.placement_version.swap(metadata.placement_version, Ordering::SeqCst)
            != metadata.placement_version
        {
            self.engine.tables().iter().for_each(|table| table.forget_proofs());
        }
        // A node that is no member any more leaves its data as it is.
        let Some(local) = self.cluster.member(metadata) else { return };
        self.hints.set_leaving(local.state == NodeState::Leaving);
        // A tombstone must stay while the rows that it deletes may still be on their way here.
        let may_purge = metadata.moving.is_none() && !local.is_rebuilding && local.awaits.is_empty();
        let wanted = (metadata.schema_version, metadata.placement_version, may_purge);
        if std::mem::replace(&mut *self.configured.lock(), wanted) == wanted {
            return;
        }
        let boundaries: Vec<_> = metadata.ring.ranges().iter().map(|range| range.end).collect();
        self.indexes.lock().retain(|name, _| metadata.keyspaces.contains_key(name));
        let (mut setups, mut private) =
            (Vec::new(), vec![private::setup(private::batch_log(), "batch log".into())]);
        for (keyspace, table) in metadata.tables() {
            let owned = Some(ranges_kept(metadata, keyspace, local.id));
            let paxos = private::setup(private::paxos_state(table.key), format!("{} (Paxos)", table.name));
            private.push(TableSetup { owned: owned.clone(), ..paxos });
            let mut descriptor = TableDescriptor::clone(table);
            if !may_purge {
                descriptor.options.gc_grace_seconds = u32::MAX;
            }
            let indexes = self.indexes_of(keyspace, table.key.id);
            let boundaries = boundaries.clone();
            setups.push(TableSetup { descriptor, boundaries, owned, indexes, purge_needs_proof: true });
        }
        setups.extend(private.clone());
        self.engine.configure_with_history(metadata.epoch, setups, |epoch| metadata.knows_outcome_of(epoch));
        self.discard_leftovers(metadata);
        // Nothing in a private table is ever sealed.
        let tables = private.iter().filter_map(|setup| self.engine.table(setup.descriptor.key).ok());
        tables.for_each(|table| table.set_fence(Vec::new()));
    }

    /// The batch log does not count, since a replay is routed anew.
    fn holds_data(&self) -> bool {
        self.engine.tables().iter().any(|table| table.key() != private::batch_log() && table.holds_data())
    }
}

/// The ranges that a node holds, and those that no node does. Its rows there may be the last copies.
fn ranges_kept(metadata: &Metadata, keyspace: &Keyspace, node: NodeId) -> Vec<TokenRange> {
    let is_kept = |it: &Placement| it.holders().contains(&node) || it.replicas().is_empty();
    let ranges = metadata.ring.ranges().iter().zip(keyspace.placements());
    TokenRange::joined(ranges.filter(|(_, placement)| is_kept(placement)).map(|(tokens, _)| *tokens))
}

pub fn digest(encoded_page: &[u8]) -> [u8; 16] {
    xxhash_rust::xxh3::xxh3_128(encoded_page).to_le_bytes()
}
