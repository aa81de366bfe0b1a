//! Keeps a task's own wake-ups from the runtime.
//!
//! The runtime treats a task that is woken while it runs as one that yields: it queues the task and wakes another
//! thread, which may take it. That costs a system call and a switch of threads, and breaks up batches.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures::task::AtomicWaker;

/// Work that keeps waking itself lets other tasks run after this many passes.
const MAX_PASSES: usize = 64;

pub struct Alarm {
    bell: Arc<Bell>,
    /// Rings the bell.
    waker: Waker,
}

#[derive(Default)]
struct Bell {
    has_rung: AtomicBool,
    is_polling: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.has_rung.store(true, SeqCst);
        if !self.is_polling.load(SeqCst) {
            self.task.wake();
        }
    }
}

impl Default for Alarm {
    fn default() -> Self {
        let bell = Arc::<Bell>::default();
        Self { waker: bell.clone().into(), bell }
    }
}

impl Alarm {
    /// Calls `pass`, and again whenever it was woken meanwhile. Later wake-ups go to the task of `context`.
    pub fn poll<T>(&self, context: &Context, mut pass: impl FnMut(&mut Context) -> Poll<T>) -> Poll<T> {
        let (bell, mut inner) = (&self.bell, Context::from_waker(&self.waker));
        bell.task.register(context.waker());
        bell.is_polling.store(true, SeqCst);
        let mut outcome = Poll::Pending;
        for _ in 0..MAX_PASSES {
            bell.has_rung.store(false, SeqCst);
            outcome = pass(&mut inner);
            if outcome.is_ready() || !bell.has_rung.load(SeqCst) {
                break;
            }
        }
        bell.is_polling.store(false, SeqCst);
        if bell.has_rung.load(SeqCst) {
            context.waker().wake_by_ref();
        }
        outcome
    }

    /// Runs a future whose parts wake each other.
    pub async fn run<F: Future>(self, future: F) -> F::Output {
        let mut future = pin!(future);
        std::future::poll_fn(|context| self.poll(context, |inner| future.as_mut().poll(inner))).await
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::Notify;

    use super::*;

    #[test]
    fn the_task_hears_only_of_wake_ups_from_outside() {
        let (task, inside, outside) = (Arc::<Bell>::default(), Notify::new(), Notify::new());
        let waker = Waker::from(task.clone());
        let (mut context, was_woken) = (Context::from_waker(&waker), || task.has_rung.swap(false, SeqCst));
        let waiter = async {
            inside.notified().await;
            outside.notified().await;
        };
        let both = futures::future::join(waiter, async { inside.notify_one() });
        let mut both = pin!(Alarm::default().run(both));
        assert!(both.as_mut().poll(&mut context).is_pending() && !was_woken());
        outside.notify_waiters();
        assert!(was_woken() && both.poll(&mut context).is_ready());
    }
}
