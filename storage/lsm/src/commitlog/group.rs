//! Groups of writers that wait before they write, and then share one fsync.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

pub(super) struct Groups {
    window: Duration,
    /// When the open group goes on. Its channel has a receiver for each member that has yet to write.
    open: Mutex<(Instant, watch::Sender<()>)>,
}

pub(crate) struct Member {
    window: Duration,
    group: watch::Sender<()>,
    has_to_write: watch::Receiver<()>,
}

impl Groups {
    pub fn new(window: Duration) -> Self {
        Self { window, open: Mutex::new((Instant::now(), watch::Sender::new(()))) }
    }

    /// Returns when the group goes on.
    pub async fn join(&self) -> Member {
        let (until, member) = {
            let (mut open, now) = (self.open.lock(), Instant::now());
            if open.0 <= now {
                *open = (now + self.window, watch::Sender::new(()));
            }
            (open.0, Member { window: self.window, group: open.1.clone(), has_to_write: open.1.subscribe() })
        };
        sleep_until(until).await;
        member
    }
}

impl Member {
    /// For one that has written. A member that is held up for another window is left behind.
    pub async fn wait_for_the_rest(self) {
        drop(self.has_to_write);
        let _ = timeout(self.window, self.group.closed()).await;
    }
}
