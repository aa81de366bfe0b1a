//! Wall-clock time, for write timestamps, expiry and the age of data.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

/// The time of day. It may jump, so durations are measured with `tokio::time` instead.
pub trait Clock: Send + Sync {
    /// Microseconds since the Unix epoch.
    fn now_micros(&self) -> i64;

    /// Whole seconds since the Unix epoch.
    fn now_seconds(&self) -> i64 {
        self.now_micros().div_euclid(1_000_000)
    }
}

/// The machine's clock.
pub struct SystemClock;

impl Clock for SystemClock {
    #[allow(clippy::disallowed_methods)]
    fn now_micros(&self) -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64)
    }
}

/// A clock that follows the runtime's (paused) time, and can be made to jump.
pub struct SimulatedClock {
    origin: Instant,
    origin_micros: AtomicI64,
}

impl SimulatedClock {
    /// 2025-01-01, midnight UTC.
    pub const DEFAULT_START_MICROS: i64 = 1_735_689_600_000_000;

    pub fn starting_at(micros: i64) -> Self {
        Self { origin: Instant::now(), origin_micros: AtomicI64::new(micros) }
    }

    /// Moves the clock, in either direction, without firing any timer.
    pub fn jump(&self, micros: i64) {
        self.origin_micros.fetch_add(micros, Ordering::Relaxed);
    }
}

impl Clock for SimulatedClock {
    fn now_micros(&self) -> i64 {
        self.origin_micros.load(Ordering::Relaxed) + self.origin.elapsed().as_micros() as i64
    }
}
