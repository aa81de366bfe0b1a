//! The order in which a read asks the replicas.

use firn_model::NodeId;
use smallvec::SmallVec;

use crate::Coordinator;
use crate::route::{Nodes, Route};

impl Coordinator {
    /// This node, its rack, its datacenter, the rest, and last those that are still being filled.
    pub fn nearest_first(&self, route: &Route) -> Nodes {
        let local = self.cluster.described();
        let ranked = among_equals(local.id, route.readers()).into_iter().map(|id| {
            let (node, is_incoming) = (&route.metadata.nodes[&id], !route.placement.replicas().contains(&id));
            let is_far = (node.datacenter != local.datacenter, node.rack != local.rack);
            ((is_incoming, id != local.id, is_far), id)
        });
        let mut ranked: SmallVec<[_; 6]> = ranked.collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, id)| id).collect()
    }
}

/// A node that is a replica itself turns to those whose ids follow its own. So its reads of all ranges share few
/// connections, and with them system calls, and each replica is asked as often as it asks. Any other node keeps ring
/// order, so that reads of one range meet in one cache.
fn among_equals(local: NodeId, mut in_ring_order: Nodes) -> Nodes {
    if in_ring_order.contains(&local) {
        in_ring_order.sort_unstable_by_key(|id| id.0.wrapping_sub(local.0));
    }
    in_ring_order
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(local: u64, in_ring_order: [u64; 3]) -> Vec<u64> {
        let ordered = among_equals(NodeId(local), in_ring_order.into_iter().map(NodeId).collect());
        ordered.iter().map(|id| id.0).collect()
    }

    #[test]
    fn each_replica_turns_to_a_different_one_and_to_the_same_for_every_range() {
        for range in [[2, 5, 9], [9, 5, 2], [5, 2, 9]] {
            assert_eq!([2, 5, 9].map(|local| order(local, range)), [[2, 5, 9], [5, 9, 2], [9, 2, 5]]);
        }
    }

    #[test]
    fn a_node_without_the_range_keeps_ring_order() {
        assert_eq!(order(3, [9, 2, 5]), [9, 2, 5]);
    }
}
