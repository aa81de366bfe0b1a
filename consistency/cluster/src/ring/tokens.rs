//! Chooses tokens for nodes that hold nothing yet.
//!
//! While the cluster is empty, each join deals all tokens anew. Within a datacenter
//! they are evenly spaced, and go round the nodes in one repeating order that alternates racks. Every node
//! is then first, second and any later replica of the same share, whatever the number of nodes.

use std::collections::{BTreeMap, BTreeSet};

use firn_model::{NodeId, Token};

use crate::Node;

/// Moves every node's tokens, and keeps their number.
pub fn deal(nodes: &mut BTreeMap<NodeId, Node>) {
    let mut datacenters: BTreeMap<String, Vec<&mut Node>> = BTreeMap::new();
    for node in nodes.values_mut() {
        datacenters.entry(node.datacenter.clone()).or_default().push(node);
    }
    let datacenter_count = datacenters.len() as i128;
    let mut taken = BTreeSet::new();
    for (datacenter, mut nodes) in (0..).zip(datacenters.into_values()) {
        let order = alternate_racks(&nodes);
        let turns = take_turns(order.iter().map(|index| nodes[*index].tokens.len()));
        nodes.iter_mut().for_each(|node| node.tokens.clear());
        let step = (1i128 << 64) / turns.len() as i128;
        // Counting down from the largest token leaves no range that wraps. Datacenters interleave.
        let top = i128::from(i64::MAX) - step * datacenter / datacenter_count;
        for (position, turn) in (0..).zip(turns.into_iter().rev()) {
            let mut token = (top - step * position) as i64;
            while !taken.insert(token) {
                token -= 1;
            }
            nodes[order[turn]].tokens.insert(0, Token(token));
        }
    }
}

/// Indexes into `nodes`.
fn alternate_racks(nodes: &[&mut Node]) -> Vec<usize> {
    let mut racks: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (index, node) in nodes.iter().enumerate() {
        racks.entry(&node.rack).or_default().push(index);
    }
    let mut racks: Vec<_> = racks.into_values().map(Vec::into_iter).collect();
    let turns = take_turns(racks.iter().map(ExactSizeIterator::len));
    turns.into_iter().filter_map(|rack| racks[rack].next()).collect()
}

/// A sequence in which index `i` occurs `counts[i]` times, spread as evenly as possible.
fn take_turns(counts: impl ExactSizeIterator<Item = usize>) -> Vec<usize> {
    let players = counts.len() as f64;
    let mut turns: Vec<(f64, usize)> = Vec::new();
    for (index, count) in counts.enumerate() {
        let phase = (index as f64 + 0.5) / players;
        turns.extend((0..count).map(|turn| ((turn as f64 + phase) / count as f64, index)));
    }
    turns.sort_by(|left, right| left.0.total_cmp(&right.0));
    turns.into_iter().map(|(_, index)| index).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each node, the share of the ring of which it is one of the replicas.
    fn shares(nodes: impl Iterator<Item = Node>, datacenter: &str, factor: u32) -> Vec<f64> {
        let mut nodes = nodes.map(|node| (node.id, node)).collect();
        deal(&mut nodes);
        nodes.retain(|_, node| node.datacenter == datacenter);
        crate::ring::balance::shares(&nodes, factor).into_values().collect()
    }

    #[test]
    fn ownership_is_even_for_any_count_of_nodes() {
        for (per_rack, racks, factor) in (1..=12).flat_map(|n| [(n, 1, 1), (n, 1, 3), (n, 2, 3), (n, 3, 3)]) {
            let count = per_rack * racks;
            let here = (0..count).map(|id| Node::example(id, "here", &(id / per_rack).to_string()));
            let nodes = here.chain((100..105).map(|id| Node::example(id, "away", "0")));
            let expected = (f64::from(factor) / count as f64).min(1.0);
            for share in shares(nodes, "here", factor) {
                assert!(
                    (share - expected).abs() < 1e-9,
                    "{count} nodes, {racks} racks, factor {factor}: {share}"
                );
            }
        }
    }

    #[test]
    fn more_tokens_mean_a_larger_share() {
        let large = Node { tokens: vec![Token::MAX; 12], ..Node::example(2, "here", "0") };
        let shares = shares([Node::example(1, "here", "0"), large].into_iter(), "here", 1);
        assert!((shares[0] - 0.25).abs() < 1e-9 && (shares[1] - 0.75).abs() < 1e-9, "{shares:?}");
    }
}
