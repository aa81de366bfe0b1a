//! The coordinator's parts, and its start and end.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, OnceLock, Weak};

use firn_cluster::{Cluster, Storage};
use firn_config::Settings;
use firn_io::Io;
use firn_lsm::Engine;
use firn_model::{KeyspaceDescriptor, NodeId};
use parking_lot::Mutex;

use crate::batch::BatchLog;
use crate::hints::Hints;
use crate::locks::PartitionLocks;
use crate::read::Latencies;
use crate::refill::{self, Losses};
use crate::repair::{AtomicMender, Progress};
use crate::replica::{Replica, TableIndexes};
use crate::report::Tally;
use crate::write::{Relay, Stragglers};
use crate::{counter, hints, paxos, stream};

/// Gives a table's secondary indexes, which only the CQL layer can read from a keyspace's definition.
pub type Indexers = fn(&KeyspaceDescriptor) -> TableIndexes;

pub struct Coordinator {
    pub io: Io,
    pub settings: Settings,
    pub cluster: Arc<Cluster>,
    pub replica: Arc<Replica>,
    pub(crate) tally: Tally,
    pub(crate) latencies: Latencies,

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
    pub(crate) atomic_mender: OnceLock<Weak<dyn AtomicMender>>,
    /// How far this node has come with the ranges that it takes over.
    pub(crate) fills: Arc<Progress>,
    /// Held for a table while this node proves that its replicas have its tombstones.
    pub(crate) proving: PartitionLocks,
    pub(crate) losses: Losses,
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
        let fills = Arc::new(Progress::open(io, settings.data_dir.join("meta/fills")).await);
        let replica = Replica::start(cluster, engine, &hints, &fills, indexers);
        let timekeeper = Arc::downgrade(cluster);
        engine.set_agreed_time(move || timekeeper.upgrade()?.agreed_time_micros());
        hints::register(&replica);
        counter::register(&replica);
        paxos::register(&replica, settings.max_clock_skew);
        refill::register(&replica);
        stream::register(io, &replica);
        let coordinator = Arc::new(Self {
            io: io.clone(),
            settings: settings.clone(),
            cluster: cluster.clone(),
            tally: Tally::default(),
            latencies: Latencies::default(),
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
            atomic_mender: OnceLock::new(),
            fills,
            proving: PartitionLocks::default(),
            losses: Losses::default(),
        });
        coordinator.serve_proofs();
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
        self.answer_about_losses();
        self.supervise("late answers to writes", |this| this.stragglers.clone().run());
        self.supervise("storing hints", |this| this.hints.clone().flush_in_background());
        self.supervise("delivering hints", Self::deliver_hints);
        self.supervise("replaying batches", Self::replay_batches);
        if self.settings.background_repair_enabled {
            self.start_repairing();
        }
    }

    pub(crate) fn supervise<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        name: &'static str,
        task: impl Fn(Arc<Self>) -> F + Send + 'static,
    ) {
        let this = self.clone();
        self.cluster.supervise(name, move || task(this.clone()));
    }

    /// Stores a hint for every write that a replica has not confirmed.
    pub async fn close(&self) {
        self.stragglers.check(None);
        self.hints.flush().await;
    }

    /// Whether this node keeps no hint and no logged batch, and so may leave.
    pub fn owes_nothing(&self) -> bool {
        self.hints.pending().is_empty() && self.batch_log.is_empty()
    }
}
