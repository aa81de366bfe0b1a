//! Finding the unreadable blocks of a replica's own SSTables, and dropping them once other replicas
//! have supplied their rows.
//!
//! Indexes, filters and the manifest are read only at the start, so damage to them would go unseen until then. They
//! are checked too, and written again from memory.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use firn_model::{Key, Read, Scope, TableKey, TokenRange};
use futures::future::BoxFuture;

use crate::compaction::Output;
use crate::shared::{metadata_path, open_segment};
use crate::span::Span;
use crate::sstable::SSTable;
use crate::version::{Leveled, merge_runs};
use crate::{Error, Result, Table, manifest};

/// The blocks are checked this many at a time, and one by one only if that fails.
const BLOCKS_PER_READ: usize = 16;

/// The manifest and the segments' metadata take their turn as the file of this number would.
const RECORDS: u64 = u64::MAX;

/// The owner of the tables that the schema does not list.
pub trait PrivateTables: Send + Sync {
    /// Those that a table of the schema depends on.
    fn behind(&self, table: TableKey) -> Vec<TableKey>;
    /// Writes what must take the place of the lost blocks.
    fn refill<'a>(&'a self, table: &'a Table, damage: &'a Damage) -> BoxFuture<'a, Result<(), String>>;
}

/// The unreadable parts of one SSTable.
pub struct Damage {
    leveled: Leveled,
    /// Ascending stretches of blocks. None if only the metadata component is damaged.
    blocks: Vec<Range<usize>>,
}

impl Damage {
    pub fn file_name(&self) -> String {
        self.leveled.sstable.to_string()
    }

    /// Everything that is lost had reached this node by then.
    pub fn stored_by_micros(&self) -> i64 {
        self.leveled.sstable.arrival.last_micros
    }

    /// For each lost stretch, a scan that covers it, and the last key that it held.
    pub fn scans(&self, table: &Table) -> Vec<(Read, Key)> {
        let metadata = &self.leveled.sstable.metadata;
        let scan = |blocks: &Range<usize>| {
            let after = blocks.start.checked_sub(1).map(|previous| metadata.last_key_of(previous));
            let last = metadata.last_key_of(blocks.end - 1);
            let first_token = after.as_ref().map_or(metadata.first_token, |key| key.partition.token);
            let tokens = TokenRange::spanning(first_token, last.partition.token);
            (Read { after, ..Read::new(table.key, Scope::Tokens(tokens), 0) }, last)
        };
        self.blocks.iter().map(scan).collect()
    }
}

impl Table {
    /// Whether [`find_damage`](Self::find_damage) would check anything.
    pub fn wants_scrub(&self, is_due: impl Fn(u64) -> bool) -> bool {
        is_due(RECORDS)
            || self
                .version
                .load()
                .stored
                .sstables
                .iter()
                .any(|leveled| needs_check(&leveled.sstable, &is_due))
    }

    /// Checks the SSTables that `is_due` picks by their number, and those where a read has failed. It blocks.
    pub async fn find_damage(&self, is_due: impl Fn(u64) -> bool) -> Result<Vec<Damage>> {
        if is_due(RECORDS) {
            self.mend_records()?;
        }
        let mut found = Vec::new();
        let stored = self.version.load().stored.clone();
        for leveled in &stored.sstables {
            let sstable = &leveled.sstable;
            let Some(file) = sstable.file() else { continue };
            if needs_check(sstable, &is_due) {
                self.shared.files.close(&file.path);
                let blocks = unreadable_blocks(sstable).await?;
                let is_damaged = !blocks.is_empty() || is_lost(file.read_metadata())?;
                sstable.is_suspect.store(is_damaged, Ordering::Relaxed);
                found.extend(is_damaged.then(|| Damage { leveled: leveled.clone(), blocks }));
            }
        }
        self.check_alive().map(|()| found)
    }

    fn mend_records(&self) -> Result<()> {
        let (disk, stored) = (&self.shared.io.disk, self.version.load().stored.clone());
        if stored.all().next().is_none() {
            return Ok(());
        }
        let turn = self.enter_directory()?;
        for installed in &self.version.load_full().stored.segments {
            let (id, metadata) = (installed.segment.id, &installed.sstable.metadata);
            if is_lost(open_segment(&self.shared, self.key, &self.directory, id))? {
                let path = metadata_path(&self.directory, id);
                disk.replace(&path, &metadata.encode())?;
                tracing::warn!("{} was damaged, and has been mended", path.display());
            }
        }
        let is_damaged = is_lost(manifest::check(&self.shared, &self.directory))?;
        drop(turn);
        if is_damaged {
            self.edit(None, |_| ())?;
            tracing::warn!("the manifest in {} was damaged, and has been mended", self.directory.display());
        }
        Ok(())
    }

    /// Rewrites the SSTable without its lost blocks. It blocks.
    pub async fn drop_damage(
        &self,
        Damage { leveled: Leveled { level, sstable }, blocks }: Damage,
    ) -> Result<()> {
        let _turn = self.compacting.lock().await;
        if !self.version.load().stored.all().any(|listed| Arc::ptr_eq(listed, &sstable)) {
            return Ok(());
        }
        let starts = [0].into_iter().chain(blocks.iter().map(|lost| lost.end));
        let ends = blocks.iter().map(|lost| lost.start).chain([sstable.metadata.block_count()]);
        let intact = starts.zip(ends).map(|(start, end)| start..end).filter(|intact| !intact.is_empty());
        let spans: Vec<Span> = intact.map(|intact| sstable.metadata.span_of(&intact)).collect();
        let runs = [vec![sstable.clone()]];
        let outputs = Output::new(self, level, sstable.arrival).copy(merge_runs(&runs, &spans)).await?;
        self.edit(None, |stored| stored.replace(&runs[0], outputs))
    }
}

fn needs_check(sstable: &SSTable, is_due: impl Fn(u64) -> bool) -> bool {
    sstable.is_suspect.load(Ordering::Relaxed) || sstable.file().is_some_and(|file| is_due(file.number))
}

async fn unreadable_blocks(sstable: &SSTable) -> Result<Vec<Range<usize>>> {
    let (count, mut lost) = (sstable.metadata.block_count(), Vec::<Range<usize>>::new());
    for start in (0..count).step_by(BLOCKS_PER_READ) {
        let blocks = start..count.min(start + BLOCKS_PER_READ);
        if !is_lost(sstable.fetch(blocks.clone()).await)? {
            continue;
        }
        for block in blocks {
            match (is_lost(sstable.fetch(block..block + 1).await)?, lost.last_mut()) {
                (false, _) => {}
                (true, Some(last)) if last.end == block => last.end += 1,
                (true, _) => lost.push(block..block + 1),
            }
        }
    }
    Ok(lost)
}

/// An error that may pass, such as a lack of file handles, must not cost any data.
fn is_lost<T>(read: Result<T>) -> Result<bool> {
    match read {
        Ok(_) => Ok(false),
        Err(Error::Damaged { .. }) => Ok(true),
        Err(Error::Io(error)) if error.kind() == ErrorKind::NotFound || firn_io::is_media_error(&error) => {
            Ok(true)
        }
        Err(error) => Err(error),
    }
}
