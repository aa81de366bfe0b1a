//! Serves the native protocol.
//!
//! Each connection is one task. `connection` moves its bytes, `running` polls its requests side by side,
//! `session` gives each request its meaning, and `handshake` agrees on options at the start.
//! `login` checks passwords, and `arrival` bounds frames that come slowly.

mod arrival;
mod connection;
mod handshake;
mod login;
mod running;
mod session;
#[cfg(test)]
mod tests;
mod trace;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use firn_config::Settings;
use firn_io::{Identity, Listener, Threads, TlsServer};
use firn_protocol::Event;
use firn_query::{Backend, Processor};
use tokio::sync::{Semaphore, broadcast, watch};
use tokio::task::JoinSet;

use self::login::Logins;
pub use self::login::set_up_superuser;
use crate::monitor::Monitor;

/// How long a node that is stopping waits for its last answers to be sent.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

/// The pause after a failed accept, which most often means that no file descriptor is free.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Past the limit, this many connections at a time are told why. Others are just closed.
const REFUSALS_AT_ONCE: usize = 256;

/// What all connections share.
pub struct Server<B> {
    processor: Arc<Processor<B>>,
    /// What is sent here goes to every connection that registered for it.
    events: broadcast::Sender<Event>,
    monitor: Arc<Monitor>,
    tls: Option<TlsServer>,
    /// Set if clients must log in.
    logins: Option<Logins>,
    max_frame_bytes: usize,
    /// Also bounds the handshake and the login.
    frame_timeout: Duration,
    slow_after: Option<Duration>,
    seats: Arc<Semaphore>,
    /// What the running requests of all connections may hold, beyond a small allowance for each.
    bytes_in_flight: Semaphore,
    /// The same for large frames that are still being read.
    bytes_arriving: Semaphore,
}

pub fn tls(settings: &Settings) -> Result<Option<TlsServer>, String> {
    let Some(options) = &settings.client_encryption_options else { return Ok(None) };
    let identity = Identity { certificates: &options.keystore, key: &options.keyfile };
    TlsServer::new(identity, options.truststore.as_deref(), options.is_optional).map(Some)
}

impl<B> Server<B> {
    pub fn new(
        processor: Arc<Processor<B>>,
        events: broadcast::Sender<Event>,
        monitor: Arc<Monitor>,
        tls: Option<TlsServer>,
        threads: Threads,
        settings: &Settings,
    ) -> Self {
        let (max_frame_bytes, in_flight) = (
            settings.native_transport_max_frame_size as usize,
            settings.native_transport_max_request_data_in_flight as usize,
        );
        Self {
            processor,
            events,
            monitor,
            tls,
            logins: settings.authenticator.then(|| Logins::new(threads, settings)),
            max_frame_bytes,
            frame_timeout: settings.native_transport_partial_frame_timeout,
            slow_after: settings.slow_query_log_timeout,
            seats: Arc::new(Semaphore::new(settings.native_transport_max_concurrent_connections as usize)),
            bytes_in_flight: Semaphore::new(in_flight),
            bytes_arriving: Semaphore::new(2 * in_flight.max(max_frame_bytes)),
        }
    }
}

/// Serves clients until `shutdown` completes, then answers the requests that are running and returns.
pub async fn serve<B: Backend>(
    listener: Box<dyn Listener>,
    server: Server<B>,
    shutdown: impl Future<Output = ()>,
) {
    let (server, refusals) = (Arc::new(server), Arc::new(Semaphore::new(REFUSALS_AT_ONCE)));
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
                        let seat = server.seats.clone().try_acquire_owned();
                        let has_seat = seat.is_ok();
                        server.monitor.refused_connections.fetch_add((!has_seat).into(), Ordering::Relaxed);
                        if let Ok(permit) = seat.or_else(|_| refusals.clone().try_acquire_owned()) {
                            let serving = connection::open(server.clone(), stream, has_seat, stopping.clone());
                            connections.spawn(async move {
                                serving.await;
                                drop(permit);
                            });
                        }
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
