//! Sees to it that no task of a node dies unseen.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// This is longer than any pause, so a task that keeps dying is reported without a gap.
const REPORTED_FOR: Duration = Duration::from_secs(60);

/// The latest panic of the tasks with one name.
#[derive(Clone, Debug)]
pub struct Death {
    pub task: &'static str,
    pub cause: String,
    /// How often they have panicked since the node started.
    pub count: u64,
    at: Instant,
}

impl Death {
    pub fn is_recent(&self) -> bool {
        self.at.elapsed() < REPORTED_FOR
    }
}

/// Wraps a node's tasks, and records their panics. The caller spawns what it returns. Clones share the record.
#[derive(Clone, Default)]
pub struct Supervisor {
    deaths: Arc<Mutex<BTreeMap<&'static str, Death>>>,
    fatal: watch::Sender<Option<Death>>,
}

impl Supervisor {
    /// Runs a task until it returns, and starts it again after each panic.
    pub async fn restarting<F: Future<Output = ()>>(self, task: &'static str, mut start: impl FnMut() -> F) {
        let mut pause = SHORTEST_PAUSE;
        while self.run(task, async { start().await }).await.is_err() {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Runs a task that cannot be started again, and that the node cannot do without.
    pub async fn vital(self, task: &'static str, work: impl Future<Output = ()>) {
        if let Err(death) = self.run(task, work).await {
            self.fatal.send_replace(Some(death));
        }
    }

    /// Runs a task whose loss fails only the requests that it serves.
    pub async fn expendable(self, task: &'static str, work: impl Future<Output = ()>) {
        let _ = self.run(task, work).await;
    }

    pub fn deaths(&self) -> Vec<Death> {
        self.deaths.lock().values().cloned().collect()
    }

    /// Resolves once a [`vital`](Self::vital) task has panicked. The node must then stop.
    pub async fn fatal_death(&self) -> Death {
        let mut fatal = self.fatal.subscribe();
        let death = fatal.wait_for(Option::is_some).await.ok().and_then(|death| death.clone());
        death.expect("the supervisor holds the sender")
    }

    async fn run(&self, task: &'static str, work: impl Future<Output = ()>) -> Result<(), Death> {
        let Err(panic) = AssertUnwindSafe(work).catch_unwind().await else { return Ok(()) };
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        let cause = text.unwrap_or("it gave no reason").to_owned();
        tracing::error!("the task '{task}' panicked: {cause}");
        let mut deaths = self.deaths.lock();
        let count = deaths.get(task).map_or(0, |earlier| earlier.count) + 1;
        let death = Death { task, cause, count, at: Instant::now() };
        deaths.insert(task, death.clone());
        Err(death)
    }
}
