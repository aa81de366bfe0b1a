//! Partitions, whole or in part, and the mutations that carry them.

use bytes::Bytes;

use crate::{Deletion, PartitionKey, Purge, RangeTombstones, Row, TableKey};

/// What a partition holds besides its rows. It is read before them, in either direction, and must
/// fit in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Head {
    pub deletion: Option<Deletion>,
    pub ranges: RangeTombstones,
    pub static_row: Row,
}

impl Head {
    pub fn is_empty(&self) -> bool {
        self.deletion.is_none() && self.ranges.is_empty() && self.static_row.is_empty()
    }

    /// The newest partition or range tombstone over a row.
    pub fn covering(&self, clustering: &[u8]) -> Option<Deletion> {
        self.deletion.max(self.ranges.covering(clustering))
    }

    pub fn merge(&mut self, other: Self) {
        self.deletion = self.deletion.max(other.deletion);
        self.ranges.merge(&other.ranges);
        self.static_row.merge(other.static_row);
        self.drop_under(self.deletion);
    }

    /// Drops what `other` contains or shadows.
    pub fn subtract(&mut self, other: &Self) {
        self.deletion.take_if(|deletion| Some(*deletion) <= other.deletion);
        self.ranges.subtract(&other.ranges);
        self.static_row.subtract(&other.static_row);
        self.drop_under(other.deletion);
    }

    pub fn purge(&mut self, purge: Purge) {
        self.deletion.take_if(|deletion| purge.allows_deletion(*deletion));
        self.ranges.retain(|deletion| !purge.allows_deletion(deletion));
        self.static_row.purge(purge);
    }

    fn drop_under(&mut self, covering: Option<Deletion>) {
        if covering.is_some() {
            self.ranges.retain(|deletion| Some(deletion) > covering);
            self.static_row.apply_deletion(covering);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    pub key: PartitionKey,
    pub head: Head,
    /// By clustering bytes: ascending, or descending in the page of a reversed read.
    pub rows: Vec<(Bytes, Row)>,
}

impl Partition {
    pub fn new(key: PartitionKey) -> Self {
        Self { key, head: Head::default(), rows: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.head.is_empty() && self.rows.is_empty()
    }

    /// Merges in another version of the same partition. The rows end up ascending, whatever order
    /// they had.
    pub fn merge(&mut self, other: Self) {
        self.head.merge(other.head);
        self.rows.extend(other.rows);
        self.rows.sort_by(|left, right| left.0.cmp(&right.0));
        self.rows.dedup_by(|later, kept| {
            let same = later.0 == kept.0;
            if same {
                kept.1.merge(std::mem::take(&mut later.1));
            }
            same
        });
        self.rows.retain_mut(|(clustering, row)| {
            row.apply_deletion(self.head.covering(clustering));
            !row.is_empty()
        });
    }

    /// Leaves what a client sees: live cells in live rows, and no tombstones. It may be empty.
    pub fn into_live(mut self, now_seconds: i64) -> Self {
        self.rows.retain_mut(|(clustering, row)| {
            row.apply_deletion(self.head.covering(clustering));
            row.retain_live(now_seconds);
            !row.is_empty()
        });
        self.head.static_row.apply_deletion(self.head.deletion.take());
        self.head.static_row.retain_live(now_seconds);
        self.head.ranges = RangeTombstones::default();
        self
    }
}

/// A change to one partition. A replica applies it atomically and in isolation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mutation {
    pub table: TableKey,
    pub partition: Partition,
}
