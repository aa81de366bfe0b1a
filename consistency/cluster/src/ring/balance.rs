//! Chooses tokens in a datacenter that holds data, where each token that moves costs a transfer.
//!
//! A token goes, of some places in the widest ranges, to the one that leaves the nodes' shares most even.

use std::collections::{BTreeMap, BTreeSet};

use firn_model::{NodeId, Replication, Token};

use super::tokens::deal;
use crate::{Node, Ring};

type Nodes = BTreeMap<NodeId, Node>;

/// A range is tried at each multiple of this share of its width.
const PARTS: u64 = 4;
const MOST_RANGES_TRIED: usize = 32;
/// Bounds the work for one node, in placements of one range.
const EFFORT: usize = 200_000;
/// After a removal, tokens are moved while some node is further than this from its share...
const TOLERANCE: f64 = 0.1;
/// ...and each move lowers the unevenness to this much.
const WORTHWHILE: f64 = 0.9;
/// First replicas hold the data chunks, so their shares count a little too.
const FIRST_REPLICA_WEIGHT: f64 = 0.1;

/// Adds nodes, whose tokens are placeholders, and leaves the others' tokens where they are. `factor` gives
/// the replication factor that matters in a datacenter.
pub fn add(nodes: &mut Nodes, added: Vec<Node>, factor: impl Fn(&str) -> u32) {
    let is_first = |node: &Node| nodes.values().all(|other| other.datacenter != node.datacenter);
    let (first, later): (Vec<_>, Vec<_>) = added.into_iter().partition(is_first);
    let mut first = first.into_iter().map(|node| (node.id, node)).collect();
    deal(&mut first);
    for (id, mut node) in first {
        let taken = taken(nodes);
        node.tokens.iter_mut().for_each(|token| *token = free_near(*token, &taken));
        nodes.insert(id, node);
    }
    for mut node in later {
        let (id, count, factor) = (node.id, std::mem::take(&mut node.tokens).len(), factor(&node.datacenter));
        nodes.insert(id, node);
        (0..count).for_each(|_| _ = add_token(nodes, id, factor, count));
        // The first tokens were placed without knowing the last.
        (0..count).for_each(|index| _ = move_token(nodes, id, index, factor, 1.0));
    }
}

/// Moves a few tokens of a datacenter, if a removal has left it uneven.
pub fn even_out(nodes: &mut Nodes, datacenter: &str, factor: u32) {
    let tokens: Vec<_> = (nodes.values().filter(|node| node.datacenter == datacenter))
        .flat_map(|node| (0..node.tokens.len()).map(|index| (node.id, index)))
        .collect();
    for (id, index) in tokens.iter().cycle().take((2 * tokens.len()).min(4 * MOST_RANGES_TRIED)) {
        if deviations(&neighbours(nodes, datacenter), factor).all(|deviation| deviation.abs() <= TOLERANCE) {
            return;
        }
        move_token(nodes, *id, *index, factor, WORTHWHILE);
    }
}

/// Moves a token to its best place, if that lowers the unevenness below `worthwhile` times what it is.
fn move_token(nodes: &mut Nodes, id: NodeId, index: usize, factor: u32, worthwhile: f64) -> bool {
    let (before, local) = (nodes[&id].clone(), neighbours(nodes, &nodes[&id].datacenter));
    if local.len() == 1 || ranges_tried(&local, before.tokens.len()) == 1 {
        return false;
    }
    nodes.entry(id).and_modify(|node| _ = node.tokens.remove(index));
    let is_better =
        add_token(nodes, id, factor, before.tokens.len()) < worthwhile * unevenness(&local, factor);
    if !is_better {
        nodes.insert(id, before);
    }
    is_better
}

/// Gives a node one more of its `count` tokens, and returns the unevenness if it had to weigh that.
fn add_token(nodes: &mut Nodes, id: NodeId, factor: u32, count: usize) -> f64 {
    let (mut local, taken) = (neighbours(nodes, &nodes[&id].datacenter), taken(nodes));
    let (mut ranges, tried) = (Ring::new(&local).ranges, ranges_tried(&local, count));
    ranges.sort_by_key(|range| std::cmp::Reverse(range.width()));
    let mut best = (f64::INFINITY, free_near(ranges[0].along(1, 2), &taken));
    for range in ranges.iter().take(tried).filter(|_| tried > 1) {
        for token in (1..PARTS).map(|part| free_near(range.along(part, PARTS), &taken)) {
            local.entry(id).and_modify(|node| node.tokens.push(token));
            let unevenness = unevenness(&local, factor);
            local.entry(id).and_modify(|node| _ = node.tokens.pop());
            if unevenness < best.0 {
                best = (unevenness, token);
            }
        }
    }
    nodes
        .entry(id)
        .and_modify(|node| node.tokens.insert(node.tokens.partition_point(|it| *it < best.1), best.1));
    best.0
}

fn ranges_tried(local: &Nodes, count: usize) -> usize {
    let tokens: usize = local.values().map(|node| node.tokens.len()).sum();
    (EFFORT / (tokens * count * PARTS as usize * 4).max(1)).clamp(1, MOST_RANGES_TRIED)
}

fn neighbours(nodes: &Nodes, datacenter: &str) -> Nodes {
    nodes
        .iter()
        .filter(|(_, node)| node.datacenter == datacenter)
        .map(|(id, node)| (*id, node.clone()))
        .collect()
}

fn taken(nodes: &Nodes) -> BTreeSet<Token> {
    nodes.values().flat_map(|node| node.tokens.iter().copied()).chain([Token::MIN]).collect()
}

fn free_near(mut token: Token, taken: &BTreeSet<Token>) -> Token {
    while taken.contains(&token) {
        token.0 = token.0.wrapping_sub(1);
    }
    token
}

fn unevenness(local: &Nodes, factor: u32) -> f64 {
    let squares = |factor| deviations(local, factor).map(|deviation| deviation * deviation).sum::<f64>();
    squares(factor) + FIRST_REPLICA_WEIGHT * squares(1)
}

/// How far each node's share is from the one that its number of tokens asks for, as a share of that.
fn deviations(local: &Nodes, factor: u32) -> impl Iterator<Item = f64> {
    let shares = shares(local, factor);
    let per_token =
        shares.values().sum::<f64>() / local.values().map(|node| node.tokens.len() as f64).sum::<f64>();
    shares.into_iter().map(move |(id, share)| share / (per_token * local[&id].tokens.len() as f64) - 1.0)
}

/// For each node of one datacenter, the share of the ring of which it is a replica.
pub(super) fn shares(local: &Nodes, factor: u32) -> BTreeMap<NodeId, f64> {
    let factors = local.values().take(1).map(|node| (node.datacenter.clone(), factor));
    let (ring, mut shares) = (Ring::new(local), BTreeMap::new());
    for (range, replicas) in
        ring.ranges.iter().zip(ring.place(local, &Replication::network_topology(factors.collect())))
    {
        for node in replicas {
            *shares.entry(node).or_default() += range.width() as f64 / u64::MAX as f64;
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worst(nodes: &Nodes) -> f64 {
        deviations(nodes, 3).map(f64::abs).fold(0.0, f64::max)
    }

    #[test]
    fn shares_stay_even_as_nodes_come_one_by_one_and_any_three_go() {
        let mut nodes = Nodes::new();
        add(&mut nodes, (1..=6).map(|id| Node::example(id, "here", "0")).collect(), |_| 3);
        for id in 7..=9 {
            let before = nodes.clone();
            add(&mut nodes, vec![Node::example(id, "here", "0")], |_| 3);
            assert!(before.iter().all(|(id, node)| nodes[id] == *node), "a join moves no other token");
            assert!(worst(&nodes) < 0.15, "{id} nodes: {}", worst(&nodes));
        }
        for going in [[7, 8, 9], [1, 2, 3], [2, 5, 8]] {
            let mut nodes = nodes.clone();
            for id in going {
                nodes.remove(&NodeId(id));
                even_out(&mut nodes, "here", 3);
            }
            assert!(worst(&nodes) < 0.15, "without {going:?}: {}", worst(&nodes));
        }
    }

    #[test]
    fn a_new_datacenter_shares_no_token_with_the_first() {
        let mut nodes = Nodes::new();
        add(&mut nodes, vec![Node::example(1, "here", "0")], |_| 3);
        add(&mut nodes, vec![Node::example(2, "away", "0")], |_| 3);
        add(&mut nodes, vec![Node { tokens: vec![Token::MAX; 256], ..Node::example(3, "away", "0") }], |_| 3);
        assert_eq!(taken(&nodes).len(), 1 + 4 + 4 + 256);
        assert!(nodes.values().all(|node| node.tokens.is_sorted()));
    }
}
