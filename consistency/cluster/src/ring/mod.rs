//! The ring, and the replicas of each of its ranges.
//!
//! Drivers compute replicas themselves, so this must give exactly what Cassandra's `SimpleStrategy` and
//! `NetworkTopologyStrategy` give.

pub mod balance;
pub mod tokens;

use std::collections::{BTreeMap, BTreeSet};

use firn_model::{NodeId, Replication, Token, TokenRange};

use crate::Node;

/// Ranges that never wrap, in order, and that together hold every token.
#[derive(Debug, Default)]
pub struct Ring {
    ranges: Vec<TokenRange>,
    /// The owner of each token, in token order. A last range past the last token belongs to the first.
    owners: Vec<NodeId>,
}

impl Ring {
    pub(crate) fn new(nodes: &BTreeMap<NodeId, Node>) -> Self {
        let tokens = nodes.values().flat_map(|node| node.tokens.iter().map(|token| (*token, node.id)));
        let (ends, owners): (Vec<_>, Vec<_>) = BTreeMap::from_iter(tokens).into_iter().unzip();
        Self { ranges: ranges_up_to(ends), owners }
    }

    /// The ranges between the boundaries of both rings. They have no owners.
    pub(crate) fn cut_by(&self, other: &Self) -> Self {
        let ends = BTreeSet::from_iter(self.ranges.iter().chain(&other.ranges).map(|range| range.end));
        Self { ranges: ranges_up_to(ends.into_iter().collect()), owners: Vec::new() }
    }

    pub fn ranges(&self) -> &[TokenRange] {
        &self.ranges
    }

    /// The index of the range that holds `token`.
    pub fn index_of(&self, token: Token) -> usize {
        self.ranges.partition_point(|range| range.end < token)
    }

    /// The ranges that have any of these tokens, by index, each cut down to them.
    pub fn split(&self, tokens: TokenRange) -> impl Iterator<Item = (usize, TokenRange)> {
        let first = self.ranges.partition_point(|range| range.end <= tokens.start);
        let parts = self.ranges.iter().enumerate().skip(first);
        parts
            .map(move |(index, range)| (index, range.intersect(&tokens)))
            .take_while(|(_, part)| !part.is_empty())
    }

    /// Each range's replicas, in the order in which a walk round the ring meets them.
    pub(crate) fn place(
        &self,
        nodes: &BTreeMap<NodeId, Node>,
        replication: &Replication,
    ) -> Vec<Vec<NodeId>> {
        let walk = |start: usize| {
            let (before, after) = self.owners.split_at(start);
            after.iter().chain(before).map(|id| &nodes[id])
        };
        let starts = 0..self.ranges.len();
        match replication.simple_factor {
            Some(factor) => {
                starts.map(|start| simple(walk(start), nodes.len().min(factor as usize))).collect()
            }
            None => {
                let needs = replication.datacenters.iter();
                let needs: BTreeMap<_, _> =
                    needs.map(|(name, factor)| (name.as_str(), Need::new(nodes, name, *factor))).collect();
                starts.map(|start| network_topology(walk(start), needs.clone())).collect()
            }
        }
    }
}

fn ranges_up_to(mut ends: Vec<Token>) -> Vec<TokenRange> {
    if ends.last() != Some(&Token::MAX) {
        ends.push(Token::MAX);
    }
    let starts = std::iter::once(Token::MIN).chain(ends.iter().copied());
    starts.zip(&ends).map(|(start, end)| TokenRange::new(start, *end)).collect()
}

fn simple<'a>(walk: impl Iterator<Item = &'a Node>, count: usize) -> Vec<NodeId> {
    let mut seen = BTreeSet::new();
    walk.map(|node| node.id).filter(|id| seen.insert(*id)).take(count).collect()
}

/// What one datacenter still lacks during a walk.
#[derive(Clone)]
struct Need<'a> {
    replicas: usize,
    /// How many more replicas may share a rack with an earlier one, because racks are too few.
    rack_repeats: usize,
    used_racks: BTreeSet<&'a str>,
}

impl Need<'_> {
    fn new(nodes: &BTreeMap<NodeId, Node>, datacenter: &str, factor: u32) -> Self {
        let racks = nodes.values().filter(|node| node.datacenter == datacenter).map(|node| &node.rack);
        Self {
            replicas: racks.clone().count().min(factor as usize),
            rack_repeats: (factor as usize).saturating_sub(BTreeSet::from_iter(racks).len()),
            used_racks: BTreeSet::new(),
        }
    }
}

fn network_topology<'a>(
    walk: impl Iterator<Item = &'a Node>,
    mut needs: BTreeMap<&str, Need<'a>>,
) -> Vec<NodeId> {
    let count = needs.values().map(|need| need.replicas).sum();
    let mut replicas = Vec::with_capacity(count);
    for node in walk {
        if replicas.len() == count {
            break;
        }
        let Some(need) = needs.get_mut(node.datacenter.as_str()) else { continue };
        if need.replicas == 0 || replicas.contains(&node.id) {
            continue;
        }
        if !need.used_racks.insert(&node.rack) {
            let Some(left) = need.rack_repeats.checked_sub(1) else { continue };
            need.rack_repeats = left;
        }
        need.replicas -= 1;
        replicas.push(node.id);
    }
    replicas
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One node per entry, with ids from 1 and tokens 10, 20, and so on.
    fn replicas(places: &[(&str, &str)], replication: Replication, token: i64) -> Vec<u64> {
        let nodes = (1..).zip(places).map(|(id, (datacenter, rack))| {
            let tokens = vec![Token(id as i64 * 10)];
            (NodeId(id), Node { tokens, ..Node::example(id, datacenter, rack) })
        });
        let nodes = nodes.collect();
        let ring = Ring::new(&nodes);
        ring.place(&nodes, &replication)[ring.index_of(Token(token))].iter().map(|id| id.0).collect()
    }

    fn factors(factors: &[(&str, u32)]) -> Replication {
        Replication::network_topology(
            factors.iter().map(|(name, factor)| (name.to_string(), *factor)).collect(),
        )
    }

    #[test]
    fn a_token_belongs_to_the_next_node_round_the_ring() {
        let places = [("a", "1"); 3];
        for (token, expected) in [(i64::MIN, [1, 2]), (10, [1, 2]), (11, [2, 3]), (30, [3, 1]), (31, [1, 2])]
        {
            assert_eq!(replicas(&places, Replication::simple(2), token), expected);
        }
        assert_eq!(replicas(&places, Replication::simple(9), i64::MAX), [1, 2, 3]);
    }

    #[test]
    fn racks_repeat_only_when_there_are_too_few() {
        let places = [("a", "1"), ("a", "1"), ("b", "1"), ("a", "1"), ("a", "2"), ("b", "1")];
        assert_eq!(replicas(&places, factors(&[("a", 2)]), 0), [1, 5]);
        assert_eq!(replicas(&places, factors(&[("a", 3)]), 0), [1, 2, 5]);
        assert_eq!(replicas(&places, factors(&[("a", 2), ("b", 5), ("c", 1)]), 25), [3, 4, 5, 6]);
        assert_eq!(replicas(&places, factors(&[("a", 0), ("b", 1)]), 35), [6]);
    }
}
