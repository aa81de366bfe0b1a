//! Tables and their columns.

use firn_model::{ColumnId, TableKey};
use firn_protocol::ColumnSpec;
use firn_types::{CqlType, Order};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Index, TableOptions};
use crate::{Result, invalid};

#[derive(Clone, Debug)]
pub struct Table {
    pub keyspace: String,
    pub name: String,
    pub key: TableKey,
    /// In the order of `SELECT *`: the partition key, the clustering columns, then the static and the
    /// regular columns, each by name.
    pub columns: Vec<Column>,
    pub dropped_columns: Vec<DroppedColumn>,
    pub indexes: Vec<Index>,
    pub(crate) next_index_id: u32,
    pub options: TableOptions,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub id: ColumnId,
    pub name: String,
    pub cql_type: CqlType,
    pub kind: ColumnKind,
    /// The place in the partition key or among the clustering columns; 0 for other columns.
    pub position: usize,
    pub order: Order,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ColumnKind {
    PartitionKey,
    Clustering,
    Static,
    Regular,
}

/// A column that was dropped. Its id stays taken, so one added with the same name starts empty.
#[derive(Clone, Debug)]
pub struct DroppedColumn {
    /// User types in its type have become tuples, since they may be dropped too.
    pub column: Column,
    pub dropped_at_micros: i64,
    /// Set by `USING TIMESTAMP`. Its cells are then kept, and a column that is added with the same name takes its
    /// id and shows the later ones.
    pub keeps_later_values: bool,
}

impl Column {
    pub(crate) fn is_primary_key(&self) -> bool {
        self.kind <= ColumnKind::Clustering
    }
}

impl Table {
    pub fn id(&self) -> Uuid {
        self.key.id.uuid()
    }

    /// The columns of one kind, in order.
    pub(crate) fn columns_of(&self, kind: ColumnKind) -> &[Column] {
        let rest = &self.columns[self.columns.partition_point(|column| column.kind < kind)..];
        &rest[..rest.partition_point(|column| column.kind == kind)]
    }

    pub fn partition_key(&self) -> &[Column] {
        self.columns_of(ColumnKind::PartitionKey)
    }

    pub fn clustering(&self) -> &[Column] {
        self.columns_of(ColumnKind::Clustering)
    }

    pub(crate) fn has_static_columns(&self) -> bool {
        !self.columns_of(ColumnKind::Static).is_empty()
    }

    pub fn is_atomic(&self) -> bool {
        self.options.atomic.is_some()
    }

    pub(crate) fn is_counter(&self) -> bool {
        let dropped = self.dropped_columns.first().map(|dropped| &dropped.column);
        dropped.or(self.columns.last()).is_some_and(|column| column.cql_type == CqlType::Counter)
    }

    pub fn find(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub(crate) fn column(&self, name: &str) -> Result<&Column> {
        self.find(name).ok_or_else(|| invalid!("table {self} has no column {name}"))
    }

    /// A result column or bind marker of this table.
    pub(crate) fn spec(&self, name: impl Into<String>, cql_type: CqlType) -> ColumnSpec {
        ColumnSpec { keyspace: self.keyspace.clone(), table: self.name.clone(), name: name.into(), cql_type }
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}.{}", self.keyspace, self.name)
    }
}
