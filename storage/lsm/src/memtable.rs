//! A table's recent writes, sorted, in memory.
//!
//! Entries are kept encoded, which makes them compact and lets a flush copy them as they are. The
//! map is sharded by token. A mutation is applied under one shard's lock, and a cursor takes its
//! batches under that lock, so a page sees all of a mutation or none.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Slot;
use std::ops::Bound;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use bytes::Bytes;
use firn_model::codec::{MutationEntries, Summary, decode_entry, encode_entry};
use firn_model::{Key, PartitionKey, Place, Token};
use parking_lot::RwLock;

use crate::Result;
use crate::commitlog::Position;
use crate::index::MemtableTerms;
use crate::merge::RawEntry;
use crate::span::Span;

const SHARD_BITS: u32 = 4;
/// The map's and the allocator's share of an entry.
const ENTRY_OVERHEAD_BYTES: usize = 256;
const MAX_ENTRIES_PER_WORD: usize = 8;

pub(crate) struct Memtable {
    shards: [RwLock<Shard>; 1 << SHARD_BITS],
    bytes: AtomicU64,
    writes: AtomicU64,
    oldest_timestamp: AtomicI64,
    /// Set before the first write is logged.
    pub opened: OnceLock<Moment>,
    /// Set with `opened`, for the indexes that the table has then.
    pub terms: OnceLock<MemtableTerms>,
    /// Set when it stops taking writes.
    pub closed: OnceLock<Moment>,
}

/// A moment, on the clock and in the commit log.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub position: Position,
    pub at_micros: i64,
}

#[derive(Default)]
struct Shard {
    entries: BTreeMap<Key, Bytes>,
    /// A Bloom filter over the entries' tokens, so that most reads of other partitions need not search. A token
    /// has two bits in one word.
    filter: Vec<u64>,
}

impl Shard {
    fn may_hold(&self, token: Token) -> bool {
        let (word, bits) = filter_bits(token, self.filter.len());
        self.filter.get(word).is_some_and(|word| word & bits == bits)
    }

    fn note(&mut self, token: Token) {
        let Self { entries, filter } = self;
        let is_crowded = entries.len() >= filter.len() * MAX_ENTRIES_PER_WORD;
        if is_crowded {
            *filter = vec![0; (entries.len() / 2).next_power_of_two()];
        }
        let earlier = entries.keys().take_while(|_| is_crowded).map(|key| key.partition.token);
        for token in earlier.chain([token]) {
            let (word, bits) = filter_bits(token, filter.len());
            filter[word] |= bits;
        }
    }
}

/// `words` is a power of two.
fn filter_bits(token: Token, words: usize) -> (usize, u64) {
    ((token.0 >> 12) as usize & words.wrapping_sub(1), 1 << (token.0 & 63) | 1 << (token.0 >> 6 & 63))
}

fn shard_of(token: Token) -> usize {
    (token.0.abs_diff(i64::MIN) >> (64 - SHARD_BITS)) as usize
}

impl Memtable {
    pub fn new() -> Self {
        Self {
            shards: Default::default(),
            bytes: AtomicU64::new(0),
            writes: AtomicU64::new(0),
            oldest_timestamp: AtomicI64::new(i64::MAX),
            opened: OnceLock::new(),
            terms: OnceLock::new(),
            closed: OnceLock::new(),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// It rises before a reader can see the write.
    pub fn writes(&self) -> u64 {
        self.writes.load(Ordering::SeqCst)
    }

    /// Merges a mutation in, and adds what the memtable grew by to `node_bytes` too.
    pub fn apply(&self, mutation: MutationEntries, node_bytes: &AtomicU64) -> Result<()> {
        let MutationEntries { partition, entries, .. } = mutation;
        let mut shard = self.shards[shard_of(partition.token)].write();
        self.writes.fetch_add(1, Ordering::SeqCst);
        shard.note(partition.token);
        for (place, bytes) in entries {
            let oldest = Summary::of_encoded(&bytes)?.oldest_timestamp;
            if oldest < self.oldest_timestamp.load(Ordering::Relaxed) {
                self.oldest_timestamp.fetch_min(oldest, Ordering::Relaxed);
            }
            let key = partition.at(place).detached();
            let indexed = self.terms.get().map_or(Ok(0), |terms| terms.add(&key, &bytes))?;
            let grown = indexed as i64
                + match shard.entries.entry(key) {
                    Slot::Vacant(slot) => {
                        let size = ENTRY_OVERHEAD_BYTES + slot.key().size() + bytes.len();
                        slot.insert(Bytes::copy_from_slice(&bytes));
                        size as i64
                    }
                    Slot::Occupied(mut slot) => {
                        let mut entry = decode_entry(&slot.key().place, slot.get())?;
                        entry.merge(decode_entry(&slot.key().place, &bytes)?);
                        let merged = Bytes::from(encode_entry(&entry).into_boxed_slice());
                        merged.len() as i64 - slot.insert(merged).len() as i64
                    }
                };
            // Adding the two's complement of a shrinkage subtracts it.
            self.bytes.fetch_add(grown as u64, Ordering::Relaxed);
            node_bytes.fetch_add(grown as u64, Ordering::Relaxed);
        }
        Ok(())
    }

    /// No timestamp of that partition here is lower than this.
    pub fn oldest_timestamp_of(&self, partition: &PartitionKey) -> i64 {
        let shard = self.shards[shard_of(partition.token)].read();
        match shard.entries.range(partition.at(Place::Head)..partition.at(Place::End)).next() {
            Some(_) => self.oldest_timestamp.load(Ordering::Relaxed),
            None => i64::MAX,
        }
    }
}

/// How much a cursor takes at a time.
#[derive(Clone, Copy)]
pub(crate) struct Batch {
    pub entries: usize,
    pub bytes: usize,
}

impl Batch {
    pub const BULK: Self = Self { entries: 256, bytes: 1 << 20 };
}

pub(crate) struct MemtableCursor<'a> {
    memtable: &'a Memtable,
    spans: &'a [Span],
    reversed: bool,
    batch: Batch,
    /// The last key taken from the first of `spans`.
    taken: Option<Key>,
    entries: std::vec::IntoIter<RawEntry>,
}

impl<'a> MemtableCursor<'a> {
    pub fn new(memtable: &'a Memtable, spans: &'a [Span], reversed: bool, batch: Batch) -> Self {
        Self { memtable, spans, reversed, batch, taken: None, entries: Default::default() }
    }

    pub fn next(&mut self) -> Option<RawEntry> {
        if self.entries.len() == 0 && !self.spans.is_empty() {
            self.entries = self.take_batch().into_iter();
        }
        self.entries.next()
    }

    fn take_batch(&mut self) -> Vec<RawEntry> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let mut locked = None;
        while let Some((span, later_spans)) = self.spans.split_first() {
            let taken = self.taken.take();
            let mut bounds =
                (Bound::Included(&span.start), span.end.as_ref().map_or(Bound::Unbounded, Bound::Excluded));
            let (mut first, last) = span.first_and_last_token();
            match &taken {
                Some(key) if self.reversed => bounds.1 = Bound::Excluded(key),
                Some(key) => (bounds.0, first) = (Bound::Excluded(key), key.partition.token),
                None => {}
            }
            // A reversed read stays within one partition, so the order of the shards does not matter.
            for shard in (shard_of(first)..=shard_of(last)).filter(|_| !span.is_empty()) {
                locked.take_if(|(index, _)| *index != shard);
                let (_, shard) = locked.get_or_insert_with(|| (shard, self.memtable.shards[shard].read()));
                if first == last && !shard.may_hold(first) {
                    continue;
                }
                let mut range = shard.entries.range::<Key, _>(bounds);
                while let Some((key, entry)) = if self.reversed { range.next_back() } else { range.next() } {
                    bytes += entry.len();
                    entries.push(RawEntry {
                        key: key.clone(),
                        bytes: entry.clone(),
                        stored_by_micros: i64::MAX,
                    });
                    if entries.len() >= self.batch.entries || bytes >= self.batch.bytes {
                        self.taken = Some(key.clone());
                        return entries;
                    }
                }
            }
            self.spans = later_spans;
        }
        entries
    }
}
