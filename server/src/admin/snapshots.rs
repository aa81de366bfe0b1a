//! The operations on snapshots.

use axum::http::StatusCode;
use firn_query::TRACES_KEYSPACE;
use serde::Deserialize;
use serde_json::{Value, json};

use super::operations::Selection;
use super::{Failure, Operations};
use crate::backup::{Store, Summary};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SnapshotRequest {
    /// Names a snapshot in this node's data directory.
    tag: Option<String>,
    /// Or else its folder or URL.
    location: Option<String>,
    keyspace: Option<String>,
    /// With commas between them.
    tables: Option<String>,
    #[serde(default)]
    merge: bool,
}

fn bad(message: impl Into<String>) -> Failure {
    Failure(StatusCode::BAD_REQUEST, message.into())
}

fn missing(message: String) -> Failure {
    Failure(StatusCode::NOT_FOUND, message)
}

impl SnapshotRequest {
    fn table_names(&self) -> Result<Option<Vec<&str>>, Failure> {
        match (&self.keyspace, &self.tables) {
            (None, Some(_)) => Err(bad("a table needs its keyspace")),
            (_, tables) => Ok(tables.as_ref().map(|names| names.split(',').collect())),
        }
    }

    fn selects(&self, keyspace: &str) -> bool {
        self.keyspace.as_ref().map_or(keyspace != TRACES_KEYSPACE, |name| name == keyspace)
    }
}

impl Operations {
    pub async fn snapshot(self, mut request: SnapshotRequest) -> Result<Summary, Failure> {
        let (backups, mut tables) = (&self.backups, Vec::new());
        if request.location.is_none() {
            request.tag.get_or_insert_with(|| (self.coordinator.io.clock.now_micros() / 1000).to_string());
        }
        let (store, _turn) = (self.store(&request)?, backups.turn.lock().await);
        let names = request
            .table_names()?
            .map_or(vec![None], |names| names.into_iter().map(|name| Some(name.into())).collect());
        for table in names {
            tables.extend(self.tables(&Selection { keyspace: request.keyspace.clone(), table })?);
        }
        let metadata = self.cluster.metadata();
        tables.retain(|key| {
            metadata.table(*key).is_some_and(|(keyspace, _)| request.selects(&keyspace.descriptor.name))
        });
        tables.sort();
        tables.dedup();

        let mut manifest = backups.save(&tables, &store).await.map_err(Failure::internal)?;
        manifest.keyspaces.retain(|keyspace| request.selects(&keyspace.name));
        manifest.roles = request.keyspace.is_none().then(|| self.cluster.metadata().roles.clone());
        backups.finish(&manifest, &store).await.map_err(Failure::internal)?;
        Ok(manifest.summary(store.location))
    }

    pub async fn restore(self, request: SnapshotRequest) -> Result<Summary, Failure> {
        let store = self.store(&request)?;
        let manifest = store.manifest().await.map_err(Failure::internal)?;
        let mut manifest =
            manifest.ok_or_else(|| missing(format!("{} holds no finished snapshot", store.location)))?;
        if let (Some(name), tables) = (&request.keyspace, request.table_names()?) {
            (manifest.roles, manifest.keyspaces) =
                (None, manifest.keyspaces.extract_if(.., |it| it.name == *name).collect());
            let saved = &mut manifest
                .keyspaces
                .first_mut()
                .ok_or_else(|| missing(format!("the snapshot has no keyspace {name}")))?
                .tables;
            if let Some(table) =
                tables.iter().flatten().find(|table| saved.iter().all(|it| it.name != **table))
            {
                return Err(missing(format!("the snapshot has no table {name}.{table}")));
            }
            saved.retain(|table| tables.as_ref().is_none_or(|names| names.contains(&table.name.as_str())));
            manifest.tables.retain(|table| saved.iter().any(|it| it.key == table.key));
        }
        self.backups
            .restore(&self.processor, &manifest, &store, request.merge)
            .await
            .map_err(Failure::internal)?;
        Ok(manifest.summary(store.location))
    }

    pub(crate) async fn list_snapshots(self) -> Result<Value, Failure> {
        let listed = self.backups.list().await.map_err(Failure::internal)?;
        let describe = |(tag, manifest): (String, Option<crate::backup::format::Manifest>)| {
            let location = self.backups.local(&tag).map(|store| store.location).unwrap_or_default();
            let mut entry = json!(manifest.as_ref().map(|manifest| manifest.summary(location)));
            (entry["tag"], entry["finished"]) = (tag.into(), manifest.is_some().into());
            entry
        };
        Ok(json!({"snapshots": Vec::from_iter(listed.into_iter().map(describe))}))
    }

    pub(crate) async fn clear_snapshot(self, request: SnapshotRequest) -> Result<(), Failure> {
        let SnapshotRequest { tag: Some(tag), location: None, keyspace: None, tables: None, merge: false } =
            request
        else {
            return Err(bad("give a tag, and nothing else"));
        };
        let _turn = self.backups.turn.lock().await;
        if self.backups.list().await.map_err(Failure::internal)?.iter().all(|(other, _)| *other != tag) {
            return Err(missing(format!("this node has no snapshot {tag}")));
        }
        self.backups.local(&tag).map_err(bad)?.delete().await.map_err(Failure::internal)
    }

    fn store(&self, request: &SnapshotRequest) -> Result<Store, Failure> {
        match (&request.tag, &request.location) {
            (Some(tag), None) => self.backups.local(tag).map_err(bad),
            (None, Some(location)) => {
                Store::open(&self.coordinator.io, location, &self.coordinator.settings).map_err(bad)
            }
            _ => Err(bad("give either a tag or a location")),
        }
    }
}
