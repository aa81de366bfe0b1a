//! Rows: a liveness marker, a row tombstone and cells.

use crate::Value;
use crate::tombstone::shadows;
use crate::{Cell, ColumnId, Deletion, Expiry};

/// Says that a row exists though all its columns be null. `INSERT` writes it; `UPDATE` does not.
/// Of two, the greater one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Liveness {
    pub timestamp: i64,
    pub expiry: Option<Expiry>,
}

/// Which tombstones and expired values may be forgotten.
#[derive(Clone, Copy, Debug)]
pub struct Purge {
    /// Only those dead before this time, so that replicas have had their grace period.
    pub dead_before_seconds: i64,
    /// Only those with a lower timestamp, since older data may lie elsewhere from here on.
    pub timestamp_below: i64,
}

impl Purge {
    fn allows(&self, timestamp: i64, dead_since: Option<i64>) -> bool {
        timestamp < self.timestamp_below && dead_since.is_some_and(|since| since < self.dead_before_seconds)
    }

    pub(crate) fn allows_deletion(&self, deletion: Deletion) -> bool {
        self.allows(deletion.timestamp, Some(deletion.deleted_at_seconds))
    }
}

/// A row holds nothing that its own tombstones delete, and one version of each cell, sorted by
/// column and path. So equal rows have equal forms.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Row {
    pub(crate) liveness: Option<Liveness>,
    pub(crate) deletion: Option<Deletion>,
    pub(crate) cells: Vec<Cell>,
}

impl Row {
    /// Cells may come in any order, and more than once. Sorted ones are fastest.
    pub fn new(liveness: Option<Liveness>, deletion: Option<Deletion>, cells: Vec<Cell>) -> Self {
        let mut row = Self { liveness, deletion, cells };
        row.normalize();
        row
    }

    pub fn liveness(&self) -> Option<Liveness> {
        self.liveness
    }

    pub fn deletion(&self) -> Option<Deletion> {
        self.deletion
    }

    pub fn cells(&self) -> &[Cell] {
        &self.cells
    }

    pub fn into_cells(self) -> Vec<Cell> {
        self.cells
    }

    /// The cells of one column, in the order of their paths.
    pub fn column(&self, column: ColumnId) -> &[Cell] {
        let rest = &self.cells[self.cells.partition_point(|cell| cell.column < column)..];
        &rest[..rest.iter().position(|cell| cell.column != column).unwrap_or(rest.len())]
    }

    pub fn is_empty(&self) -> bool {
        self.liveness.is_none() && self.deletion.is_none() && self.cells.is_empty()
    }

    /// Whether a client would see the row.
    pub fn is_live(&self, now_seconds: i64) -> bool {
        self.liveness.is_some_and(|liveness| !liveness.expiry.is_some_and(|at| at.has_passed(now_seconds)))
            || self.cells.iter().any(|cell| cell.is_live(now_seconds))
    }

    pub fn merge(&mut self, other: Self) {
        self.liveness = self.liveness.max(other.liveness);
        self.deletion = self.deletion.max(other.deletion);
        if self.cells.is_empty() {
            self.cells = other.cells;
        } else {
            let known = self.cells.len();
            for cell in other.cells {
                match self.cells[..known].binary_search_by(|ours| ours.name().cmp(&cell.name())) {
                    Ok(index) => self.cells[index].merge(cell),
                    Err(_) => self.cells.push(cell),
                }
            }
        }
        self.normalize();
    }

    /// Drops what a partition or range tombstone deletes.
    pub fn apply_deletion(&mut self, covering: Option<Deletion>) {
        if covering.is_some() {
            self.deletion.take_if(|deletion| Some(*deletion) <= covering);
            self.drop_writes_under(covering);
        }
    }

    /// Drops what `other` contains or shadows: merging `other` back in gives the same as before.
    pub fn subtract(&mut self, other: &Self) {
        self.apply_deletion(other.deletion);
        self.liveness.take_if(|liveness| Some(*liveness) <= other.liveness);
        self.cells.retain(|cell| {
            let versions = other.column(cell.column);
            if cell.path.is_some()
                && shadows(versions.first().and_then(Cell::column_deletion), cell.timestamp)
            {
                return false;
            }
            let Ok(index) = versions.binary_search_by(|version| version.path.cmp(&cell.path)) else {
                return true;
            };
            let mut merged = versions[index].clone();
            merged.merge(cell.clone());
            merged != versions[index]
        });
    }

    /// Leaves what a client sees: no tombstones and nothing expired.
    pub fn retain_live(&mut self, now_seconds: i64) {
        self.deletion = None;
        self.liveness.take_if(|liveness| liveness.expiry.is_some_and(|at| at.has_passed(now_seconds)));
        self.cells.retain(|cell| cell.is_live(now_seconds));
    }

    pub fn retain_columns(&mut self, keep: impl Fn(ColumnId) -> bool) {
        self.cells.retain(|cell| keep(cell.column));
    }

    pub fn purge(&mut self, purge: Purge) {
        self.deletion.take_if(|deletion| purge.allows_deletion(*deletion));
        self.liveness
            .take_if(|live| purge.allows(live.timestamp, live.expiry.map(|at| at.expires_at_seconds)));
        self.cells.retain(|cell| !purge.allows(cell.timestamp, cell.dead_since()));
    }

    /// Drops the values of this timestamp or a lower one. Tombstones stay.
    pub(crate) fn drop_values_through(&mut self, timestamp: i64) {
        self.liveness.take_if(|liveness| liveness.timestamp <= timestamp);
        self.cells.retain(|cell| cell.timestamp > timestamp || matches!(cell.value, Value::Tombstone { .. }));
    }

    fn drop_writes_under(&mut self, deletion: Option<Deletion>) {
        self.liveness.take_if(|liveness| shadows(deletion, liveness.timestamp));
        self.cells.retain(|cell| !shadows(deletion, cell.timestamp));
    }

    fn normalize(&mut self) {
        if !self.cells.is_sorted_by(|left, right| left.name() < right.name()) {
            self.cells.sort_by(|left, right| left.name().cmp(&right.name()));
            self.cells.dedup_by(|later, kept| {
                let same = later.name() == kept.name();
                if same {
                    let emptied = Cell::live(later.column, 0, Default::default(), None);
                    kept.merge(std::mem::replace(later, emptied));
                }
                same
            });
        }
        if self.deletion.is_some() {
            self.drop_writes_under(self.deletion);
        }
        // A column's own tombstone has no path, so it comes before the elements that it deletes.
        let mut whole_column = None;
        self.cells.retain(|cell| {
            if cell.path.is_none() {
                whole_column = Some((cell.column, cell.column_deletion()));
                return true;
            }
            !whole_column
                .is_some_and(|(column, deletion)| column == cell.column && shadows(deletion, cell.timestamp))
        });
    }
}
