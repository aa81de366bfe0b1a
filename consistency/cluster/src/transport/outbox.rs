//! Frames waiting for one socket. All that gathered during a write goes out in the next one.

use std::io;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::frame::{self, Header};

/// Above this the outbox counts as full. One frame may take it further.
const FULL_BYTES: usize = 32 << 20;
const KEPT_BUFFER_BYTES: usize = 1 << 20;
const THROTTLED_WRITE_BYTES: usize = 256 << 10;
/// How long a frame may wait to share a write with others.
pub const LINGER: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Queue {
    frames: Vec<u8>,
    /// The writer has been told of the frames.
    is_announced: bool,
    /// When it last took some, and the time before.
    taken_at: [Option<Instant>; 2],
}

#[derive(Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    filled: Notify,
    emptied: Notify,
}

impl Outbox {
    pub fn push(&self, header: Header, parts: &[&[u8]]) {
        let mut queue = self.queue.lock();
        frame::encode(&mut queue.frames, header, parts);
        self.announce(queue);
    }

    /// On a busy socket the frame waits for the next one. True if the caller must then [`flush`](Self::flush)
    /// within [`LINGER`].
    pub fn push_lazily(&self, header: Header, parts: &[&[u8]]) -> bool {
        let mut queue = self.queue.lock();
        let was_empty = queue.frames.is_empty();
        frame::encode(&mut queue.frames, header, parts);
        let is_busy = queue.taken_at[1].is_some_and(|at| at.elapsed() < 2 * LINGER);
        if !is_busy {
            self.announce(queue);
        }
        is_busy && was_empty
    }

    pub fn flush(&self) {
        self.announce(self.queue.lock());
    }

    fn announce(&self, mut queue: MutexGuard<Queue>) {
        if !queue.frames.is_empty() && !std::mem::replace(&mut queue.is_announced, true) {
            drop(queue);
            self.filled.notify_one();
        }
    }

    pub fn is_full(&self) -> bool {
        self.queue.lock().frames.len() >= FULL_BYTES
    }

    pub async fn room(&self) {
        while self.is_full() {
            let emptied = self.emptied.notified();
            if self.is_full() {
                emptied.await;
            }
        }
    }

    /// Takes the waiting frames, leaving `spare` in their place.
    pub fn take(&self, spare: Vec<u8>) -> Vec<u8> {
        let frames = {
            let mut queue = self.queue.lock();
            (queue.is_announced, queue.taken_at) = (false, [Some(Instant::now()), queue.taken_at[0]]);
            std::mem::replace(&mut queue.frames, spare)
        };
        if frames.len() >= FULL_BYTES {
            self.emptied.notify_waiters();
        }
        frames
    }

    /// Writes frames until the socket fails.
    pub async fn drain(&self, mut socket: impl AsyncWrite + Unpin, throttle: Option<&Throttle>) -> io::Error {
        let mut frames = Vec::new();
        loop {
            self.filled.notified().await;
            frames = self.take(frames);
            for slice in frames.chunks(if throttle.is_some() { THROTTLED_WRITE_BYTES } else { usize::MAX }) {
                if let Some(throttle) = throttle {
                    throttle.admit(slice.len()).await;
                }
                if let Err(error) = socket.write_all(slice).await {
                    return error;
                }
            }
            if let Err(error) = socket.flush().await {
                return error;
            }
            frames.clear();
            frames.shrink_to(KEPT_BUFFER_BYTES);
        }
    }
}

/// A rate limit shared by several sockets.
pub struct Throttle {
    bytes_per_second: u64,
    /// When all that was admitted so far is paid for.
    paid_at: Mutex<Instant>,
}

impl Throttle {
    /// How far sending may run ahead of the rate, so that the timer's coarseness does not lower it.
    const BURST: Duration = Duration::from_millis(50);

    /// A rate of zero means no limit.
    pub fn new(bytes_per_second: u64) -> Option<Self> {
        (bytes_per_second > 0).then(|| Self { bytes_per_second, paid_at: Mutex::new(Instant::now()) })
    }

    async fn admit(&self, bytes: usize) {
        let now = Instant::now();
        let debt = {
            let mut paid_at = self.paid_at.lock();
            let start = now.max(*paid_at);
            *paid_at = start + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
            start - now
        };
        if debt > Self::BURST {
            tokio::time::sleep(debt - Self::BURST).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::frame::Kind;
    use super::*;
    use crate::Verb;

    #[tokio::test(start_paused = true)]
    async fn a_lazy_frame_waits_only_on_a_busy_socket() {
        let (outbox, header) =
            (Outbox::default(), Header { kind: Kind::Notice, verb: Verb(1), id: 0, epoch: 0 });
        let is_sent =
            || outbox.filled.notified().now_or_never().is_some() && !outbox.take(Vec::new()).is_empty();
        for _ in 0..2 {
            assert!(!outbox.push_lazily(header, &[]) && is_sent());
        }
        assert!(outbox.push_lazily(header, &[]) && !is_sent());
        outbox.push(header, &[]);
        assert!(is_sent());
        assert!(outbox.push_lazily(header, &[]) && !outbox.push_lazily(header, &[]) && !is_sent());
        outbox.flush();
        assert!(is_sent());
        tokio::time::advance(2 * LINGER).await;
        assert!(!outbox.push_lazily(header, &[]) && is_sent());
    }
}
