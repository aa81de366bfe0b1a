//! The replicated state: nodes, ring, keyspaces and the catalog of sealed data.

mod command;
mod node;
mod stored;

use std::collections::BTreeMap;
use std::sync::Arc;

use firn_model::{Catalog, KeyspaceDescriptor, NodeId, TableDescriptor, TableId, TableKey};
use uuid::Uuid;

pub use self::command::{Command, Refusal};
pub(crate) use self::command::{FinishJoin, NodeTokens, Outcome, Proposal, Step};
pub(crate) use self::node::NodeRecord;
pub use self::node::{Addresses, Node};
use crate::Ring;

/// An immutable snapshot. Two snapshots of one cluster with the same epoch are the same.
#[derive(Clone, Debug, Default)]
pub struct Metadata {
    /// The Raft index of the last proposal that it includes.
    pub epoch: u64,
    pub cluster_id: Uuid,
    /// The epoch at which a keyspace last changed.
    pub schema_version: u64,
    /// The epoch at which the ring or a keyspace's replication last changed.
    pub placement_version: u64,
    pub nodes: Arc<BTreeMap<NodeId, Node>>,
    pub ring: Arc<Ring>,
    pub keyspaces: Arc<BTreeMap<String, Arc<Keyspace>>>,
    pub catalog: Catalog,
    /// The epoch at which a join began that has not ended. Meanwhile a node that holds no data must take
    /// no write, since the join may deal the tokens anew.
    pub joining: Option<u64>,
    /// Each table's keyspace, and its position there.
    tables: Arc<BTreeMap<TableId, (Arc<Keyspace>, usize)>>,
    /// Of the latest proposals, so that one which is sent twice takes effect once.
    outcomes: imbl::Vector<Outcome>,
}

#[derive(Debug)]
pub struct Keyspace {
    pub descriptor: Arc<KeyspaceDescriptor>,
    /// The epoch at which the descriptor last changed.
    pub version: u64,
    placement: Vec<Vec<NodeId>>,
}

impl Keyspace {
    /// The replicas of the ring's range with this index, in all datacenters, in ring order.
    pub fn replicas(&self, range: usize) -> &[NodeId] {
        &self.placement[range]
    }
}

impl Metadata {
    /// The epoch of a new cluster. It comes before any proposal, since Raft's first entries are its own.
    pub(crate) const FOUNDED: u64 = 1;

    pub(crate) fn found(cluster_id: Uuid, founder: Node) -> Self {
        let mut nodes = BTreeMap::from([(founder.id, founder)]);
        crate::ring::tokens::deal(&mut nodes);
        let mut metadata = Self {
            epoch: Self::FOUNDED,
            cluster_id,
            schema_version: Self::FOUNDED,
            placement_version: Self::FOUNDED,
            ..Self::default()
        };
        metadata.set_nodes(nodes);
        metadata
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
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

    fn set_nodes(&mut self, nodes: BTreeMap<NodeId, Node>) {
        self.ring = Arc::new(Ring::new(&nodes));
        self.nodes = Arc::new(nodes);
        let placed = self
            .keyspaces
            .iter()
            .map(|(name, old)| (name.clone(), self.place(old.descriptor.clone(), old.version)));
        self.set_keyspaces(placed.collect());
    }

    fn place(&self, descriptor: Arc<KeyspaceDescriptor>, version: u64) -> Arc<Keyspace> {
        let placement = self.ring.place(&self.nodes, &descriptor.replication);
        Arc::new(Keyspace { descriptor, version, placement })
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
