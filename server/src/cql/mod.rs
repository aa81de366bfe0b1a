//! Serves the native protocol.
//!
//! Each connection is one task. `connection` moves its bytes and runs its requests side by side,
//! `session` gives each request its meaning, and `handshake` agrees on options at the start.

mod connection;
mod handshake;
mod session;
#[cfg(test)]
mod tests;
mod trace;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use firn_io::Listener;
use firn_protocol::Event;
use firn_query::{Backend, Processor};
use tokio::sync::{Semaphore, broadcast, watch};
use tokio::task::JoinSet;

/// How long a node that is stopping waits for its last answers to be sent.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

/// The pause after a failed accept, which most often means that no file descriptor is free.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The largest body of a request: `native_transport_max_frame_size`.
    pub max_frame_bytes: usize,
    /// What the running requests of all connections may hold, beyond a small allowance for each.
    pub max_bytes_in_flight: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { max_frame_bytes: 16 << 20, max_bytes_in_flight: 64 << 20 }
    }
}

/// What all connections share.
struct Server<B> {
    processor: Arc<Processor<B>>,
    events: broadcast::Sender<Event>,
    max_frame_bytes: usize,
    bytes_in_flight: Semaphore,
}

/// Serves clients until `shutdown` completes, then answers the requests that are running and returns.
/// What is sent to `events` goes to every connection that registered for it.
pub async fn serve<B: Backend>(
    listener: Box<dyn Listener>,
    processor: Arc<Processor<B>>,
    events: broadcast::Sender<Event>,
    options: Options,
    shutdown: impl Future<Output = ()>,
) {
    let bytes_in_flight = Semaphore::new(options.max_bytes_in_flight.min(Semaphore::MAX_PERMITS));
    let server =
        Arc::new(Server { processor, events, max_frame_bytes: options.max_frame_bytes, bytes_in_flight });
    let (stop, stopping) = watch::channel(());
    let mut connections = JoinSet::new();
    let mut shutdown = pin!(shutdown);
    let mut accept = listener.accept();
    loop {
        tokio::select! {
            biased;
            () = &mut shutdown => break,
            Some(_) = connections.join_next() => {}
            accepted = &mut accept => {
                match accepted {
                    Ok(stream) => {
                        connections.spawn(connection::run(server.clone(), stream, stopping.clone()));
                    }
                    Err(error) => {
                        tracing::warn!("cannot accept a CQL connection: {error}");
                        tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                    }
                }
                accept = listener.accept();
            }
        }
    }
    drop(accept);
    drop((listener, stop));
    let drained = async { while connections.join_next().await.is_some() {} };
    if tokio::time::timeout(DRAIN_TIMEOUT, drained).await.is_err() {
        tracing::warn!("closing {} CQL connections that still have answers to send", connections.len());
    }
}
