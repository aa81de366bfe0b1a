//! Who takes part in Raft: every node follows the log, and up to five, spread over racks, vote.

use std::collections::BTreeSet;
use std::time::Duration;

use openraft::{ChangeMembers, EmptyNode, Membership};

use crate::metadata::node_of_raft_id;
use crate::{Cluster, Metadata, Node, NodeState};

const MOST_VOTERS: usize = 5;
/// A node becomes a voter only when its log is at most this far behind.
const CAUGHT_UP_ENTRIES: u64 = 64;
const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// Prefers the nodes that joined first, so a join moves few seats.
fn wanted(metadata: &Metadata, is_eligible: impl Fn(&Node) -> bool) -> BTreeSet<u64> {
    let mut chosen: Vec<&Node> = Vec::new();
    while chosen.len() < MOST_VOTERS {
        let crowding = |node: &&Node| {
            let neighbours = chosen.iter().filter(|voter| voter.datacenter == node.datacenter);
            (neighbours.clone().count(), neighbours.filter(|voter| voter.rack == node.rack).count(), node.id)
        };
        let is_free = |node: &&Node| {
            node.state == NodeState::Normal
                && is_eligible(node)
                && chosen.iter().all(|voter| voter.id != node.id)
        };
        let Some(next) = metadata.nodes.values().filter(is_free).min_by_key(crowding) else { break };
        chosen.push(next);
    }
    chosen.iter().map(|node| node.raft_id()).collect()
}

/// Whether the voters are those wanted, of the nodes that vote already or are up.
fn has_wanted_voters(cluster: &Cluster, membership: &Membership<u64, EmptyNode>) -> bool {
    let is_eligible =
        |node: &Node| cluster.is_up(node.id) || membership.voter_ids().any(|id| id == node.raft_id());
    membership.get_joint_config() == &[wanted(&cluster.metadata(), is_eligible)]
}

/// On the leader, takes the next step towards the wanted membership. Returns whether one is left.
pub async fn adjust(cluster: &Cluster) -> bool {
    let (metrics, metadata) = (cluster.raft.metrics().borrow().clone(), cluster.metadata());
    let membership = metrics.membership_config.membership();
    // A new leader's metadata may not list every node yet.
    if metrics.last_applied < *metrics.membership_config.log_id() {
        return true;
    }
    let missing = metadata.nodes.values().map(Node::raft_id).filter(|id| membership.get_node(id).is_none());
    let missing: Vec<_> = missing.map(|id| (id, EmptyNode {})).collect();
    let is_gone = |id: &u64| metadata.node(node_of_raft_id(*id)).is_none_or(|node| node.raft_id() != *id);
    let gone: BTreeSet<_> = membership.learner_ids().filter(is_gone).collect();
    // A voter that cannot answer would only raise the size of the quorum.
    let is_ready = |node: &Node| {
        let matched = metrics.replication.as_ref().and_then(|progress| *progress.get(&node.raft_id())?);
        let is_near = matched.is_some_and(|id| Some(id.index + CAUGHT_UP_ENTRIES) >= metrics.last_log_index);
        membership.voter_ids().any(|id| id == node.raft_id()) || is_near && cluster.is_up(node.id)
    };
    let voters = match membership.get_joint_config().as_slice() {
        [_, half_adopted] => half_adopted.clone(),
        _ => wanted(&metadata, is_ready),
    };
    let change = if !missing.is_empty() {
        ChangeMembers::AddNodes(missing.into_iter().collect())
    } else if membership.get_joint_config() != std::slice::from_ref(&voters)
        && has_majority_up(cluster, &voters)
    {
        ChangeMembers::ReplaceAllVoters(voters)
    } else if !gone.is_empty() {
        ChangeMembers::RemoveNodes(gone)
    } else {
        return !has_wanted_voters(cluster, membership);
    };
    if let Ok(Err(error)) =
        tokio::time::timeout(CHANGE_TIMEOUT, cluster.raft.change_membership(change, true)).await
    {
        tracing::debug!("Raft's membership did not change: {error}");
    }
    true
}

fn has_majority_up(cluster: &Cluster, voters: &BTreeSet<u64>) -> bool {
    voters.iter().filter(|id| cluster.is_up(node_of_raft_id(**id))).count() * 2 > voters.len()
}

/// Resolves once this node follows a leader, and the voters are those wanted.
pub async fn settled(cluster: &Cluster) {
    let mut metrics = cluster.raft.metrics();
    let settled = metrics.wait_for(|metrics| {
        let membership = metrics.membership_config.membership();
        metrics.current_leader.is_some()
            && metrics.last_applied >= *metrics.membership_config.log_id()
            && membership.get_node(&cluster.local.raft_id()).is_some()
            && has_wanted_voters(cluster, membership)
    });
    drop(settled.await);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn voters_are_spread_over_datacenters_and_racks() {
        let places =
            [("a", "1"), ("a", "1"), ("a", "1"), ("a", "2"), ("a", "3"), ("b", "1"), ("b", "1"), ("b", "1")];
        let nodes = (1..).zip(places).map(|(id, (datacenter, rack))| Node::example(id, datacenter, rack));
        let mut metadata = Metadata::default();
        metadata.nodes = std::sync::Arc::new(nodes.map(|node| (node.id, node)).collect());
        assert_eq!(wanted(&metadata, |_| true), BTreeSet::from([1, 4, 5, 6, 7]));
    }
}
