//! The rows of `system.local`, `system.peers` and `system.peers_v2`.

use super::CQL_VERSION;
use super::row::Row;
use crate::{NodeInfo, Topology};

/// The Cassandra whose behaviour Firn follows. Drivers choose their schema queries by it.
const RELEASE_VERSION: &str = "5.0.9";

pub(super) fn local(topology: &Topology) -> Row {
    let (internode, cql) = (topology.local.internode_address, topology.local.cql_address);
    node(&topology.local)
        .text("key", "local")
        .text("bootstrapped", "COMPLETED")
        .text("cluster_name", &topology.cluster_name)
        .text("cql_version", CQL_VERSION)
        .text("firn_version", env!("CARGO_PKG_VERSION"))
        .text("native_protocol_version", "5")
        .text("partitioner", "org.apache.cassandra.dht.Murmur3Partitioner")
        .inet("broadcast_address", internode.ip())
        .int("broadcast_port", internode.port().into())
        .inet("listen_address", internode.ip())
        .int("listen_port", internode.port().into())
        .inet("rpc_address", cql.ip())
        .int("rpc_port", cql.port().into())
}

pub(super) fn peer(peer: &NodeInfo) -> Row {
    node(peer).inet("peer", peer.internode_address.ip()).inet("rpc_address", peer.cql_address.ip())
}

pub(super) fn peer_with_ports(peer: &NodeInfo) -> Row {
    node(peer)
        .inet("peer", peer.internode_address.ip())
        .int("peer_port", peer.internode_address.port().into())
        .inet("native_address", peer.cql_address.ip())
        .int("native_port", peer.cql_address.port().into())
}

fn node(node: &NodeInfo) -> Row {
    Row::default()
        .text("data_center", &node.datacenter)
        .uuid("host_id", node.host_id)
        .text("rack", &node.rack)
        .text("release_version", RELEASE_VERSION)
        .uuid("schema_version", node.schema_version)
        .set("tokens", node.tokens.iter().map(|token| token.0.to_string()))
}
