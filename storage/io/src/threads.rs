//! Where work runs that would hold up requests: on other threads, or inline in a simulation.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use tokio::runtime::Handle;
use tokio::sync::oneshot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threads {
    Real,
    /// Everything runs on the calling task, so the order of events depends on nothing else.
    Inline,
}

/// How a long job competes with requests for the processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Requests may be waiting for it, as writers wait for a flush.
    Normal,
    /// It yields to requests, as compaction and coding do.
    Low,
    /// Nobody waits for it, so it also [rests](crate::give_way) while the machine is busy.
    Lowest,
}

impl Threads {
    /// Runs a short blocking call, such as one read or one fsync.
    #[allow(clippy::disallowed_methods)]
    pub async fn blocking<T: Send + 'static>(self, call: impl FnOnce() -> T + Send + 'static) -> T {
        if self == Self::Inline {
            return call();
        }
        match tokio::task::spawn_blocking(call).await {
            Ok(value) => value,
            Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
            // The runtime is shutting down, and is about to drop this task too.
            Err(_) => std::future::pending().await,
        }
    }

    /// Runs a long job on a thread of its own. The job may await, compute and block freely.
    /// It runs to its end even if the caller stops waiting, so it should own the locks it needs.
    pub async fn job<T: Send + 'static>(
        self,
        priority: Priority,
        job: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let outcome = if self == Self::Inline {
            tokio::spawn(job).await.map_err(|error| error.try_into_panic().ok())
        } else {
            let (sender, receiver) = oneshot::channel();
            let runtime = Handle::current();
            let thread = std::thread::Builder::new().name("firn-job".into());
            thread
                .spawn(move || {
                    set_priority(priority);
                    crate::pace::begin(priority);
                    let _ = sender.send(catch_unwind(AssertUnwindSafe(|| runtime.block_on(job))));
                })
                .expect("the operating system refused a thread");
            receiver.await.map_or(Err(None), |outcome| outcome.map_err(Some))
        };
        match outcome {
            Ok(value) => value,
            Err(Some(panic)) => resume_unwind(panic),
            Err(None) => std::future::pending().await,
        }
    }
}

/// Only Linux keeps a nice value per thread; elsewhere this would slow the whole process.
fn set_priority(priority: Priority) {
    if cfg!(target_os = "linux") && priority != Priority::Normal {
        let _ = rustix::process::nice(5);
    }
}
