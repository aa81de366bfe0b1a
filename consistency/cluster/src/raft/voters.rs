//! Who takes part in Raft: every node follows the log, and up to five, spread over racks, vote.

use std::collections::BTreeSet;
use std::time::Duration;

use openraft::{ChangeMembers, EmptyNode, Membership};

use crate::{Cluster, Metadata, Node};

const MOST_VOTERS: usize = 5;
/// A node becomes a voter only when its log is at most this far behind.
const CAUGHT_UP_ENTRIES: u64 = 64;
const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// Depends only on the list of nodes, and prefers those that joined first, so a join moves few seats.
fn wanted(metadata: &Metadata) -> BTreeSet<u64> {
    let mut chosen: Vec<&Node> = Vec::new();
    while chosen.len() < MOST_VOTERS {
        let crowding = |node: &&Node| {
            let neighbours = chosen.iter().filter(|voter| voter.datacenter == node.datacenter);
            (neighbours.clone().count(), neighbours.filter(|voter| voter.rack == node.rack).count(), node.id)
        };
        let Some(next) = metadata.nodes.values().filter(|node| !chosen.contains(node)).min_by_key(crowding)
        else {
            break;
        };
        chosen.push(next);
    }
    chosen.iter().map(|node| node.id.0).collect()
}

fn has_wanted_voters(membership: &Membership<u64, EmptyNode>, metadata: &Metadata) -> bool {
    membership.get_joint_config() == &[wanted(metadata)]
}

/// On the leader, takes the next step towards the wanted membership. Returns whether one is left.
pub async fn adjust(cluster: &Cluster) -> bool {
    let (metadata, metrics) = (cluster.metadata(), cluster.raft.metrics().borrow().clone());
    let membership = metrics.membership_config.membership();
    let missing = metadata.nodes.keys().filter(|node| membership.get_node(&node.0).is_none());
    let missing: Vec<_> = missing.map(|node| (node.0, EmptyNode {})).collect();
    let change = if !missing.is_empty() {
        ChangeMembers::AddNodes(missing.into_iter().collect())
    } else if has_wanted_voters(membership, &metadata) {
        return false;
    } else {
        // A voter that cannot answer would only raise the size of the quorum.
        let ready = |node: &u64| {
            let matched = metrics.replication.as_ref().and_then(|progress| *progress.get(node)?);
            let near = matched.is_some_and(|id| Some(id.index + CAUGHT_UP_ENTRIES) >= metrics.last_log_index);
            membership.voter_ids().any(|voter| voter == *node)
                || near && cluster.is_up(firn_model::NodeId(*node))
        };
        let voters = match membership.get_joint_config().as_slice() {
            [_, half_adopted] => half_adopted.clone(),
            _ => wanted(&metadata),
        };
        if !voters.iter().all(ready) {
            return true;
        }
        ChangeMembers::ReplaceAllVoters(voters)
    };
    if let Ok(Err(error)) =
        tokio::time::timeout(CHANGE_TIMEOUT, cluster.raft.change_membership(change, true)).await
    {
        tracing::debug!("Raft's membership did not change: {error}");
    }
    true
}

/// Resolves once this node follows a leader, and the voters are those wanted.
pub async fn settled(cluster: &Cluster) {
    let mut metrics = cluster.raft.metrics();
    let settled = metrics.wait_for(|metrics| {
        let membership = metrics.membership_config.membership();
        metrics.current_leader.is_some()
            && metrics.last_applied >= *metrics.membership_config.log_id()
            && membership.get_node(&cluster.id().0).is_some()
            && has_wanted_voters(membership, &cluster.metadata())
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
        assert_eq!(wanted(&metadata), BTreeSet::from([1, 4, 5, 6, 7]));
    }
}
