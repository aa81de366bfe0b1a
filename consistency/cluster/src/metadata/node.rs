//! A member of the cluster.

use std::io;
use std::net::SocketAddr;

use firn_config::Settings;
use firn_model::{NodeId, Token};
use uuid::Uuid;

use crate::store::invalid;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// Given by the cluster, counting from 1 in the order of joining.
    pub id: NodeId,
    /// Chosen by the node, and kept in its data directory.
    pub host_id: Uuid,
    pub datacenter: String,
    pub rack: String,
    pub addresses: Addresses,
    /// Ascending. A node has none until its join has finished.
    pub tokens: Vec<Token>,
    pub state: NodeState,
    /// The epoch at which this host took the place of a lost one, or 0.
    pub replaced_at: u64,
    /// It has taken that place, and takes writes, but has yet to fetch the lost host's data.
    pub is_rebuilding: bool,
    /// It has fetched what it could, but these nodes were down. Where it shares a range with one of them, it
    /// counts towards no quorum of readers.
    pub awaits: Vec<NodeId>,
    /// The epoch at which it last began to take over data from other nodes, or 0.
    pub gained_at: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum NodeState {
    Normal = 0,
    Joining = 1,
    /// It hands its data over, and then leaves.
    Leaving = 2,
    /// It is lost, and the other nodes make up for it.
    Removing = 3,
}

/// The low bits of a Raft id are the node's id.
const NODE_ID_BITS: u32 = 24;

pub(crate) fn node_of_raft_id(raft_id: u64) -> NodeId {
    NodeId(raft_id & ((1 << NODE_ID_BITS) - 1))
}

/// Where others reach a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    pub internode: SocketAddr,
    pub cql: SocketAddr,
}

impl Node {
    /// This node as its settings describe it. Its tokens are placeholders, of which only the number counts.
    pub(crate) fn local(id: NodeId, host_id: Uuid, settings: &Settings) -> Self {
        Self {
            id,
            host_id,
            datacenter: settings.datacenter.clone(),
            rack: settings.rack.clone(),
            addresses: Addresses { internode: settings.internode_address(), cql: settings.cql_address() },
            tokens: vec![Token::MAX; settings.num_tokens as usize],
            state: NodeState::Normal,
            replaced_at: 0,
            is_rebuilding: false,
            awaits: Vec::new(),
            gained_at: 0,
        }
    }

    /// A replacement has neither the votes nor the log of the lost host, so to Raft it is another node.
    pub(crate) fn raft_id(&self) -> u64 {
        self.id.0 | self.replaced_at << NODE_ID_BITS
    }

    pub fn is_departing(&self) -> bool {
        matches!(self.state, NodeState::Leaving | NodeState::Removing)
    }

    /// Whether what it once acknowledged is gone, for good or for now.
    pub fn has_lost_data(&self) -> bool {
        self.is_rebuilding || self.state == NodeState::Removing
    }

    /// Whether it has all that it acknowledged of a range with these replicas.
    pub fn is_whole_among(&self, replicas: &[NodeId]) -> bool {
        !self.has_lost_data() && !self.awaits.iter().any(|node| replicas.contains(node))
    }

    #[cfg(test)]
    pub(crate) fn example(id: u64, datacenter: &str, rack: &str) -> Self {
        let settings = Settings { datacenter: datacenter.into(), rack: rack.into(), ..Settings::default() };
        Self::local(NodeId(id), Uuid::from_u128(id.into()), &settings)
    }
}

/// A [`Node`] on the disk and the network.
#[derive(Clone, PartialEq, prost::Message)]
pub struct NodeRecord {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(bytes = "vec", tag = "2")]
    host_id: Vec<u8>,
    #[prost(string, tag = "3")]
    datacenter: String,
    #[prost(string, tag = "4")]
    rack: String,
    #[prost(string, tag = "5")]
    internode_address: String,
    #[prost(string, tag = "6")]
    cql_address: String,
    #[prost(sfixed64, repeated, tag = "7")]
    tokens: Vec<i64>,
    #[prost(enumeration = "NodeState", tag = "8")]
    state: i32,
    #[prost(uint64, tag = "9")]
    replaced_at: u64,
    #[prost(bool, tag = "10")]
    is_rebuilding: bool,
    #[prost(message, repeated, tag = "11")]
    awaits: Vec<NodeId>,
    #[prost(uint64, tag = "12")]
    gained_at: u64,
}

impl From<&Node> for NodeRecord {
    fn from(node: &Node) -> Self {
        Self {
            id: node.id.0,
            host_id: node.host_id.as_bytes().into(),
            datacenter: node.datacenter.clone(),
            rack: node.rack.clone(),
            internode_address: node.addresses.internode.to_string(),
            cql_address: node.addresses.cql.to_string(),
            tokens: node.tokens.iter().map(|token| token.0).collect(),
            state: node.state.into(),
            replaced_at: node.replaced_at,
            is_rebuilding: node.is_rebuilding,
            awaits: node.awaits.clone(),
            gained_at: node.gained_at,
        }
    }
}

impl TryFrom<NodeRecord> for Node {
    type Error = io::Error;

    fn try_from(record: NodeRecord) -> io::Result<Self> {
        Ok(Self {
            id: NodeId(record.id),
            host_id: Uuid::from_slice(&record.host_id).map_err(invalid)?,
            datacenter: record.datacenter,
            rack: record.rack,
            addresses: Addresses {
                internode: record.internode_address.parse().map_err(invalid)?,
                cql: record.cql_address.parse().map_err(invalid)?,
            },
            tokens: record.tokens.into_iter().map(Token).collect(),
            state: record.state.try_into().map_err(invalid)?,
            replaced_at: record.replaced_at,
            is_rebuilding: record.is_rebuilding,
            awaits: record.awaits,
            gained_at: record.gained_at,
        })
    }
}
