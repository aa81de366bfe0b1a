//! The code that a datacenter can hold, and the nodes that a stripe may use.

use std::collections::BTreeMap;

use firn_model::{NodeId, TieringOptions};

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
}

impl Layout {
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
        Self { k: wanted_k.min(room.saturating_sub(m)), m, per_rack, nodes }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.nodes.iter().map(|(node, _)| *node)
    }

    /// The nodes round the ring, from the one that lies `steps` after `node`.
    pub fn walk(&self, node: NodeId, steps: usize) -> impl Iterator<Item = NodeId> {
        let start = self.nodes().position(|other| other == node).unwrap_or(0) + steps;
        self.nodes().cycle().skip(start % self.nodes.len()).take(self.nodes.len())
    }

    /// Whether a stripe with chunks on `homes` may have one on `node` too.
    pub fn admits(&self, homes: &[NodeId], node: NodeId) -> bool {
        let rack = |node: NodeId| self.nodes.iter().find(|(other, _)| *other == node).map(|(_, rack)| rack);
        let neighbours = || homes.iter().filter(|home| rack(**home) == rack(node)).count();
        !homes.contains(&node) && (self.per_rack == usize::MAX || neighbours() < self.per_rack)
    }

    /// The homes of the parities of these members; the first leads the encoding.
    ///
    /// ELECT's equation (1) puts the leader `sequence mod k + 1` nodes after the first member, and
    /// the other parities after the leader. Nodes that the stripe may not use are stepped over.
    pub fn parity_homes(&self, members: &[NodeId], sequence: u64) -> Vec<NodeId> {
        let mut homes = members.to_vec();
        for node in self.walk(members[0], (sequence % self.k as u64) as usize + 1) {
            if homes.len() < members.len() + self.m && self.admits(&homes, node) {
                homes.push(node);
            }
        }
        homes.split_off(members.len())
    }
}
