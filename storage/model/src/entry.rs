//! What lies at one key of a table.

use crate::{ColumnId, Deletion, Head, Purge, Row, Value};

/// The key's [`Place`](crate::Place) says which kind it is, so two entries of one key always match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Head(Head),
    Row(Row),
}

impl Entry {
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Head(head) => head.is_empty(),
            Self::Row(row) => row.is_empty(),
        }
    }

    pub fn merge(&mut self, other: Self) {
        match (self, other) {
            (Self::Head(ours), Self::Head(theirs)) => ours.merge(theirs),
            (Self::Row(ours), Self::Row(theirs)) => ours.merge(theirs),
            _ => unreachable!("a head and a row never share a key"),
        }
    }

    /// Drops what `other` contains or shadows.
    pub fn subtract(&mut self, other: &Self) {
        match (self, other) {
            (Self::Head(ours), Self::Head(theirs)) => ours.subtract(theirs),
            (Self::Row(ours), Self::Row(theirs)) => ours.subtract(theirs),
            _ => unreachable!("a head and a row never share a key"),
        }
    }

    pub fn purge(&mut self, purge: Purge) {
        match self {
            Self::Head(head) => head.purge(purge),
            Self::Row(row) => row.purge(purge),
        }
    }

    /// Gives each part with its rough size in bytes, and the time of its death if it has one.
    pub fn parts(&self, mut part: impl FnMut(usize, Option<i64>)) {
        const OVERHEAD: usize = 8;
        let (Self::Head(Head { static_row: row, .. }) | Self::Row(row)) = self;
        let mut deleted = |deletion: Deletion| part(OVERHEAD, Some(deletion.deleted_at_seconds));
        if let Self::Head(head) = self {
            head.ranges.deletions().chain(head.deletion).for_each(&mut deleted);
        }
        row.deletion.map(deleted);
        row.liveness.inspect(|liveness| part(OVERHEAD, liveness.expiry.map(|at| at.expires_at_seconds)));
        for cell in &row.cells {
            let size = if let Value::Live { bytes, .. } = &cell.value { bytes.len() } else { 0 };
            part(OVERHEAD + size, cell.dead_since());
        }
    }

    /// Drops the values of this timestamp or a lower one. Tombstones stay.
    pub fn drop_values_through(&mut self, timestamp: i64) {
        let (Self::Head(Head { static_row: row, .. }) | Self::Row(row)) = self;
        row.drop_values_through(timestamp);
    }

    pub fn retain_columns(&mut self, keep: impl Fn(ColumnId) -> bool) {
        match self {
            Self::Head(Head { static_row: row, .. }) | Self::Row(row) => row.retain_columns(keep),
        }
    }
}
