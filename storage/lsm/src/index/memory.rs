//! A memtable's part of its table's indexes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use firn_model::codec::decode_entry;
use firn_model::{Indexer, Key, Slice};
use parking_lot::RwLock;

use super::shortened;
use crate::Result;
use crate::span::Span;

/// The maps' share of one key under one term.
const POSTING_BYTES: usize = 160;

type Postings = RwLock<BTreeMap<Box<[u8]>, BTreeSet<Key>>>;

pub(crate) struct MemtableTerms(Vec<(Arc<dyn Indexer>, Postings)>);

impl MemtableTerms {
    pub fn new(indexers: &[Arc<dyn Indexer>]) -> Self {
        Self(indexers.iter().map(|indexer| (indexer.clone(), Postings::default())).collect())
    }

    /// Files an encoded entry, and returns the memory that this took.
    pub fn add(&self, key: &Key, entry: &Bytes) -> Result<usize> {
        if self.0.is_empty() {
            return Ok(0);
        }
        let (entry, mut grown) = (decode_entry(&key.place, entry)?, 0);
        for (indexer, postings) in &self.0 {
            indexer.terms(key, &entry, &mut |term| {
                let term = shortened(term);
                if postings.write().entry(term.into()).or_default().insert(key.clone()) {
                    grown += POSTING_BYTES + term.len();
                }
            });
        }
        Ok(grown)
    }

    /// The first `limit` keys in the spans that are filed under these shortened terms, or `None` if
    /// the index is newer than the memtable.
    pub(super) fn find(
        &self,
        index: u32,
        terms: &Slice,
        spans: &[Span],
        limit: usize,
    ) -> Option<BTreeSet<Key>> {
        let postings = self.0.iter().find(|(indexer, _)| indexer.id() == index)?.1.read();
        let from_start = postings
            .range::<[u8], _>((std::ops::Bound::Included(&terms.start[..]), std::ops::Bound::Unbounded));
        let mut found = BTreeSet::new();
        for (_, keys) in from_start.take_while(|(term, _)| !terms.ends_before(term)) {
            for span in spans {
                for key in keys.range(&span.start..).take_while(|key| span.contains(key)) {
                    if found.len() >= limit && found.last().is_some_and(|last| last < key) {
                        break;
                    }
                    found.insert(key.clone());
                    if found.len() > limit {
                        found.pop_last();
                    }
                }
            }
        }
        Some(found)
    }
}
