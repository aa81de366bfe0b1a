//! The requests that a connection runs side by side.
//!
//! A write yields once, so that those which arrived together share a system call. If that reached the runtime, the
//! connection would send its answers a few at a time. So the requests run under an [`Alarm`].

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use firn_io::Alarm;
use futures::StreamExt;
use futures::stream::FuturesUnordered;

pub(super) struct Running<F> {
    requests: FuturesUnordered<Pin<Box<F>>>,
    /// The room of the last request that ended at once, which is still in the processor's cache.
    spare: Option<Pin<Box<F>>>,
    alarm: Alarm,
}

impl<F: Future> Running<F> {
    pub fn new() -> Self {
        Self { requests: FuturesUnordered::new(), spare: None, alarm: Alarm::default() }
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
        let _: Poll<()> = self.alarm.poll(context, |inner| {
            while let Poll::Ready(Some(outcome)) = self.requests.poll_next_unpin(inner) {
                take(outcome);
            }
            Poll::Pending
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::SeqCst;
    use std::task::Wake;

    use futures::FutureExt;
    use futures::future::poll_fn;

    use super::*;

    #[derive(Default)]
    struct Task(AtomicBool);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.store(true, SeqCst);
        }
    }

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
        let (task, mut running, mut ended) = (Arc::<Task>::default(), Running::new(), 0);
        let waker = Waker::from(task.clone());
        let (context, was_woken) = (Context::from_waker(&waker), || task.0.swap(false, SeqCst));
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
