//! The simplest store that answers a [`Read`]: the model that real stores are tested against.

use std::collections::BTreeMap;

use crate::codec::{encode_head, encode_row};
use crate::{Page, PageBuilder, Partition, PartitionKey, Place, Read, Scope};

#[derive(Clone, Debug, Default)]
pub struct MemoryTable {
    partitions: BTreeMap<PartitionKey, Partition>,
}

impl MemoryTable {
    pub fn apply(&mut self, change: Partition) {
        self.partitions
            .entry(change.key.clone())
            .or_insert_with_key(|key| Partition::new(key.clone()))
            .merge(change);
    }

    pub fn read(&self, read: &Read) -> Page {
        let wanted = |key: &PartitionKey, place| {
            read.after.as_ref().is_none_or(|after| read.compare(&key.at(place), after).is_gt())
        };
        let partitions: Vec<&Partition> = match &read.scope {
            Scope::Partition(key) => self.partitions.get(key).into_iter().collect(),
            Scope::Tokens(range) => {
                self.partitions.values().filter(|it| range.contains(it.key.token)).collect()
            }
        };

        let mut page = PageBuilder::new(read);
        for Partition { key, head, rows } in partitions.into_iter().filter(|it| wanted(&it.key, Place::End)) {
            if !head.is_empty() && !page.is_full() {
                page.push_head(key, head.clone(), encode_head(head).len());
            }
            let mut rows: Vec<_> = rows.iter().collect();
            if read.reversed {
                rows.reverse();
            }
            for (clustering, row) in rows {
                let in_slices = read.slices.iter().any(|slice| slice.contains(clustering));
                if !page.is_full() && in_slices && wanted(key, Place::Row(clustering.clone())) {
                    page.push_row(key, clustering.clone(), row.clone(), encode_row(row).len());
                }
            }
        }
        page.finish()
    }
}
