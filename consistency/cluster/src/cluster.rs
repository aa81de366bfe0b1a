//! A node's handle on its cluster.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_io::Io;
use firn_model::NodeId;
use tokio::sync::watch;

use crate::ledger::Ledger;
use crate::liveness::Liveness;
use crate::raft::Raft;
use crate::tasks::Tasks;
use crate::transport::Transport;
use crate::{Call, Lane, Metadata, Node, Request, RequestError, Verb};

/// What the cluster needs from a node's storage.
pub trait Storage: Send + Sync + 'static {
    /// Called with each new snapshot, in order, once it is durable and before anyone else sees it. Epochs
    /// may be skipped. It may block.
    fn configure(&self, metadata: &Metadata);

    /// Whether the node holds any data, or is storing some that it accepted before [`Metadata::joining`].
    fn holds_data(&self) -> bool;
}

/// Made by [`open`](Self::open). Upper layers then [`register`](Self::register) their handlers, and
/// [`serve`](Self::serve) lets requests in.
pub struct Cluster {
    pub(crate) io: Io,
    /// As the settings describe this node; the metadata has its tokens.
    pub(crate) local: Node,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) transport: Arc<Transport>,
    pub(crate) raft: Raft,
    pub(crate) liveness: Arc<Liveness>,
    pub(crate) tasks: Tasks,
    pub(crate) propose_timeout: Duration,
    /// Held while fetching metadata, so that many waiters share one fetch.
    pub(crate) fetching: tokio::sync::Mutex<()>,
}

impl Cluster {
    pub fn id(&self) -> NodeId {
        self.local.id
    }

    /// This node's datacenter, which never changes.
    pub fn datacenter(&self) -> &str {
        &self.local.datacenter
    }

    /// The newest committed metadata that this node has. It is durable here, and may lag behind other nodes.
    pub fn metadata(&self) -> Arc<Metadata> {
        self.ledger.current()
    }

    /// [`Metadata::schema_version`], without the cost of a snapshot.
    pub fn schema_version(&self) -> u64 {
        self.ledger.schema_version()
    }

    pub fn watch_metadata(&self) -> watch::Receiver<Arc<Metadata>> {
        self.ledger.watch()
    }

    /// The Raft leader, as far as this node knows. Two nodes may each name themselves for a while.
    pub fn leader(&self) -> Option<NodeId> {
        self.raft.server_metrics().borrow().current_leader.map(NodeId)
    }

    pub fn voters(&self) -> BTreeSet<NodeId> {
        self.raft.server_metrics().borrow().membership_config.voter_ids().map(NodeId).collect()
    }

    /// Whether this node can reach `node` now. It can always reach itself.
    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.id() || self.liveness.up.borrow().contains(&node)
    }

    /// The nodes that are up, this one included.
    pub fn watch_liveness(&self) -> watch::Receiver<BTreeSet<NodeId>> {
        self.liveness.up.subscribe()
    }

    /// An epoch that `node` is known to have reached.
    pub fn epoch_of(&self, node: NodeId) -> u64 {
        if node == self.id() { self.ledger.epoch() } else { self.transport.peer(node).epoch() }
    }

    /// Sets the handler of a verb, which must have none. Its error reaches the caller as
    /// [`RequestError::Failed`]. It runs to its end even if the caller gives up.
    pub fn register<F>(&self, verb: Verb, handler: impl Fn(Request) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Result<Bytes, String>> + Send + 'static,
    {
        self.transport.register(verb, handler);
    }

    /// Asks a node, which may be this one. Fails at once if the node is down or the connection breaks.
    /// On the bulk lane it waits for room in the queue; on the others a full queue is an error.
    pub async fn request(
        &self,
        node: NodeId,
        verb: Verb,
        lane: Lane,
        payload: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, RequestError> {
        if !self.is_up(node) {
            return Err(RequestError::Unreachable);
        }
        self.transport.request(node, verb, lane, payload, timeout).await
    }

    /// Queues a request for another node on the requests lane, without waiting and with no timeout. Its
    /// payload is all of `parts`.
    pub fn send(&self, node: NodeId, verb: Verb, parts: &[&[u8]]) -> Result<Call, RequestError> {
        self.transport.send(node, verb, Lane::Requests, parts)
    }

    /// Starts one of this node's own handlers, on a task of its own.
    pub fn send_to_self(&self, verb: Verb, payload: Bytes) -> Call {
        self.transport.send_to_self(self.id(), verb, payload)
    }

    /// Runs a task until it ends or the cluster stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(task);
    }

    /// Resolves, with the reason, if the metadata can no longer be stored. The node must then stop.
    pub async fn failed(&self) -> String {
        let (mut ledger, mut raft) = (self.ledger.failure.subscribe(), self.raft.metrics());
        let ledger = async { ledger.wait_for(Option::is_some).await.ok()?.clone() };
        let raft = async {
            let metrics = raft.wait_for(|metrics| metrics.running_state.is_err()).await.ok()?;
            metrics.running_state.as_ref().err().map(ToString::to_string)
        };
        tokio::select! {
            biased;
            Some(reason) = ledger => reason,
            reason = raft => reason.unwrap_or_else(|| "Raft has stopped".into()),
        }
    }

    /// Closes every connection and ends every task.
    pub async fn stop(&self) {
        self.tasks.stop().await;
        if let Err(error) = self.raft.shutdown().await {
            tracing::warn!("Raft did not stop cleanly: {error}");
        }
    }
}
