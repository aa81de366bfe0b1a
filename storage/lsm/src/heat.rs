//! Where on the ring a table is read: decaying counts of partition reads. Scans do not count.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering};

use firn_model::{Token, TokenRange};

use crate::Table;

const BUCKET_BITS: u32 = 10;
const HALF_LIFE_SECONDS: i64 = 600;
/// Fewer reads than this say nothing about where the table is hot.
const MIN_READS: u64 = 1000;

fn bucket_of(token: Token) -> usize {
    (token.0.abs_diff(i64::MIN) >> (64 - BUCKET_BITS)) as usize
}

#[derive(Default)]
pub(crate) struct ReadCounts {
    buckets: OnceLock<Box<[AtomicU32]>>,
    /// How many half-lives since the epoch had passed at the last decay, or 0 before the first.
    decayed_in: AtomicI64,
}

impl ReadCounts {
    pub fn count(&self, token: Token) {
        let buckets = self.buckets.get_or_init(|| (0..1 << BUCKET_BITS).map(|_| AtomicU32::new(0)).collect());
        buckets[bucket_of(token)].fetch_add(1, Ordering::Relaxed);
    }
}

/// The reads of each of 1,024 equal parts of the ring, or nothing if there were none.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Heat {
    #[prost(uint64, repeated, tag = "1")]
    reads: Vec<u64>,
}

impl Heat {
    pub fn add(&mut self, other: &Self) {
        self.reads.resize(self.reads.len().max(other.reads.len()), 0);
        self.reads.iter_mut().zip(&other.reads).for_each(|(ours, theirs)| *ours += theirs);
    }

    /// How many times more often these tokens are read than the ring as a whole.
    pub fn of(&self, tokens: TokenRange) -> f64 {
        let total: u64 = self.reads.iter().sum();
        match self.reads.get(bucket_of(tokens.start)..=bucket_of(tokens.end)) {
            Some(reads) if total >= MIN_READS && !reads.is_empty() => {
                (reads.iter().sum::<u64>() * self.reads.len() as u64) as f64
                    / (total * reads.len() as u64) as f64
            }
            _ => 1.0,
        }
    }
}

impl Table {
    /// Also applies the decay that is due.
    pub fn heat(&self) -> Heat {
        let now = self.shared.io.clock.now_seconds() / HALF_LIFE_SECONDS;
        let last = self.read_counts.decayed_in.swap(now, Ordering::Relaxed);
        let halvings = if last == 0 { 0 } else { (now - last).clamp(0, 31) };
        let decay = |bucket: &AtomicU32| {
            let before = bucket.load(Ordering::Relaxed);
            bucket.fetch_sub(before - (before >> halvings), Ordering::Relaxed);
            u64::from(before >> halvings)
        };
        Heat { reads: self.read_counts.buckets.get().into_iter().flatten().map(decay).collect() }
    }
}
