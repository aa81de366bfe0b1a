//! The code that a datacenter can hold, and the nodes that a stripe may use.

use std::collections::BTreeMap;

use firn_cluster::{Keyspace, Metadata, NodeState};
use firn_config::ParityUpdates;
use firn_model::catalog::Stripe;
use firn_model::{NodeId, TableDescriptor, TieringOptions};

const DEFAULT_DATA_CHUNKS: usize = 4;

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    /// The datacenter's nodes in ring order, each with its rack.
    nodes: Vec<(NodeId, String)>,
    /// How many chunks of a stripe may share a rack.
    per_rack: usize,
    /// 0 if the nodes cannot hold even one data chunk beside the parities.
    pub k: usize,
    pub m: usize,
    /// The most chunks that the nodes can hold of one stripe.
    pub room: usize,
    pub updates: ParityUpdates,
}

/// The most replicas that any range has in a datacenter.
pub(super) fn replicas_in(metadata: &Metadata, keyspace: &Keyspace, datacenter: &str) -> usize {
    let count = |range| metadata.replicas_in(keyspace, range, datacenter).count();
    (0..metadata.ring.ranges().len()).map(count).max().unwrap_or(0)
}

impl Layout {
    /// Of the nodes that are neither joining nor going, nor the one to do `without`.
    pub fn of(
        metadata: &Metadata,
        (keyspace, table): (&Keyspace, &TableDescriptor),
        datacenter: &str,
        without: Option<NodeId>,
    ) -> Self {
        let staying = metadata
            .nodes
            .values()
            .filter(|node| node.state == NodeState::Normal && Some(node.id) != without);
        let mut nodes: Vec<_> = staying.filter(|node| node.datacenter == datacenter).collect();
        nodes.sort_by_key(|node| node.tokens.first().copied());
        let racks = nodes.iter().map(|node| (node.id, node.rack.clone())).collect();
        Self::new(racks, replicas_in(metadata, keyspace, datacenter), &table.options.tiering)
    }

    /// By default sealed data survives as many losses as its replicas did. k is narrowed to fit.
    pub fn new(nodes: Vec<(NodeId, String)>, replicas: usize, options: &TieringOptions) -> Self {
        let default_m = replicas.saturating_sub(1).min(firn_erasure::ROWS as usize);
        let m = options.parity_chunks.map_or(default_m, |m| m as usize);
        let wanted_k = options.data_chunks.map_or(DEFAULT_DATA_CHUNKS, |k| k as usize);
        let mut racks = BTreeMap::<&str, usize>::new();
        nodes.iter().for_each(|(_, rack)| *racks.entry(rack).or_default() += 1);
        let per_rack = match racks.len() {
            count if count == 1 || m == 0 => usize::MAX,
            count if count >= wanted_k + m => 1,
            _ => m,
        };
        let room: usize = racks.values().map(|nodes| per_rack.min(*nodes)).sum();
        Self {
            k: wanted_k.min(room.saturating_sub(m)),
            m,
            room,
            per_rack,
            nodes,
            updates: ParityUpdates::Auto,
        }
    }

    pub fn is_code_of(&self, stripe: &Stripe) -> bool {
        (stripe.data_chunks as usize, stripe.parities.len()) == (self.k, self.m)
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.nodes.iter().map(|(node, _)| *node)
    }

    /// The nodes round the ring, from the one that lies `steps` after `node`.
    pub fn walk(&self, node: NodeId, steps: usize) -> impl Iterator<Item = NodeId> {
        let start = self.nodes().position(|other| other == node).unwrap_or(0) + steps;
        self.nodes().cycle().skip(start % self.nodes.len().max(1)).take(self.nodes.len())
    }

    /// Whether a stripe with chunks on `homes` may have one on `node` too.
    pub fn admits(&self, homes: &[NodeId], node: NodeId) -> bool {
        let rack = |node: NodeId| self.nodes.iter().find(|(other, _)| *other == node).map(|(_, rack)| rack);
        let neighbours = || homes.iter().filter(|home| rack(**home) == rack(node)).count();
        !homes.contains(&node) && (self.per_rack == usize::MAX || neighbours() < self.per_rack)
    }

    /// The position of the first of a stripe's homes that those before it do not admit.
    pub fn misfit(&self, homes: impl IntoIterator<Item = NodeId>) -> Option<usize> {
        let homes = Vec::from_iter(homes);
        (0..homes.len()).find(|index| !self.admits(&homes[..*index], homes[*index]))
    }

    /// Homes for `count` parities beside the chunks on `taken`, from `preferred` where they may; the first
    /// leads the encoding.
    ///
    /// ELECT's equation (1) puts the leader `sequence mod k + 1` nodes after the first member, and
    /// the other parities after the leader. Nodes that the stripe may not use are stepped over.
    pub fn parity_homes(
        &self,
        taken: &[NodeId],
        count: usize,
        preferred: &[NodeId],
        sequence: u64,
    ) -> Vec<NodeId> {
        let (mut homes, steps) = (taken.to_vec(), (sequence % self.k.max(1) as u64) as usize + 1);
        let preferred = preferred.iter().copied().filter(|node| self.nodes().any(|other| other == *node));
        for node in preferred.chain(self.walk(taken[0], steps)) {
            if homes.len() < taken.len() + count && self.admits(&homes, node) {
                homes.push(node);
            }
        }
        homes.split_off(taken.len())
    }
}
