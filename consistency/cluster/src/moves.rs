//! The leader's loop, which begins and finishes moves, and keeps Raft's membership in step.
//!
//! It keeps no state that matters, so any new leader carries on. `metadata::topology` explains the steps.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use firn_model::NodeId;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::format;
use crate::join::{self, Candidate};
use crate::metadata::{BeginMove, Step};
use crate::raft::voters;
use crate::ring::balance;
use crate::{Cluster, Metadata, Node, NodeState, Placement};

const IDLE_PERIOD: Duration = Duration::from_millis(500);
const BUSY_PERIOD: Duration = Duration::from_millis(20);
/// A join is aborted once the new node has been down for this long.
const JOINER_PATIENCE: Duration = Duration::from_secs(600);
const USUAL_FACTOR: u32 = 3;

pub async fn lead(cluster: Arc<Cluster>, mut queue: mpsc::Receiver<Candidate>) {
    let (mut changes, mut joiners_seen_at) = (cluster.watch_metadata(), Instant::now());
    loop {
        let (metadata, mut period) = (changes.borrow_and_update().clone(), IDLE_PERIOD);
        let mut joiners = metadata.nodes.values().filter(|node| node.state == NodeState::Joining);
        if joiners.all(|node| cluster.is_up(node.id)) {
            joiners_seen_at = Instant::now();
        }
        let leads = || cluster.leader() == Some(cluster.id());
        if leads() {
            if voters::adjust(&cluster).await {
                period = BUSY_PERIOD;
            }
            let is_abandoned = joiners_seen_at.elapsed() > JOINER_PATIENCE
                && !metadata.nodes.values().any(Node::is_departing);
            let step = if metadata.is_gathering() {
                // Only an operator may end the wait for the other survivors.
                None
            } else if is_abandoned {
                Some(Step::AbortMove(()))
            } else if let Some(raise) = format::raise(&cluster, &metadata).await {
                Some(raise)
            } else {
                next_step(&cluster, &metadata).await
            };
            if let Some(step) = step
                && let Err(error) = cluster.propose_step(step).await
            {
                tracing::debug!("a move did not advance: {error}");
            }
        }
        let mut candidates = Vec::new();
        tokio::select! {
            biased;
            _ = queue.recv_many(&mut candidates, join::MOST_CANDIDATES) => {}
            _ = changes.changed(), if leads() => {}
            () = sleep(period) => {}
        }
        if leads() {
            join::admit(&cluster, candidates).await;
        }
    }
}

async fn next_step(cluster: &Cluster, metadata: &Metadata) -> Option<Step> {
    // A leaving node waits its turn. A move that counts on a lost one could never finish.
    let is_due = |node: &Node| match &metadata.moving {
        None => node.is_departing(),
        Some(moving) => node.state == NodeState::Removing && moving.keeps(node.id),
    };
    if metadata.nodes.values().any(is_due) {
        return Some(begin(metadata, &without_departing(metadata)));
    }
    let moving = metadata.moving.as_ref().filter(|_| metadata.can_finish_move())?;
    if !cluster.voters().into_iter().all(|voter| moving.keeps(voter)) {
        return None;
    }
    let late = cluster.spread(metadata.placement_version).await;
    let mut placements = metadata.keyspaces.values().flat_map(|keyspace| keyspace.placements());
    let is_safe = !late.iter().any(|node| cluster.is_up(*node))
        && !placements.any(|it| has_quorum(metadata, it, &late));
    is_safe.then_some(Step::FinishMove(metadata.placement_version))
}

/// Whether the `late` nodes could answer a request that was routed before the move, in some datacenter.
fn has_quorum(metadata: &Metadata, placement: &Placement, late: &[NodeId]) -> bool {
    let replicas = || placement.replicas().iter().map(|node| &metadata.nodes[node]);
    let is_late = |node: &&Node| late.contains(&node.id) && node.state != NodeState::Removing;
    let counts = |node: &&Node| !metadata.is_written_off(placement, &node.datacenter);
    placement.next().is_some()
        && replicas().filter(is_late).filter(counts).any(|node| {
            let neighbours = || replicas().filter(|other| other.datacenter == node.datacenter);
            neighbours().filter(is_late).count() * 2 > neighbours().count()
        })
}

fn without_departing(metadata: &Metadata) -> BTreeMap<NodeId, Node> {
    let mut nodes = metadata.next_nodes();
    let gone: Vec<_> = nodes.extract_if(.., |_, node| node.is_departing()).collect();
    for (_, Node { datacenter, .. }) in gone {
        balance::even_out(&mut nodes, &datacenter, factor_in(metadata, &datacenter));
    }
    nodes
}

pub fn begin(metadata: &Metadata, nodes: &BTreeMap<NodeId, Node>) -> Step {
    let nodes = nodes.values().map(Into::into).collect();
    Step::BeginMove(BeginMove { placement_version: metadata.placement_version, nodes })
}

/// The highest replication factor of a datacenter's tables, for which its tokens are chosen.
pub fn factor_in(metadata: &Metadata, datacenter: &str) -> u32 {
    let replications = metadata.tables().map(|(keyspace, _)| &keyspace.descriptor.replication);
    let factors = replications.filter_map(|it| it.simple_factor.or(it.datacenters.get(datacenter).copied()));
    factors.filter(|factor| *factor > 0).max().unwrap_or(USUAL_FACTOR)
}
