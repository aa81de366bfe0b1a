//! The requests that a connection runs side by side.
//!
//! A write yields once, so that those which arrived together share a system call. If that reached the runtime, it
//! would wake another thread, and the connection would send its answers a few at a time. So wake-ups that come while
//! the requests are being polled just make them be polled again.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use futures::task::AtomicWaker;

/// Requests that keep yielding let other tasks run after this many passes. One pass takes up to two yields.
const MAX_PASSES: usize = 64;

pub(super) struct Running<F> {
    requests: FuturesUnordered<Pin<Box<F>>>,
    /// The room of the last request that ended at once, which is still in the processor's cache.
    spare: Option<Pin<Box<F>>>,
    alarm: Arc<Alarm>,
    /// Rings the alarm.
    waker: Waker,
}

#[derive(Default)]
struct Alarm {
    has_rung: AtomicBool,
    is_polling: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Alarm {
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

impl<F: Future> Running<F> {
    pub fn new() -> Self {
        let alarm = Arc::<Alarm>::default();
        Self { requests: FuturesUnordered::new(), spare: None, waker: alarm.clone().into(), alarm }
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Gives the outcome of a request that need not wait. Any other goes on in [`poll`](Self::poll).
    pub fn start(&mut self, request: impl FnOnce() -> F) -> Poll<F::Output> {
        let room = match &mut self.spare {
            Some(room) => {
                room.set(request());
                room
            }
            none => none.insert(Box::pin(request())),
        };
        let outcome = room.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        self.requests.extend(self.spare.take_if(|_| outcome.is_pending()));
        outcome
    }

    /// Runs the requests as far as they can go, and hands over the outcomes of those that end.
    pub fn poll(&mut self, context: &Context, mut take: impl FnMut(F::Output)) {
        let (alarm, mut inner) = (&self.alarm, Context::from_waker(&self.waker));
        alarm.task.register(context.waker());
        alarm.is_polling.store(true, SeqCst);
        for _ in 0..MAX_PASSES {
            alarm.has_rung.store(false, SeqCst);
            while let Poll::Ready(Some(outcome)) = self.requests.poll_next_unpin(&mut inner) {
                take(outcome);
            }
            if !alarm.has_rung.load(SeqCst) {
                break;
            }
        }
        alarm.is_polling.store(false, SeqCst);
        if alarm.has_rung.load(SeqCst) {
            context.waker().wake_by_ref();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::poll_fn;

    use super::*;

    fn yielding(mut times: usize) -> impl Future<Output = ()> {
        poll_fn(move |context| {
            let Some(left) = times.checked_sub(1) else { return Poll::Ready(()) };
            times = left;
            context.waker().wake_by_ref();
            Poll::Pending
        })
    }

    #[test]
    fn the_task_is_woken_only_for_what_one_poll_cannot_finish() {
        let (task, mut running, mut ended) = (Arc::<Alarm>::default(), Running::new(), 0);
        let waker = Waker::from(task.clone());
        let (context, was_woken) = (Context::from_waker(&waker), || task.has_rung.swap(false, SeqCst));
        let (sender, receiver) = tokio::sync::oneshot::channel::<()>();
        assert!(running.start(|| yielding(0).boxed()).is_ready() && running.is_empty());
        assert!((0..32).all(|_| running.start(|| yielding(3).boxed()).is_pending()));
        assert!(running.start(|| receiver.map(drop).boxed()).is_pending());
        running.poll(&context, |()| ended += 1);
        assert_eq!((ended, was_woken()), (32, false));

        drop(sender);
        assert!(was_woken());
        assert!(running.start(|| yielding(usize::MAX).boxed()).is_pending());
        running.poll(&context, |()| ended += 1);
        assert_eq!((ended, was_woken()), (33, true));
    }
}
