//! A stored row, read back as the values of its columns.

use std::borrow::Cow;
use std::sync::OnceLock;

use bytes::Bytes;
use firn_model::{Cell, Partition, PartitionKey, Row, Value};
use firn_types::{CqlType, composite};

use crate::Result;
use crate::layout::{self, SPELLING};
use crate::schema::{Column, ColumnKind, Table};

/// A row as a client sees it. It holds only live cells.
pub(crate) struct RowView<'a> {
    table: &'a Table,
    pub key: &'a PartitionKey,
    pub static_row: &'a Row,
    /// `None` for the row that shows a partition with nothing but static columns.
    pub row: Option<&'a (Bytes, Row)>,
    clustering_values: OnceLock<Result<Vec<Bytes>>>,
}

/// Leaves what a client sees of a partition: no tombstones, nothing expired, and no row that only a
/// dropped column keeps alive.
pub(crate) fn visible(table: &Table, partition: Partition, now_seconds: i64) -> Partition {
    let mut partition = partition.into_live(now_seconds);
    for dropped in table.dropped_columns.iter().filter(|dropped| dropped.keeps_later_values) {
        let stays =
            |cell: &Cell| cell.column != dropped.column.id || cell.timestamp > dropped.dropped_at_micros;
        for row in partition.rows.iter_mut().map(|row| &mut row.1).chain([&mut partition.head.static_row]) {
            *row = Row::new(
                row.liveness(),
                None,
                row.cells().iter().filter(|cell| stays(cell)).cloned().collect(),
            );
        }
    }
    let is_current = |id| table.columns.iter().any(|column| column.id == id);
    partition.head.static_row.retain_columns(is_current);
    partition.rows.retain(|(_, row)| {
        row.liveness().is_some() || row.cells().iter().any(|cell| is_current(cell.column))
    });
    partition
}

impl<'a> RowView<'a> {
    pub fn new(table: &'a Table, partition: &'a Partition, row: Option<&'a (Bytes, Row)>) -> Self {
        let (key, static_row) = (&partition.key, &partition.head.static_row);
        Self { table, key, static_row, row, clustering_values: OnceLock::new() }
    }

    /// A partition that holds just this row.
    pub fn to_partition(&self) -> Partition {
        let mut partition = Partition::new(self.key.clone());
        partition.head.static_row = self.static_row.clone();
        partition.rows.extend(self.row.cloned());
        partition
    }

    /// The cells of a static or regular column.
    pub fn cells(&self, column: &Column) -> &'a [Cell] {
        match (column.kind, self.row) {
            (ColumnKind::Static, _) => self.static_row.column(column.id),
            (_, Some((_, row))) => row.column(column.id),
            (_, None) => &[],
        }
    }

    pub fn value(&self, column: &Column) -> Result<Option<Cow<'_, Bytes>>> {
        Ok(match column.kind {
            ColumnKind::PartitionKey if self.table.partition_key().len() == 1 => {
                Some(Cow::Borrowed(&self.key.bytes))
            }
            ColumnKind::PartitionKey => {
                Some(Cow::Owned(layout::key_component(&self.key.bytes, column.position)?))
            }
            ColumnKind::Clustering => self.clustering_values()?.get(column.position).map(Cow::Borrowed),
            _ => match self.cells(column) {
                [] => None,
                [cell @ Cell { path: None, value: Value::Live { .. }, .. }] => {
                    Some(Cow::Borrowed(layout::bytes(cell)))
                }
                cells => Some(Cow::Owned(assemble(&column.cql_type, cells)?)),
            },
        })
    }

    pub fn clustering_values(&self) -> Result<&[Bytes]> {
        let decode = || match self.row {
            None => Ok(Vec::new()),
            Some((clustering, row)) => match row.column(SPELLING).first().map(layout::bytes) {
                Some(spelled) => {
                    Ok(composite::elements(spelled)?.iter().map(|value| spelled.slice_ref(value)).collect())
                }
                None => layout::clustering_values(self.table.clustering(), clustering),
            },
        };
        self.clustering_values.get_or_init(decode).as_deref().map_err(Clone::clone)
    }
}

/// The value of a column that is stored as several cells.
fn assemble(cql_type: &CqlType, cells: &[Cell]) -> Result<Bytes> {
    let entries =
        |key: &CqlType| cells.iter().map(|cell| layout::entry(key, cell)).collect::<Result<Vec<_>>>();
    Ok(match cql_type {
        CqlType::List { .. } => {
            composite::pack_elements(&cells.iter().map(layout::bytes).collect::<Vec<_>>())
        }
        CqlType::Set { element, .. } => {
            composite::pack_elements(&entries(element)?.iter().map(|entry| &entry.0).collect::<Vec<_>>())
        }
        CqlType::Map { key, .. } => composite::pack_entries(&entries(key)?),
        CqlType::User { definition, .. } => {
            let fields = (0..definition.fields.len())
                .map(|position| find(cells, &layout::field_path(position)).map(layout::bytes));
            composite::pack_fields(&fields.collect::<Vec<_>>())
        }
        _ => {
            let total = cells.iter().fold(0_i64, |total, cell| match cell.value {
                Value::Counter(shard) => total.wrapping_add(shard),
                _ => total,
            });
            Bytes::copy_from_slice(&total.to_be_bytes())
        }
    })
}

/// The one of a column's cells that has this path.
pub(crate) fn find<'a>(cells: &'a [Cell], path: &[u8]) -> Option<&'a Cell> {
    cells.binary_search_by(|cell| cell.path.as_deref().cmp(&Some(path))).ok().map(|index| &cells[index])
}
