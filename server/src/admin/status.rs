//! The answer to `firn status --json`. Scripts rely on its field names.

use std::net::{IpAddr, SocketAddr};

use firn_cluster::{Metadata, Node, NodeState};
use firn_model::NodeId;
use futures::future::join_all;
use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::overview::Counts;
use super::{Operations, health};

#[derive(Serialize)]
pub struct Status {
    pub cluster_name: String,
    /// What the cluster writes now.
    pub format_version: u32,
    pub warnings: Vec<String>,
    /// Whether ranges are changing hands.
    pub moving: bool,
    pub nodes: Vec<NodeStatus>,
    pub tables: Vec<TableStatus>,
    pub cold_store: firn_tiering::ColdStoreStatus,
    pub counters: Counts,
}

#[derive(Serialize)]
pub struct TableStatus {
    #[serde(flatten)]
    pub tiering: firn_tiering::TableStatus,
    /// Seconds since the Unix epoch. All replicas have every write that any had by then.
    pub last_repaired: Option<i64>,
}

#[derive(Serialize)]
pub struct NodeStatus {
    address: IpAddr,
    pub host_id: Uuid,
    pub up: bool,
    pub state: &'static str,
    /// Its release, unless this node has not heard from it since its own start.
    version: Option<String>,
    /// How far its machine's clock is ahead of the cluster's.
    clock_skew_seconds: Option<f64>,
    /// The open move waits for it to fetch ranges, or to hand over its hints.
    #[serde(rename = "moving")]
    is_moving: bool,
    /// As a replacement, it has yet to fetch from these nodes, which are down.
    awaits: Vec<String>,
    pub datacenter: String,
    pub rack: String,
    storage_port: u16,
    native_transport_port: u16,
    tokens: usize,
    /// The share of the ring for which it is the first replica in its datacenter.
    pub owns: f64,
    /// `leader`, `voter` or `learner`.
    pub raft: &'static str,
    /// Writes that it has missed, and that other nodes keep for it.
    pub hint_bytes: u64,
}

impl NodeStatus {
    pub fn name(&self) -> String {
        SocketAddr::new(self.address, self.storage_port).to_string()
    }
}

impl Operations {
    /// Each node's epoch, and a hash of its metadata. Nodes with the same epoch must have the same hash.
    pub(super) async fn metadata_hashes(&self) -> Value {
        let metadata = self.cluster.metadata();
        let ask = async |node: &NodeId| {
            let address = metadata.address_of(*node);
            match self.cluster.metadata_hash_of(*node).await {
                Ok((epoch, hash)) => json!({"node": address, "epoch": epoch, "hash": format!("{hash:016x}")}),
                Err(error) => json!({"node": address, "error": error}),
            }
        };
        json!({"nodes": join_all(metadata.nodes.keys().map(ask)).await})
    }

    pub async fn status(&self) -> Status {
        let (tiering, report) = tokio::join!(biased; self.tiering.status(), self.coordinator.report());
        let (metadata, leader, voters) =
            (self.cluster.metadata(), self.cluster.leader(), self.cluster.voters());
        let describe = |node: &Node| NodeStatus {
            address: node.addresses.internode.ip(),
            host_id: node.host_id,
            up: self.cluster.is_up(node.id),
            state: match node.state {
                NodeState::Normal if node.is_rebuilding => "rebuilding",
                NodeState::Normal => "normal",
                NodeState::Joining => "joining",
                NodeState::Leaving => "leaving",
                NodeState::Removing => "removing",
            },
            version: self.cluster.release_of(node.id).map(|release| release.version),
            clock_skew_seconds: self
                .cluster
                .clock_skew_micros(node.id)
                .map(|micros| (micros / 1000) as f64 / 1e3),
            is_moving: metadata.moving.as_ref().is_some_and(|moving| moving.waiting.contains(&node.id)),
            awaits: node.awaits.iter().map(|node| metadata.address_of(*node)).collect(),
            datacenter: node.datacenter.clone(),
            rack: node.rack.clone(),
            storage_port: node.addresses.internode.port(),
            native_transport_port: node.addresses.cql.port(),
            tokens: node.tokens.len(),
            hint_bytes: report.hint_bytes.get(&node.id).copied().unwrap_or(0),
            owns: ownership(&metadata, node),
            raft: match voters.contains(&node.id) {
                _ if leader == Some(node.id) && self.cluster.is_up(node.id) => "leader",
                true => "voter",
                false => "learner",
            },
        };
        let mut nodes: Vec<_> = metadata.nodes.values().map(describe).collect();
        nodes.sort_by_key(|node| (node.address, node.storage_port));
        let with_repair = |tiering: firn_tiering::TableStatus| {
            let tables =
                metadata.keyspaces.get(&tiering.keyspace).map(|keyspace| &keyspace.descriptor.tables);
            let table = tables.and_then(|tables| tables.iter().find(|table| table.name == tiering.table));
            let last_repaired = table.and_then(|table| report.repaired_at_seconds.get(&table.key)).copied();
            TableStatus { tiering, last_repaired }
        };
        let tables = tiering.tables.into_iter().map(with_repair).collect();
        self.overview.note_counters(&self.cluster, &tiering.counters_by_node);
        self.overview.note_counters(&self.cluster, &report.counters_by_node);
        Status {
            cluster_name: self.coordinator.settings.cluster_name.clone(),
            moving: metadata.moving.is_some(),
            format_version: metadata.format_version,
            warnings: health::warnings(self),
            nodes,
            tables,
            cold_store: tiering.cold_store,
            counters: self.overview.counters(),
        }
    }
}

fn ownership(metadata: &Metadata, node: &Node) -> f64 {
    let neighbours = metadata.nodes.values().filter(|other| other.datacenter == node.datacenter);
    let mut tokens: Vec<_> =
        neighbours.flat_map(|other| other.tokens.iter().map(|token| (token.0, other.id))).collect();
    tokens.sort();
    let previous = tokens.last().into_iter().chain(&tokens);
    let owned = tokens.iter().zip(previous).filter(|((_, owner), _)| *owner == node.id);
    // Less one, so that a lone token's range is the whole ring and not none of it.
    owned
        .map(|((end, _), (start, _))| {
            end.wrapping_sub(*start).wrapping_sub(1) as u64 as f64 / u64::MAX as f64
        })
        .sum()
}
