//! Where a request goes, and what to do when it went to the wrong place.

use std::time::Duration;

use firn_cluster::{Keyspace, Metadata, Placement};
use firn_model::{NodeId, TableKey, TableOptions, Token};
use smallvec::SmallVec;
use tokio::time::{Instant, sleep, timeout_at};

use crate::level::Quota;
use crate::message::Versions;
use crate::round::Setback;
use crate::{Coordinator, Error, Level, Result};

pub type Nodes = SmallVec<[NodeId; 6]>;

/// Where a request goes, under one snapshot of the metadata.
pub struct Route<'a> {
    pub metadata: &'a Metadata,
    pub keyspace: &'a Keyspace,
    pub placement: &'a Placement,
    /// The table in its current life, which may be later than the one asked for.
    pub table: TableKey,
    pub options: &'a TableOptions,
    pub token: Token,
    pub versions: Versions,
    /// The holders that are up, in ring order. They are enough to meet the quota, unless the level is ANY.
    pub alive: Nodes,
    pub quota: Quota<'a>,
    level: Level,
    datacenter: &'a str,
}

impl<'a> Route<'a> {
    /// Those of `alive` whose answers to a read count.
    pub fn readers(&self) -> Nodes {
        let is_single = matches!(self.level, Level::One | Level::LocalOne);
        let others = if is_single { &[] } else { self.placement.replicas() };
        self.alive.iter().copied().filter(|node| self.metadata.nodes[node].is_whole_among(others)).collect()
    }

    pub fn quota_at(&self, level: Level) -> Quota<'a> {
        Quota::new(level, self.metadata, (self.keyspace, self.placement, self.options), self.datacenter)
    }

    /// The same route, on which the answers of any this many readers are enough.
    pub fn needing(&self, answers: usize) -> Self {
        Self { alive: self.alive.clone(), quota: Quota::count_of(self.metadata, answers), ..*self }
    }
}

impl Coordinator {
    /// Fails unless enough holders are up to take a write.
    pub fn route<'a>(
        &'a self,
        metadata: &'a Metadata,
        table: TableKey,
        token: Token,
        level: Level,
    ) -> Result<Route<'a>> {
        let route = self.route_unchecked(metadata, table, token, level)?;
        let counted = if level == Level::Any { route.placement.holders() } else { &route.alive };
        route.quota.check_available(counted.iter().copied())?;
        Ok(route)
    }

    /// Fails unless enough holders are up, and whole, to answer a read.
    pub fn route_read<'a>(
        &'a self,
        metadata: &'a Metadata,
        table: TableKey,
        token: Token,
        level: Level,
    ) -> Result<Route<'a>> {
        let route = self.route_unchecked(metadata, table, token, level)?;
        route.quota.check_available(route.readers())?;
        Ok(route)
    }

    pub(crate) fn route_unchecked<'a>(
        &'a self,
        metadata: &'a Metadata,
        table: TableKey,
        token: Token,
        level: Level,
    ) -> Result<Route<'a>> {
        let (keyspace, table) = metadata.table_by_id(table.id).ok_or(Error::TableDropped)?;
        let (placement, datacenter) =
            (keyspace.placement(metadata.ring.index_of(token)), self.cluster.datacenter());
        Ok(Route {
            metadata,
            keyspace,
            placement,
            table: table.key,
            options: &table.options,
            token,
            versions: Versions { schema: keyspace.version, placement: metadata.placement_version },
            alive: placement.holders().iter().copied().filter(|node| self.cluster.is_up(*node)).collect(),
            quota: Quota::new(level, metadata, (keyspace, placement, &table.options), datacenter),
            level,
            datacenter,
        })
    }

    /// Prepares for another attempt after a setback, or gives the error to report.
    pub async fn recover(&self, setback: Setback, deadline: Instant) -> Result<()> {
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
