//! A histogram of durations that takes no lock to add to.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

/// Bucket n ends at 2^n µs, and the last has no end.
const BUCKETS: usize = 27;

#[derive(Clone, Copy, Default)]
pub struct Counts([u64; BUCKETS]);

#[derive(Default)]
pub struct Latencies {
    counts: [AtomicU64; BUCKETS],
    total_micros: AtomicU64,
    /// The counts at the start of the last period but one, and of the last.
    earlier: Mutex<[Counts; 2]>,
}

impl Latencies {
    pub fn record(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.counts[(micros.next_power_of_two().ilog2() as usize).min(BUCKETS - 1)]
            .fetch_add(1, Ordering::Relaxed);
        self.total_micros.fetch_add(micros, Ordering::Relaxed);
    }

    pub fn total(&self) -> Duration {
        Duration::from_micros(self.total_micros.load(Ordering::Relaxed))
    }

    pub fn since_start(&self) -> Counts {
        Counts(self.counts.each_ref().map(|count| count.load(Ordering::Relaxed)))
    }

    pub fn recent(&self) -> Counts {
        let (before, now) = (self.earlier.lock()[0], self.since_start());
        Counts(std::array::from_fn(|bucket| now.0[bucket] - before.0[bucket]))
    }

    pub(super) fn begin_period(&self) {
        let mut earlier = self.earlier.lock();
        *earlier = [earlier[1], self.since_start()];
    }
}

impl Counts {
    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The end of each bucket that has one, and how many took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.0[..BUCKETS - 1].iter().enumerate().scan(0, |sum, (bucket, count)| {
            *sum += count;
            Some((Duration::from_micros(1 << bucket), *sum))
        })
    }

    /// A time that this share of the requests did not exceed. It is at most twice the true one.
    pub fn percentile(&self, share: f64) -> Option<Duration> {
        let wanted = (self.count() as f64 * share).max(1.0);
        self.cumulative().find(|(_, count)| *count as f64 >= wanted).map(|(end, _)| end)
    }
}
