//! The definition of a secondary index.

use firn_model::ColumnId;
use serde::{Deserialize, Serialize};

use super::{Column, OptionMap, Table};

/// This is a stored format. Firn has one kind of index; whether it was created as Cassandra's
/// storage-attached index (SAI) decides only which queries it admits without `ALLOW FILTERING`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    /// Never reused within the table.
    pub id: u32,
    pub name: String,
    pub(crate) column: u32,
    pub(crate) target: IndexTarget,
    /// As `system_schema.indexes` shows them: `target`, and for SAI `class_name` and its options.
    pub options: OptionMap,
}

/// What of its column an index files a row under.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum IndexTarget {
    Whole,
    Keys,
    Values,
    Entries,
}

impl Index {
    pub(crate) fn is_storage_attached(&self) -> bool {
        self.options.contains_key("class_name")
    }

    /// As `system_schema.indexes` shows it.
    pub fn kind(&self) -> &'static str {
        if self.is_storage_attached() { "CUSTOM" } else { "COMPOSITES" }
    }
}

impl Table {
    pub(crate) fn indexes_on(&self, column: &Column) -> impl Iterator<Item = &Index> {
        let id = column.id;
        self.indexes.iter().filter(move |index| ColumnId(index.column) == id)
    }
}
