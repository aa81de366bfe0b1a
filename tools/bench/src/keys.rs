//! Which row an operation picks. Rows are numbered from 0 in the order of their insertion.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Distribution {
    /// A few rows, scattered over the table, get many operations
    Zipfian,
    Uniform,
    /// The newest rows get most operations
    Latest,
}

/// YCSB's skew.
const THETA: f64 = 0.99;
/// YCSB draws from this many ranks, however large the table, and hashes them onto its rows.
const POPULARITY_RANKS: u64 = 10_000_000_000;

/// A bijection that scatters numbers.
pub(crate) fn mix(mut number: u64) -> u64 {
    number = (number ^ number >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    number = (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    number ^ number >> 31
}

pub(crate) fn key_of(row: u64) -> String {
    format!("user{}", mix(row.wrapping_add(1)))
}

pub(crate) struct Keys {
    loaded_rows: u64,
    popularity: Zipf,
    recency: Zipf,
    next_insert: AtomicU64,
    /// Every row below this is known to be written.
    written_rows: AtomicU64,
    /// Rows above it whose inserts ended early.
    written_ahead: Mutex<BTreeSet<u64>>,
}

impl Keys {
    pub fn new(loaded_rows: u64) -> Self {
        Self {
            loaded_rows,
            popularity: Zipf::new(POPULARITY_RANKS),
            recency: Zipf::new(loaded_rows),
            next_insert: loaded_rows.into(),
            written_rows: loaded_rows.into(),
            written_ahead: Mutex::default(),
        }
    }

    /// A row that is known to be written.
    pub fn pick(&self, distribution: Distribution, random: &mut impl Rng) -> u64 {
        let written_rows = self.written_rows.load(Ordering::Relaxed);
        match distribution {
            Distribution::Uniform => random.random_range(0..written_rows),
            Distribution::Zipfian => mix(self.popularity.rank(random)) % self.loaded_rows,
            Distribution::Latest => written_rows - 1 - self.recency.rank(random),
        }
    }

    pub fn start_insert(&self) -> u64 {
        self.next_insert.fetch_add(1, Ordering::Relaxed)
    }

    pub fn finish_insert(&self, row: u64) {
        let mut ahead = self.written_ahead.lock();
        ahead.insert(row);
        while ahead.remove(&self.written_rows.load(Ordering::Relaxed)) {
            self.written_rows.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// The method is from Gray and others, "Quickly generating billion-record synthetic databases".
struct Zipf {
    ranks: u64,
    zeta: f64,
    eta: f64,
}

impl Zipf {
    fn new(ranks: u64) -> Self {
        let eta = (1.0 - (2.0 / ranks as f64).powf(1.0 - THETA)) / (1.0 - zeta(2) / zeta(ranks));
        Self { ranks, zeta: zeta(ranks), eta }
    }

    /// Rank 0 is the most likely.
    fn rank(&self, random: &mut impl Rng) -> u64 {
        let uniform: f64 = random.random();
        let rank = match uniform * self.zeta {
            ..1.0 => 0,
            scaled if scaled < 1.0 + 0.5_f64.powf(THETA) => 1,
            _ => (self.ranks as f64 * (self.eta * (uniform - 1.0) + 1.0).powf(1.0 / (1.0 - THETA))) as u64,
        };
        rank.min(self.ranks - 1)
    }
}

/// The sum of `rank^-THETA` over the first `count` ranks. Far out, an integral is as good as the sum.
fn zeta(count: u64) -> f64 {
    let summed = count.min(10_000);
    let integral = |up_to: u64| (up_to as f64 + 0.5).powf(1.0 - THETA) / (1.0 - THETA);
    (1..=summed).map(|rank| (rank as f64).powf(-THETA)).sum::<f64>() + integral(count) - integral(summed)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;

    #[test]
    fn picks_of_the_latest_rows_follow_zipfs_law() {
        let (keys, mut random) = (Keys::new(100_000), SmallRng::seed_from_u64(1));
        let picks: Vec<_> =
            (0..50_000).map(|_| 99_999 - keys.pick(Distribution::Latest, &mut random)).collect();
        let weight = |rows: u64| (1..=rows).map(|rank| (rank as f64).powf(-THETA)).sum::<f64>();
        for top in [1, 100, 10_000, 100_000] {
            let share = picks.iter().filter(|&&row| row < top).count() as f64 / picks.len() as f64;
            assert!((share - weight(top) / weight(100_000)).abs() < 0.02, "the top {top} rows got {share}");
        }
    }

    #[test]
    fn the_most_popular_row_gets_the_share_that_it_gets_in_ycsb() {
        assert!((zeta(POPULARITY_RANKS) - 26.469).abs() < 0.001);
        let (keys, mut random, mut counts) = (Keys::new(10_000), SmallRng::seed_from_u64(1), vec![0; 10_000]);
        (0..100_000).for_each(|_| counts[keys.pick(Distribution::Zipfian, &mut random) as usize] += 1);
        assert!((3600..4000).contains(counts.iter().max().unwrap()));
    }

    #[test]
    fn a_row_is_picked_only_once_it_and_all_before_it_are_written() {
        let (keys, mut random) = (Keys::new(1), SmallRng::seed_from_u64(1));
        let (first, second) = (keys.start_insert(), keys.start_insert());
        keys.finish_insert(second);
        assert_eq!(keys.pick(Distribution::Latest, &mut random), 0);
        keys.finish_insert(first);
        assert_eq!(keys.pick(Distribution::Latest, &mut random), 2);
    }
}
