//! What a node notes of its clients and their requests, for operators to watch.

mod clients;
mod latency;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use firn_protocol::{Error, Outcome, QueryResult};
use parking_lot::Mutex;
use tokio::time::Instant;

pub use self::clients::{Client, Clients};
pub use self::latency::{Counts, Latencies};

pub const KINDS: [&str; 3] = ["read", "write", "other"];
/// Recent latencies are those of the last one or two of these.
const PERIOD: Duration = Duration::from_secs(30);
const SLOW_LINES_PER_SECOND: u32 = 10;

#[derive(Default)]
pub struct Monitor {
    pub clients: Clients,
    /// Of the requests that succeeded, for each of [`KINDS`].
    pub latencies: [Latencies; 3],
    /// By the protocol's code.
    pub errors: Mutex<BTreeMap<i32, u64>>,
    pub slow_requests: AtomicU64,
    pub failed_logins: AtomicU64,
    pub refused_connections: AtomicU64,
    /// When the present second of the slow query log began, and its lines.
    slow_lines: Mutex<Option<(Instant, u32)>>,
}

impl Monitor {
    pub fn record(&self, outcome: &Result<Outcome, Error>, took: Duration) {
        let kind = match outcome.as_ref().map(|outcome| &outcome.result) {
            Ok(QueryResult::Rows(rows)) => usize::from(rows.columns_vary),
            Ok(QueryResult::Void) => 1,
            Ok(_) => 2,
            Err(error) => return *self.errors.lock().entry(error.kind().code()).or_default() += 1,
        };
        self.latencies[kind].record(took);
    }

    /// An overloaded node must not also flood its log.
    pub fn may_log_slow_request(&self) -> bool {
        let mut second = self.slow_lines.lock();
        second.take_if(|(began, _)| began.elapsed() >= Duration::from_secs(1));
        let (_, lines) = second.get_or_insert_with(|| (Instant::now(), 0));
        *lines = lines.saturating_add(1);
        *lines <= SLOW_LINES_PER_SECOND
    }

    pub async fn keep_recent(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PERIOD).await;
            self.latencies.iter().for_each(Latencies::begin_period);
        }
    }
}
