//! Which replicas a node must fetch a range from.

use firn_cluster::Node;
use firn_model::NodeId;

use super::Purpose;
use crate::route::Route;

pub(super) struct Sources {
    /// Those to fetch from, the best first.
    pub up: Vec<NodeId>,
    /// Those that are down, and may alone have a write that a quorum acknowledged or that is about to leave.
    pub missing: Vec<NodeId>,
    /// The one source is the replica whose place this node takes.
    pub is_takeover: bool,
}

impl Sources {
    pub fn choose(route: &Route, local: &Node, purpose: Purpose) -> Self {
        let (placement, ids) = (route.placement, route.placement.replicas());
        let is_up = |node: &&Node| route.alive.contains(&node.id);
        let replicas = || ids.iter().map(|id| &route.metadata.nodes[id]);
        let predecessor = placement.takes_over_from(local.id).map(|id| &route.metadata.nodes[&id]);
        if let Some(node) = predecessor.filter(|node| node.is_whole_among(ids)) {
            let (up, missing) = [node.id].into_iter().partition(|_| is_up(&node));
            return Self { up, missing, is_takeover: true };
        }

        // Enough of each datacenter to meet every quorum there.
        let is_needed = |node: &&Node| {
            let group = || {
                replicas()
                    .filter(|other| route.options.atomic.is_some() || other.datacenter == node.datacenter)
            };
            let enough = match route.options.atomic {
                Some(atomic) => group().count().saturating_sub(atomic.failures as usize),
                None => group().count().div_ceil(2),
            };
            let is_short = group().filter(|other| other.is_whole_among(ids)).filter(is_up).count() < enough;
            (is_short || purpose == Purpose::Move && placement.outgoing().contains(&node.id))
                && !route.metadata.is_written_off(placement, &node.datacenter)
        };
        let others = replicas().filter(|node| node.id != local.id && !node.has_lost_data());
        let (mut up, down): (Vec<_>, Vec<_>) = others.partition(is_up);
        // Ranges start at different replicas, which spreads the load.
        let turn = route.metadata.ring.index_of(route.token) % up.len().max(1);
        up.rotate_left(turn);
        up.sort_by_key(|node| (node.datacenter != local.datacenter, !node.is_whole_among(ids)));
        Self {
            up: up.into_iter().map(|node| node.id).collect(),
            missing: down.into_iter().filter(is_needed).map(|node| node.id).collect(),
            is_takeover: false,
        }
    }
}
