//! What `firn status` shows of tiering. The field names are part of its JSON.

use std::collections::{BTreeMap, BTreeSet};

use firn_cluster::{Keyspace, Metadata};
use firn_model::catalog::Stripe;
use firn_model::{NodeId, TableDescriptor};
use serde::{Deserialize, Serialize};

use crate::plan::{NodeReport, Usage};
use crate::rpc::Question;
use crate::spare::{Survivors, Unit};
use crate::topology::is_moving;
use crate::upgrade::is_unfenced;
use crate::{Error, Tiering};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub tables: Vec<TableStatus>,
    pub counters: Counters,
    #[serde(skip)]
    pub counters_by_node: BTreeMap<NodeId, Counters>,
    pub cold_store: ColdStoreStatus,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ColdStoreStatus {
    /// What the last sweep has found waiting for `cold_delete_after`.
    pub unreferenced_objects: u64,
    /// Chunks that were offloaded at format 1, and that the owner fence does not protect.
    pub unfenced_objects: u64,
    /// What an operator should see to.
    pub note: Option<String>,
}

/// Bytes are summed over the cluster. The trees of a node that is down are not counted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableStatus {
    pub keyspace: String,
    pub table: String,
    pub saving_target: f64,
    pub saving: f64,
    /// SSTables in the replicas' own trees, every copy counted.
    pub replicated_bytes: u64,
    /// Data chunks on the nodes, and every copy of the segments' metadata.
    pub sealed_bytes: u64,
    /// Parities on the nodes.
    pub parity_bytes: u64,
    /// What updates have added to parities, until it is folded into them.
    pub parity_log_bytes: u64,
    pub cold_bytes: u64,
    /// How many stripes each code has, such as `4+2`.
    pub stripes: BTreeMap<String, u64>,
    /// Stripes with a chunk that is damaged, or on a node that is down.
    pub degraded_stripes: u64,
    /// How many more nodes may be lost, whichever they are, before data is.
    pub spare_nodes: u64,
    /// The same for whole racks.
    pub spare_racks: u64,
    /// Why the saving is not at its target, or stripes are degraded.
    pub note: Option<String>,
}

impl TableStatus {
    /// The fields that count bytes, by name.
    pub fn sizes(&self) -> [(&'static str, u64); 5] {
        [
            ("replicated_bytes", self.replicated_bytes),
            ("sealed_bytes", self.sealed_bytes),
            ("parity_bytes", self.parity_bytes),
            ("parity_log_bytes", self.parity_log_bytes),
            ("cold_bytes", self.cold_bytes),
        ]
    }
}

/// Since each node's start.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, prost::Message)]
pub struct Counters {
    /// Reads of sealed bytes that had to be decoded.
    #[prost(uint64, tag = "1")]
    pub degraded_reads: u64,
    /// What those fetched from other chunks.
    #[prost(uint64, tag = "2")]
    pub degraded_bytes_read: u64,
    #[prost(uint64, tag = "3")]
    pub cold_bytes_read: u64,
    #[prost(uint64, tag = "4")]
    pub parity_bytes_computed: u64,
    /// Data chunks and parities that were read, each counted once, because their table's code changed.
    #[prost(uint64, tag = "5")]
    pub recode_chunks_read: u64,
    /// What encoding, updating, rebuilding, checking and offloading sent over the network.
    #[prost(uint64, tag = "6")]
    pub chunk_bytes_moved: u64,
}

impl Tiering {
    /// Every table's status, and the counters of the nodes that are up.
    pub async fn status(&self) -> Status {
        let metadata = self.cluster.metadata();
        let questions =
            metadata.tables().map(|(_, table)| Question { table: table.key, cold_up_to_micros: None });
        let reports = self.survey(&metadata, questions.collect(), false).await;
        let tables = metadata
            .tables()
            .enumerate()
            .map(|(at, table)| self.table_status(&metadata, table, &reports.of(at)));
        let sum =
            |counter: fn(&Counters) -> u64| reports.0.values().map(|report| counter(&report.counters)).sum();
        let counters = Counters {
            degraded_reads: sum(|it| it.degraded_reads),
            degraded_bytes_read: sum(|it| it.degraded_bytes_read),
            cold_bytes_read: sum(|it| it.cold_bytes_read),
            parity_bytes_computed: sum(|it| it.parity_bytes_computed),
            recode_chunks_read: sum(|it| it.recode_chunks_read),
            chunk_bytes_moved: sum(|it| it.chunk_bytes_moved),
        };
        let counters_by_node = reports.0.iter().map(|(node, report)| (*node, report.counters)).collect();
        let custody = || reports.0.values().map(|report| &report.custody);
        let unfenced =
            metadata.catalog.stripes().flat_map(Stripe::chunks).filter(|chunk| is_unfenced(chunk)).count();
        let upgrade = (unfenced > 0 && metadata.format_version > 1).then(|| format!("an old image of this cluster could delete {unfenced} of its objects; run `firn upgradesstables`"));
        let cold_store = ColdStoreStatus {
            unreferenced_objects: custody().map(|it| it.unreferenced_objects).max().unwrap_or(0),
            unfenced_objects: unfenced as u64,
            note: custody().find_map(|it| it.trouble.clone()).or(upgrade),
        };
        Status { tables: tables.collect(), counters, counters_by_node, cold_store }
    }

    fn table_status(
        &self,
        metadata: &Metadata,
        (keyspace, table): (&Keyspace, &TableDescriptor),
        reports: &BTreeMap<NodeId, NodeReport>,
    ) -> TableStatus {
        let saving_target = self.target_of(table);
        let situations = self.situations(metadata, table.key, reports);
        let damaged: BTreeSet<_> =
            reports.values().flat_map(|report| &report.table.damaged).copied().collect();
        let survivors = Survivors { metadata, damaged: &damaged, is_up: &|node| self.cluster.is_up(node) };
        let sum = |bytes: fn(&Usage) -> u64| {
            situations.iter().map(|situation| bytes(&situation.usage)).sum::<u64>()
        };
        let (mut stripes, mut degraded_stripes) = (BTreeMap::new(), 0);
        for stripe in situations.iter().flat_map(|situation| &situation.stripes) {
            *stripes.entry(format!("{}+{}", stripe.data_chunks, stripe.parities.len())).or_default() += 1;
            degraded_stripes += u64::from(stripe.chunks().any(|chunk| {
                damaged.contains(&chunk.id) || !chunk.offloaded && !self.cluster.is_up(chunk.home)
            }));
        }
        let note = situations.iter().find_map(|situation| {
            let failure = reports.values().find_map(|report| report.table.last_failure.clone());
            let moving = is_moving(metadata).then(|| Error::Moving.to_string());
            let rebuilding = (degraded_stripes > 0).then(|| "some chunks are being rebuilt".into());
            let deviation =
                situation.deviation().or(rebuilding).or(failure.clone().filter(|_| moving.is_some()))?;
            let down = situation.layout.nodes().find(|node| !reports.contains_key(node));
            let down = down.map(|node| Error::NodeDown(metadata.address_of(node)).to_string());
            down.or(failure).or(moving).or(Some(deviation))
        });
        let baseline = sum(Usage::baseline);
        TableStatus {
            keyspace: keyspace.descriptor.name.clone(),
            table: table.name.clone(),
            saving_target,
            saving: if baseline == 0 { 0.0 } else { 1.0 - sum(Usage::on_nodes) as f64 / baseline as f64 },
            replicated_bytes: sum(|usage| usage.replicated_bytes),
            sealed_bytes: sum(|usage| usage.sealed_bytes),
            parity_bytes: sum(|usage| usage.parity_bytes),
            parity_log_bytes: sum(|usage| usage.parity_log_bytes),
            cold_bytes: sum(|usage| usage.cold_bytes),
            stripes,
            degraded_stripes,
            spare_nodes: survivors.spare(keyspace, table, Unit::Node),
            spare_racks: survivors.spare(keyspace, table, Unit::Rack),
            note,
        }
    }
}
