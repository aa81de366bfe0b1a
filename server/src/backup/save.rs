//! Makes a snapshot.

use bytes::Bytes;
use firn_model::{KeyspaceDescriptor, Mutation, Read, Scope, TableKey, TokenRange};
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::format::{Manifest, Part, PartName, SavedTable};
use super::{Backups, Store};

/// Each table is read in this many slices of the ring at once.
const SLICES: u64 = 4;
const PART_BYTES: usize = 8 << 20;

/// One table on its way to the store.
struct Saving<'a> {
    backups: &'a Backups,
    store: &'a Store,
    snapshot: u64,
    is_atomic: bool,
    /// What has been written, and the mutations that wait for the next part, with their size.
    state: Mutex<(SavedTable, Vec<Bytes>, usize)>,
}

impl Backups {
    /// Writes the rows. The snapshot counts only once it is [finished](Self::finish).
    pub async fn save(&self, tables: &[TableKey], store: &Store) -> Result<Manifest, String> {
        if store.get(Manifest::FILE).await?.is_some() {
            return Err(format!("{} holds a snapshot already", store.location));
        }
        let (io, cluster) = (&self.coordinator.io, &self.coordinator.cluster);
        let mut manifest = Manifest {
            id: io.random.next_u64(),
            cluster_id: cluster.metadata().cluster_id.as_bytes().into(),
            // Its life is counted from here, so a slow clock must not shorten that.
            started_seconds: io
                .clock
                .now_seconds()
                .max(cluster.agreed_time_micros().unwrap_or(0) / 1_000_000),
            ..Manifest::default()
        };
        for &key in tables {
            let metadata = cluster.metadata();
            let Some((keyspace, table)) = metadata.table(key) else { continue };
            let state = Mutex::new((SavedTable { key, ..SavedTable::default() }, Vec::new(), 0));
            let saving = Saving {
                backups: self,
                store,
                snapshot: manifest.id,
                is_atomic: table.options.atomic.is_some(),
                state,
            };
            match saving.run().await {
                Err(reason) if cluster.metadata().table(key).is_some() => {
                    return Err(format!("cannot save {}.{}: {reason}", keyspace.descriptor.name, table.name));
                }
                _ => manifest.tables.push(saving.state.into_inner().0),
            }
        }
        // The schema comes last, so that it has every column that the rows have. A table that was truncated
        // meanwhile is saved as it is now: empty.
        let metadata = cluster.metadata();
        manifest.tables.retain(|saved| metadata.table(saved.key).is_some());
        for keyspace in metadata.keyspaces.values() {
            let mut descriptor = KeyspaceDescriptor::clone(&keyspace.descriptor);
            descriptor.tables.retain(|table| tables.iter().any(|key| key.id == table.key.id));
            manifest.keyspaces.push(descriptor);
        }
        Ok(manifest)
    }

    pub async fn finish(&self, manifest: &Manifest, store: &Store) -> Result<(), String> {
        store.put(Manifest::FILE, manifest.to_file()).await
    }

    /// Saves tables that are about to be `dropped` or `truncated`, unless they are empty.
    pub async fn preserve(&self, tables: &[TableKey], fate: &str) -> Result<(), String> {
        let (io, metadata) = (&self.coordinator.io, self.coordinator.cluster.metadata());
        let Some((keyspace, _)) = tables.iter().find_map(|key| metadata.table(*key)) else { return Ok(()) };
        let tag = format!(
            "{fate}-{}-{}-{:04x}",
            io.clock.now_seconds(),
            keyspace.descriptor.name,
            io.random.below(1 << 16)
        );
        let store = self.local(&tag)?;
        let saved = async {
            let mut manifest = Manifest { is_automatic: true, ..self.save(tables, &store).await? };
            manifest.keyspaces.retain(|keyspace| !keyspace.tables.is_empty());
            if manifest.tables.iter().any(|table| table.parts > 0) {
                self.finish(&manifest, &store).await?;
                tracing::info!("the rows that are {fate} are kept in the snapshot {tag}");
            }
            Ok(())
        };
        let saved = saved.await;
        if saved.is_err() { saved.and(store.delete().await) } else { saved }
    }
}

impl Saving<'_> {
    async fn run(&self) -> Result<(), String> {
        let slice = |number| {
            TokenRange::new(TokenRange::ALL.along(number, SLICES), TokenRange::ALL.along(number + 1, SLICES))
        };
        try_join_all((0..SLICES).map(|number| self.scan(slice(number)))).await?;
        self.write_part(1).await
    }

    async fn scan(&self, tokens: TokenRange) -> Result<(), String> {
        let (coordinator, table) = (&self.backups.coordinator, self.state.lock().0.key);
        // A fast clock would leave out rows that have yet to expire.
        let mut read = Read::new(table, Scope::Tokens(tokens), coordinator.cautious_now_micros() / 1_000_000);
        loop {
            let (page, is_short) =
                self.backups.read(&read, self.is_atomic).await.map_err(|error| error.to_string())?;
            let is_partial = is_short
                && coordinator.cluster.metadata().nodes.keys().any(|node| !coordinator.cluster.is_up(*node));
            self.state.lock().0.is_partial |= is_partial;
            let live = page.partitions.into_iter().map(|partition| partition.into_live(read.now_seconds));
            for partition in live.filter(|partition| !partition.is_empty()) {
                let (rows, mutation) = (partition.rows.len(), Mutation { table, partition }.encode());
                let (saved, mutations, bytes) = &mut *self.state.lock();
                (saved.rows, *bytes) = (saved.rows + rows as u64, *bytes + mutation.len());
                mutations.push(mutation);
            }
            self.write_part(PART_BYTES).await?;
            if !read.turn_page(page.resume_after) {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    /// Does nothing while less than `min_bytes` waits.
    async fn write_part(&self, min_bytes: usize) -> Result<(), String> {
        let part = {
            let (saved, mutations, bytes) = &mut *self.state.lock();
            if *bytes < min_bytes {
                return Ok(());
            }
            let name = PartName { snapshot: self.snapshot, table: saved.key, number: saved.parts };
            (saved.parts, *bytes) = (saved.parts + 1, 0);
            Part { name, mutations: std::mem::take(mutations) }
        };
        let name = part.name.file();
        let file = self.backups.coordinator.io.threads.blocking(move || part.to_file()).await;
        self.state.lock().0.bytes += file.len() as u64;
        self.store.put(&name, file).await
    }
}
