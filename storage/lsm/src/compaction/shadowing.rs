//! Drops from a merged stream what its own heads delete, and the cells of dropped columns.

use std::sync::Arc;

use firn_model::{ColumnId, Entry, Head, PartitionKey, Place};

use crate::merge::{Merge, Merged};
use crate::{Result, Table, TableSetup};

pub(crate) struct Shadowing<'a> {
    merge: Merge<'a>,
    setup: Arc<TableSetup>,
    /// The last head that went by.
    head: Option<(PartitionKey, Head)>,
}

impl<'a> Shadowing<'a> {
    pub fn new(table: &Table, merge: Merge<'a>) -> Self {
        Self { merge, setup: table.setup.load_full(), head: None }
    }

    /// The next entry of which something is left.
    pub async fn next(&mut self) -> Result<Option<Merged>> {
        while let Some(mut merged) = self.merge.next().await? {
            let dropped = &self.setup.descriptor.options.dropped_columns;
            if !dropped.is_empty() {
                merged.entry()?.retain_columns(|ColumnId(id)| !dropped.contains(&id));
            }
            match (&merged.key.place, &self.head) {
                (Place::Head, _) => {
                    let partition = merged.key.partition.clone();
                    if let Entry::Head(head) = merged.entry()? {
                        self.head = Some((partition, head.clone()));
                    }
                }
                (Place::Row(clustering), Some((partition, head))) if *partition == merged.key.partition => {
                    if let covering @ Some(_) = head.covering(clustering)
                        && let Entry::Row(row) = merged.entry()?
                    {
                        row.apply_deletion(covering);
                    }
                }
                _ => {}
            }
            if !merged.is_empty() {
                return Ok(Some(merged));
            }
        }
        Ok(None)
    }
}
