//! Makes the cells of one write, which share a timestamp and an expiry.

use bytes::Bytes;
use firn_model::{Cell, Deletion, Expiry, Liveness};
use firn_types::{CqlType, composite};

use crate::expression::Context;
use crate::schema::Column;
use crate::{Result, layout};

/// Twenty years.
pub(crate) const MAX_TTL_SECONDS: i32 = 630_720_000;

#[derive(Clone, Copy)]
pub(crate) struct Stamp {
    pub timestamp: i64,
    pub expiry: Option<Expiry>,
}

impl Stamp {
    pub fn liveness(self) -> Liveness {
        Liveness { timestamp: self.timestamp, expiry: self.expiry }
    }

    pub(super) fn deletion(self, context: &Context) -> Deletion {
        Deletion { timestamp: self.timestamp, deleted_at_seconds: context.now_seconds }
    }

    /// A cell with a value, or for null a tombstone.
    pub(super) fn cell(
        self,
        column: &Column,
        path: Option<Bytes>,
        value: Option<Bytes>,
        context: &Context,
    ) -> Cell {
        let cell = match value {
            Some(value) => Cell::live(column.id, self.timestamp, value, self.expiry),
            None => Cell::tombstone(column.id, self.deletion(context)),
        };
        Cell { path, ..cell }
    }

    /// The cell of a map's entry, or with an empty value that of a set's element.
    pub(super) fn entry(
        self,
        column: &Column,
        key: &[u8],
        value: Option<Bytes>,
        context: &Context,
    ) -> Result<Cell> {
        let key_type = match &column.cql_type {
            CqlType::Map { key, .. } | CqlType::Set { element: key, .. } => key,
            other => other,
        };
        let value = value.map(|value| layout::entry_value(key_type, key, value));
        Ok(self.cell(column, Some(layout::key_path(key_type, key)?), value, context))
    }

    /// Adds the cells that hold `value`. What a collection has already stays.
    pub fn add(self, column: &Column, value: Bytes, context: &Context, cells: &mut Vec<Cell>) -> Result<()> {
        match &column.cql_type {
            CqlType::List { frozen: false, .. } => {
                self.add_to_list(column, &value, context.clock.unique_micros(), context, cells)?
            }
            CqlType::Set { frozen: false, .. } => {
                for element in composite::elements(&value)? {
                    cells.push(self.entry(column, element, Some(Bytes::new()), context)?);
                }
            }
            CqlType::Map { frozen: false, .. } => {
                for (key, mapped) in composite::entries(&value)? {
                    cells.push(self.entry(column, key, Some(value.slice_ref(mapped)), context)?);
                }
            }
            CqlType::User { definition, frozen: false } => {
                for (position, field) in
                    composite::fields(&value, definition.fields.len())?.into_iter().enumerate()
                {
                    let path = layout::field_path(position);
                    cells.extend(
                        field.map(|field| {
                            self.cell(column, Some(path), Some(value.slice_ref(field)), context)
                        }),
                    );
                }
            }
            _ => cells.push(Cell::live(column.id, self.timestamp, value, self.expiry)),
        }
        Ok(())
    }

    /// Adds elements at the place in a list that `micros` gives.
    pub(super) fn add_to_list(
        self,
        column: &Column,
        list: &Bytes,
        micros: i64,
        context: &Context,
        cells: &mut Vec<Cell>,
    ) -> Result<()> {
        for (index, element) in composite::elements(list)?.into_iter().enumerate() {
            let path = layout::list_path(micros, context.clock.salt, index);
            cells.push(self.cell(column, Some(path), Some(list.slice_ref(element)), context));
        }
        Ok(())
    }
}
