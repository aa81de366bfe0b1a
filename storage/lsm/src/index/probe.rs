//! A scan narrowed by an index: each source names its candidates, and those rows are then read whole.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use firn_model::codec::decode_entry;
use firn_model::{Indexer, Key, Page, PageBuilder, Place, Probe, Read, Scope, Slice};

use super::shortened;
use crate::memtable::{Batch, Memtable, MemtableCursor};
use crate::merge::RawEntry;
use crate::read::{access_for, fill, read_version, spans_after};
use crate::span::Span;
use crate::sstable::{Caching, RunCursor, SSTable};
use crate::version::Version;
use crate::{Result, Table};

const MAX_CANDIDATES: usize = 1024;
const MIN_CANDIDATES: usize = 16;
/// A page ends after looking at this many entries of one source, so that it takes a bounded time.
const MAX_EXAMINED: usize = 20_000;

impl Table {
    pub(crate) async fn read_probed(&self, version: &Version, read: &Read, probe: &Probe) -> Result<Page> {
        let indexer = self.setup.load().indexes.iter().find(|indexer| indexer.id() == probe.index).cloned();
        // Every row is a candidate where the index does not apply, or is not known here yet.
        let (Some(indexer), Scope::Tokens(_), false) = (indexer, &read.scope, read.reversed) else {
            return read_version(version, read, true).await;
        };
        let mut search = Search {
            indexer: &*indexer,
            terms: &probe.terms,
            filed_terms: Slice {
                start: Bytes::copy_from_slice(shortened(&probe.terms.start)),
                end: probe.terms.end.clone(),
            },
            limit: (read.max_rows as usize).clamp(MIN_CANDIDATES, MAX_CANDIDATES),
            spans: spans_after(read, read.after.as_ref()),
            candidates: BTreeSet::new(),
            complete_through: None,
        };
        for memtable in version.memtables.iter().filter(|memtable| memtable.bytes() > 0) {
            search.in_memtable(memtable)?;
        }
        for run in version.runs.iter() {
            search.in_run(run).await?;
        }
        search.read_candidates(version, read).await
    }
}

struct Search<'a> {
    indexer: &'a dyn Indexer,
    terms: &'a Slice,
    /// The same, for terms that may have been shortened.
    filed_terms: Slice,
    limit: usize,
    /// What is left to search. It shrinks as sources stop early.
    spans: Vec<Span>,
    candidates: BTreeSet<Key>,
    /// No candidate up to here is missing. `None` if none is missing at all.
    complete_through: Option<Key>,
}

/// How much of one source has been looked at.
#[derive(Default)]
struct Effort {
    examined: usize,
    found: usize,
}

impl Search<'_> {
    fn in_memtable(&mut self, memtable: &Memtable) -> Result<()> {
        let filed = memtable
            .terms
            .get()
            .and_then(|it| it.find(self.indexer.id(), &self.filed_terms, &self.spans, self.limit));
        if let Some(keys) = filed {
            if let Some(last) = keys.last().filter(|_| keys.len() == self.limit) {
                self.stop_after(last);
            }
            self.candidates.extend(keys);
            return Ok(());
        }
        let (spans, mut effort) = (self.spans.clone(), Effort::default());
        let mut cursor = MemtableCursor::new(memtable, &spans, false, Batch::BULK);
        while let Some(raw) = cursor.next()
            && self.examine(raw, &mut effort)?
        {}
        Ok(())
    }

    async fn in_run(&mut self, run: &[Arc<SSTable>]) -> Result<()> {
        let mut effort = Effort::default();
        for sstable in run {
            let spans = self.spans_in(sstable).await;
            let mut cursor = RunCursor::new(std::slice::from_ref(sstable), &spans, false, Caching::Fill);
            while let Some(raw) = cursor.next().await? {
                if !self.examine(raw, &mut effort)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The parts of an SSTable that may hold candidates.
    async fn spans_in(&self, sstable: &SSTable) -> Vec<Span> {
        let metadata = &sstable.metadata;
        let reaches = |span: &&Span| {
            let (first, last) = span.first_and_last_token();
            first <= metadata.last_token && metadata.first_token <= last
        };
        let spans: Vec<Span> = self.spans.iter().filter(reaches).cloned().collect();
        let Some(file) = sstable.index_file(self.indexer.id()).filter(|_| !spans.is_empty()) else {
            return spans;
        };
        let blocks = match file.blocks(&self.filed_terms).await {
            Ok(blocks) => blocks,
            Err(error) => {
                tracing::warn!("an index file will be built again: {error}");
                sstable.abandon_indexes(|index| index == file.index);
                return spans;
            }
        };
        let mut narrowed = Vec::new();
        for span in &spans {
            let (within, mut stretches) = (metadata.blocks_within(span), Vec::<Range<usize>>::new());
            for &block in blocks.range(within.start..).take_while(|block| **block < within.end) {
                match stretches.last_mut() {
                    Some(last) if last.end == block => last.end += 1,
                    _ => stretches.push(block..block + 1),
                }
            }
            narrowed.extend(stretches.iter().map(|blocks| metadata.span_of(blocks).intersect(span)));
        }
        narrowed
    }

    /// Says whether to go on with this source.
    fn examine(&mut self, raw: RawEntry, effort: &mut Effort) -> Result<bool> {
        let mut matches = false;
        let entry = decode_entry(&raw.key.place, &raw.bytes)?;
        self.indexer.terms(&raw.key, &entry, &mut |term| matches |= self.terms.contains(term));
        effort.examined += 1;
        effort.found += usize::from(matches);
        // After a head that does not match, the partition's rows are still to be looked at.
        let stops = (effort.found >= self.limit || effort.examined >= MAX_EXAMINED)
            && (matches || raw.key.place != Place::Head);
        if stops {
            self.stop_after(&raw.key);
        }
        self.candidates.extend(matches.then_some(raw.key));
        Ok(!stops)
    }

    /// A head that is a candidate stands for its whole partition.
    fn stop_after(&mut self, key: &Key) {
        let end = if key.place == Place::Head { key.partition.at(Place::End) } else { key.clone() };
        if self.complete_through.as_ref().is_none_or(|earlier| end < *earlier) {
            self.spans =
                self.spans.drain(..).map(|span| span.through(&end)).filter(|span| !span.is_empty()).collect();
            self.complete_through = Some(end);
        }
    }

    async fn read_candidates(self, version: &Version, read: &Read) -> Result<Page> {
        let mut page = PageBuilder::new(read);
        let candidates: Vec<&Key> =
            self.candidates.iter().filter(|key| self.spans.iter().any(|span| span.contains(key))).collect();
        for keys in candidates.chunk_by(|left, right| left.partition == right.partition) {
            let partition = &keys[0].partition;
            let rows: Vec<Span> = if keys[0].place == Place::Head {
                read.slices.iter().map(|slice| Span::rows(partition, slice)).collect()
            } else {
                let is_wanted = |key: &&&Key| matches!(&key.place, Place::Row(row) if read.slices.iter().any(|it| it.contains(row)));
                keys.iter().filter(is_wanted).map(|key| Span::only(key)).collect()
            };
            let clipped =
                rows.iter().flat_map(|rows| self.spans.iter().map(|span| rows.clone().intersect(span)));
            let spans: Vec<Span> =
                [Span::head(partition)].into_iter().chain(clipped.filter(|span| !span.is_empty())).collect();
            let access = access_for(read, Some(partition.token));
            fill(&mut page, version.merge(&spans, access), access, &read.slices).await?;
        }
        let mut page = page.finish();
        page.resume_after = page.resume_after.or(self.complete_through);
        Ok(page)
    }
}
