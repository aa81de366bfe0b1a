//! The leader's side of a join or a replacement.
//!
//! Nodes that ask at the same time join in one move. Those that ask while a move is open ask again later.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_model::NodeId;
use futures::future::join_all;
use prost::Message;
use tokio::sync::{mpsc, oneshot};

use super::{JOIN_TIMEOUT, JoinReply, JoinRequest, Verdict};
use crate::metadata::Step;
use crate::ring::{balance, tokens};
use crate::{
    Cluster, Lane, Metadata, Node, NodeState, Placement, ProposeError, Refusal, Storage, moves, verbs,
};

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
pub const MOST_CANDIDATES: usize = 256;

pub struct Candidate {
    node: Node,
    replaces: Option<SocketAddr>,
    verdict: oneshot::Sender<Verdict>,
}

/// Gives the nodes that ask to be let in.
pub fn serve(cluster: &Arc<Cluster>, storage: Arc<dyn Storage>) -> mpsc::Receiver<Candidate> {
    let shared = cluster.clone();
    cluster.register(verbs::JOIN, move |request| {
        let cluster = shared.clone();
        async move {
            let leader = cluster.leader().ok_or("the cluster has no leader")?;
            let reply = cluster.request(leader, verbs::ADMIT, Lane::Control, request.payload, JOIN_TIMEOUT);
            reply.await.map_err(|error| format!("asking the leader: {error}"))
        }
    });

    let (queue, candidates) = mpsc::channel(MOST_CANDIDATES);
    cluster.register(verbs::ADMIT, move |request| {
        let queue = queue.clone();
        async move {
            let request = JoinRequest::decode(request.payload).map_err(|error| error.to_string())?;
            let node = Node::try_from(request.node).ok().filter(|node| !node.tokens.is_empty());
            let replaces = request.replaces.map(|address| address.parse()).transpose().ok();
            let (node, replaces) = node.zip(replaces).ok_or("the request to join is malformed")?;
            let (verdict, decided) = oneshot::channel();
            queue
                .try_send(Candidate { node, replaces, verdict })
                .map_err(|_| "too many nodes are joining")?;
            let verdict = decided.await.map_err(|_| "the leader has changed")?;
            Ok(JoinReply { verdict: Some(verdict) }.encode_to_vec().into())
        }
    });

    cluster.register(verbs::PROBE_DATA, move |_| {
        std::future::ready(Ok(storage.holds_data().encode_to_vec().into()))
    });
    candidates
}

/// Answers every candidate.
pub async fn admit(cluster: &Cluster, candidates: Vec<Candidate>) {
    let joined = |outcome: Result<(), Verdict>| {
        outcome.err().unwrap_or_else(|| Verdict::Joined(cluster.metadata().to_bytes()))
    };
    let mut joining: Vec<Candidate> = Vec::new();
    for candidate in candidates {
        let (metadata, node) = (cluster.metadata(), &candidate.node);
        let clashes = |other: &Node| {
            other.host_id == node.host_id || other.addresses.internode == node.addresses.internode
        };
        let outcome = if metadata.node_by_host_id(node.host_id).is_some() {
            Ok(())
        } else if joining.iter().any(|earlier| clashes(&earlier.node)) {
            Err(Verdict::Later("an earlier request for this address is under way".into()))
        } else if let Some(address) = candidate.replaces {
            replace(cluster, &metadata, node, address).await
        } else if let Some(member) = metadata.nodes.values().find(|member| clashes(member)) {
            Err(Verdict::Refused(format!(
                "{0} is the address of its node {1}, and this data directory is not that node's; if that node's \
                 data is lost, start with --replace {0}",
                node.addresses.internode, member.host_id
            )))
        } else {
            joining.push(candidate);
            continue;
        };
        drop(candidate.verdict.send(joined(outcome)));
    }
    if !joining.is_empty() {
        let verdict =
            joined(join(cluster, joining.iter().map(|candidate| candidate.node.clone()).collect()).await);
        joining.into_iter().for_each(|candidate| drop(candidate.verdict.send(verdict.clone())));
    }
}

async fn join(cluster: &Cluster, mut added: Vec<Node>) -> Result<(), Verdict> {
    let metadata = cluster.metadata();
    if metadata.moving.is_some() || metadata.nodes.values().any(Node::is_departing) {
        return Err(Verdict::Later("another change of the cluster comes first".into()));
    }
    added.sort_by_key(|node| node.addresses.internode);
    added.iter_mut().zip(metadata.last_node_id + 1..).for_each(|(node, id)| node.id = NodeId(id));
    let (mut nodes, addresses) =
        (metadata.next_nodes(), Vec::from_iter(added.iter().map(|it| it.addresses.internode)));
    // A write that slips in after the probe is moved like any other.
    if is_empty(cluster, &metadata).await {
        nodes.extend(added.into_iter().map(|node| (node.id, node)));
        tokens::deal(&mut nodes);
    } else {
        balance::add(&mut nodes, added, |datacenter| moves::factor_in(&metadata, datacenter));
    }
    check_replicas_are_up(cluster, &metadata, &nodes)?;
    cluster.propose_step(moves::begin(&metadata, &nodes)).await.map_err(verdict)?;
    addresses.iter().for_each(|address| tracing::info!("admitted the node at {address}"));
    Ok(())
}

/// A new node counts among the next replicas before it is up. Beside another that is down, that would cost
/// a range its quorum.
fn check_replicas_are_up(
    cluster: &Cluster,
    metadata: &Metadata,
    next: &BTreeMap<NodeId, Node>,
) -> Result<(), Verdict> {
    let mut moved = metadata.clone();
    moved
        .take_step(moves::begin(metadata, next))
        .map_err(|refusal| verdict(ProposeError::Refused(refusal)))?;
    let placements = moved.keyspaces.values().flat_map(|keyspace| keyspace.placements());
    let mut needed = placements.filter(|it| it.next().is_some()).flat_map(Placement::replicas);
    match needed.find(|node| !cluster.is_up(**node)) {
        Some(down) => Err(Verdict::Later(format!(
            "the node at {} is down, and holds ranges that would move",
            metadata.address_of(*down)
        ))),
        None => Ok(()),
    }
}

async fn replace(
    cluster: &Cluster,
    metadata: &Metadata,
    new: &Node,
    address: SocketAddr,
) -> Result<(), Verdict> {
    let refused = |reason| Err(Verdict::Refused(format!("cannot replace the node at {address}: {reason}")));
    let Some(old) = metadata.nodes.values().find(|node| node.addresses.internode == address) else {
        return refused("the cluster has no such node; firn status lists them".into());
    };
    if cluster.is_up(old.id) {
        return refused("it is up".into());
    } else if old.state != NodeState::Normal {
        return refused("it is joining or going; run firn abort first".into());
    } else if (&old.datacenter, &old.rack, old.tokens.len()) != (&new.datacenter, &new.rack, new.tokens.len())
    {
        let Node { datacenter, rack, tokens, .. } = old;
        return refused(format!(
            "start with its --datacenter {datacenter} --rack {rack} --set num_tokens={}",
            tokens.len()
        ));
    }
    let record = Node { id: old.id, replaced_at: old.replaced_at, ..new.clone() };
    cluster.propose_step(Step::Replace((&record).into())).await.map_err(verdict)?;
    tracing::info!("the node at {} replaces the one that was at {address}", new.addresses.internode);
    Ok(())
}

fn verdict(error: ProposeError) -> Verdict {
    match error {
        ProposeError::Refused(Refusal::Invalid(reason)) => Verdict::Refused(reason),
        other => Verdict::Later(other.to_string()),
    }
}

/// Whether every node says that it holds no data.
async fn is_empty(cluster: &Cluster, metadata: &Metadata) -> bool {
    let ask = |node: &NodeId| {
        cluster.transport.request(*node, verbs::PROBE_DATA, Lane::Control, Bytes::new(), PROBE_TIMEOUT)
    };
    let is_no = |answer: Result<Bytes, _>| answer.is_ok_and(|answer| bool::decode(answer) == Ok(false));
    metadata.catalog.stripes().next().is_none()
        && join_all(metadata.nodes.keys().map(ask)).await.into_iter().all(is_no)
}
