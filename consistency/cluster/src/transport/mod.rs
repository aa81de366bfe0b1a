//! Requests between nodes.
//!
//! Each node dials its own connections, one per peer and [`Lane`], and replies come back on the connection
//! that carried the request. Payloads are opaque: upper layers register a handler for each [`Verb`].
//! A request is delivered at most once, and requests are not ordered.

mod encryption;
pub mod frame;
mod handshake;
mod inbound;
mod link;
mod notices;
mod outbox;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use firn_config::Settings;
use firn_io::{Io, Listener};
use firn_model::NodeId;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

pub use self::encryption::Tls;
pub use self::frame::MAX_PAYLOAD_BYTES;
pub use self::handshake::{DialError, Welcome};
pub use self::link::{Call, Link};
use self::notices::Lingering;
use self::outbox::Throttle;
use crate::identity::Identity;
use crate::ledger::Ledger;
use crate::metadata::{NodeState, node_of_raft_id};
use crate::tasks::{OnDrop, Tasks};

/// The sender of a request to join. No member has this id.
const OUTSIDER: NodeId = NodeId(0);

/// What a request asks for. Numbers are part of the wire format, and are never reused: 0 to 31 belong to
/// this crate, 32 to 63 to the coordinator, 64 to 95 to tiering, and 96 to 127 to atomic tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Verb(pub u16);

/// Lanes have separate connections, so that none waits behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Raft, failure detection and joins.
    Control,
    /// Small requests that a client waits for. A handler runs on the connection's task until it first
    /// waits, so it must not compute or block for long.
    Requests,
    /// Large transfers, limited in both directions by `stream_throughput_outbound`.
    Bulk,
}

pub struct Request {
    pub from: NodeId,
    pub payload: Bytes,
}

/// After any of these but `Overloaded`, the handler may or may not have run.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("the node is down or the connection to it broke")]
    Unreachable,
    #[error("the node did not answer in time")]
    Timeout,
    #[error("too many requests are waiting for the node")]
    Overloaded,
    /// The handler's own error.
    #[error("{0}")]
    Failed(String),
}

pub type Handler = Arc<dyn Fn(Request) -> BoxFuture<'static, Result<Bytes, String>> + Send + Sync>;

#[derive(Default)]
pub struct Peer {
    links: Mutex<[Option<Arc<Link>>; 3]>,
    /// The latest metadata epoch that it has sent.
    epoch: AtomicU64,
    /// Signalled when it connects to us, a sign that dialing it is worth another try.
    pub knocked: Notify,
}

impl Peer {
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Relaxed)
    }

    /// Fails every request in flight to this peer.
    pub fn disconnect(&self, reason: &DialError) {
        self.links.lock().iter_mut().filter_map(Option::take).for_each(|link| link.close(reason.clone()));
    }
}

pub struct Transport {
    io: Io,
    tls: Tls,
    pub tasks: Tasks,
    ledger: Arc<Ledger>,
    cluster_name: String,
    pub identity: Arc<Identity>,
    /// Set once requests are served. Until then callers are turned away at the handshake.
    local: OnceLock<NodeId>,
    handlers: RwLock<BTreeMap<Verb, Handler>>,
    peers: RwLock<BTreeMap<NodeId, Arc<Peer>>>,
    bulk_throttle: Option<Throttle>,
    lingering: Lingering,
    /// Signalled when a peer turns out to have newer metadata.
    pub behind: Notify,
}

impl Transport {
    pub fn start(
        io: &Io,
        settings: &Settings,
        identity: Arc<Identity>,
        ledger: &Arc<Ledger>,
        tasks: &Tasks,
        listener: Box<dyn Listener>,
        tls: Tls,
    ) -> Arc<Self> {
        let transport = Arc::new(Self {
            io: io.clone(),
            tls,
            tasks: tasks.clone(),
            ledger: ledger.clone(),
            cluster_name: settings.cluster_name.clone(),
            identity,
            local: OnceLock::new(),
            handlers: RwLock::default(),
            peers: RwLock::default(),
            bulk_throttle: Throttle::new(settings.stream_throughput_outbound),
            lingering: Lingering::default(),
            behind: Notify::new(),
        });
        tasks.spawn_vital("sending notices", transport.clone().flush_notices());
        let (accepting, stopping) = (transport.clone(), transport.clone());
        // Handlers hold the layers above, which hold the transport. This breaks the cycle.
        let release = OnDrop(move || drop(std::mem::take(&mut *stopping.handlers.write())));
        tasks.spawn_vital("listening for nodes", async move {
            let _release = release;
            accepting.accept(listener).await;
        });
        transport
    }

    pub fn serve_as(&self, local: NodeId) {
        self.local.get_or_init(|| local);
    }

    pub fn register<F>(&self, verb: Verb, handler: impl Fn(Request) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Result<Bytes, String>> + Send + 'static,
    {
        let earlier = self.handlers.write().insert(verb, Arc::new(move |request| handler(request).boxed()));
        assert!(earlier.is_none(), "{verb:?} has two handlers");
    }

    pub fn replace_handler(&self, verb: Verb, handler: Handler) {
        self.handlers.write().insert(verb, handler);
    }

    pub fn handle(&self, verb: Verb, request: Request) -> BoxFuture<'static, Result<Bytes, String>> {
        let handler = self.handlers.read().get(&verb).cloned();
        match handler {
            Some(handler) => handler(request),
            None => {
                std::future::ready(Err(format!("this node does not know request type {}", verb.0))).boxed()
            }
        }
    }

    pub fn peer(&self, node: NodeId) -> Arc<Peer> {
        if let Some(peer) = self.peers.read().get(&node) {
            return peer.clone();
        }
        self.peers.write().entry(node).or_default().clone()
    }

    /// The current connection to a member, or a new one if that is closed.
    pub fn link(self: &Arc<Self>, node: NodeId, lane: Lane) -> Result<Arc<Link>, RequestError> {
        let peer = self.peer(node);
        let slot = &mut peer.links.lock()[lane as usize];
        if let Some(link) = slot.as_ref().filter(|link| !link.is_closed()) {
            return Ok(link.clone());
        }
        let metadata = self.ledger.current();
        let record = metadata
            .node(node)
            .filter(|record| record.state != NodeState::Removing)
            .ok_or(RequestError::Unreachable)?;
        Ok(slot
            .insert(Link::open(self, record.addresses.internode, Some((node, record.host_id)), lane))
            .clone())
    }

    /// A connection to whichever node is at `address`. The caller closes it.
    pub fn link_to_seed(self: &Arc<Self>, address: SocketAddr) -> Arc<Link> {
        Link::open(self, address, None, Lane::Control)
    }

    pub fn send(
        self: &Arc<Self>,
        node: NodeId,
        verb: Verb,
        lane: Lane,
        parts: &[&[u8]],
    ) -> Result<Call, RequestError> {
        self.link(node, lane)?.call(verb, self.ledger.epoch(), parts)
    }

    /// A lost host's replacement must not get the messages that Raft meant for that host, nor the reverse.
    pub fn send_to_raft_id(
        self: &Arc<Self>,
        raft_id: u64,
        verb: Verb,
        payload: &[u8],
    ) -> Result<Call, RequestError> {
        let (metadata, node) = (self.ledger.current(), node_of_raft_id(raft_id));
        let record = metadata
            .node(node)
            .filter(|record| record.raft_id() == raft_id)
            .ok_or(RequestError::Unreachable)?;
        let link = Some(self.link(node, Lane::Control)?).filter(|link| link.host_id == Some(record.host_id));
        link.ok_or(RequestError::Unreachable)?.call(verb, metadata.epoch, &[payload])
    }

    /// As on another node, the handler runs to its end even if the caller gives up.
    pub fn send_to_self(&self, local: NodeId, verb: Verb, payload: Bytes) -> Call {
        let (answer, call) = Call::local();
        let handling = self.handle(verb, Request { from: local, payload });
        self.tasks.spawn(async move { drop(answer.send(handling.await.map_err(RequestError::Failed))) });
        call
    }

    pub async fn request(
        self: &Arc<Self>,
        node: NodeId,
        verb: Verb,
        lane: Lane,
        payload: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, RequestError> {
        let exchange = async {
            if self.local.get() == Some(&node) {
                return self.send_to_self(node, verb, payload).await;
            }
            let link = self.link(node, lane)?;
            if lane == Lane::Bulk {
                link.outbox.room().await;
            }
            let call = link.call(verb, self.ledger.epoch(), &[&payload])?;
            drop(payload);
            call.await
        };
        tokio::time::timeout(timeout, exchange).await.unwrap_or(Err(RequestError::Timeout))
    }

    /// The latest epoch that any peer has sent.
    pub fn newest_epoch(&self) -> u64 {
        self.peers.read().values().map(|peer| peer.epoch()).max().unwrap_or(0)
    }

    fn throttle(&self, bulk: bool) -> Option<&Throttle> {
        self.bulk_throttle.as_ref().filter(|_| bulk)
    }

    fn note_epoch(&self, peer: &Peer, epoch: u64) {
        if epoch > peer.epoch() {
            peer.epoch.fetch_max(epoch, Ordering::Relaxed);
            if epoch > self.ledger.epoch() {
                self.behind.notify_one();
            }
        }
    }
}
