//! What operators can ask a node to do.

use std::sync::Arc;

use axum::http::StatusCode;
use firn_cluster::Cluster;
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
    pub tiering: Arc<Tiering>,
}

/// Every table, those of one keyspace, or one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    keyspace: Option<String>,
    table: Option<String>,
}

impl Operations {
    pub async fn flush(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            unless_gone(self.engine.flush(table).await)?;
        }
        Ok(())
    }

    pub async fn compact(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            unless_gone(self.engine.compact(table).await)?;
        }
        Ok(())
    }

    pub async fn settle(self, selection: Selection) -> Result<(), Failure> {
        for table in self.tables(&selection)? {
            if let Err(error) = self.tiering.settle(table).await
                && let Some((keyspace, table)) = self.cluster.metadata().table(table)
            {
                let (keyspace, table) = (&keyspace.descriptor.name, &table.name);
                return Err(Failure::internal(format!("cannot settle {keyspace}.{table}: {error}")));
            }
        }
        Ok(())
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

/// A table that was dropped or truncated meanwhile needs no more work.
fn unless_gone(outcome: firn_lsm::Result<()>) -> Result<(), Failure> {
    match outcome {
        Ok(()) | Err(firn_lsm::Error::TableGone(_)) => Ok(()),
        Err(error) => Err(Failure::internal(error)),
    }
}
