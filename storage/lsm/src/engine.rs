//! A node's tables, with the commit log and the memory that they share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use firn_io::{Io, OpenFiles, Priority};
use firn_model::codec::MutationEntries;
use firn_model::{Page, Read, TableKey, TokenRange};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::cache::{BlockCache, RecentMisses, TYPICAL_BLOCK_BYTES, TYPICAL_PARTITION_BYTES, block_cache};
use crate::commitlog::{CommitLog, Position};
use crate::{Error, Options, Result, SharedLevel, Table, TableSetup, maintenance, manifest};

const OPEN_SSTABLES: usize = 512;

/// Gives a time that deletions may count on, if there is one.
type AgreedTime = Box<dyn Fn() -> Option<i64> + Send + Sync>;

/// What every table and SSTable of a node can reach.
pub(crate) struct Shared {
    pub io: Io,
    pub options: Options,
    pub data_directory: PathBuf,
    pub files: OpenFiles,
    pub cache: BlockCache,
    pub misses: RecentMisses,
    pub partition_misses: RecentMisses,
    next_cache_number: AtomicU64,
    pub shared_level: OnceLock<Arc<dyn SharedLevel>>,
    agreed_time: OnceLock<AgreedTime>,
    pub opened_at_micros: i64,
    pub memtable_bytes: AtomicU64,
    memory_freed: Notify,
    pub flush_wanted: Notify,
    pub compaction_wanted: Notify,
    pub discard_wanted: Notify,
}

impl Shared {
    pub fn agreed_micros(&self) -> Option<i64> {
        self.agreed_time.get().map_or_else(|| Some(self.io.clock.now_micros()), |agreed| agreed())
    }

    pub fn new_cache_number(&self) -> u64 {
        self.next_cache_number.fetch_add(1, Ordering::Relaxed)
    }

    pub fn release_memory(&self, bytes: u64) {
        self.memtable_bytes.fetch_sub(bytes, Ordering::Relaxed);
        self.memory_freed.notify_waiters();
    }

    pub fn wants_flush(&self) -> bool {
        self.memtable_bytes.load(Ordering::Relaxed) > self.options.memtable_bytes / 2
    }

    fn is_memory_spent(&self) -> bool {
        self.memtable_bytes.load(Ordering::Relaxed) > self.options.memtable_bytes
    }

    async fn wait_for_memory(&self) {
        loop {
            let freed = self.memory_freed.notified();
            if !self.is_memory_spent() {
                return;
            }
            self.flush_wanted.notify_one();
            freed.await;
        }
    }
}

pub struct Engine {
    pub(crate) shared: Arc<Shared>,
    pub(crate) log: Arc<CommitLog>,
    tables: RwLock<Tables>,
    /// Dropped tables whose files are still there.
    dropped: Mutex<Vec<Arc<Table>>>,
    /// Started by the first `configure`, and stopped with the engine.
    background: Mutex<Option<JoinSet<()>>>,
}

struct Tables {
    by_key: BTreeMap<TableKey, Arc<Table>>,
    /// The epoch of the metadata that the engine was last told of.
    epoch: u64,
}

impl Engine {
    /// Opens `commitlog/` and `data/` under the node's directory, and replays the log.
    pub async fn open(io: Io, directory: &Path, options: Options) -> Result<Arc<Self>> {
        let directory = directory.to_owned();
        io.threads.blocking(move || Self::open_blocking(io, &directory, options)).await
    }

    fn open_blocking(io: Io, directory: &Path, options: Options) -> Result<Arc<Self>> {
        let shared = Arc::new(Shared {
            data_directory: directory.join("data"),
            files: OpenFiles::new(&io, OPEN_SSTABLES),
            cache: block_cache(options.block_cache_bytes),
            misses: RecentMisses::new(options.block_cache_bytes, TYPICAL_BLOCK_BYTES),
            partition_misses: RecentMisses::new(options.block_cache_bytes, TYPICAL_PARTITION_BYTES),
            next_cache_number: AtomicU64::new(0),
            shared_level: OnceLock::new(),
            memtable_bytes: AtomicU64::new(0),
            memory_freed: Notify::new(),
            flush_wanted: Notify::new(),
            compaction_wanted: Notify::new(),
            discard_wanted: Notify::new(),
            agreed_time: OnceLock::new(),
            opened_at_micros: io.clock.now_micros(),
            io,
            options,
        });
        shared.io.disk.create_directory(&shared.data_directory)?;
        let (mut by_key, mut flushed) = (BTreeMap::new(), 0);
        for name in shared.io.disk.list(&shared.data_directory)? {
            if let Some(key) = TableKey::parse(&name)
                && let Some(stored) = manifest::load(&shared, key, &shared.data_directory.join(name))?
            {
                flushed = stored.flushed.max(flushed);
                by_key.insert(key, Table::new(&shared, key, Some(stored)));
            }
        }
        let log = CommitLog::open(
            &shared.io,
            directory.join("commitlog"),
            &shared.options,
            flushed,
            |at, mutation| {
                let entries = MutationEntries::split(mutation)?;
                by_key
                    .entry(entries.table)
                    .or_insert_with_key(|key| Table::new(&shared, *key, None))
                    .replay(at, entries)
            },
        )?;
        let tables = RwLock::new(Tables { by_key, epoch: 0 });
        Ok(Arc::new(Self {
            shared,
            log: Arc::new(log),
            tables,
            dropped: Mutex::default(),
            background: Mutex::default(),
        }))
    }

    /// Tells the engine which tables the durable metadata of `epoch` lists. The data of any other
    /// table whose generation is not later than that is deleted. An older epoch is ignored.
    pub fn configure(self: &Arc<Self>, epoch: u64, setups: Vec<TableSetup>) {
        self.configure_with_history(epoch, setups, |generation| generation <= epoch);
    }

    /// As [`configure`](Self::configure), for metadata that may have lost part of its history. A table that it does
    /// not list is deleted only if it `knows_outcome_of` the table's generation.
    pub fn configure_with_history(
        self: &Arc<Self>,
        epoch: u64,
        setups: Vec<TableSetup>,
        knows_outcome_of: impl Fn(u64) -> bool,
    ) {
        let mut tables = self.tables.write();
        if epoch < tables.epoch {
            return;
        }
        let mut unlisted = std::mem::take(&mut tables.by_key);
        for setup in setups {
            let key = setup.descriptor.key;
            let table = unlisted.remove(&key).unwrap_or_else(|| Table::new(&self.shared, key, None));
            table.setup.store(Arc::new(setup));
            tables.by_key.insert(key, table);
        }
        for (key, table) in unlisted {
            if key.generation > epoch || !knows_outcome_of(key.generation) {
                tables.by_key.insert(key, table);
            } else {
                // The metadata saw this table begin and no longer lists it, so it was dropped or truncated.
                table.mark_dropped();
                self.dropped.lock().push(table);
                self.shared.flush_wanted.notify_one();
            }
        }
        tables.epoch = epoch;
        self.shared.compaction_wanted.notify_one();
        self.background.lock().get_or_insert_with(|| maintenance::start(self));
    }

    /// Each table has a directory here. The engine leaves any other name alone.
    pub fn data_directory(&self) -> &Path {
        &self.shared.data_directory
    }

    /// Sets where the blocks of segments come from. Only the first call counts.
    pub fn set_shared_level(&self, level: Arc<dyn SharedLevel>) {
        self.shared.shared_level.get_or_init(|| level);
    }

    /// Sets the time, in microseconds, by which grace periods end. While it gives none, nothing is purged. An engine
    /// without one follows its own clock. Only the first call counts.
    pub fn set_agreed_time(&self, agreed: impl Fn() -> Option<i64> + Send + Sync + 'static) {
        self.shared.agreed_time.get_or_init(|| Box::new(agreed));
    }

    /// A table that the engine was told of, or one that is newer than all it was told.
    pub fn table(&self, key: TableKey) -> Result<Arc<Table>> {
        if let Some(table) = self.tables.read().by_key.get(&key) {
            return Ok(table.clone());
        }
        let mut tables = self.tables.write();
        if key.generation <= tables.epoch && !tables.by_key.contains_key(&key) {
            return Err(Error::TableGone(key));
        }
        Ok(tables.by_key.entry(key).or_insert_with(|| Table::new(&self.shared, key, None)).clone())
    }

    pub fn tables(&self) -> Vec<Arc<Table>> {
        self.tables.read().by_key.values().cloned().collect()
    }

    pub fn is_disk_full(&self) -> bool {
        self.log.is_full()
    }

    pub fn holds_data(&self) -> bool {
        self.tables.read().by_key.values().any(|table| table.holds_data())
    }

    /// Applies an encoded [`Mutation`](firn_model::Mutation), and returns when it is as durable as
    /// `commitlog_sync` promises. It waits while the memtables have spent their budget.
    pub async fn write(&self, mutation: &Bytes) -> Result<()> {
        let position = self.apply(mutation).await?;
        self.log.commit(position).await
    }

    /// As [`write`](Self::write), and it returns only after an fsync, whatever `commitlog_sync` says.
    /// It is applied just before that fsync, so that readers see it only briefly before it is durable.
    pub async fn write_durably(&self, mutation: &Bytes) -> Result<()> {
        let ((table, entries), mutation) = (self.admit(mutation).await?, mutation.clone());
        self.log.append_durably(Box::new(move |log| table.write(log, &mutation, entries))).await
    }

    /// Applies a mutation that any crash may lose until the next [`write`](Self::write) or
    /// [`sync`](Self::sync).
    pub async fn write_lazily(&self, mutation: &Bytes) -> Result<()> {
        let position = self.apply(mutation).await?;
        self.log.bound_buffer(position)
    }

    async fn apply(&self, mutation: &Bytes) -> Result<Position> {
        let (table, entries) = self.admit(mutation).await?;
        table.write(&self.log, mutation, entries)
    }

    async fn admit(&self, mutation: &Bytes) -> Result<(Arc<Table>, MutationEntries)> {
        if self.log.is_full() {
            return Err(Error::DiskFull);
        } else if self.shared.is_memory_spent() {
            Box::pin(self.shared.wait_for_memory()).await;
        }
        let entries = MutationEntries::split(mutation).map_err(|error| Error::Invalid(error.to_string()))?;
        let (table, token) = (self.table(entries.table)?, entries.partition.token);
        table.until_free_of_leftovers(TokenRange::spanning(token, token)).await?;
        Ok((table, entries))
    }

    pub async fn read(&self, read: &Read) -> Result<Page> {
        self.table(read.table)?.read(read).await
    }

    /// Makes every write so far durable, whatever `commitlog_sync` says.
    pub async fn sync(&self) -> Result<()> {
        self.log.sync_up_to(self.log.end()).await
    }

    /// Moves a table's memtables into SSTables, and frees the commit log that they needed.
    pub async fn flush(&self, table: TableKey) -> Result<()> {
        self.table(table)?.flush(&self.log).await?;
        self.discard_log().await
    }

    /// Flushes a table, and merges each of its trees into the last level.
    pub async fn compact(&self, table: TableKey) -> Result<()> {
        self.flush(table).await?;
        let table = self.table(table)?;
        table.compact().await?;
        table.finish_upkeep().await
    }

    /// Deletes the files of dropped and truncated tables now. That also happens by itself.
    pub async fn remove_dropped(&self) -> Result<()> {
        let dropped = self.dropped.lock().clone();
        for table in dropped {
            let removed = table.clone();
            self.shared.io.threads.job(Priority::Normal, async move { removed.remove() }).await?;
            self.dropped.lock().retain(|other| !Arc::ptr_eq(other, &table));
        }
        Ok(())
    }

    /// Stops flushing and compacting in the background, and makes every write durable.
    pub async fn close(&self) -> Result<()> {
        self.background.lock().replace(JoinSet::new());
        self.sync().await
    }

    pub(crate) async fn discard_log(&self) -> Result<()> {
        let oldest_unflushed =
            || self.tables().iter().filter_map(|table| table.oldest_unflushed()).map(|it| it.position).min();
        if oldest_unflushed().is_none() {
            self.log.close_file();
        }
        // The end is read first: a write that the tables do not show yet lies after it.
        let end = self.log.end();
        let (log, needed) = (self.log.clone(), oldest_unflushed().map_or(end, |oldest| oldest.min(end)));
        // Each earlier record is in an SSTable that a durable manifest lists, or belongs to a dropped table.
        self.shared.io.threads.blocking(move || log.discard_before(needed)).await
    }
}
