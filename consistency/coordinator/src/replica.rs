//! This node as a replica: it checks that a request was routed by current metadata, and hands it to storage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering, fence};
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Cluster, Keyspace, Metadata, Storage, Verb};
use firn_lsm::{Engine, TableSetup};
use firn_model::{Indexer, Page, Read, TableId};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::hints::Hints;
use crate::locks::PartitionLocks;
use crate::message::{Fault, Versions};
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
    pub locks: PartitionLocks,
    hints: Arc<Hints>,
    write_timeout: Duration,
    /// The later of the schema and placement versions that the engine was told.
    configured: AtomicU64,
    writes_under_way: AtomicUsize,
    backlog_bytes: Arc<AtomicUsize>,
}

/// Holds an amount in a counter until dropped.
struct Counted<C: std::ops::Deref<Target = AtomicUsize>>(C, usize);

impl<C: std::ops::Deref<Target = AtomicUsize>> Counted<C> {
    fn new(counter: C, amount: usize) -> Self {
        counter.fetch_add(amount, Ordering::SeqCst);
        Self(counter, amount)
    }
}

impl<C: std::ops::Deref<Target = AtomicUsize>> Drop for Counted<C> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::SeqCst);
    }
}

impl Replica {
    pub fn start(
        cluster: &Arc<Cluster>,
        engine: &Arc<Engine>,
        hints: &Arc<Hints>,
        indexers: Indexers,
        write_timeout: Duration,
    ) -> Arc<Self> {
        let replica = Arc::new(Self {
            cluster: cluster.clone(),
            engine: engine.clone(),
            indexers,
            indexes: Mutex::default(),
            locks: PartitionLocks::default(),
            hints: hints.clone(),
            write_timeout,
            configured: AtomicU64::new(0),
            writes_under_way: AtomicUsize::new(0),
            backlog_bytes: Arc::default(),
        });
        replica.register(verbs::WRITE, |replica, versions, body| async move {
            replica.write(versions, &body).await.map(|()| Bytes::new())
        });
        replica.register(verbs::READ, |replica, versions, body| async move {
            Ok(replica.read(versions, &Read::decode(&body)?).await?.encode())
        });
        replica.register(verbs::WRITE_DURABLY, |replica, versions, body| async move {
            replica.write(versions, &body).await?;
            Ok(replica.engine.sync().await.map(|()| Bytes::new())?)
        });
        replica.register(verbs::READ_DIGEST, |replica, versions, body| async move {
            Ok(Bytes::copy_from_slice(&digest(
                &replica.read(versions, &Read::decode(&body)?).await?.encode(),
            )))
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
        Ok(self.engine.read(read).await?)
    }

    pub async fn write(&self, versions: Versions, mutation: &Bytes) -> Result<(), Fault> {
        loop {
            let metadata = self.admit(versions).await?;
            if metadata.joining.is_some() && !self.stores_data() {
                Box::pin(self.wait_for_join(&metadata)).await?;
                continue;
            }
            // Either a join's probe sees this count, or this second look sees the join.
            let _under_way = Counted::new(&self.writes_under_way, 1);
            fence(Ordering::SeqCst);
            if self.cluster.epoch_of(self.cluster.id()) <= metadata.epoch {
                return Ok(self.engine.write(mutation).await?);
            }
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

    pub fn indexes_of(&self, keyspace: &Keyspace, table: TableId) -> Vec<Arc<dyn Indexer>> {
        let mut indexes = self.indexes.lock();
        let (version, tables) = indexes.entry(keyspace.descriptor.name.clone()).or_default();
        if *version != keyspace.version {
            (*version, *tables) = (keyspace.version, (self.indexers)(&keyspace.descriptor));
        }
        tables.get(&table).cloned().unwrap_or_default()
    }

    /// The batch log does not count, since a replay is routed anew.
    fn stores_data(&self) -> bool {
        let tables = self.engine.tables();
        tables.iter().any(|table| table.key() != private::batch_log() && table.holds_data())
            || !self.hints.pending().is_empty()
    }

    async fn wait_for_join(&self, metadata: &Metadata) -> Result<(), Fault> {
        let mut watch = self.cluster.watch_metadata();
        let ended = watch.wait_for(|newer| newer.epoch > metadata.epoch);
        timeout(self.write_timeout, ended).await.map(drop).map_err(|_| Fault::Silent)
    }

    /// Lets a write go on after its coordinator has answered the client.
    pub fn finish_in_background(&self, writing: BoxFuture<'static, Result<(), Fault>>, mutation: Bytes) {
        let counted = Counted::new(self.backlog_bytes.clone(), mutation.len() + BACKLOG_ENTRY_BYTES);
        let (hints, local) = (self.hints.clone(), self.cluster.id());
        self.cluster.spawn(async move {
            if writing.await.is_err_and(|fault| fault != Fault::Outdated) {
                hints.add(local, &mutation);
            }
            drop(counted);
        });
    }

    pub async fn wait_for_backlog(&self, deadline: Instant) -> Result<(), Error> {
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
        let version = metadata.schema_version.max(metadata.placement_version);
        if self.configured.swap(version, Ordering::Relaxed) != version {
            let boundaries: Vec<_> = metadata.ring.ranges().iter().map(|range| range.end).collect();
            self.indexes.lock().retain(|name, _| metadata.keyspaces.contains_key(name));
            let setups = metadata.tables().map(|(keyspace, table)| TableSetup {
                descriptor: table.clone(),
                boundaries: boundaries.clone(),
                indexes: self.indexes_of(keyspace, table.key.id),
            });
            let private = private::setups(metadata);
            self.engine.configure(metadata.epoch, setups.chain(private.clone()).collect());
            // Nothing in a private table is ever sealed.
            let tables = private.iter().filter_map(|setup| self.engine.table(setup.descriptor.key).ok());
            tables.for_each(|table| table.set_fence(Vec::new()));
        }
    }

    fn holds_data(&self) -> bool {
        fence(Ordering::SeqCst);
        self.writes_under_way.load(Ordering::SeqCst) > 0 || self.stores_data()
    }
}

pub fn digest(encoded_page: &[u8]) -> [u8; 16] {
    xxhash_rust::xxh3::xxh3_128(encoded_page).to_le_bytes()
}
