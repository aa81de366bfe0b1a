//! The replicated state: nodes, ring, keyspaces, roles and the catalog of sealed data.

mod command;
mod node;
mod placement;
mod recovery;
mod stored;
mod topology;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use firn_model::{Catalog, NodeId, TableDescriptor, TableId, TableKey, TokenRange};
use uuid::Uuid;

pub use self::command::{ChangeRoles, Command, Refusal};
pub(crate) use self::command::{Outcome, Proposal, RaiseFormat, Step};
pub use self::node::{Addresses, Node, NodeState};
pub(crate) use self::node::{NodeRecord, node_of_raft_id};
use self::placement::Occupied;
pub use self::placement::{Keyspace, Placement};
pub use self::recovery::Incarnation;
use self::recovery::Recovery;
pub(crate) use self::recovery::{Offer, Standing};
pub(crate) use self::topology::BeginMove;
pub use self::topology::{Depart, Filled, Move, Rebuilt};
use crate::Ring;

/// An immutable snapshot. Two snapshots of one cluster with the same epoch are the same.
#[derive(Clone, Debug, Default)]
pub struct Metadata {
    /// The Raft index of the last proposal that it includes.
    pub epoch: u64,
    pub cluster_id: Uuid,
    /// What the cluster writes, and so what every node must be able to read.
    pub format_version: u32,
    /// The epoch at which a keyspace or the roles last changed.
    pub schema_version: u64,
    /// The epoch at which the ring, a keyspace's replication or the host of a node last changed.
    pub placement_version: u64,
    pub nodes: Arc<BTreeMap<NodeId, Node>>,
    /// During a move it has the boundaries of both the present ring and the next.
    pub ring: Arc<Ring>,
    pub keyspaces: Arc<BTreeMap<String, Arc<Keyspace>>>,
    /// Roles and their permissions, which only the CQL layer reads.
    pub roles: Bytes,
    pub catalog: Catalog,
    pub moving: Option<Arc<Move>>,
    /// The highest id that a node has had.
    pub(crate) last_node_id: u64,
    present: Arc<Occupied>,
    next: Option<Arc<Occupied>>,
    /// Each table's keyspace, and its position there.
    tables: Arc<BTreeMap<TableId, (Arc<Keyspace>, usize)>>,
    /// Of the latest proposals, so that one which is sent twice takes effect once.
    outcomes: imbl::Vector<Outcome>,
    /// Oldest first.
    recoveries: Vec<Recovery>,
}

impl Metadata {
    /// The epoch of a new cluster. It comes before any proposal, since Raft's first entries are its own.
    pub(crate) const FOUNDED: u64 = 1;

    pub(crate) fn found(cluster_id: Uuid, founder: Node, format_version: u32) -> Self {
        let last_node_id = founder.id.0;
        let mut nodes = BTreeMap::from([(founder.id, founder)]);
        crate::ring::tokens::deal(&mut nodes);
        let mut metadata = Self {
            epoch: Self::FOUNDED,
            cluster_id,
            format_version,
            schema_version: Self::FOUNDED,
            placement_version: Self::FOUNDED,
            last_node_id,
            ..Self::default()
        };
        metadata.set_nodes(nodes);
        metadata
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    /// What an operator calls a node.
    pub fn address_of(&self, id: NodeId) -> String {
        self.node(id)
            .map_or_else(|| format!("(former node {id})"), |node| node.addresses.internode.to_string())
    }

    pub fn node_by_host_id(&self, host_id: Uuid) -> Option<&Node> {
        self.nodes.values().find(|node| node.host_id == host_id)
    }

    /// A table in its current life. An earlier generation is not found.
    pub fn table(&self, key: TableKey) -> Option<(&Keyspace, &TableDescriptor)> {
        self.table_by_id(key.id).filter(|(_, table)| table.key == key)
    }

    pub fn table_by_id(&self, id: TableId) -> Option<(&Keyspace, &TableDescriptor)> {
        self.tables.get(&id).map(|(keyspace, position)| (&**keyspace, &keyspace.descriptor.tables[*position]))
    }

    pub fn tables(&self) -> impl Iterator<Item = (&Keyspace, &TableDescriptor)> {
        let keyspaces = self.keyspaces.values();
        keyspaces.flat_map(|keyspace| keyspace.descriptor.tables.iter().map(|table| (&**keyspace, table)))
    }

    /// Those of [`Keyspace::replicas`] that are in one datacenter. The first is the range's first replica.
    pub fn replicas_in<'a>(
        &'a self,
        keyspace: &'a Keyspace,
        range: usize,
        datacenter: &'a str,
    ) -> impl Iterator<Item = NodeId> + 'a {
        keyspace.replicas(range).iter().copied().filter(move |id| self.nodes[id].datacenter == datacenter)
    }

    /// The ranges of a keyspace whose writes a node takes.
    pub fn ranges_held(&self, keyspace: &Keyspace, node: NodeId) -> Vec<TokenRange> {
        let ranges = self.ring.ranges().iter().zip(keyspace.placements());
        ranges.filter(|(_, placement)| placement.holders().contains(&node)).map(|(range, _)| *range).collect()
    }

    /// The nodes with the tokens that they will have once the move has finished.
    pub(crate) fn next_nodes(&self) -> BTreeMap<NodeId, Node> {
        let Some(moving) = &self.moving else { return BTreeMap::clone(&self.nodes) };
        let moved = moving.tokens.iter().filter_map(|(id, tokens)| {
            Some((NodeId(*id), Node { tokens: tokens.tokens.clone(), ..self.node(NodeId(*id))?.clone() }))
        });
        moved.collect()
    }

    /// Also works out the rings and placements anew.
    fn set_nodes(&mut self, nodes: BTreeMap<NodeId, Node>) {
        self.present = Arc::new(Occupied::new(nodes.clone()));
        self.nodes = Arc::new(nodes);
        self.next = self.moving.is_some().then(|| Arc::new(Occupied::new(self.next_nodes())));
        self.ring = Arc::new(self.present.ring.cut_by(&self.next.as_ref().unwrap_or(&self.present).ring));
        let placed = self.keyspaces.iter().map(|(name, old)| {
            (name.clone(), self.place(old.descriptor.clone(), old.version, old.slots.clone()))
        });
        self.set_keyspaces(placed.collect());
    }

    fn set_keyspaces(&mut self, keyspaces: BTreeMap<String, Arc<Keyspace>>) {
        let tables = keyspaces.values().flat_map(|keyspace| {
            let tables = keyspace.descriptor.tables.iter().enumerate();
            tables.map(|(position, table)| (table.key.id, (keyspace.clone(), position)))
        });
        self.tables = Arc::new(tables.collect());
        self.keyspaces = Arc::new(keyspaces);
    }
}
