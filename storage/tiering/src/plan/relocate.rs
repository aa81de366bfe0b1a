//! Moves chunks between nodes: off those that go, and after a change of the ring onto those with too little.

use std::collections::{BTreeMap, BTreeSet};

use firn_model::NodeId;
use firn_model::catalog::{Chunk, ObjectId, Stripe};

use super::recompute::{Rebuilder, parts_at};
use super::{Replacement, Situation, Way};
use crate::Error;

/// Chunks move to or from a node whose disk is this far from its share, and stop at the second figure.
const UNEVEN: f64 = 0.12;
const EVEN: f64 = 0.03;

/// The disk that each node which stays would use, after the moves planned so far.
struct Loads {
    bytes: BTreeMap<NodeId, f64>,
    /// What it should use, by its number of tokens.
    shares: BTreeMap<NodeId, f64>,
}

impl Loads {
    fn surplus(&self, node: NodeId) -> f64 {
        self.bytes[&node] - self.shares[&node]
    }

    fn is_within(&self, node: NodeId, tolerance: f64) -> bool {
        self.surplus(node).abs() <= tolerance * self.shares[&node]
    }

    fn lightest_first(&self) -> Vec<NodeId> {
        let mut nodes: Vec<_> = self.bytes.keys().copied().collect();
        nodes.sort_by(|left, right| self.surplus(*left).total_cmp(&self.surplus(*right)));
        nodes
    }

    /// The replacements that bring a member or parity to another home.
    fn shift(&mut self, parts: &[&Chunk], home: NodeId) -> Vec<Replacement> {
        self.bytes.entry(parts[0].home).and_modify(|bytes| *bytes -= on_node(parts));
        self.bytes.entry(home).and_modify(|bytes| *bytes += on_node(parts));
        let way = |chunk: &Chunk| if chunk.offloaded { Way::Adopt } else { Way::Copy { offload: false } };
        parts.iter().map(|&old| Replacement { old: old.clone(), home, way: way(old) }).collect()
    }
}

fn on_node(parts: &[&Chunk]) -> f64 {
    parts.iter().filter(|part| !part.offloaded).map(|part| part.length as f64).sum()
}

impl Situation<'_> {
    /// Takes the chunks off the nodes that go, by copying them or else by decoding. Where no node is free for
    /// one, it crowds another, and the operation narrows its stripe. Also gives the error of a stripe past repair.
    pub fn evacuations(
        &self,
        damaged: &BTreeSet<ObjectId>,
        is_up: impl Fn(NodeId) -> bool,
    ) -> (Vec<Replacement>, Option<Error>) {
        let goes = |node: NodeId| self.metadata.node(node).is_none_or(|node| node.is_departing());
        let (mut rebuilder, mut loads) = (Rebuilder::new(damaged, &is_up), self.loads());
        let mut stripes: Vec<&Stripe> =
            self.stripes.iter().copied().filter(|it| it.homes().any(goes)).collect();
        rebuilder.sort(&mut stripes);
        let (mut planned, mut lost) = (Vec::new(), None);
        for stripe in stripes {
            let (mut homes, before) =
                (Vec::from_iter(stripe.homes().filter(|home| !goes(*home))), planned.len());
            for (position, _) in stripe.homes().enumerate().filter(|(_, home)| goes(*home)) {
                let (parts, nodes) = (parts_at(stripe, position), loads.lightest_first());
                let free: Vec<_> =
                    nodes.iter().copied().filter(|node| self.layout.admits(&homes, *node)).collect();
                let home = if free.is_empty() { nodes } else { free }.into_iter().find(|node| is_up(*node));
                let way = match parts.iter().all(|part| rebuilder.is_usable(part)) {
                    true => Ok(None),
                    // A node that is only down for now has its chunks yet.
                    false
                        if !self.metadata.nodes[&parts[0].home].has_lost_data() && !is_up(parts[0].home) =>
                    {
                        Err(None)
                    }
                    false => rebuilder.formula(stripe, position).map(Some).map_err(Some),
                };
                match (home, way) {
                    (Some(home), Ok(formula)) => {
                        homes.push(home);
                        let copies = loads.shift(&parts, home);
                        let computed = |formula| {
                            vec![Replacement { old: parts[0].clone(), home, way: Way::Compute(formula) }]
                        };
                        planned.extend(formula.map_or(copies, computed));
                    }
                    (_, way) => {
                        lost = lost.or(way.err().flatten());
                        planned.truncate(before);
                        break;
                    }
                }
            }
            if planned.len() >= self.max_moves() {
                break;
            }
        }
        (planned, lost)
    }

    /// Parts the chunks that crowd a rack, and if the ring `is_steady`, evens out the nodes' disks. A chunk moves
    /// at most once for each change of the ring.
    pub fn rebalancing(&self, is_steady: bool) -> Vec<Replacement> {
        let is_old = |chunk: &Chunk| chunk.id.operation < self.metadata.placement_version;
        let mut stripes: Vec<&Stripe> =
            self.stripes.iter().copied().filter(|it| it.chunks().any(is_old)).collect();
        if stripes.is_empty() {
            return Vec::new();
        }
        let (mut loads, mut planned) = (self.loads(), Vec::new());
        stripes.retain(|stripe| {
            let Some(position) = self.layout.misfit(stripe.homes()) else { return true };
            let home = loads.lightest_first().into_iter().find(|node| self.has_room(stripe, position, *node));
            planned.extend(home.into_iter().flat_map(|home| loads.shift(&parts_at(stripe, position), home)));
            false
        });
        let uneven = BTreeSet::from_iter(self.layout.nodes().filter(|node| !loads.is_within(*node, UNEVEN)));
        if uneven.is_empty() || !is_steady {
            return planned;
        }

        let mut movable = BTreeMap::<NodeId, Vec<(&Stripe, usize)>>::new();
        for (stripe, (position, home)) in
            stripes.into_iter().flat_map(|it| it.homes().enumerate().map(move |home| (it, home)))
        {
            let chunk = parts_at(stripe, position)[0];
            movable
                .entry(home)
                .or_default()
                .extend((is_old(chunk) && !chunk.offloaded).then_some((stripe, position)));
        }
        let (mut touched, mut served) = (BTreeSet::new(), BTreeSet::new());
        while planned.len() < self.max_moves() {
            let nodes = loads.lightest_first();
            let Some(&light) =
                nodes.iter().find(|node| !served.contains(*node) && loads.surplus(**node) < 0.0)
            else {
                break;
            };
            let is_needy = uneven.contains(&light) && !loads.is_within(light, EVEN);
            let slack = |node: NodeId| UNEVEN * loads.shares[&node];
            // A move that leaves either node uneven calls for another, so it is the last resort.
            let best = [false, true].into_iter().find_map(|may_overshoot| {
                let mut donors = nodes.iter().rev().copied().filter(|heavy| {
                    let is_needy = is_needy && !(may_overshoot && loads.is_within(light, UNEVEN));
                    loads.surplus(*heavy) > 0.0 && (is_needy || !loads.is_within(*heavy, UNEVEN))
                });
                donors.find_map(|heavy| {
                    let (over, under) = (loads.surplus(heavy), -loads.surplus(light));
                    let most = if may_overshoot {
                        f64::MAX
                    } else {
                        (over + slack(heavy)).min(under + slack(light))
                    };
                    let fitting = movable.get(&heavy)?.iter().copied().filter(|(stripe, position)| {
                        !touched.contains(&stripe.id)
                            && on_node(&parts_at(stripe, *position)) < most.min(over + under)
                            && (self.has_room(stripe, *position, light)
                                || empty_seat(stripe, light).is_some())
                    });
                    fitting.min_by_key(|(stripe, position)| !self.serves(light, stripe, *position))
                })
            });
            let Some((stripe, position)) = best else {
                served.insert(light);
                continue;
            };
            let parts = parts_at(stripe, position);
            touched.insert(stripe.id);
            planned.extend(loads.shift(&parts, light));
            planned.extend(
                empty_seat(stripe, light).into_iter().flat_map(|chunk| loads.shift(&[chunk], parts[0].home)),
            );
        }
        planned
    }

    fn has_room(&self, stripe: &Stripe, position: usize, node: NodeId) -> bool {
        let mut homes = Vec::from_iter(stripe.homes());
        homes.remove(position) != node && self.layout.admits(&homes, node)
    }

    /// Whether the chunk is data of a range that the node is a replica of, and so would be read there.
    fn serves(&self, node: NodeId, stripe: &Stripe, position: usize) -> bool {
        let catalog = self.metadata.catalog.table(self.table);
        let segment = stripe.members.get(position).and_then(|member| catalog?.segment(member.segment));
        segment.is_some_and(|it| {
            self.keyspace.replicas(self.metadata.ring.index_of(it.tokens.end)).contains(&node)
        })
    }

    fn loads(&self) -> Loads {
        let trees = |node| (node, self.tree_bytes.get(&node).copied().unwrap_or(0) as f64);
        let mut bytes: BTreeMap<NodeId, f64> = self.layout.nodes().map(trees).collect();
        for chunk in self.stripes.iter().flat_map(|stripe| stripe.chunks()) {
            bytes.entry(chunk.home).and_modify(|bytes| *bytes += on_node(&[chunk]));
        }
        let tokens = |node: &NodeId| self.metadata.nodes[node].tokens.len() as f64;
        let per_token = bytes.values().sum::<f64>() / bytes.keys().map(tokens).sum::<f64>();
        Loads { shares: bytes.keys().map(|node| (*node, per_token * tokens(node))).collect(), bytes }
    }
}

/// The stripe's chunk that has `node` for its home and takes none of its disk, so that another can swap with it.
fn empty_seat(stripe: &Stripe, node: NodeId) -> Option<&Chunk> {
    let parts = parts_at(stripe, stripe.homes().position(|home| home == node)?);
    (parts.len() == 1 && parts[0].offloaded).then(|| parts[0])
}
