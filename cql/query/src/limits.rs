//! The limits that an operator can set.

use firn_model::{Mutation, Partition, Purge, Row};
use firn_protocol::{Consistency, Error, ErrorKind, Replicas};

use crate::schema::Table;
use crate::{Result, layout, require};

/// An aggregate or a filter may pass any number of rows. Their tombstones are counted anew after this many.
const ROWS_PER_COUNT: usize = 5000;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// These two are for a batch over several partitions. One partition's batch is a single write.
    pub batch_warn_bytes: usize,
    pub batch_fail_bytes: usize,
    pub mutation_bytes: usize,
    pub tombstones_warn: usize,
    pub tombstones_fail: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            batch_warn_bytes: 5 << 10,
            batch_fail_bytes: 50 << 10,
            mutation_bytes: 16 << 20,
            tombstones_warn: 1000,
            tombstones_fail: 100_000,
        }
    }
}

/// The bytes of a change's keys and values.
fn size(change: &Partition) -> usize {
    let cells = |row: &Row| -> usize {
        row.cells()
            .iter()
            .map(|cell| layout::bytes(cell).len() + cell.path.as_ref().map_or(0, |path| path.len()))
            .sum()
    };
    let rows = change.rows.iter().map(|(clustering, row)| clustering.len() + cells(row));
    change.key.bytes.len() + cells(&change.head.static_row) + rows.sum::<usize>()
}

impl Limits {
    pub(crate) fn check_mutation(&self, change: &Partition) -> Result<()> {
        let (size, limit) = (size(change), self.mutation_bytes);
        require!(
            size <= limit,
            "this write to one partition has {size} bytes, and max_mutation_size allows {limit}"
        );
        Ok(())
    }

    /// The warning that a batch of these mutations earns, if any.
    pub(crate) fn check_batch(&self, mutations: &[Mutation]) -> Result<Option<String>> {
        let size: usize = mutations.iter().map(|mutation| mutation.encode().len()).sum();
        let count = mutations.len();
        let message = |limit| {
            format!("this batch over {count} partitions has {size} bytes, exceeding the limit of {limit}")
        };
        require!(size <= self.batch_fail_bytes, "Batch too large: {}", message(self.batch_fail_bytes));
        Ok((size > self.batch_warn_bytes)
            .then(|| format!("Batch is large: {} for a warning", message(self.batch_warn_bytes))))
    }
}

/// The deleted rows and ranges that one request has passed.
#[derive(Default)]
pub(crate) struct Tombstones {
    live_rows: usize,
    count: usize,
    most: usize,
}

impl Tombstones {
    /// As in Cassandra, those that compaction may drop do not count.
    pub fn count(&mut self, table: &Table, partitions: &[Partition], now_seconds: i64) {
        let dead_before_seconds = now_seconds - i64::from(table.options.gc_grace_seconds);
        for partition in partitions {
            self.count += partition
                .head
                .ranges
                .deletions()
                .filter(|it| it.deleted_at_seconds >= dead_before_seconds)
                .count();
            for (_, row) in &partition.rows {
                if row.is_live(now_seconds) {
                    self.live_rows += 1;
                } else {
                    let mut row = row.clone();
                    row.purge(Purge { dead_before_seconds, timestamp_below: i64::MAX });
                    self.count += usize::from(!row.is_empty());
                }
            }
        }
        self.most = self.most.max(self.count);
        if self.live_rows >= ROWS_PER_COUNT {
            (self.live_rows, self.count) = (0, 0);
        }
    }

    pub fn check(&self, table: &Table, limits: &Limits, consistency: Consistency) -> Result<()> {
        if self.most <= limits.tombstones_fail {
            return Ok(());
        }
        let replicas = Replicas { consistency, received: 0, required: 1 };
        let message = format!(
            "this read of {table} met over {} tombstones (tombstone_failure_threshold); restrict it to where live rows are",
            limits.tombstones_fail
        );
        Err(Error::new(
            ErrorKind::ReadFailure { replicas, failures: Vec::new(), data_present: false },
            message,
        ))
    }

    pub fn warning(&self, table: &Table, limits: &Limits) -> Option<String> {
        (self.most > limits.tombstones_warn)
            .then(|| format!("Read {} tombstones of {table} (see tombstone_warn_threshold)", self.most))
    }
}
