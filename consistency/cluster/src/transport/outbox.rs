//! Frames waiting for one socket. All that gathered during a write goes out in the next one.

use std::io;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::frame::{self, Header};

/// Above this the outbox counts as full. One frame may take it further.
const FULL_BYTES: usize = 32 << 20;
const KEPT_BUFFER_BYTES: usize = 1 << 20;
const THROTTLED_WRITE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Outbox {
    frames: Mutex<Vec<u8>>,
    filled: Notify,
    emptied: Notify,
}

impl Outbox {
    pub fn push(&self, header: Header, parts: &[&[u8]]) {
        let mut frames = self.frames.lock();
        let was_empty = frames.is_empty();
        frame::encode(&mut frames, header, parts);
        drop(frames);
        if was_empty {
            self.filled.notify_one();
        }
    }

    pub fn is_full(&self) -> bool {
        self.frames.lock().len() >= FULL_BYTES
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
        let frames = std::mem::replace(&mut *self.frames.lock(), spare);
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
