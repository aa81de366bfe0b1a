//! A frame of which only a part has come: how long it may take, and the memory that it may fill.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Sleep, sleep, timeout};

/// A larger body is read only once the node has room for all of it.
const FREE_BYTES: usize = 128 << 10;
const ROOM_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Arrival<'a> {
    deadline: Option<Pin<Box<Sleep>>>,
    request: Option<BoxFuture<'a, Option<SemaphorePermit<'a>>>>,
    pub room: Option<SemaphorePermit<'a>>,
}

impl<'a> Arrival<'a> {
    /// Whether the rest of a body of this size may be read.
    pub fn poll_room(&mut self, context: &mut Context, budget: &'a Semaphore, bytes: usize) -> Poll<bool> {
        if bytes > FREE_BYTES && self.room.is_none() {
            let request = || {
                timeout(ROOM_TIMEOUT, budget.acquire_many(bytes as u32)).map(|room| room.ok()?.ok()).boxed()
            };
            self.room = ready!(self.request.get_or_insert_with(request).poll_unpin(context));
            self.request = None;
            return Poll::Ready(self.room.is_some());
        }
        Poll::Ready(true)
    }

    /// The time counts from the first call.
    pub fn is_overdue(&mut self, context: &mut Context, limit: Duration) -> bool {
        self.deadline.get_or_insert_with(|| Box::pin(sleep(limit))).poll_unpin(context).is_ready()
    }
}
