//! Time and randomness, as statements use them.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use firn_io::{Io, Random};
use uuid::Uuid;

pub(crate) struct Clock {
    wall: Arc<dyn firn_io::Clock>,
    random: Arc<dyn Random>,
    last_micros: AtomicI64,
    /// Sets what this process makes apart from what another makes in the same microsecond.
    pub salt: u64,
}

impl Clock {
    pub fn new(io: &Io) -> Self {
        let salt = io.random.next_u64();
        Self { wall: io.clock.clone(), random: io.random.clone(), last_micros: AtomicI64::new(0), salt }
    }

    pub fn now_micros(&self) -> i64 {
        self.wall.now_micros()
    }

    /// The time, moved on if need be to exceed every earlier answer.
    pub fn unique_micros(&self) -> i64 {
        let now = self.now_micros();
        let next = |last: i64| now.max(last + 1);
        let (Ok(last) | Err(last)) =
            self.last_micros.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| Some(next(last)));
        next(last)
    }

    pub fn random_uuid(&self) -> Uuid {
        uuid::Builder::from_random_bytes(self.random.bytes_16()).into_uuid()
    }
}
