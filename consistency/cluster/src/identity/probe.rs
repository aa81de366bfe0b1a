//! A member asks the others about itself before it votes or serves, and goes on watching its seeds.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use firn_model::NodeId;
use futures::future::join_all;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::Halt;
use crate::Cluster;
use crate::metadata::{Metadata, Node, NodeState};
use crate::transport::{Transport, Welcome};

/// A node that answers later is still heard, at the first connection with it.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const SEED_PERIOD: Duration = Duration::from_secs(1);

/// What the other nodes said.
pub struct Findings {
    /// Every peer answered, and none has seen a later state of this node.
    pub is_vouched: bool,
    /// The peers that serve in this node's incarnation of the cluster.
    pub serving: BTreeSet<NodeId>,
    /// The nodes that belong to a recovery which this node must join.
    pub recovered: Vec<SocketAddr>,
}

async fn knock(transport: &Transport, address: SocketAddr, host: Option<Uuid>) -> Option<Welcome> {
    timeout(PROBE_TIMEOUT, transport.knock(address, host)).await.ok()?.ok()
}

pub async fn look_around(
    transport: &Transport,
    metadata: &Metadata,
    seeds: &[SocketAddr],
) -> Result<Findings, Halt> {
    let identity = &transport.identity;
    let is_peer = |node: &&Node| node.host_id != identity.host_id && node.state != NodeState::Removing;
    let peers: Vec<_> = metadata.nodes.values().filter(is_peer).collect();
    let asked = peers.iter().map(|node| knock(transport, node.addresses.internode, Some(node.host_id)));
    let (answers, of_seeds, twin) = tokio::join!(biased; join_all(asked), ask_seeds(transport, metadata, seeds), find_twin(transport, metadata));
    if let Some(address) = twin {
        return Err(Halt::Twin(address));
    }
    let mut findings = Findings { is_vouched: true, serving: BTreeSet::new(), recovered: of_seeds? };
    for (node, welcome) in peers.into_iter().zip(answers) {
        let introduction = welcome.as_ref().and_then(|welcome| welcome.introduction.as_ref());
        identity.check_against(introduction)?;
        let accepted = welcome.as_ref().filter(|welcome| welcome.refusal.is_none());
        findings.is_vouched &= accepted.is_some() && introduction.is_some();
        if introduction.is_some_and(|other| identity.is_superseded_by(other)) {
            findings.recovered.push(node.addresses.internode);
        } else if accepted.is_some_and(|it| it.serving) && identity.shares_incarnation_with(introduction) {
            findings.serving.insert(node.id);
        }
    }
    Ok(findings)
}

/// The address at which another process answers to this node's host id.
async fn find_twin(transport: &Transport, metadata: &Metadata) -> Option<SocketAddr> {
    let identity = &transport.identity;
    let stored = metadata.node_by_host_id(identity.host_id)?.addresses.internode;
    if stored == identity.address {
        return None;
    }
    let welcome = knock(transport, stored, Some(identity.host_id)).await?;
    let is_twin = match welcome.introduction {
        Some(other) => other.host_id == identity.host_id.as_bytes() && other.process != identity.process,
        None => welcome.refusal.is_none() && welcome.member,
    };
    is_twin.then_some(stored)
}

/// Asks the seeds that are no members. Gives those that belong to a recovery which this node must join.
async fn ask_seeds(
    transport: &Transport,
    metadata: &Metadata,
    seeds: &[SocketAddr],
) -> Result<Vec<SocketAddr>, Halt> {
    if metadata.nodes.is_empty() {
        return Ok(Vec::new());
    }
    let identity = &transport.identity;
    let is_stranger =
        |seed: &SocketAddr| metadata.nodes.values().all(|node| node.addresses.internode != *seed);
    let strangers: Vec<_> = seeds.iter().copied().filter(is_stranger).collect();
    let answers = join_all(strangers.iter().map(|seed| knock(transport, *seed, None))).await;
    let mut recovered = Vec::new();
    for (seed, welcome) in strangers.into_iter().zip(answers) {
        let welcome = welcome.filter(|welcome| welcome.refusal.is_none() && welcome.member);
        let Some(other) = welcome.and_then(|welcome| welcome.introduction) else { continue };
        identity.check_against(Some(&other))?;
        // A stale seed may have gone to an unrelated cluster. That one does not count on a node at this address.
        if !identity.is_of_this_cluster(&other) && other.lists_caller {
            return Err(Halt::SecondCluster { seed, local: identity.address });
        }
        recovered.extend(identity.is_superseded_by(&other).then_some(seed));
    }
    Ok(recovered)
}

/// Halts a serving node once its seeds or the metadata show that it must not serve.
pub async fn keep_watch(cluster: Arc<Cluster>, seeds: Vec<SocketAddr>) {
    let identity = &cluster.transport.identity;
    loop {
        sleep(SEED_PERIOD).await;
        let metadata = cluster.metadata();
        let listed = cluster.member(&metadata).map(|node| node.addresses.internode);
        if let Some(elsewhere) = listed.filter(|address| *address != identity.address) {
            return identity.halt(Halt::Displaced(elsewhere));
        }
        match ask_seeds(&cluster.transport, &metadata, &seeds).await.map(|mut recovered| recovered.pop()) {
            Ok(None) => {}
            Ok(Some(seed)) => return identity.halt(Halt::Superseded(seed)),
            Err(reason) => return identity.halt(reason),
        }
    }
}
