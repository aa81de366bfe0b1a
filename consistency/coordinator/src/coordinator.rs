//! The coordinator, and how it routes a request.

use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Cluster, Metadata, Storage};
use firn_config::Settings;
use firn_lsm::Engine;
use firn_model::{Indexer, KeyspaceDescriptor, NodeId, TableId, TableKey, Token};
use smallvec::SmallVec;
use tokio::time::{Instant, sleep, timeout_at};

use crate::level::Quota;
use crate::replica::{Replica, Versions};
use crate::round::Setback;
use crate::{Error, Level, Result};

pub type Nodes = SmallVec<[NodeId; 6]>;

/// Gives a table's secondary indexes, which only the CQL layer can read from a keyspace's definition.
pub type Indexers = fn(&KeyspaceDescriptor, TableId) -> Vec<Arc<dyn Indexer>>;

pub struct Coordinator {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) replica: Arc<Replica>,
    pub(crate) read_timeout: Duration,
    pub(crate) range_timeout: Duration,
    pub(crate) write_timeout: Duration,
}

/// Where a request goes, under one snapshot of the metadata.
pub struct Route<'a> {
    /// The table in its current life. A request that overlaps a truncation is ordered after it.
    pub table: TableKey,
    pub versions: Versions,
    /// The replicas that are up, in ring order. They are enough to meet the quota.
    pub alive: Nodes,
    pub quota: Quota<'a>,
}

impl Coordinator {
    /// Also registers the handlers that make this node a replica for other coordinators.
    pub fn new(
        cluster: &Arc<Cluster>,
        engine: &Arc<Engine>,
        indexers: Indexers,
        settings: &Settings,
    ) -> Arc<Self> {
        Arc::new(Self {
            cluster: cluster.clone(),
            replica: Replica::start(cluster, engine, indexers, settings.write_request_timeout),
            read_timeout: settings.read_request_timeout,
            range_timeout: settings.range_request_timeout,
            write_timeout: settings.write_request_timeout,
        })
    }

    /// What to give to [`Cluster::serve`].
    pub fn storage(&self) -> Arc<dyn Storage> {
        self.replica.clone()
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
        let quota = Quota::new(level, metadata, &keyspace.descriptor.replication, self.cluster.datacenter());
        quota.check_available(alive.iter().copied())?;
        let versions = Versions { schema: keyspace.version, placement: metadata.placement_version };
        Ok(Route { table: table.key, versions, alive, quota })
    }

    /// Prepares for another attempt after a setback, or gives the error to report.
    pub(crate) async fn recover(&self, setback: Setback, deadline: Instant) -> Result<()> {
        let (epoch, shortfall) = match setback {
            Setback::Final(error) => return Err(error),
            Setback::Outdated { epoch, shortfall } => (epoch, shortfall),
        };
        // The pause lets a replica publish the metadata that its engine already has.
        let caught_up = async {
            sleep(Duration::from_millis(1)).await;
            self.cluster.catch_up(epoch).await
        };
        // Boxed, since it is rare and would add to the size of every request's future.
        match Box::pin(timeout_at(deadline, caught_up)).await {
            Ok(Ok(_)) if Instant::now() < deadline => Ok(()),
            _ => Err(Error::Timeout(shortfall)),
        }
    }
}
