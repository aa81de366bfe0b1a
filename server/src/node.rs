//! Starts a node's parts in order, and stops them in reverse.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firn_atomic::AtomicTables;
use firn_cluster::{Archive, Halt, Metadata};
use firn_cluster::{Cluster, Retirement, StartError};
use firn_config::{CommitlogSync, Settings};
use firn_coordinator::Coordinator;
use firn_io::Death;
use firn_io::{Io, Listener, TlsServer};
use firn_lsm::{CommitLogSync, Engine};
use firn_query::{Limits, Processor};
use firn_tiering::{ColdStore, Tiering};
use futures::future::BoxFuture;
use futures::future::LocalBoxFuture;
use tokio::sync::{broadcast, watch};

use crate::admin::Overview;
use crate::admin::{Admin, Drain, Operations};
use crate::backend::ClusterBackend;
use crate::backup::Backups;
use crate::certificates::Certificates;
use crate::monitor::Monitor;
use crate::{cql, events, transfers};

/// A client that falls further behind than this misses events.
const QUEUED_EVENTS: usize = 1024;
/// A node that has left goes on coordinating for this long, so that drivers stop using it before it closes.
const FAREWELL: Duration = Duration::from_secs(5);
/// Lets the answer to `firn drain` get out before the process ends.
const LAST_ANSWER: Duration = Duration::from_millis(500);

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
    #[error("cannot use client_encryption_options: {0}")]
    Encryption(String),
    #[error("cannot create the first superuser: {0}")]
    Superuser(firn_protocol::Error),
    #[error("the cluster's metadata can no longer be stored: {0}")]
    Metadata(String),
    #[error(transparent)]
    Retired(Retirement),
    #[error("the task '{}' panicked, and the node cannot go on without it: {}", .0.task, .0.cause)]
    Task(Death),
}

impl Error {
    /// Whether the node has stopped only to join a recovery of its cluster, which it does at its next start.
    pub fn asks_for_restart(&self) -> bool {
        matches!(self, Self::Cluster(StartError::Halted(Halt::Superseded(_))))
    }
}

/// The cold store, as the keeper of copies of the metadata.
struct StoredCopies(ColdStore);

impl Archive for StoredCopies {
    fn copies(&self) -> BoxFuture<'_, Result<Vec<Metadata>, String>> {
        Box::pin(async { self.0.clusters().await.map_err(|error| error.to_string()) })
    }
}

/// A node that is ready to serve.
///
/// Its futures are boxed so that the server is compiled here, once, and not in each crate that awaits them.
pub struct Node {
    listener: Box<dyn Listener>,
    tls: Option<TlsServer>,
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
    pub fn start_with<'a>(
        io: &'a Io,
        settings: &'a Settings,
        cold_store: Option<ColdStore>,
    ) -> LocalBoxFuture<'a, Result<Self, Error>> {
        Self::start_watched(io, settings, cold_store, Box::new(|_| {}))
    }

    /// As [`start_with`](Self::start_with). `opened` sees the node's cluster before any part acts on its metadata.
    pub fn start_watched<'a>(
        io: &'a Io,
        settings: &'a Settings,
        cold_store: Option<ColdStore>,
        opened: Box<dyn FnOnce(&Cluster) + 'a>,
    ) -> LocalBoxFuture<'a, Result<Self, Error>> {
        Box::pin(async move {
            let tls = cql::tls(settings).map_err(Error::Encryption)?;

            // Before the join, which an expired certificate may hold up for ever.
            let certificates = Certificates::read(settings, &io.clock);
            certificates.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
            let archive = cold_store.clone().map(StoredCopies);
            let cluster =
                Cluster::open_with(io, settings, archive.as_ref().map(|it| it as &dyn Archive)).await?;
            opened(&cluster);
            let started = tokio::select! {
                biased;
                started = Self::assemble(cluster.io(), settings, cluster.clone(), cold_store, tls, certificates) => started,
                failure = failure_of(&cluster) => Err(failure),
            };
            if started.is_err() {
                cluster.stop().await;
            }
            started
        })
    }

    async fn assemble(
        io: &Io,
        settings: &Settings,
        cluster: Arc<Cluster>,
        cold_store: Option<ColdStore>,
        tls: Option<TlsServer>,
        certificates: Arc<Certificates>,
    ) -> Result<Self, Error> {
        let listen = async |whom, setting, address| {
            io.network.listen(address).await.map_err(|reason| Error::Listen {
                whom,
                setting,
                address,
                reason,
            })
        };
        let admin = Admin::start(
            listen("operators", "admin_port", settings.admin_bind()).await?,
            settings,
            &io.supervisor,
        );
        let engine = Engine::open(io.clone(), &settings.data_dir, engine_options(settings)).await?;
        let coordinator = Coordinator::open(io, &cluster, &engine, firn_query::indexers, settings).await;
        let coordinator = coordinator.map_err(Error::Hints)?;
        let tiering = Tiering::start(io, &cluster, &engine, coordinator.clone(), settings, cold_store);
        let atomic = AtomicTables::start(&coordinator);
        cluster.serve(coordinator.storage()).await?;
        coordinator.start();
        let movers = (coordinator.clone(), tiering.clone());
        cluster.supervise("moving ranges", move || transfers::run(movers.0.clone(), movers.1.clone()));
        cluster.until_ready().await?;
        tiering.learn_uptime().await;

        let backups = Arc::new(Backups {
            coordinator: coordinator.clone(),
            atomic: atomic.clone(),
            turn: Default::default(),
        });
        if let Some(ttl) = settings.auto_snapshot_ttl {
            let backups = backups.clone();
            cluster.supervise("expiring snapshots", move || backups.clone().expire_automatic(ttl));
        }
        let monitor = Arc::new(Monitor::default());
        let watched = monitor.clone();
        cluster.supervise("timing requests", move || watched.clone().keep_recent());
        let backend = ClusterBackend {
            cluster: cluster.clone(),
            coordinator: coordinator.clone(),
            atomic,
            engine: engine.clone(),
            tiering: tiering.clone(),
            backups: backups.clone(),
            monitor: monitor.clone(),
        };
        let processor =
            Processor::new(backend, io).with_limits(limits(settings)).with_authorizer(settings.authorizer);
        cql::set_up_superuser(&processor, io, settings).await.map_err(Error::Superuser)?;
        let listener = listen("drivers", "native_transport_port", settings.cql_bind()).await?;
        let overview = Overview::new(certificates.clone());
        cluster.supervise("watching certificates", move || certificates.clone().keep_warning());
        let (processor, drain) = (Arc::new(processor), watch::Sender::new(Drain::NotAsked));
        let operations = Operations {
            cluster,
            engine,
            coordinator,
            tiering,
            processor,
            backups,
            monitor,
            overview,
            drain,
        };
        tracing::info!(
            "serving CQL on {} and the admin API on {}",
            settings.cql_bind(),
            settings.admin_bind()
        );
        Ok(Self { listener, tls, admin, operations })
    }

    pub fn operations(&self) -> &Operations {
        &self.operations
    }

    /// Serves until `shutdown` completes, the node is drained, or it is no member any more. Then it answers the
    /// requests that are running, and makes every write durable.
    pub fn run(self, shutdown: LocalBoxFuture<'_, ()>) -> LocalBoxFuture<'_, Result<(), Error>> {
        Box::pin(self.serve(shutdown))
    }

    async fn serve(self, shutdown: impl Future<Output = ()>) -> Result<(), Error> {
        let Self { listener, tls, admin, operations } = self;
        let Operations { cluster, engine, coordinator, processor, monitor, drain, .. } = operations.clone();
        let events = broadcast::Sender::new(QUEUED_EVENTS);
        events::start(&cluster, &processor, &events);
        let server =
            cql::Server::new(processor, events, monitor, tls, coordinator.io.threads, &coordinator.settings);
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
        let mut draining = drain.subscribe();
        let stop = async {
            tokio::select! {
                biased;
                () = shutdown => {}
                _ = draining.changed() => {}
                error = failure_of(&cluster) => failure = Some(error),
                expelled = retired => failure = expelled,
            }
            drop(admin);
        };
        cql::serve(listener, server, stop).await;
        cluster.stop().await;
        coordinator.close().await;
        let mut closed = engine.close().await;
        if closed.is_ok()
            && failure.is_none()
            && let Err(error) = cluster.record_clean_stop().await
        {
            tracing::warn!("cannot record that the node stopped cleanly: {error}");
        }
        if *drain.borrow() == Drain::Asked {
            for table in engine.tables() {
                closed = closed.and(engine.flush(table.key()).await);
            }
            drain.send_replace(if closed.is_ok() { Drain::Done } else { Drain::Failed });
            tokio::time::sleep(LAST_ANSWER).await;
        }
        failure.map_or(Ok(closed?), Err)
    }
}

/// Resolves once the node must stop, for any reason but that it is no member any more.
async fn failure_of(cluster: &Cluster) -> Error {
    tokio::select! {
        biased;
        halt = cluster.halted() => Error::Cluster(halt.into()),
        death = cluster.io().supervisor.fatal_death() => Error::Task(death),
        reason = cluster.failed() => Error::Metadata(reason),
    }
}

fn limits(settings: &Settings) -> Limits {
    Limits {
        batch_warn_bytes: settings.batch_size_warn_threshold as usize,
        batch_fail_bytes: settings.batch_size_fail_threshold as usize,
        mutation_bytes: settings.max_mutation_size as usize,
        tombstones_warn: settings.tombstone_warn_threshold as usize,
        tombstones_fail: settings.tombstone_failure_threshold as usize,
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
        min_free_bytes: settings.min_free_space_per_drive,
    }
}
