//! Finding the unreadable blocks of a replica's own SSTables, and dropping them once other replicas
//! have supplied their rows.
//!
//! Indexes, filters and the manifest are read only at the start, so damage to them would go unseen until then. They
//! are checked too, and written again from memory.
//!
//! A lost block may have held a tombstone that the other replicas have purged since. The rows that it deleted may
//! still lie in other SSTables here, and must not return. So in the lost tokens, the rows from before the last
//! [recorded repair](Repaired) are dropped as well. Each was on every replica then, so it has either just been
//! copied back, or was deleted.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use firn_model::{TableKey, Token, TokenRange};
use futures::future::BoxFuture;
use tokio::sync::MutexGuard;

use crate::Error;
use crate::compaction::Output;
use crate::shared::{metadata_path, open_segment};
use crate::span::Span;
use crate::sstable::SSTable;
use crate::version::{Leveled, Stored, merge_runs};
use crate::{Repaired, Result, Table, manifest};

/// The blocks are checked this many at a time, and one by one only if that fails.
const BLOCKS_PER_READ: usize = 16;

/// The manifest and the segments' metadata take their turn as the file of this number would.
const RECORDS: u64 = u64::MAX;

/// The layer above, which owns the tables that the schema does not list, and can reach the other replicas.
pub trait PrivateTables: Send + Sync {
    /// Those that a table of the schema depends on.
    fn behind(&self, table: TableKey) -> Vec<TableKey>;

    /// Writes what must take the place of the lost rows of any table. Gives the parts of the lost tokens in which
    /// another replica has supplied all that had arrived here by some time.
    fn refill<'a>(
        &'a self,
        table: &'a Table,
        damage: &'a Damage,
    ) -> BoxFuture<'a, Result<Vec<Repaired>, String>>;
}

/// Something that a replica has lost.
pub struct Damage {
    name: String,
    tokens: Vec<TokenRange>,
    stored_by_micros: i64,
    /// The SSTable, with ascending stretches of blocks: none if only its metadata component is damaged. Without it,
    /// the tokens are among the table's [missing rows](Table::missing_rows).
    blocks: Option<(Arc<SSTable>, Vec<Range<usize>>)>,
}

impl Damage {
    fn of_blocks(sstable: &Arc<SSTable>, blocks: Vec<Range<usize>>) -> Self {
        let metadata = &sstable.metadata;
        let last_token_of = |block: usize| metadata.last_key_of(block).partition.token;
        // A lost head deletes rows in later blocks too, so whole partitions count as lost.
        let tokens = blocks.iter().map(|blocks| {
            let first = blocks.start.checked_sub(1).map_or(metadata.first_token, last_token_of);
            TokenRange::spanning(first, last_token_of(blocks.end - 1))
        });
        Self {
            name: sstable.to_string(),
            tokens: TokenRange::joined(tokens),
            stored_by_micros: sstable.arrival.last_micros,
            blocks: Some((sstable.clone(), blocks)),
        }
    }

    /// The damaged SSTable, or else the table's directory.
    pub fn file_name(&self) -> String {
        self.name.clone()
    }

    /// Where something may be lost, in ascending order.
    pub fn tokens(&self) -> &[TokenRange] {
        &self.tokens
    }

    /// Everything that is lost had reached this node by then.
    pub fn stored_by_micros(&self) -> i64 {
        self.stored_by_micros
    }

    /// Whether the loss is that of a whole file, and so may be anywhere in a range.
    pub fn is_of_whole_files(&self) -> bool {
        self.blocks.is_none()
    }
}

/// Keeps compaction from mixing the rows that are being fetched with those that were here before.
pub struct Mending<'a> {
    table: &'a Table,
    before: Arc<Stored>,
    _turn: MutexGuard<'a, ()>,
}

impl Mending<'_> {
    /// Drops the lost blocks, and the earlier rows that `supplied` covers, and lets reads of the lost tokens go on.
    /// Flush what was fetched first. It blocks.
    pub async fn finish(self, damages: &[Damage], supplied: &[Repaired]) -> Result<()> {
        let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
        for leveled in &self.before.sstables {
            let sstable = &leveled.sstable;
            let mut damaged = damages.iter().filter_map(|damage| damage.blocks.as_ref());
            let lost = damaged.find(|(other, _)| Arc::ptr_eq(other, sstable)).map(|(_, blocks)| &blocks[..]);
            let supplied = Vec::from_iter(supplied.iter().filter(|it| it.may_cover(sstable)).copied());
            if lost.is_some() || !supplied.is_empty() {
                outputs.extend(self.rewrite(leveled, lost.unwrap_or_default(), &supplied).await?);
                inputs.push(sstable.clone());
            }
        }
        let refilled = damages.iter().filter(|damage| damage.is_of_whole_files());
        let refilled = TokenRange::joined(refilled.flat_map(|damage| damage.tokens.iter().copied()));
        // Either the other replicas' rows are in newer SSTables by now, or an operator has given them up.
        self.table.edit(None, |stored| {
            stored.replace(&inputs, outputs);
            stored.missing_rows = stored.missing_rows.iter().flat_map(|it| it.without(&refilled)).collect();
        })
    }

    /// Goes on without the lost rows. This replica then no longer vouches for what it once had there. It blocks.
    pub async fn give_up(self, damages: &[Damage]) -> Result<()> {
        let lost = TokenRange::joined(damages.iter().flat_map(|damage| damage.tokens.iter().copied()));
        self.table.edit(None, |stored| stored.forget_repairs(&lost))?;
        self.finish(damages, &[]).await
    }

    async fn rewrite(
        &self,
        Leveled { level, sstable }: &Leveled,
        lost: &[Range<usize>],
        supplied: &[Repaired],
    ) -> Result<Vec<Leveled>> {
        let spans = intact_spans(sstable, lost);
        let runs = [vec![sstable.clone()]];
        let (mut entries, mut output) =
            (merge_runs(&runs, &spans), Output::new(self.table, *level, sstable.arrival));
        while let Some(mut entry) = entries.next().await? {
            if let Some(repaired) = supplied.iter().find(|it| it.tokens.contains(entry.key.partition.token)) {
                // Where compaction has mixed earlier arrivals with later ones, the timestamps decide.
                let is_all_earlier = sstable.arrival.last_micros <= repaired.arrived_by_micros;
                let through = if is_all_earlier { i64::MAX } else { repaired.arrived_by_micros };
                entry.entry()?.drop_values_through(through);
            }
            output.add(entry)?;
        }
        output.finish()
    }
}

impl Repaired {
    fn may_cover(&self, sstable: &SSTable) -> bool {
        self.tokens.overlaps(&sstable.tokens()) && sstable.arrival.first_micros <= self.arrived_by_micros
    }
}

impl Table {
    /// Flush first, so that the memtables hold no earlier rows.
    pub async fn begin_mending(&self) -> Mending<'_> {
        let turn = self.compacting.lock().await;
        Mending { table: self, before: self.version.load().stored.clone(), _turn: turn }
    }

    /// When the last write arrived that a mending might drop on the strength of this repair.
    pub fn last_arrival_under(&self, repaired: &Repaired) -> Option<i64> {
        let stored = self.version.load().stored.clone();
        let covered = stored.sstables.iter().filter(|it| repaired.may_cover(&it.sstable));
        covered.map(|it| it.sstable.arrival.last_micros).max()
    }

    /// The [missing rows](Self::missing_rows), range by range.
    pub fn missing_ranges(&self) -> Vec<Damage> {
        let setup = self.setup.load();
        let mut damages = Vec::new();
        for mut left in self.missing_rows() {
            while !left.is_empty() {
                let boundary =
                    setup.boundaries.get(setup.boundaries.partition_point(|end| *end <= left.start));
                let end = left.end.min(*boundary.unwrap_or(&Token::MAX));
                damages.push(Damage {
                    name: self.directory.display().to_string(),
                    tokens: vec![TokenRange::new(left.start, end)],
                    stored_by_micros: self.shared.opened_at_micros,
                    blocks: None,
                });
                left.start = end;
            }
        }
        damages
    }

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
                let blocks = unreadable_blocks(sstable, Error::is_loss).await?;
                let is_damaged = !blocks.is_empty() || is_lost(file.read_metadata())?;
                sstable.is_suspect.store(is_damaged, Ordering::Relaxed);
                found.extend(is_damaged.then(|| Damage::of_blocks(sstable, blocks)));
            }
        }
        self.check_alive().map(|()| found)
    }

    fn mend_records(&self) -> Result<()> {
        let (disk, stored) = (&self.shared.io.disk, self.version.load().stored.clone());
        // A table that has never held anything has no directory.
        if stored.all().next().is_none() && disk.list(&self.directory)?.is_empty() {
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
    pub async fn drop_damage(&self, damage: Damage) -> Result<()> {
        self.begin_mending().await.finish(&[damage], &[]).await
    }
}

fn needs_check(sstable: &SSTable, is_due: impl Fn(u64) -> bool) -> bool {
    sstable.is_suspect.load(Ordering::Relaxed) || sstable.file().is_some_and(|file| is_due(file.number))
}

/// The keys of the blocks between the `lost` stretches.
pub(crate) fn intact_spans(sstable: &SSTable, lost: &[Range<usize>]) -> Vec<Span> {
    let starts = [0].into_iter().chain(lost.iter().map(|lost| lost.end));
    let ends = lost.iter().map(|lost| lost.start).chain([sstable.metadata.block_count()]);
    let intact = starts.zip(ends).map(|(start, end)| start..end).filter(|intact| !intact.is_empty());
    intact.map(|intact| sstable.metadata.span_of(&intact)).collect()
}

/// The stretches of blocks whose reading fails with an error that `is_loss`.
pub(crate) async fn unreadable_blocks(
    sstable: &SSTable,
    is_loss: impl Fn(&Error) -> bool,
) -> Result<Vec<Range<usize>>> {
    let is_lost = |read: Result<_>| {
        read.map(|_| false).or_else(|error| if is_loss(&error) { Ok(true) } else { Err(error) })
    };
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

fn is_lost<T>(read: Result<T>) -> Result<bool> {
    match read {
        Ok(_) => Ok(false),
        Err(error) if error.is_loss() => Ok(true),
        Err(error) => Err(error),
    }
}
