//! The coordinator's parts, and how it routes a request.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::time::Duration;

use firn_cluster::{Cluster, Keyspace, Metadata, Storage};
use firn_config::Settings;
use firn_io::Io;
use firn_lsm::Engine;
use firn_model::{KeyspaceDescriptor, NodeId, TableKey, TableOptions, Token};
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::time::{Instant, sleep, timeout_at};

use crate::batch::BatchLog;
use crate::hints::Hints;
use crate::level::Quota;
use crate::locks::PartitionLocks;
use crate::message::Versions;
use crate::repair::Progress;
use crate::replica::{Replica, TableIndexes};
use crate::report::Tally;
use crate::round::Setback;
use crate::write::{Relay, Stragglers};
use crate::{Error, Level, Result, counter, hints, paxos};

pub type Nodes = SmallVec<[NodeId; 6]>;

/// Gives a table's secondary indexes, which only the CQL layer can read from a keyspace's definition.
pub type Indexers = fn(&KeyspaceDescriptor) -> TableIndexes;

pub struct Coordinator {
    pub(crate) io: Io,
    pub(crate) settings: Settings,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) replica: Arc<Replica>,
    pub(crate) tally: Tally,

    pub(crate) relay: Relay,
    pub(crate) stragglers: Arc<Stragglers>,
    pub(crate) hints: Arc<Hints>,
    pub(crate) batch_log: Arc<BatchLog>,

    pub(crate) proposing: PartitionLocks,
    /// The highest Paxos ballot that this node has used or lost to.
    pub(crate) last_ballot: AtomicI64,

    pub(crate) progress: Progress,
    /// Held while a range is repaired.
    pub(crate) repairing: tokio::sync::Mutex<()>,
    /// Nodes reported to have missed a write without a hint, whose ranges repair has yet to schedule.
    pub(crate) unhinted: Mutex<BTreeSet<NodeId>>,
}

/// Where a request goes, under one snapshot of the metadata.
pub struct Route<'a> {
    pub metadata: &'a Metadata,
    pub keyspace: &'a Keyspace,
    /// The table in its current life, which may be later than the one asked for.
    pub table: TableKey,
    pub options: &'a TableOptions,
    pub versions: Versions,
    /// In ring order.
    pub replicas: &'a [NodeId],
    /// The replicas that are up. They are enough to meet the quota, unless the level is ANY.
    pub alive: Nodes,
    pub quota: Quota<'a>,
}

impl Coordinator {
    /// Also registers the handlers that make this node a replica for other coordinators.
    pub async fn open(
        io: &Io,
        cluster: &Arc<Cluster>,
        engine: &Arc<Engine>,
        indexers: Indexers,
        settings: &Settings,
    ) -> std::io::Result<Arc<Self>> {
        let hints = Hints::open(io, settings).await?;
        let replica = Replica::start(cluster, engine, &hints, indexers, settings.write_request_timeout);
        hints::register(&replica);
        counter::register(io, &replica);
        paxos::register(io, &replica);
        let coordinator = Arc::new(Self {
            io: io.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            tally: Tally::default(),
            relay: Relay::start(io, &replica),
            stragglers: Stragglers::new(&hints),
            hints,
            batch_log: BatchLog::start(io, &replica),
            replica,
            proposing: PartitionLocks::default(),
            last_ballot: AtomicI64::new(0),
            progress: Progress::open(io, settings.data_dir.join("meta/repairs")).await,
            repairing: Default::default(),
            unhinted: Mutex::default(),
        });
        coordinator.serve_repairs();
        coordinator.serve_reports();
        Ok(coordinator)
    }

    /// What to give to [`Cluster::serve`].
    pub fn storage(&self) -> Arc<dyn Storage> {
        self.replica.clone()
    }

    /// Starts the background work, once the cluster serves. It ends with the cluster.
    pub fn start(self: &Arc<Self>) {
        self.cluster.spawn(self.stragglers.clone().run());
        self.cluster.spawn(self.hints.clone().flush_in_background());
        self.cluster.spawn(self.clone().deliver_hints());
        self.cluster.spawn(self.clone().replay_batches());
        if self.settings.background_repair_enabled {
            self.cluster.spawn(self.clone().repair_in_background());
        }
    }

    /// Stores a hint for every write that a replica has not confirmed.
    pub async fn close(&self) {
        self.stragglers.check(None);
        self.hints.flush().await;
    }

    pub(crate) fn route<'a>(
        &'a self,
        metadata: &'a Metadata,
        table: TableKey,
        token: Token,
        level: Level,
    ) -> Result<Route<'a>> {
        let (keyspace, table) = metadata.table_by_id(table.id).ok_or(Error::TableDropped)?;
        let replicas = keyspace.replicas(metadata.ring.index_of(token));
        let alive: Nodes = replicas.iter().copied().filter(|node| self.cluster.is_up(*node)).collect();
        let quota = self.quota(metadata, keyspace, level);
        quota.check_available(if level == Level::Any { replicas } else { &alive }.iter().copied())?;
        let versions = Versions { schema: keyspace.version, placement: metadata.placement_version };
        Ok(Route {
            metadata,
            keyspace,
            table: table.key,
            options: &table.options,
            versions,
            replicas,
            alive,
            quota,
        })
    }

    pub(crate) fn quota<'a>(
        &'a self,
        metadata: &'a Metadata,
        keyspace: &'a Keyspace,
        level: Level,
    ) -> Quota<'a> {
        Quota::new(level, metadata, &keyspace.descriptor.replication, self.cluster.datacenter())
    }

    /// Prepares for another attempt after a setback, or gives the error to report.
    pub(crate) async fn recover(&self, setback: Setback, deadline: Instant) -> Result<()> {
        let epoch = match setback {
            Setback::Final(error) => return Err(error),
            Setback::Retry { epoch, .. } => epoch,
            Setback::Preempted { .. } => 0,
        };
        // The pause lets a replica publish the metadata that its engine already has.
        let caught_up = async {
            sleep(Duration::from_millis(1)).await;
            self.cluster.catch_up(epoch).await
        };
        // Boxed, since it is rare and would add to the size of every request's future.
        match Box::pin(timeout_at(deadline, caught_up)).await {
            Ok(Ok(_)) if Instant::now() < deadline => Ok(()),
            _ => Err(setback.into_error()),
        }
    }
}
