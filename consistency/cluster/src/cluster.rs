//! A node's handle on its cluster.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_io::Io;
use firn_model::NodeId;
use tokio::sync::watch;

use crate::format::{self, Release};
use crate::identity::Halt;
use crate::ledger::Ledger;
use crate::liveness::Liveness;
use crate::metadata::node_of_raft_id;
use crate::raft::Raft;
use crate::tasks::Tasks;
use crate::transport::Transport;
use crate::vitals::Vitals;
use crate::{Call, Handler, Lane, Metadata, Node, NodeState, Request, RequestError, Verb};

/// What the cluster needs from a node's storage.
pub trait Storage: Send + Sync + 'static {
    /// Called with each new snapshot, in order, once it is durable and before anyone else sees it. Epochs
    /// may be skipped. It may block.
    fn configure(&self, metadata: &Metadata);

    fn holds_data(&self) -> bool;
}

/// How a node ceased to be a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Retirement {
    #[error("this node has left the cluster")]
    Left,
    #[error(
        "this node is no member of the cluster: it left, was removed or replaced, or its join was aborted; to join \
         again, start with an empty data directory"
    )]
    Expelled,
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
    pub(crate) vitals: Arc<Vitals>,
    pub(crate) tasks: Tasks,
    pub(crate) seeds: Vec<SocketAddr>,

    pub(crate) propose_timeout: Duration,
    /// Held while fetching metadata, so that many waiters share one fetch.
    pub(crate) fetching: tokio::sync::Mutex<()>,
}

impl Cluster {
    pub fn id(&self) -> NodeId {
        self.local.id
    }

    /// The node's view of the world. Its clock follows the majority's when the machine's own strays.
    pub fn io(&self) -> &Io {
        &self.io
    }

    /// A number that changes at each start before which this node may have lost writes that it had acknowledged.
    /// It is 0 in format 1.
    pub fn life(&self) -> u64 {
        self.transport.identity.starts.life()
    }

    /// This node's datacenter, which never changes.
    pub fn datacenter(&self) -> &str {
        &self.local.datacenter
    }

    pub fn rack(&self) -> &str {
        &self.local.rack
    }

    /// This node's record, unless it has ceased to be a member.
    pub fn member<'a>(&self, metadata: &'a Metadata) -> Option<&'a Node> {
        let node = metadata.node(self.id())?;
        (node.host_id == self.local.host_id && node.state != NodeState::Removing).then_some(node)
    }

    /// This node as its settings describe it, without tokens.
    pub fn described(&self) -> &Node {
        &self.local
    }

    /// Resolves once this node is no member any more. It must then stop.
    pub async fn retired(&self) -> Retirement {
        let (mut watch, mut was_leaving) = (self.watch_metadata(), false);
        let gone = watch.wait_for(|metadata| {
            self.member(metadata).inspect(|node| was_leaving = node.state == NodeState::Leaving).is_none()
        });
        let is_listed = gone.await.is_ok_and(|metadata| metadata.node(self.id()).is_some());
        if was_leaving && !is_listed { Retirement::Left } else { Retirement::Expelled }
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
        self.raft.server_metrics().borrow().current_leader.map(node_of_raft_id)
    }

    pub fn voters(&self) -> BTreeSet<NodeId> {
        self.raft.server_metrics().borrow().membership_config.voter_ids().map(node_of_raft_id).collect()
    }

    /// Whether this node can reach `node` now. It can always reach itself.
    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.id() || self.liveness.up.borrow().contains(&node)
    }

    /// The nodes that are up, this one included.
    pub fn watch_liveness(&self) -> watch::Receiver<BTreeSet<NodeId>> {
        self.liveness.up.subscribe()
    }

    /// A time that the clocks of a majority of the members have reached, unless too few are in reach. Whatever
    /// deletes by time goes by this.
    pub fn agreed_time_micros(&self) -> Option<i64> {
        self.vitals.clocks.agreed_micros(&self.vitals.timekeepers())
    }

    /// False while another node's clock contradicts this node's, and no majority settles the matter.
    pub fn clocks_agree(&self) -> bool {
        self.vitals.clocks.is_believable(&self.vitals.timekeepers())
    }

    /// How far the clock of a node's machine is ahead of the agreed time, or else of this node's.
    pub fn clock_skew_micros(&self, node: NodeId) -> Option<i64> {
        let clocks = &self.vitals.clocks;
        let reading = if node == self.id() { clocks.machine_micros() } else { clocks.reading_of(node)? };
        Some(reading.saturating_sub(self.agreed_time_micros().unwrap_or_else(|| self.io.clock.now_micros())))
    }

    /// Whether a node's skew is above `max_clock_skew`.
    pub fn is_clock_astray(&self, node: NodeId) -> bool {
        self.clock_skew_micros(node).is_some_and(|skew| !self.vitals.clocks.are_close(skew, 0))
    }

    /// A number that changes whenever a node starts. A node of format 1 tells none.
    pub fn start_of(&self, node: &Node) -> Option<u64> {
        let starts = &self.transport.identity.starts;
        let mark = if node.id == self.id() { starts.latest() } else { starts.seen(node.host_id) };
        mark.map(|mark| mark.start)
    }

    /// What a node ran when this one last heard from it.
    pub fn release_of(&self, node: NodeId) -> Option<Release> {
        self.vitals.release_of(node)
    }

    /// Fails, and names the nodes that are behind, unless the cluster writes this format or a later one.
    pub fn require_format(&self, format_version: u32) -> Result<(), String> {
        format::require(self, format_version)
    }

    /// On success, `node` is refused if it ever starts from a copy of its data directory made before this call.
    pub async fn witness(&self, node: NodeId) -> Result<(), String> {
        self.vitals.witness(node, &self.peers_up()).await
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

    /// Swaps a verb's handler. Tests plant faults with it.
    pub fn replace_handler(&self, verb: Verb, handler: Handler) {
        self.transport.replace_handler(verb, handler);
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

    /// As [`send`](Self::send), for a message that wants no reply, may be lost, and may wait a few milliseconds.
    pub fn notify(&self, node: NodeId, verb: Verb, parts: &[&[u8]]) {
        self.transport.notify(node, verb, Lane::Requests, parts);
    }

    /// Starts one of this node's own handlers, on a task of its own.
    pub fn send_to_self(&self, verb: Verb, payload: Bytes) -> Call {
        self.transport.send_to_self(self.id(), verb, payload)
    }

    /// Runs a task until it ends or the cluster stops. If it panics, the node stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn_vital("background work", task);
    }

    /// As [`spawn`](Self::spawn), for a loop that is started again after a panic. `/health` reports it by its name.
    pub fn supervise<F>(&self, name: &'static str, start: impl FnMut() -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.tasks.supervise(name, start);
    }

    /// Resolves once other nodes have shown that this one must not serve. It must then stop.
    pub async fn halted(&self) -> Halt {
        self.transport.identity.halted().await
    }

    /// Call it after [`stop`](Self::stop), once every write that the node acknowledged is durable.
    pub async fn record_clean_stop(&self) -> std::io::Result<()> {
        self.transport.identity.starts.record_clean_stop().await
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
