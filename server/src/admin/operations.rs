//! What operators can ask a node to do.

use std::fmt::Display;
use std::sync::Arc;

use axum::http::StatusCode;
use firn_cluster::Cluster;
use firn_coordinator::Coordinator;
use firn_lsm::Engine;
use firn_model::TableKey;
use firn_model::TokenRange;
use firn_query::Processor;
use firn_query::schema::KeyspaceKind;
use firn_tiering::Tiering;
use serde::Deserialize;
use tokio::sync::watch;

use super::Failure;
use super::Overview;
use crate::backend::ClusterBackend;
use crate::backup::Backups;
use crate::monitor::Monitor;

#[derive(Clone)]
pub struct Operations {
    pub cluster: Arc<Cluster>,
    pub engine: Arc<Engine>,
    pub coordinator: Arc<Coordinator>,
    pub tiering: Arc<Tiering>,
    pub(crate) processor: Arc<Processor<ClusterBackend>>,
    pub(crate) backups: Arc<Backups>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) overview: Arc<Overview>,
    pub(crate) drain: watch::Sender<Drain>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Drain {
    NotAsked,
    Asked,
    Done,
    Failed,
}

/// Every table, those of one keyspace, or one.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    pub(super) keyspace: Option<String>,
    pub(super) table: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StoreClaim {
    /// The store is taken even if it holds nothing of this cluster.
    #[serde(default)]
    empty: bool,
}

impl Operations {
    pub async fn flush(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            self.judge("flush", table, self.engine.flush(table).await)?;
        }
        Ok(())
    }

    /// Returns once the node has stopped serving and has flushed everything. It then ends.
    pub async fn drain(self) -> Result<(), Failure> {
        self.drain.send_if_modified(|drain| {
            *drain == Drain::NotAsked && std::mem::replace(drain, Drain::Asked) != Drain::Asked
        });
        let ended = self
            .drain
            .subscribe()
            .wait_for(|drain| *drain != Drain::Asked)
            .await
            .is_ok_and(|it| *it == Drain::Done);
        ended
            .then_some(())
            .ok_or_else(|| Failure::internal("the node stopped without flushing; its log has the cause"))
    }

    pub async fn compact(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            let metadata = self.cluster.metadata();
            let held =
                metadata.table(table).map(|(keyspace, _)| metadata.ranges_held(keyspace, self.cluster.id()));
            self.release_tombstones(table, &held.unwrap_or_default()).await;
            self.judge("compact", table, self.engine.compact(table).await)?;
        }
        Ok(())
    }

    /// Deletes now the rows of ranges that have gone to other nodes.
    pub async fn cleanup(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            let cleaned =
                async { self.engine.flush(table).await.and(self.engine.table(table))?.clean_up().await };
            self.judge("clean up", table, cleaned.await.map(drop))?;
        }
        Ok(())
    }

    pub async fn settle(self, selection: Selection) -> Result<(), Failure> {
        let tables = self.tables(&selection)?;
        if tables.is_empty() {
            return self
                .tiering
                .settle_store()
                .await
                .map_err(|error| Failure::internal(format!("cannot settle: {error}")));
        }
        for table in tables {
            self.release_tombstones(table, &[TokenRange::ALL]).await;
            self.judge("settle", table, self.tiering.settle(table).await)?;
        }
        Ok(())
    }

    /// Rewrites what is stored in older formats, in the whole cluster.
    pub async fn upgrade(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            self.judge("upgrade", table, self.tiering.upgrade(table).await)?;
        }
        Ok(())
    }

    /// Makes this cluster the owner of its cold store.
    pub async fn claim_store(self, StoreClaim { empty }: StoreClaim) -> Result<(), Failure> {
        let claimed = self.tiering.claim_store(empty).await;
        claimed
            .map_err(|error| Failure(StatusCode::CONFLICT, format!("cannot claim the cold store: {error}")))
    }

    pub async fn repair(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            self.judge("repair", table, self.coordinator.repair(table).await)?;
        }
        Ok(())
    }

    /// Goes on past a table that it cannot mend, and reports the first.
    pub async fn scrub(self, selection: Selection) -> Result<(), Failure> {
        let mut outcome = Ok(());
        for table in self.tables(&selection)? {
            outcome = outcome.and(self.judge("scrub", table, self.tiering.scrub(table).await));
        }
        outcome
    }

    /// Without it the work goes on, and only keeps the tombstones.
    async fn release_tombstones(&self, table: TableKey, within: &[TokenRange]) {
        if let Err(reason) = self.coordinator.release_tombstones(table, within).await
            && let Some((keyspace, table)) = self.cluster.metadata().table(table)
        {
            let (keyspace, table) = (&keyspace.descriptor.name, &table.name);
            tracing::warn!("the tombstones of {keyspace}.{table} cannot be purged now: {reason}");
        }
    }

    /// A table that was dropped or truncated meanwhile needs no more work.
    fn judge(
        &self,
        operation: &str,
        table: TableKey,
        outcome: Result<(), impl Display>,
    ) -> Result<(), Failure> {
        match (outcome, self.cluster.metadata().table(table)) {
            (Err(error), Some((keyspace, table))) => {
                let (keyspace, table) = (&keyspace.descriptor.name, &table.name);
                Err(Failure::internal(format!("cannot {operation} {keyspace}.{table}: {error}")))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn tables(&self, selection: &Selection) -> Result<Vec<TableKey>, Failure> {
        let metadata = self.cluster.metadata();
        let missing = |message| Failure(StatusCode::NOT_FOUND, message);
        let Some(name) = &selection.keyspace else {
            if selection.table.is_some() {
                return Err(Failure(StatusCode::BAD_REQUEST, "a table needs its keyspace".into()));
            }
            return Ok(metadata.tables().map(|(_, table)| table.key).collect());
        };
        // These are made up as they are read, and store nothing.
        if self
            .processor
            .schema()
            .is_ok_and(|schema| schema.keyspace(name).is_ok_and(|it| it.kind != KeyspaceKind::User))
        {
            return Ok(Vec::new());
        }
        let keyspace = metadata.keyspaces.get(name).ok_or_else(|| match name.split_once('.') {
            Some((keyspace, table)) => {
                missing(format!("give the keyspace and the table apart: {keyspace} {table}"))
            }
            None => missing(format!("keyspace {name} does not exist")),
        })?;
        let mut tables = keyspace.descriptor.tables.iter();
        match &selection.table {
            None => Ok(tables.map(|table| table.key).collect()),
            Some(wanted) => match tables.find(|table| table.name == *wanted) {
                Some(table) => Ok(vec![table.key]),
                None => Err(missing(format!("table {name}.{wanted} does not exist"))),
            },
        }
    }
}
