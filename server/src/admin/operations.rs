//! What operators can ask a node to do.

use std::fmt::Display;
use std::sync::Arc;

use axum::http::StatusCode;
use firn_cluster::Cluster;
use firn_coordinator::Coordinator;
use firn_lsm::Engine;
use firn_model::TableKey;
use firn_tiering::Tiering;
use serde::Deserialize;

use super::Failure;

#[derive(Clone)]
pub struct Operations {
    pub cluster_name: String,
    pub cluster: Arc<Cluster>,
    pub engine: Arc<Engine>,
    pub coordinator: Arc<Coordinator>,
    pub tiering: Arc<Tiering>,
}

/// Every table, those of one keyspace, or one.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    keyspace: Option<String>,
    table: Option<String>,
}

impl Operations {
    pub async fn flush(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            self.judge("flush", table, self.engine.flush(table).await)?;
        }
        Ok(())
    }

    pub async fn compact(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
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
        for table in self.tables(&selection)? {
            self.judge("settle", table, self.tiering.settle(table).await)?;
        }
        Ok(())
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

    fn tables(&self, selection: &Selection) -> Result<Vec<TableKey>, Failure> {
        let metadata = self.cluster.metadata();
        let missing = |message| Failure(StatusCode::NOT_FOUND, message);
        let Some(name) = &selection.keyspace else {
            if selection.table.is_some() {
                return Err(Failure(StatusCode::BAD_REQUEST, "a table needs its keyspace".into()));
            }
            return Ok(metadata.tables().map(|(_, table)| table.key).collect());
        };
        // These are made up as they are read, and store nothing.
        if ["system", "system_schema"].contains(&name.as_str()) {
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
