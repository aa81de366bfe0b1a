//! Brings a snapshot back. Every step may be repeated, so a restore that was cut short is simply run again.

use bytes::Bytes;
use firn_model::{Cell, Mutation, Read, Row, Scope, TableKey, TokenRange, Value};
use firn_query::{Backend, Processor, RestoredTable};
use futures::{StreamExt, TryStreamExt, stream};

use super::format::{Manifest, Part, PartName};
use super::{Backups, Store, insist};

const WRITES_AT_ONCE: usize = 32;

impl Backups {
    /// Restores what the manifest lists. Unless it `merges`, the tables must be empty or missing.
    pub async fn restore(
        &self,
        processor: &Processor<impl Backend>,
        manifest: &Manifest,
        store: &Store,
        merges: bool,
    ) -> Result<(), String> {
        let mut targets = Vec::new();
        for keyspace in &manifest.keyspaces {
            targets.extend(
                processor.restore_keyspace(keyspace.clone()).await.map_err(|error| error.to_string())?,
            );
        }
        for target in targets.iter().filter(|_| !merges) {
            if self
                .has_rows(target)
                .await
                .map_err(|error| format!("cannot read {}: {error}", self.name(target.present)))?
            {
                return Err(format!("{} has rows; truncate it, or pass --merge", self.name(target.present)));
            }
        }
        for target in &targets {
            let parts =
                manifest.tables.iter().find(|saved| saved.key == target.saved).map_or(0, |saved| saved.parts);
            for number in 0..parts {
                let name = PartName { snapshot: manifest.id, table: target.saved, number };
                let restored = self.restore_part(manifest, store, name, target).await;
                restored.map_err(|reason| {
                    format!(
                        "cannot restore {}: {reason}; to go on, run it again with --merge",
                        self.name(target.present)
                    )
                })?;
            }
        }
        match &manifest.roles {
            Some(roles) => processor.restore_roles(roles).await.map_err(|error| error.to_string()),
            None => Ok(()),
        }
    }

    fn name(&self, table: TableKey) -> String {
        let metadata = self.coordinator.cluster.metadata();
        let found = metadata.table_by_id(table.id);
        found.map_or("a dropped table".into(), |(keyspace, table)| {
            format!("{}.{}", keyspace.descriptor.name, table.name)
        })
    }

    async fn has_rows(&self, target: &RestoredTable) -> firn_coordinator::Result<bool> {
        let now_seconds = self.coordinator.io.clock.now_seconds();
        let mut read =
            Read { max_rows: 1, ..Read::new(target.present, Scope::Tokens(TokenRange::ALL), now_seconds) };
        loop {
            let (page, _) = self.read(&read, target.is_atomic).await?;
            let is_found =
                page.partitions.into_iter().any(|partition| !partition.into_live(now_seconds).is_empty());
            if is_found || !read.turn_page(page.resume_after) {
                return Ok(is_found);
            }
        }
    }

    async fn restore_part(
        &self,
        manifest: &Manifest,
        store: &Store,
        name: PartName,
        target: &RestoredTable,
    ) -> Result<(), String> {
        let file =
            store.get(&name.file()).await?.ok_or_else(|| store.about(&name.file(), "it is missing"))?;
        let part = self.coordinator.io.threads.blocking(move || Part::from_file(&file)).await;
        let part = part.map_err(|error| store.about(&name.file(), error))?;
        if part.name != name {
            return Err(store.about(&name.file(), "it belongs to another snapshot"));
        }
        // A counter's shard has one writer. The nodes of another cluster, or of another life of the table, number
        // theirs from the same start, so saved ones get names that no node takes.
        let is_home = target.saved == target.present
            && manifest.cluster_id == self.coordinator.cluster.metadata().cluster_id.as_bytes();
        let origin = [&[0], &manifest.cluster_id[..], &target.saved.generation.to_be_bytes()].concat();
        let origin = Some(&origin[..]).filter(|_| !is_home);
        let write = |encoded: Bytes| async move {
            let mut partition =
                Mutation::decode(&encoded).map_err(|error| store.about(&name.file(), error))?.partition;
            let rows = partition.rows.iter_mut().map(|(_, row)| row).chain([&mut partition.head.static_row]);
            rows.for_each(|row| *row = adapted(std::mem::take(row), target, origin));
            partition.rows.retain(|(_, row)| !row.is_empty());
            let mutation = &Mutation { table: target.present, partition };
            let write = |level| async move {
                match target.is_atomic {
                    true => self.atomic.write(mutation.clone()).await,
                    false => self.coordinator.write(mutation.clone(), level).await,
                }
            };
            insist(write).await.map_err(|error| error.to_string())
        };
        stream::iter(part.mutations).map(write).buffer_unordered(WRITES_AT_ONCE).try_collect().await
    }
}

/// The row in the present table's columns.
fn adapted(row: Row, target: &RestoredTable, origin: Option<&[u8]>) -> Row {
    let adapt = |mut cell: Cell| {
        cell.column = *target.columns.get(&cell.column)?;
        if let (Value::Counter(_), Some(origin), Some(shard)) = (&cell.value, origin, &mut cell.path)
            && shard.first() != Some(&0)
        {
            *shard = [origin, shard].concat().into();
        }
        Some(cell)
    };
    Row::new(row.liveness(), None, row.into_cells().into_iter().filter_map(adapt).collect())
}
