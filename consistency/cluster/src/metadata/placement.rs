//! Which nodes hold each range of a keyspace, now and once the open move has finished.

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_model::{KeyspaceDescriptor, NodeId, Replication, Token};

use super::{Metadata, Node};
use crate::Ring;

#[derive(Debug)]
pub struct Keyspace {
    /// Its replication is the one that was last asked for.
    pub descriptor: Arc<KeyspaceDescriptor>,
    /// The epoch at which the descriptor last changed.
    pub version: u64,
    /// The replication that gives [`replicas`](Self::replicas). It is the descriptor's, but for a move.
    pub replication: Replication,
    /// For each of the ring's ranges.
    placements: Vec<Placement>,
    /// Ascending. Only a keyspace with atomic tables has them.
    pub(super) slots: Vec<Slots>,
}

/// The replicas of the tokens up to `end`, in the order of their slots in the code of atomic tables.
#[derive(Clone, prost::Message)]
pub(super) struct Slots {
    #[prost(message, required, tag = "1")]
    end: Token,
    #[prost(message, repeated, tag = "2")]
    nodes: Vec<NodeId>,
}

/// The nodes of one range.
#[derive(Debug)]
pub struct Placement {
    /// The present replicas, and then the incoming ones.
    holders: Vec<NodeId>,
    present: usize,
    change: Option<Box<Change>>,
}

#[derive(Debug)]
struct Change {
    next: Vec<NodeId>,
    /// In the order of the incoming replicas that take their places.
    outgoing: Vec<NodeId>,
    is_one_for_one: bool,
}

impl Placement {
    /// In ring order, over all datacenters.
    pub fn replicas(&self) -> &[NodeId] {
        &self.holders[..self.present]
    }

    /// The replicas once the move has finished, if they are others.
    pub fn next(&self) -> Option<&[NodeId]> {
        self.change.as_ref().map(|change| &change.next[..])
    }

    /// Every node that takes the range's writes: the replicas, and then those that a move adds.
    pub fn holders(&self) -> &[NodeId] {
        &self.holders
    }

    pub fn outgoing(&self) -> &[NodeId] {
        self.change.as_ref().map_or(&[], |change| &change.outgoing)
    }

    /// The outgoing replica whose data is all that the incoming `node` needs, if there is one.
    pub fn takes_over_from(&self, node: NodeId) -> Option<NodeId> {
        self.predecessor(node).filter(|_| self.change.as_ref().is_some_and(|change| change.is_one_for_one))
    }

    /// The nodes that must fetch data before the move can finish. Unless each outgoing replica has a
    /// successor, a write may be on too few of those that stay, so they must too.
    pub fn receivers(&self) -> &[NodeId] {
        match &self.change {
            Some(change) if !change.is_one_for_one && !change.outgoing.is_empty() => &change.next,
            _ => &self.holders[self.present..],
        }
    }

    fn predecessor(&self, node: NodeId) -> Option<NodeId> {
        self.outgoing().get(self.holders[self.present..].iter().position(|other| *other == node)?).copied()
    }

    fn successor(&self, node: NodeId) -> Option<NodeId> {
        self.holders.get(self.present + self.outgoing().iter().position(|other| *other == node)?).copied()
    }

    fn new(present: &[NodeId], next: &[NodeId], nodes: &BTreeMap<NodeId, Node>, same_quorums: bool) -> Self {
        let datacenter = |node: &NodeId| &nodes[node].datacenter;
        let only_in = |these: &[NodeId], those: &[NodeId]| {
            let mut only: Vec<_> = these.iter().copied().filter(|node| !those.contains(node)).collect();
            only.sort_by_key(datacenter);
            only
        };
        let (outgoing, incoming) = (only_in(present, next), only_in(next, present));
        let is_one_for_one =
            same_quorums && outgoing.iter().map(datacenter).eq(incoming.iter().map(datacenter));
        let change = (!outgoing.is_empty() || !incoming.is_empty())
            .then(|| Box::new(Change { next: next.into(), outgoing, is_one_for_one }));
        Self { holders: [present, &incoming].concat(), present: present.len(), change }
    }
}

impl Keyspace {
    /// Of the ring's range with this index.
    pub fn placement(&self, range: usize) -> &Placement {
        &self.placements[range]
    }

    pub fn placements(&self) -> &[Placement] {
        &self.placements
    }

    pub fn replicas(&self, range: usize) -> &[NodeId] {
        self.placements[range].replicas()
    }

    /// A keyspace that was created with a factor of 0 everywhere has none.
    pub fn has_replicas(&self) -> bool {
        self.placements.iter().any(|placement| placement.present > 0)
    }

    /// The slot of one of a token's holders, which an incoming replica inherits from the outgoing one.
    pub fn slot(&self, placement: &Placement, token: Token, node: NodeId) -> Option<u8> {
        let slots = self.slots.get(self.slots.partition_point(|slots| slots.end < token))?;
        let owner = placement.predecessor(node).unwrap_or(node);
        slots.nodes.iter().position(|other| *other == owner).map(|slot| slot as u8)
    }

    pub(super) fn has_atomic_tables(&self) -> bool {
        self.descriptor.tables.iter().any(|table| table.options.atomic.is_some())
    }

    /// The slots once the move has finished. Ranges that become one may keep different slots.
    pub(super) fn slots_after_move(&self, ring: &Ring) -> Vec<Slots> {
        let ends =
            ring.ranges().iter().map(|range| range.end).chain(self.slots.iter().map(|slots| slots.end));
        let mut ends: Vec<Token> = ends.collect();
        ends.sort();
        let mut after: Vec<Slots> = Vec::new();
        for end in ends {
            let Some(before) = self.slots.get(self.slots.partition_point(|slots| slots.end < end)) else {
                break;
            };
            let placement = self.placement(ring.index_of(end));
            let nodes = before.nodes.iter().map(|node| placement.successor(*node).unwrap_or(*node)).collect();
            after.pop_if(|last| last.nodes == nodes);
            after.push(Slots { end, nodes });
        }
        after
    }
}

/// A ring with the nodes that are on it.
#[derive(Debug, Default)]
pub(super) struct Occupied {
    pub ring: Ring,
    nodes: BTreeMap<NodeId, Node>,
}

impl Occupied {
    pub fn new(mut nodes: BTreeMap<NodeId, Node>) -> Self {
        nodes.retain(|_, node| !node.tokens.is_empty());
        Self { ring: Ring::new(&nodes), nodes }
    }
}

impl Metadata {
    /// `slots` are those that the keyspace had.
    pub(super) fn place(
        &self,
        descriptor: Arc<KeyspaceDescriptor>,
        version: u64,
        slots: Vec<Slots>,
    ) -> Arc<Keyspace> {
        let changed = self.moving.as_ref().and_then(|moving| moving.replication_before.get(&descriptor.name));
        let replication = changed.unwrap_or(&descriptor.replication).clone();
        let (present, next) = (&self.present, self.next.as_ref().unwrap_or(&self.present));
        let before = present.ring.place(&present.nodes, &replication);
        let after = next.ring.place(&next.nodes, &descriptor.replication);
        let placements = self.ring.ranges().iter().map(|range| {
            let (before, after) =
                (&before[present.ring.index_of(range.end)], &after[next.ring.index_of(range.end)]);
            Placement::new(before, after, &self.nodes, changed.is_none())
        });
        let mut keyspace =
            Keyspace { placements: placements.collect(), descriptor, version, replication, slots };
        if !keyspace.has_atomic_tables() {
            keyspace.slots.clear();
        } else if keyspace.slots.is_empty() {
            let slots = present
                .ring
                .ranges()
                .iter()
                .zip(before)
                .map(|(range, nodes)| Slots { end: range.end, nodes });
            keyspace.slots = slots.collect();
        }
        Arc::new(keyspace)
    }
}
