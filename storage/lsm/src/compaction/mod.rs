//! Compaction: merging SSTables, and forgetting what need not be remembered.
//!
//! A tombstone or an expired cell is purged only if all of these hold:
//! - `gc_grace_seconds` have passed by the agreed time, and every replica is known to have it (`proof`).
//! - Nothing that it deletes can lie anywhere else on this node: in a memtable, in another SSTable, or in a
//!   segment, whether that is installed or still being made.

mod cleanup;
mod output;
mod pick;
mod shadowing;

use std::sync::Arc;

use firn_io::Priority;
use firn_model::{PartitionKey, Purge, TokenRange};

pub(crate) use output::Output;
use pick::Task;
pub(crate) use shadowing::Shadowing;

use crate::merge::Merged;
use crate::span::Span;
use crate::sstable::{Arrival, SSTable};
use crate::version::{into_runs, merge_runs};
use crate::{Horizon, Result, Table};

/// A table that has had no write for this long is merged into its last level.
const QUIET_AFTER_MICROS: i64 = 300_000_000;

impl Table {
    /// Runs the most urgent compaction, and says whether there was one.
    pub(crate) async fn compact_step(self: &Arc<Self>) -> Result<bool> {
        if self.clean_up().await? {
            return Ok(true);
        } else if self.next_task().is_none() {
            return Ok(false);
        }
        let table = self.clone();
        let job = async move {
            let _turn = table.compacting.lock().await;
            let Some(task) = table.next_task() else { return Ok(false) };
            table.run(task).await.map(|()| true)
        };
        self.shared.io.threads.job(Priority::Low, job).await
    }

    /// Runs the compactions that are due, and builds the missing index files. Writes that go on
    /// meanwhile do not keep it going for ever.
    pub async fn finish_upkeep(self: &Arc<Self>) -> Result<()> {
        for _ in 0..=self.version.load().stored.all().count() {
            if !(self.compact_step().await? | self.index_step().await?) {
                break;
            }
        }
        // One that was running already has its files to delete.
        drop(self.compacting.lock().await);
        Ok(())
    }

    /// Merges each tree into its last level, one tree at a time.
    pub async fn compact(self: &Arc<Self>) -> Result<()> {
        let table = self.clone();
        let job = async move {
            let _turn = table.compacting.lock().await;
            let mut done_through = None;
            loop {
                let task = {
                    let stored = table.version.load().stored.clone();
                    let boundaries = &table.setup.load().boundaries;
                    let range_of = |sstable: &SSTable| {
                        boundaries.partition_point(|end| *end < sstable.metadata.first_token)
                    };
                    let mut trees = pick::trees(&stored, boundaries).into_iter();
                    let Some(tree) = trees.find(|tree| Some(range_of(&tree[0].sstable)) > done_through)
                    else {
                        return Ok(());
                    };
                    done_through = Some(range_of(&tree[0].sstable));
                    pick::whole(&stored, &tree)
                };
                table.run(task).await?;
            }
        };
        self.shared.io.threads.job(Priority::Low, job).await
    }

    fn next_task(&self) -> Option<Task> {
        let (version, setup) = (self.version.load(), self.setup.load());
        let options = &setup.descriptor.options;
        if options.manual_compaction || version.stored.sstables.is_empty() {
            return None;
        }
        let last_write = Arrival::of_all(version.stored.sstables.iter().map(|it| &it.sstable)).last_micros;
        let quiet = self.oldest_unflushed().is_none()
            && last_write < self.shared.io.clock.now_micros() - QUIET_AFTER_MICROS;
        let trees = pick::trees(&version.stored, &setup.boundaries);
        let tasks =
            trees.iter().filter_map(|tree| pick::next(&version.stored, tree, options.sstable_bytes, quiet));
        tasks
            .max_by(|left, right| left.0.total_cmp(&right.0))
            .map(|(_, task)| task)
            .or_else(|| pick::ripe(&version.stored, &self.horizon()))
    }

    async fn run(&self, Task { inputs, level }: Task) -> Result<()> {
        let (runs, spans) = (into_runs(&inputs), [Span::tokens(TokenRange::ALL)]);
        let mut entries = Shadowing::new(self, merge_runs(&runs, &spans));
        // The horizon is taken after the inputs were chosen, so it speaks for all that they hold.
        let horizon = self.horizon();
        let purged_before = inputs.iter().map(|input| horizon.dead_before_seconds(input.tokens())).min();
        let mut purger = Purger { table: self, inputs: &inputs, horizon, last: None };
        let mut output = Output::new(self, level, Arrival::of_all(&inputs))
            .purged_before(purged_before.unwrap_or(i64::MIN));
        while let Some(mut entry) = entries.next().await? {
            purger.purge(&mut entry)?;
            output.add(entry)?;
        }
        let outputs = output.finish()?;
        // Every block of the inputs passed its checksum, and the outputs are durable.
        self.edit(None, |stored| stored.replace(&inputs, outputs))
    }
}

struct Purger<'a> {
    table: &'a Table,
    inputs: &'a [Arc<SSTable>],
    horizon: Horizon,
    /// The last partition that was looked up, with what may be purged of it.
    last: Option<(PartitionKey, Purge)>,
}

impl Purger<'_> {
    fn purge(&mut self, entry: &mut Merged) -> Result<()> {
        if !entry.summary()?.mortal {
            return Ok(());
        }
        let partition = &entry.key.partition;
        let purge = match &self.last {
            Some((last, purge)) if last == partition => *purge,
            _ => Purge {
                dead_before_seconds: self.horizon.at(partition.token),
                timestamp_below: self.oldest_elsewhere(partition),
            },
        };
        self.last = Some((partition.clone(), purge));
        entry.entry()?.purge(purge);
        Ok(())
    }

    fn oldest_elsewhere(&self, partition: &PartitionKey) -> i64 {
        if self.table.is_fenced(partition.token) {
            return i64::MIN;
        }
        self.table.version.load().oldest_timestamp_of(partition, self.inputs)
    }
}
