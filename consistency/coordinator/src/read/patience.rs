//! How long a read waits: in all, and for one replica before it asks another as well.

use std::collections::BTreeMap;
use std::time::Duration;

use firn_model::{Speculation, TableId};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::route::Route;

/// Until a table's percentile is known, and after a first further replica, a replica counts as slow after
/// this share of the time that a read may take.
const PATIENCE_DIVISOR: u32 = 25;
/// Timers are no finer than this, so a lower percentile would only make for chance.
const SHORTEST_PERCENTILE: Duration = Duration::from_millis(2);
const BUCKETS_PER_DOUBLING: f64 = 4.0;
const BUCKETS: usize = 112;
const SAMPLES_PER_ESTIMATE: u32 = 256;
/// The counts are halved at this many, so that old reads fade.
const MOST_SAMPLES: u32 = 4096;

#[derive(Clone, Copy)]
pub struct Patience {
    pub deadline: Instant,
    pub timeout: Duration,
}

impl Patience {
    pub fn new(timeout: Duration) -> Self {
        Self { deadline: Instant::now() + timeout, timeout }
    }

    /// `None` if no further replica is asked.
    pub(super) fn per_replica(
        &self,
        route: &Route,
        latencies: &Latencies,
        is_first: bool,
    ) -> Option<Duration> {
        let Speculation { after_micros, after_percentile, takes_later } = route.options.speculation;
        let usual = self.timeout / PATIENCE_DIVISOR;
        let measured = || latencies.0.lock().get(&route.table.id)?.estimate.filter(|_| is_first);
        let by_percentile = after_percentile.map(|_| measured().unwrap_or(usual));
        let waits = by_percentile.into_iter().chain(after_micros.map(Duration::from_micros));
        if takes_later { waits.max() } else { waits.min() }
    }
}

/// How long each table's recent reads of one partition took.
#[derive(Default)]
pub struct Latencies(Mutex<BTreeMap<TableId, Histogram>>);

impl Latencies {
    pub(super) fn record(&self, route: &Route, took: Duration) {
        let Some(percentile) = route.options.speculation.after_percentile else { return };
        let mut tables = self.0.lock();
        if !tables.contains_key(&route.table.id) {
            tables.retain(|table, _| route.metadata.table_by_id(*table).is_some());
        }
        tables.entry(route.table.id).or_default().add(took, percentile);
    }
}

struct Histogram {
    counts: [u32; BUCKETS],
    samples_since_estimate: u32,
    estimate: Option<Duration>,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { counts: [0; BUCKETS], samples_since_estimate: 0, estimate: None }
    }
}

impl Histogram {
    fn add(&mut self, took: Duration, percentile: f64) {
        let bucket = ((took.as_micros().max(1) as f64).log2() * BUCKETS_PER_DOUBLING) as usize;
        self.counts[bucket.min(BUCKETS - 1)] += 1;
        self.samples_since_estimate = (self.samples_since_estimate + 1) % SAMPLES_PER_ESTIMATE;
        if self.samples_since_estimate > 0 {
            return;
        }
        let (total, mut below) = (self.counts.iter().sum::<u32>(), 0);
        let reaches = |count: &u32| {
            below += count;
            f64::from(below) * 100.0 >= f64::from(total) * percentile
        };
        let end = self.counts.iter().position(reaches).map_or(BUCKETS, |bucket| bucket + 1);
        let micros = (end as f64 / BUCKETS_PER_DOUBLING).exp2();
        self.estimate = Some(Duration::from_micros(micros as u64).max(SHORTEST_PERCENTILE));
        if total >= MOST_SAMPLES {
            self.counts.iter_mut().for_each(|count| *count /= 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_follows_the_percentile_of_recent_reads() {
        let mut histogram = Histogram::default();
        for (slow_ms, percentile, expected_ms) in
            [(400, 99.0, 400..480), (400, 90.0, 10..12), (50, 99.0, 50..60)]
        {
            for sample in 0..5 * MOST_SAMPLES {
                histogram.add(Duration::from_millis(if sample % 20 == 0 { slow_ms } else { 10 }), percentile);
            }
            assert!(
                expected_ms.contains(&histogram.estimate.unwrap().as_millis()),
                "{:?}",
                histogram.estimate
            );
        }
    }
}
