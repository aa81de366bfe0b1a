//! Writes that some replica had not answered when the client got its answer.
//!
//! At a level below ALL that is nearly every write, so they get no task or timer of their own. One task looks
//! at all of them now and then, and leaves a hint for each that failed or ran out of time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::Call;
use firn_model::NodeId;
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep};

use crate::hints::Hints;

const CHECK_PERIOD: Duration = Duration::from_millis(25);
/// Beyond this, a write gets its hint without being waited for.
const KEPT_BYTES: usize = 32 << 20;
const ENTRY_BYTES: usize = 256;

pub struct Stragglers {
    hints: Arc<Hints>,
    arrivals: Mutex<Vec<Straggler>>,
    arrived: Notify,
    /// How many have arrived. It changes only under the lock of `arrivals`.
    count: AtomicU64,
    /// Each of this many first arrivals has been answered, or has become a hint.
    settled: AtomicU64,
}

struct Straggler {
    /// How many arrived before it.
    number: u64,
    node: NodeId,
    call: Call,
    /// Without one, no hint is kept.
    mutation: Option<Bytes>,
    deadline: Instant,
}

impl Straggler {
    /// Whether it is over. Polling also stops its answer from waking the client's task.
    fn check(&mut self, hints: &Hints, give_up: bool) -> bool {
        // The runtime would otherwise hide all answers but a task's first 128, to make it yield.
        let missed = match unconstrained(&mut self.call).now_or_never() {
            Some(answer) => answer.is_err(),
            None if give_up => true,
            None => return false,
        };
        match &self.mutation {
            Some(mutation) if missed => _ = hints.add(self.node, mutation),
            None if missed => hints.note_unhinted(self.node),
            _ => {}
        }
        true
    }
}

impl Stragglers {
    pub fn new(hints: &Arc<Hints>) -> Arc<Self> {
        Arc::new(Self {
            hints: hints.clone(),
            arrivals: Mutex::default(),
            arrived: Notify::new(),
            count: AtomicU64::new(0),
            settled: AtomicU64::new(0),
        })
    }

    /// Returns once each write that is watched now has been answered, or has become a hint.
    pub async fn outlast_present(&self) {
        let count = self.count.load(Ordering::SeqCst);
        while self.settled.load(Ordering::SeqCst) < count {
            sleep(CHECK_PERIOD).await;
        }
    }

    pub fn watch(&self, node: NodeId, call: Call, mutation: Option<&Bytes>, deadline: Instant) {
        let mut straggler = Straggler { number: 0, node, call, mutation: mutation.cloned(), deadline };
        if !straggler.check(&self.hints, false) {
            let mut arrivals = self.arrivals.lock();
            straggler.number = self.count.fetch_add(1, Ordering::SeqCst);
            arrivals.push(straggler);
            if arrivals.len() == 1 {
                self.arrived.notify_one();
            }
        }
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            self.arrived.notified().await;
            sleep(CHECK_PERIOD).await;
            self.check(Some(Instant::now()));
        }
    }

    /// Without a time, it gives up on all of them.
    pub fn check(&self, now: Option<Instant>) {
        let (mut waiting, count) = {
            let mut arrivals = self.arrivals.lock();
            (std::mem::take(&mut *arrivals), self.count.load(Ordering::SeqCst))
        };
        let mut kept_bytes = 0;
        waiting.retain_mut(|straggler| {
            let give_up = kept_bytes > KEPT_BYTES || now.is_none_or(|now| now >= straggler.deadline);
            let keep = !straggler.check(&self.hints, give_up);
            kept_bytes +=
                usize::from(keep) * (straggler.mutation.as_ref().map_or(0, Bytes::len) + ENTRY_BYTES);
            keep
        });
        self.settled.store(waiting.iter().map(|it| it.number).fold(count, u64::min), Ordering::SeqCst);
        if !waiting.is_empty() {
            self.arrivals.lock().append(&mut waiting);
            self.arrived.notify_one();
        }
    }
}
