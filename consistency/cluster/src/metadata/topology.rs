//! The steps by which nodes and ranges come, go and change hands.
//!
//! Every change of who holds what is a **move**, and one is open at a time.
//!
//! 1. It begins with the next ring and replication. From then on a request must meet its level among a range's
//!    present replicas and also among its next ones, so either set alone has every acknowledged write.
//! 2. Each node that gains something fetches what was written before, and reports that it is filled.
//! 3. Once the old placement can no longer gather a quorum, the move finishes, and only the next replicas count.
//!
//! Until then the present replicas have everything, so a move can be aborted, or begun anew with another goal.
//! A replacement is no move: the new host takes the lost one's id, and so its tokens, chunks and slots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use firn_model::{NodeId, Replication, Token};
use prost::Message;

use super::command::node;
use super::{Metadata, Node, NodeRecord, NodeState, Refusal};

#[derive(Clone, Message)]
pub struct Move {
    /// The epoch at which it got its present goal.
    #[prost(uint64, tag = "1")]
    pub began: u64,
    /// The nodes that have yet to report that they are filled, or ready to leave.
    #[prost(message, repeated, tag = "2")]
    pub waiting: Vec<NodeId>,
    /// The next ring, by node id. The nodes that it lacks go.
    #[prost(btree_map = "uint64, message", tag = "3")]
    pub(super) tokens: BTreeMap<u64, Tokens>,
    /// Of the keyspaces whose replication changes.
    #[prost(btree_map = "string, message", tag = "4")]
    pub(super) replication_before: BTreeMap<String, Replication>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Tokens {
    #[prost(message, repeated, tag = "1")]
    pub tokens: Vec<Token>,
}

impl Move {
    pub fn keeps(&self, node: NodeId) -> bool {
        self.tokens.contains_key(&node.0)
    }
}

#[derive(Message)]
pub struct BeginMove {
    /// What it was planned under.
    #[prost(uint64, tag = "1")]
    pub placement_version: u64,
    /// The next ring. Nodes that are no members yet join.
    #[prost(message, repeated, tag = "2")]
    pub nodes: Vec<NodeRecord>,
}

/// A node has done its part in a move.
#[derive(Clone, Message)]
pub struct Filled {
    #[prost(message, required, tag = "1")]
    pub node: NodeId,
    /// [`Node::replaced_at`], so that a lost host's report does not count for its replacement.
    #[prost(uint64, tag = "2")]
    pub replaced_at: u64,
    /// [`Move::began`].
    #[prost(uint64, tag = "3")]
    pub began: u64,
}

/// Marks a node as going. The leader begins the move when its turn comes.
#[derive(Clone, Message)]
pub struct Depart {
    #[prost(message, required, tag = "1")]
    pub node: NodeId,
    #[prost(bool, tag = "2")]
    pub is_lost: bool,
    /// Under which it was found that the node can be spared.
    #[prost(uint64, tag = "3")]
    pub placement_version: u64,
}

/// A replacement has fetched what the nodes that are up have.
#[derive(Clone, Message)]
pub struct Rebuilt {
    #[prost(message, required, tag = "1")]
    pub node: NodeId,
    /// The placement that it fetched under.
    #[prost(uint64, tag = "2")]
    pub placement_version: u64,
    #[prost(message, repeated, tag = "3")]
    pub awaits: Vec<NodeId>,
}

fn ring_of(nodes: &BTreeMap<NodeId, Node>) -> BTreeMap<u64, Tokens> {
    nodes.values().map(|node| (node.id.0, Tokens { tokens: node.tokens.clone() })).collect()
}

impl Metadata {
    pub(super) fn begin_move(&mut self, begin: BeginMove) -> Result<(), Refusal> {
        self.expect_placement(begin.placement_version)?;
        let next = begin.nodes.into_iter().map(|record| node(record).map(|node| (node.id, node)));
        let next: BTreeMap<_, _> = next.collect::<Result<_, _>>()?;
        if next.values().all(|node| node.tokens.is_empty()) {
            return Err(Refusal::Invalid("a ring needs a node".into()));
        }
        let mut nodes = BTreeMap::clone(&self.nodes);
        for added in next.values().filter(|node| node.id.0 > self.last_node_id) {
            nodes.insert(added.id, Node { tokens: Vec::new(), state: NodeState::Joining, ..added.clone() });
        }
        self.last_node_id = nodes.keys().fold(self.last_node_id, |last, id| last.max(id.0));
        let moving = Move { tokens: ring_of(&next), ..self.open_move() };
        self.restart_move(moving, nodes);
        Ok(())
    }

    /// Makes the move, open or new, take a keyspace from its present replication to the one that it is `given`.
    pub(super) fn move_keyspace(&mut self, name: &str, present: Replication, given: &Replication) {
        let mut moving = self.open_move();
        moving.replication_before.remove(name);
        moving.replication_before.extend((present != *given).then(|| (name.into(), present)));
        self.restart_move(moving, BTreeMap::clone(&self.nodes));
    }

    pub(super) fn mark_filled(&mut self, filled: Filled) -> Result<(), Refusal> {
        self.node(filled.node)
            .filter(|node| node.replaced_at == filled.replaced_at)
            .ok_or(Refusal::Outdated)?;
        let moving = self.moving.as_mut().filter(|moving| moving.began == filled.began);
        Arc::make_mut(moving.ok_or(Refusal::Outdated)?).waiting.retain(|node| *node != filled.node);
        Ok(())
    }

    /// Whether a move need not wait for a datacenter's replicas of a range. An operator who takes all replicas from
    /// a datacenter, and removes one of its nodes, has declared it dead. Another must keep the range.
    pub fn is_written_off(&self, placement: &super::Placement, datacenter: &str) -> bool {
        let is_there = |node: &NodeId| self.nodes[node].datacenter == datacenter;
        let is_kept_elsewhere = |next: &[NodeId]| {
            !next.iter().any(is_there) && next.iter().any(|node| placement.replicas().contains(node))
        };
        placement.next().is_some_and(is_kept_elsewhere)
            && self.nodes.values().any(|node| is_there(&node.id) && node.state == NodeState::Removing)
    }

    /// Whether every node has done its part, and no chunk is left on a node that goes.
    pub(crate) fn can_finish_move(&self) -> bool {
        self.moving.as_ref().is_some_and(|moving| {
            moving.waiting.is_empty()
                && self.catalog.stripes().all(|stripe| stripe.homes().all(|home| moving.keeps(home)))
        })
    }

    pub(super) fn finish_move(&mut self, placement_version: u64) -> Result<(), Refusal> {
        self.expect_placement(placement_version)?;
        if !self.can_finish_move() {
            return Err(Refusal::Outdated);
        }
        let mut nodes = self.next_nodes();
        let joined = nodes.values_mut().filter(|node| node.state == NodeState::Joining);
        joined.for_each(|node| node.state = NodeState::Normal);
        let before = self.keyspaces.values();
        let before: Vec<_> =
            before.map(|it| (it.descriptor.clone(), it.version, it.slots_after_move(&self.ring))).collect();
        (self.moving, self.placement_version, self.keyspaces) = (None, self.epoch, Arc::default());
        self.set_nodes(nodes);
        let placed = before.into_iter().map(|(descriptor, version, slots)| {
            (descriptor.name.clone(), self.place(descriptor, version, slots))
        });
        self.set_keyspaces(placed.collect());
        Ok(())
    }

    /// Turns away the nodes that are joining, and keeps those that are going. A change of replication goes on.
    pub(super) fn abort_move(&mut self) -> Result<(), Refusal> {
        if self.nodes.values().all(|node| node.state == NodeState::Normal) {
            return Err(Refusal::Invalid("no node is joining, leaving or being removed".into()));
        }
        let mut nodes = BTreeMap::clone(&self.nodes);
        nodes.retain(|_, node| node.state != NodeState::Joining);
        nodes.values_mut().for_each(|node| node.state = NodeState::Normal);
        self.restart_move(Move { tokens: ring_of(&nodes), ..self.open_move() }, nodes);
        Ok(())
    }

    pub(super) fn depart(
        &mut self,
        Depart { node, is_lost, placement_version }: Depart,
    ) -> Result<(), Refusal> {
        self.expect_placement(placement_version)?;
        let mut nodes = BTreeMap::clone(&self.nodes);
        let going = nodes.get_mut(&node).ok_or(Refusal::Outdated)?;
        match going.state {
            NodeState::Joining => {
                return Err(Refusal::Invalid("the node is still joining; run firn abort".into()));
            }
            NodeState::Removing => return Ok(()),
            _ => going.state = if is_lost { NodeState::Removing } else { NodeState::Leaving },
        }
        if is_lost {
            stop_awaiting(&mut nodes, node);
            // A lost node cannot say that it is ready to leave.
            let moving = self.moving.as_mut().filter(|moving| !moving.keeps(node));
            moving
                .into_iter()
                .for_each(|moving| Arc::make_mut(moving).waiting.retain(|other| *other != node));
        }
        (self.nodes, self.placement_version) = (Arc::new(nodes), self.epoch);
        Ok(())
    }

    /// The record has the lost node's id, and the new host's id and addresses.
    pub(super) fn replace_node(&mut self, record: NodeRecord) -> Result<(), Refusal> {
        let (new, mut nodes) = (node(record)?, BTreeMap::clone(&self.nodes));
        self.check_address(&new)?;
        let old = nodes
            .get_mut(&new.id)
            .filter(|old| old.state == NodeState::Normal && old.replaced_at == new.replaced_at);
        let old = old.ok_or(Refusal::Outdated)?;
        (old.host_id, old.addresses, old.awaits) = (new.host_id, new.addresses, Vec::new());
        (old.replaced_at, old.gained_at, old.is_rebuilding) = (self.epoch, self.epoch, true);
        stop_awaiting(&mut nodes, new.id);
        (self.nodes, self.placement_version) = (Arc::new(nodes), self.epoch);
        let receives = self.receivers().contains(&new.id);
        if let Some(moving) =
            self.moving.as_mut().filter(|moving| receives && !moving.waiting.contains(&new.id))
        {
            Arc::make_mut(moving).waiting.push(new.id);
        }
        Ok(())
    }

    pub(super) fn mark_rebuilt(&mut self, rebuilt: Rebuilt) -> Result<(), Refusal> {
        self.expect_placement(rebuilt.placement_version)?;
        let node = Arc::make_mut(&mut self.nodes).get_mut(&rebuilt.node).ok_or(Refusal::Outdated)?;
        (node.is_rebuilding, node.awaits) = (false, rebuilt.awaits);
        Ok(())
    }

    pub(super) fn expect_placement(&self, version: u64) -> Result<(), Refusal> {
        if self.placement_version == version { Ok(()) } else { Err(Refusal::Outdated) }
    }

    /// The open move, or one that changes nothing.
    fn open_move(&self) -> Move {
        self.moving
            .as_deref()
            .cloned()
            .unwrap_or_else(|| Move { tokens: ring_of(&self.nodes), ..Move::default() })
    }

    /// Gives the move a new goal, for which nothing that was fetched so far counts.
    fn restart_move(&mut self, moving: Move, nodes: BTreeMap<NodeId, Node>) {
        let changes = !moving.replication_before.is_empty() || moving.tokens != ring_of(&nodes);
        self.moving = changes.then(|| Arc::new(Move { began: self.epoch, ..moving }));
        self.placement_version = self.epoch;
        self.set_nodes(nodes);
        let mut waiting = self.receivers();
        let Some(moving) = self.moving.as_mut().map(Arc::make_mut) else { return };
        for node in Arc::make_mut(&mut self.nodes).values_mut() {
            if waiting.contains(&node.id) {
                node.gained_at = self.epoch;
            } else if node.state == NodeState::Joining
                || node.state == NodeState::Leaving && !moving.keeps(node.id)
            {
                waiting.insert(node.id);
            }
        }
        moving.waiting = waiting.into_iter().collect();
    }

    /// A table that is created during the move has every write on both sets of replicas.
    fn receivers(&self) -> BTreeSet<NodeId> {
        let keyspaces = self.keyspaces.values().filter(|keyspace| !keyspace.descriptor.tables.is_empty());
        keyspaces.flat_map(|keyspace| keyspace.placements()).flat_map(|it| it.receivers()).copied().collect()
    }
}

/// The data that `lost` might have brought back is gone.
fn stop_awaiting(nodes: &mut BTreeMap<NodeId, Node>, lost: NodeId) {
    nodes.values_mut().for_each(|node| node.awaits.retain(|other| *other != lost));
}
