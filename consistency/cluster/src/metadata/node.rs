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
    /// Ascending.
    pub tokens: Vec<Token>,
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
        }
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
        }
    }
}

impl TryFrom<NodeRecord> for Node {
    type Error = io::Error;

    fn try_from(record: NodeRecord) -> io::Result<Self> {
        if record.tokens.is_empty() {
            return Err(invalid("a node has no tokens"));
        }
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
        })
    }
}
