//! One table's store, and the rules for changing it.
//!
//! Readers take the current [`Version`] and need no lock. Writers share `write_gate`, which a flush
//! takes alone to swap memtables. Whoever changes the files does so through [`Table::edit`].

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::{ArcSwap, ArcSwapOption};
use bytes::Bytes;
use firn_model::codec::MutationEntries;
use firn_model::{TableKey, TokenRange};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Mutex as AsyncMutex, Notify};

use crate::commitlog::{CommitLog, Position};
use crate::engine::Shared;
use crate::heat::ReadCounts;
use crate::index::MemtableTerms;
use crate::leftovers::Leftovers;
use crate::memtable::{Memtable, Moment};
use crate::proof::Proofs;
use crate::sstable::NewFile;
use crate::version::{Stored, Version};
use crate::{Error, Result, TableSetup, index, manifest};

pub struct Table {
    pub(crate) key: TableKey,
    pub(crate) shared: Arc<Shared>,
    pub(crate) directory: PathBuf,
    pub(crate) setup: ArcSwap<TableSetup>,
    pub(crate) version: ArcSwap<Version>,
    /// Woken after every edit.
    pub(crate) edited: Notify,
    /// Tokens that segments have, or may soon have. Until that is known, nothing is purged.
    pub(crate) fence: ArcSwapOption<Vec<TokenRange>>,
    pub(crate) proofs: Proofs,
    pub(crate) leftovers: Leftovers,
    pub(crate) read_counts: ReadCounts,
    pub(crate) flushing: AsyncMutex<()>,
    /// Held by whoever removes SSTables.
    pub(crate) compacting: AsyncMutex<()>,
    pub(crate) write_gate: RwLock<()>,
    /// Whether the directory exists. Held while the manifest is written.
    has_directory: Mutex<bool>,
    next_file_number: AtomicU64,
    dropped: AtomicBool,
}

/// What a table takes on this node's disk, apart from chunks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub sstables: usize,
    /// The SSTables, and the index files of SSTables and segments.
    pub tree_bytes: u64,
    pub memtable_bytes: u64,
}

impl Table {
    /// `stored` is `None` for a table that has no directory yet. It gets one with its first file.
    pub(crate) fn new(shared: &Arc<Shared>, key: TableKey, stored: Option<Stored>) -> Arc<Self> {
        let (has_directory, proofs) = (Mutex::new(stored.is_some()), Proofs::new(stored.is_some()));
        let stored = stored.unwrap_or_default();
        let numbers = stored.sstables.iter().filter_map(|leveled| Some(leveled.sstable.file()?.number));
        Arc::new(Self {
            key,
            shared: shared.clone(),
            directory: shared.data_directory.join(key.to_string()),
            setup: ArcSwap::default(),
            next_file_number: AtomicU64::new(numbers.max().unwrap_or(0) + 1),
            version: ArcSwap::from_pointee(Version {
                memtables: vec![Arc::new(Memtable::new())],
                runs: stored.runs(),
                runs_number: shared.new_cache_number(),
                stored: Arc::new(stored),
            }),
            edited: Notify::new(),
            fence: ArcSwapOption::empty(),
            proofs,
            leftovers: Leftovers::default(),
            read_counts: ReadCounts::default(),
            flushing: AsyncMutex::new(()),
            compacting: AsyncMutex::new(()),
            write_gate: RwLock::new(()),
            has_directory,
            dropped: AtomicBool::new(false),
        })
    }

    pub fn key(&self) -> TableKey {
        self.key
    }

    pub fn usage(&self) -> Usage {
        let version = self.version.load();
        Usage {
            sstables: version.stored.sstables.len(),
            tree_bytes: version.stored.sstables.iter().map(|leveled| leveled.sstable.bytes()).sum::<u64>()
                + version.runs.iter().flatten().map(|sstable| sstable.index_bytes()).sum::<u64>(),
            memtable_bytes: version.memtables.iter().map(|memtable| memtable.bytes()).sum(),
        }
    }

    /// About how many partitions, and bytes before compression, the SSTables and segments hold there.
    pub fn estimate(&self, tokens: TokenRange) -> (u64, u64) {
        let (mut partitions, mut bytes) = (0.0, 0.0);
        for sstable in self.version.load().stored.all() {
            let share = sstable.tokens().intersect(&tokens).width() as f64 / sstable.tokens().width() as f64;
            partitions += share * sstable.metadata.partitions as f64;
            bytes += share * sstable.metadata.entry_bytes as f64;
        }
        (partitions.round() as u64, bytes.round() as u64)
    }

    pub fn holds_data(&self) -> bool {
        let version = self.version.load();
        !version.runs.is_empty() || version.memtables.iter().any(|memtable| memtable.bytes() > 0)
    }

    /// When the oldest write that is only in memory arrived.
    pub fn unflushed_since_micros(&self) -> Option<i64> {
        self.oldest_unflushed().map(|moment| moment.at_micros)
    }

    pub(crate) fn oldest_unflushed(&self) -> Option<Moment> {
        self.version.load().memtables.iter().find_map(|memtable| memtable.opened.get().copied())
    }

    /// Fails unless this replica can answer for these tokens.
    pub(crate) async fn admit_read(&self, tokens: TokenRange) -> Result<()> {
        self.until_free_of_leftovers(tokens).await?;
        let stored = &self.version.load().stored;
        let within = |missing: &[TokenRange]| missing.iter().find(|it| it.overlaps(&tokens)).copied();
        if let Some(tokens) = within(&stored.missing_rows) {
            return Err(Error::Incomplete { directory: self.directory.clone(), tokens });
        } else if within(&stored.missing_segments).is_some() {
            let directory = self.directory.display();
            return Err(Error::Unavailable(format!(
                "{directory} had damaged files, and has yet to get the indexes of its segments again"
            )));
        }
        Ok(())
    }

    /// The tokens whose rows must be fetched again, because a damaged file was set aside.
    pub fn missing_rows(&self) -> Vec<TokenRange> {
        self.version.load().stored.missing_rows.clone()
    }

    /// Whether the segments must be installed again, because a damaged file was set aside.
    pub fn misses_segments(&self) -> bool {
        !self.version.load().stored.missing_segments.is_empty()
    }

    /// Logs a mutation and applies it, and returns the position to commit.
    pub(crate) fn write(
        &self,
        log: &CommitLog,
        encoded: &Bytes,
        entries: MutationEntries,
    ) -> Result<Position> {
        let _shared = self.write_gate.read();
        self.check_alive()?;
        let version = self.version.load();
        // Noted before the append, so that the log never discards a record that nobody claims yet.
        version.active().opened.get_or_init(|| {
            version.active().terms.get_or_init(|| MemtableTerms::new(&self.setup.load().indexes));
            self.moment(log.end())
        });
        self.proofs.note_write(&entries)?;
        let (position, wanted_flush) = (log.append(encoded)?, self.shared.wants_flush());
        version.active().apply(entries, &self.shared.memtable_bytes)?;
        if !wanted_flush && self.shared.wants_flush() {
            self.shared.flush_wanted.notify_one();
        }
        Ok(position)
    }

    /// Applies a record of the commit log, unless it was flushed.
    pub(crate) fn replay(&self, position: Position, entries: MutationEntries) -> Result<()> {
        let version = self.version.load();
        if position < version.stored.flushed {
            return Ok(());
        }
        version.active().opened.get_or_init(|| self.moment(position));
        self.proofs.note_write(&entries)?;
        version.active().apply(entries, &self.shared.memtable_bytes)
    }

    /// Closes the active memtable, if it was written to, and opens another.
    pub(crate) fn swap_memtable(&self, log: &CommitLog) {
        let _alone = self.write_gate.write();
        let active = self.version.load().active().clone();
        if active.opened.get().is_some() {
            active.closed.get_or_init(|| self.moment(log.end()));
            let fresh = Arc::new(Memtable::new());
            self.version.rcu(|version| Version {
                memtables: version.memtables.iter().chain([&fresh]).cloned().collect(),
                stored: version.stored.clone(),
                runs: version.runs.clone(),
                runs_number: version.runs_number,
            });
        }
    }

    /// Changes the manifest durably, and then shows readers the change, together with the removal
    /// of the memtable that it `flushes`. It blocks.
    pub(crate) fn edit(
        &self,
        flushes: Option<&Arc<Memtable>>,
        change: impl FnOnce(&mut Stored),
    ) -> Result<()> {
        let _turn = self.enter_directory()?;
        let old = self.version.load().stored.clone();
        let mut new = Stored::clone(&old);
        change(&mut new);
        let want_files = |stored: &Stored, wanted| {
            stored
                .sstables
                .iter()
                .filter_map(|it| it.sstable.file())
                .for_each(|file| file.set_wanted(wanted));
        };
        // After a failure either manifest may be the one on disk, so the files of both must stay.
        want_files(&new, true);
        manifest::store(&self.shared, &self.directory, &new)?;
        want_files(&old, false);
        want_files(&new, true);
        index::abandon_replaced(&old, &new);

        let (runs, runs_number, stored) = (new.runs(), self.shared.new_cache_number(), Arc::new(new));
        let is_flushed =
            |memtable: &&Arc<Memtable>| flushes.is_some_and(|flushed| Arc::ptr_eq(flushed, memtable));
        self.version.rcu(|version| Version {
            memtables: version.memtables.iter().filter(|memtable| !is_flushed(memtable)).cloned().collect(),
            stored: stored.clone(),
            runs: runs.clone(),
            runs_number,
        });
        self.shared.release_memory(flushes.map_or(0, |memtable| memtable.bytes()));
        self.edited.notify_waiters();
        self.shared.compaction_wanted.notify_one();
        Ok(())
    }

    /// The right to create a file in the table's directory, which then exists. It blocks.
    pub(crate) fn enter_directory(&self) -> Result<impl Drop> {
        let mut has_directory = self.has_directory.lock();
        self.check_alive()?;
        if !*has_directory {
            manifest::create(&self.shared, &self.directory)?;
            *has_directory = true;
        }
        Ok(has_directory)
    }

    pub(crate) fn create_file(&self) -> Result<NewFile> {
        let _turn = self.enter_directory()?;
        NewFile::create(&self.shared, &self.directory, self.next_file_number.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn check_alive(&self) -> Result<()> {
        if self.dropped.load(Ordering::Acquire) { Err(Error::TableGone(self.key)) } else { Ok(()) }
    }

    /// Stops all writes and edits.
    pub(crate) fn mark_dropped(&self) {
        let _alone = self.write_gate.write();
        self.dropped.store(true, Ordering::Release);
    }

    /// Frees the memory and the files of a dropped table. It blocks, and may be repeated.
    pub(crate) fn remove(&self) -> Result<()> {
        let mut has_directory = self.has_directory.lock();
        let empty = Version {
            memtables: vec![Arc::new(Memtable::new())],
            stored: Arc::default(),
            runs: Arc::default(),
            runs_number: self.shared.new_cache_number(),
        };
        let old = self.version.swap(Arc::new(empty));
        self.shared.release_memory(old.memtables.iter().map(|memtable| memtable.bytes()).sum());
        if *has_directory {
            manifest::remove(&self.shared, &self.directory)?;
            *has_directory = false;
        }
        Ok(())
    }

    fn moment(&self, position: Position) -> Moment {
        Moment { position, at_micros: self.shared.io.clock.now_micros() }
    }
}
