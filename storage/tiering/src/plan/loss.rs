//! Which segments are past repair, and where else their rows can be had.

use std::collections::BTreeSet;

use firn_cluster::{Metadata, NodeState};
use firn_model::catalog::{Chunk, ObjectId, Segment, Stripe};
use firn_model::{NodeId, TokenRange};

use super::Situation;
use super::recompute::parts_at;
use crate::rpc::Supply;
use crate::topology::holders;

/// A segment that is to go, and what its readers must fetch first.
pub(crate) struct Abandonment {
    pub segment: ObjectId,
    pub receivers: Vec<NodeId>,
    pub supplies: Vec<Supply>,
}

/// What is gone for good of one table's sealed data, in all datacenters. A node that is only down has lost nothing.
pub(crate) struct Damage<'a> {
    metadata: &'a Metadata,
    damaged: &'a BTreeSet<ObjectId>,
    /// Those with a chunk that is gone and cannot be decoded.
    lost: Vec<&'a Segment>,
}

impl<'a> Damage<'a> {
    /// `damaged` are the chunks that have failed their check, or lay on a host that has been replaced.
    pub fn of(situation: &Situation<'a>, damaged: &'a BTreeSet<ObjectId>) -> Self {
        let metadata = situation.metadata;
        let mut damage = Self { metadata, damaged, lost: Vec::new() };
        let may_have_lost =
            !damaged.is_empty() || metadata.nodes.keys().any(|node| is_removed(metadata, *node));
        if let Some(catalog) = metadata.catalog.table(situation.table).filter(|_| may_have_lost) {
            let members =
                catalog.stripes().filter(|stripe| damage.is_past_repair(stripe)).flat_map(|it| &it.members);
            let lost: BTreeSet<_> =
                members.filter(|it| damage.is_gone(&it.chunk)).map(|it| it.segment).collect();
            damage.lost = lost.into_iter().filter_map(|segment| catalog.segment(segment)).collect();
        }
        damage
    }

    fn is_gone(&self, chunk: &Chunk) -> bool {
        self.damaged.contains(&chunk.id) || !chunk.offloaded && is_removed(self.metadata, chunk.home)
    }

    fn is_past_repair(&self, stripe: &Stripe) -> bool {
        let is_gone =
            |position: &usize| parts_at(stripe, *position).into_iter().any(|part| self.is_gone(part));
        (0..stripe.homes().count()).filter(is_gone).count() > stripe.parities.len()
    }
}

fn is_removed(metadata: &Metadata, node: NodeId) -> bool {
    metadata.node(node).is_none_or(|node| node.state == NodeState::Removing)
}

impl Abandonment {
    /// The tokens that no other datacenter has.
    pub fn unsupplied(&self) -> impl Iterator<Item = TokenRange> {
        self.supplies.iter().filter(|supply| supply.sources.is_empty()).map(|supply| supply.tokens)
    }
}

impl Situation<'_> {
    /// The segments that no node of this datacenter will read again, and whose rows other datacenters keep.
    pub fn unwanted(&self) -> Vec<Abandonment> {
        let (metadata, nodes) = (self.metadata, &self.metadata.nodes);
        let is_here = |node: &NodeId| nodes[node].datacenter == self.datacenter;
        // A move cannot end while chunks lie on a node that it removes, so those cannot wait for its end.
        let is_dead = nodes.keys().any(|node| is_here(node) && is_removed(metadata, *node));
        let is_unwanted = |segment: &&&Segment| {
            metadata.ring.split(segment.tokens).all(|(range, _)| {
                let placement = self.keyspace.placement(range);
                let readers = placement.next().filter(|_| is_dead).unwrap_or(placement.holders());
                let keeps = |node: &NodeId| {
                    readers.contains(node) && nodes[node].is_whole_among(placement.replicas())
                };
                !readers.iter().any(is_here) && placement.replicas().iter().any(keeps)
            })
        };
        let drop = |segment: &&Segment| Abandonment {
            segment: segment.id,
            receivers: Vec::new(),
            supplies: Vec::new(),
        };
        self.segments.iter().filter(is_unwanted).map(drop).collect()
    }

    /// This datacenter's segments that are past repair.
    pub fn lost(&self, damage: &Damage) -> Vec<Abandonment> {
        let lost = damage.lost.iter().filter(|segment| segment.datacenter == self.datacenter);
        let abandon = |segment: &&Segment| {
            let mut receivers = holders(self.metadata, self.keyspace, self.datacenter, segment.tokens);
            receivers.retain(|node| !is_removed(self.metadata, *node));
            let parts = self.metadata.ring.split(segment.tokens);
            let supplies = parts.flat_map(|(range, tokens)| self.supplies(damage, range, tokens)).collect();
            Abandonment { segment: segment.id, receivers, supplies }
        };
        lost.map(abandon).collect()
    }

    /// Cuts tokens of one range where another datacenter's loss begins or ends, and names each part's sources.
    fn supplies(&self, damage: &Damage, range: usize, tokens: TokenRange) -> Vec<Supply> {
        let is_relevant = |it: &&&Segment| it.datacenter != self.datacenter && it.tokens.overlaps(&tokens);
        let elsewhere = Vec::from_iter(damage.lost.iter().filter(is_relevant));
        let parts = elsewhere.iter().map(|segment| segment.tokens.intersect(&tokens)).chain([tokens]);
        let ends = Vec::from_iter(BTreeSet::from_iter(parts.flat_map(|part| [part.start, part.end])));
        let replicas = self.keyspace.replicas(range);
        let supply = |tokens: TokenRange| {
            let has_them = |node: &NodeId| {
                let node = &self.metadata.nodes[node];
                node.datacenter != self.datacenter
                    && !node.has_lost_data()
                    && !elsewhere
                        .iter()
                        .any(|it| it.datacenter == node.datacenter && it.tokens.overlaps(&tokens))
            };
            Supply { tokens, sources: replicas.iter().copied().filter(has_them).collect() }
        };
        ends.windows(2).map(|ends| supply(TokenRange::new(ends[0], ends[1]))).collect()
    }

    /// Keeps those of the segments that can go now: what stays of their stripes must be there to be encoded anew.
    pub fn retain_removable(&self, damage: &Damage, segments: &mut Vec<Abandonment>) {
        loop {
            let going = BTreeSet::from_iter(segments.iter().map(|it| it.segment));
            let is_stuck = |stripe: &&&Stripe| {
                stripe
                    .members
                    .iter()
                    .any(|member| damage.is_gone(&member.chunk) && !going.contains(&member.segment))
            };
            let stuck = self.stripes.iter().filter(is_stuck).flat_map(|stripe| &stripe.members);
            let stuck = BTreeSet::from_iter(stuck.map(|member| member.segment));
            segments.retain(|it| !stuck.contains(&it.segment));
            if segments.len() == going.len() {
                return;
            }
        }
    }
}
