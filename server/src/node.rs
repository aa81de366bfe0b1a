//! Starts a node's parts in order, and stops them in reverse.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firn_atomic::AtomicTables;
use firn_cluster::{Cluster, Retirement, StartError};
use firn_config::{CommitlogSync, Settings};
use firn_coordinator::Coordinator;
use firn_io::{Io, Listener};
use firn_lsm::{CommitLogSync, Engine};
use firn_query::{BatchLimits, Processor};
use firn_tiering::{ColdStore, Tiering};
use tokio::sync::broadcast;

use crate::admin::{Admin, Operations};
use crate::backend::ClusterBackend;
use crate::{cql, events, transfers};

/// A client that falls further behind than this misses events.
const QUEUED_EVENTS: usize = 1024;
/// A node that has left goes on coordinating for this long, so that drivers stop using it before it closes.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Cluster(#[from] StartError),
    #[error(transparent)]
    Storage(#[from] firn_lsm::Error),
    #[error("cannot listen for {whom} on {address}: {reason}; see --listen and {setting}")]
    Listen { whom: &'static str, setting: &'static str, address: SocketAddr, reason: io::Error },
    #[error("cannot open the hints: {0}")]
    Hints(io::Error),
    #[error("cannot use the cold store: {0}")]
    ColdStore(String),
    #[error("the cluster's metadata can no longer be stored: {0}")]
    Metadata(String),
    #[error(transparent)]
    Retired(Retirement),
}

/// A node that is ready to serve.
pub struct Node {
    cluster: Arc<Cluster>,
    engine: Arc<Engine>,
    processor: Arc<Processor<ClusterBackend>>,
    listener: Box<dyn Listener>,
    options: cql::Options,
    admin: Admin,
    operations: Operations,
}

impl Node {
    /// Recovers the node's data, and founds, joins or rejoins its cluster. The CQL port opens last.
    pub async fn start(io: &Io, settings: &Settings) -> Result<Self, Error> {
        let open = |url: &String| ColdStore::open(io, url, &settings.cold_store_options);
        let cold_store = settings.cold_store.as_ref().map(open).transpose().map_err(Error::ColdStore)?;
        Self::start_with(io, settings, cold_store).await
    }

    /// Starts with this cold store, whichever the settings name.
    pub async fn start_with(
        io: &Io,
        settings: &Settings,
        cold_store: Option<ColdStore>,
    ) -> Result<Self, Error> {
        let cluster = Cluster::open(io, settings).await?;
        let started = Self::assemble(io, settings, cluster.clone(), cold_store).await;
        if started.is_err() {
            cluster.stop().await;
        }
        started
    }

    async fn assemble(
        io: &Io,
        settings: &Settings,
        cluster: Arc<Cluster>,
        cold_store: Option<ColdStore>,
    ) -> Result<Self, Error> {
        let listen = async |whom, setting, address| {
            io.network.listen(address).await.map_err(|reason| Error::Listen {
                whom,
                setting,
                address,
                reason,
            })
        };
        let admin = Admin::start(listen("operators", "admin_port", settings.admin_bind()).await?);
        let engine = Engine::open(io.clone(), &settings.data_dir, engine_options(settings)).await?;
        let coordinator = Coordinator::open(io, &cluster, &engine, firn_query::indexers, settings).await;
        let coordinator = coordinator.map_err(Error::Hints)?;
        let tiering = Tiering::start(io, &cluster, &engine, settings, cold_store);
        let atomic = AtomicTables::start(&coordinator);
        cluster.serve(coordinator.storage()).await?;
        coordinator.start();
        cluster.spawn(transfers::run(coordinator.clone(), tiering.clone()));
        tokio::select! {
            biased;
            ready = cluster.until_ready() => ready?,
            reason = cluster.failed() => return Err(Error::Metadata(reason)),
        }

        let backend = ClusterBackend::new(&cluster, &engine, coordinator.clone(), atomic, settings);
        let processor = Processor::new(backend, io);
        let processor = Arc::new(processor.with_batch_limits(BatchLimits {
            warn_bytes: settings.batch_size_warn_threshold as usize,
            fail_bytes: settings.batch_size_fail_threshold as usize,
        }));
        let listener = listen("drivers", "native_transport_port", settings.cql_bind()).await?;
        let max_frame_bytes = settings.native_transport_max_frame_size as usize;
        let options = cql::Options { max_frame_bytes, ..cql::Options::default() };
        let cluster_name = settings.cluster_name.clone();
        let operations = Operations {
            cluster_name,
            cluster: cluster.clone(),
            engine: engine.clone(),
            coordinator,
            tiering,
        };
        tracing::info!(
            "serving CQL on {} and the admin API on {}",
            settings.cql_bind(),
            settings.admin_bind()
        );
        Ok(Self { cluster, engine, processor, listener, options, admin, operations })
    }

    pub fn operations(&self) -> &Operations {
        &self.operations
    }

    /// Serves until `shutdown` completes, or the node is no member any more. Then it answers the requests that are running, and makes every
    /// write durable.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { cluster, engine, processor, listener, options, admin, operations } = self;
        let events = broadcast::Sender::new(QUEUED_EVENTS);
        events::start(&cluster, &processor, &events);
        let coordinator = operations.coordinator.clone();
        admin.open(operations);
        let mut failure = None;
        let retired = async {
            if cluster.retired().await == Retirement::Expelled {
                return Some(Error::Retired(Retirement::Expelled));
            }
            tracing::info!("{}", Retirement::Left);
            cluster.spread(cluster.metadata().epoch).await;
            tokio::time::sleep(FAREWELL).await;
            None
        };
        let stop = async {
            tokio::select! {
                biased;
                () = shutdown => {}
                reason = cluster.failed() => failure = Some(Error::Metadata(reason)),
                expelled = retired => failure = expelled,
            }
            drop(admin);
        };
        cql::serve(listener, processor, events, options, stop).await;
        cluster.stop().await;
        coordinator.close().await;
        engine.close().await?;
        failure.map_or(Ok(()), Err)
    }
}

fn engine_options(settings: &Settings) -> firn_lsm::Options {
    firn_lsm::Options {
        commitlog_sync: match settings.commitlog_sync {
            CommitlogSync::Periodic => CommitLogSync::Periodic(settings.commitlog_sync_period),
            CommitlogSync::Group => CommitLogSync::Group(settings.commitlog_sync_group_window),
            CommitlogSync::Batch => CommitLogSync::Batch,
        },
        commitlog_file_bytes: settings.commitlog_segment_size,
        commitlog_total_bytes: settings.commitlog_total_space,
        memtable_bytes: settings.memtable_heap_space,
        block_cache_bytes: settings.file_cache_size,
    }
}
