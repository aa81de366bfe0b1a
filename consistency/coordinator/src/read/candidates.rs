//! Completes the page of an index read that was merged from several replicas.
//!
//! A replica whose newer version of a row no longer matches returns nothing for it, so the merge would keep
//! another replica's older version. The rows found are therefore only candidates, and are read again by key.

use firn_model::{Entry, Page, Partition, Place, Read, Scope, Slice};
use futures::{StreamExt, stream};

use crate::{Coordinator, Error, Level, Result};

const READS_IN_FLIGHT: usize = 32;

impl Coordinator {
    pub(crate) async fn read_candidates(
        &self,
        probed: &Read,
        candidates: Page,
        level: Level,
    ) -> Result<Page> {
        let reads = self.reads_by_key(probed, &candidates)?;
        let pages = stream::iter(reads).map(|read| async move { self.read_with(self, &read, level).await });
        let mut pages = pages.buffered(READS_IN_FLIGHT);
        let mut partitions = Vec::new();
        while let Some(page) = pages.next().await.transpose()? {
            partitions.extend(page.partitions);
            if page.resume_after.is_some() {
                return Ok(Page { partitions, resume_after: page.resume_after });
            }
        }
        Ok(Page { partitions, resume_after: candidates.resume_after })
    }

    fn reads_by_key(&self, probed: &Read, candidates: &Page) -> Result<Vec<Read>> {
        let metadata = self.cluster.metadata();
        let (keyspace, _) = metadata.table_by_id(probed.table.id).ok_or(Error::TableDropped)?;
        let indexers = self.replica.indexes_of(keyspace, probed.table.id);
        let index = probed.probe.as_ref().map(|probe| probe.index);
        let indexer = indexers.iter().find(|indexer| Some(indexer.id()) == index);
        let by_key = |Partition { key, head, rows }: &Partition| {
            // A term of the head stands for all rows, also those that only a replica without the term has.
            let mut is_whole = false;
            if let Some(indexer) = indexer.filter(|_| !head.static_row.is_empty()) {
                indexer.terms(&key.at(Place::Head), &Entry::Head(head.clone()), &mut |_| is_whole = true);
            }
            let slices = if is_whole {
                let end = candidates.resume_after.as_ref().filter(|end| end.partition == *key);
                let covered = match end.map(|end| &end.place) {
                    Some(Place::Row(last)) => Slice::before_prefix(Slice::after_row(last).start),
                    _ => Slice::ALL,
                };
                probed
                    .slices
                    .iter()
                    .map(|slice| slice.intersect(&covered))
                    .filter(|slice| !slice.is_empty())
                    .collect()
            } else {
                let only =
                    |row: &bytes::Bytes| Slice { start: row.clone(), end: Some(Slice::after_row(row).start) };
                rows.iter().map(|(clustering, _)| only(clustering)).collect()
            };
            let after = probed.after.clone().filter(|after| after.partition == *key);
            Read {
                slices,
                after,
                ..Read::new(probed.table, Scope::Partition(key.clone()), probed.now_seconds)
            }
        };
        Ok(candidates.partitions.iter().map(by_key).collect())
    }
}
