//! Planning, without I/O: from one table's situation in one datacenter to what should happen next.
//!
//! The saving is the share of node disk that plain replication would take and tiering does not.
//! It is met by sealing first, and by offloading only what is still missing.

mod encode;
mod layout;
mod loss;
mod offload;
mod pack;
mod recompute;
mod regroup;
mod relocate;
mod select;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use firn_cluster::{Keyspace, Metadata};
use firn_config::ParityUpdates;
use firn_lsm::Heat;
use firn_model::catalog::{Chunk, ObjectId, Segment, Stripe};
use firn_model::{NodeId, TableDescriptor, TableKey, TokenRange};

pub(crate) use encode::{Encoding, encodings};
pub(crate) use layout::Layout;
pub(crate) use loss::{Abandonment, Damage};
pub(crate) use pack::{Packing, Update, group, pack};
pub(crate) use recompute::{Formula, stripe_length};
pub(crate) use regroup::regroup;
pub(crate) use select::{Selection, part_of};

use crate::rpc::{Piece, TableReport};
use crate::topology::holders;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Work waits until it is worth its cost.
    Background,
    /// An operator is waiting for all of it.
    Settle,
}

/// A chunk that is to be swapped for another with the same meaning.
pub(crate) struct Replacement {
    pub old: Chunk,
    pub home: NodeId,
    pub way: Way,
}

pub(crate) enum Way {
    /// It stays where it is in the cold store.
    Adopt,
    /// To the home's disk, or by the home to the cold store.
    Copy { offload: bool },
    /// A parity loses its log.
    Compute(Formula),
}

/// Where a table's bytes lie.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    /// In the replicas' own trees, every copy counted.
    pub replicated_bytes: u64,
    /// What the segments would take as replicated SSTables.
    pub sealed_baseline_bytes: u64,
    /// Data chunks on the nodes, and every copy of the segments' metadata.
    pub sealed_bytes: u64,
    pub parity_bytes: u64,
    pub parity_log_bytes: u64,
    pub cold_bytes: u64,
}

impl Usage {
    /// What plain replication would take.
    pub fn baseline(&self) -> u64 {
        self.replicated_bytes + self.sealed_baseline_bytes
    }

    pub fn on_nodes(&self) -> u64 {
        self.replicated_bytes + self.sealed_bytes + self.parity_bytes + self.parity_log_bytes
    }

    fn before_offloading(&self) -> u64 {
        self.on_nodes() + self.cold_bytes
    }
}

/// One node's answer about one table.
#[derive(Clone)]
pub(crate) struct NodeReport {
    pub table: TableReport,
    pub has_cold_store: bool,
}

/// One table in one datacenter.
pub(crate) struct Situation<'a> {
    pub datacenter: &'a str,
    pub target: f64,
    pub layout: Layout,
    pub usage: Usage,
    pub stripes: Vec<&'a Stripe>,
    /// In token order.
    pub segments: Vec<&'a Segment>,
    pub now_seconds: i64,
    /// Every node that reported has a cold store.
    pub has_cold_store: bool,
    metadata: &'a Metadata,
    keyspace: &'a Keyspace,
    table: TableKey,
    /// What each node that reported holds in its own trees.
    tree_bytes: BTreeMap<NodeId, u64>,
    replicas: usize,
    segment_bytes: u64,
    /// For parts of segments, the time before which their first replica lets tombstones be purged.
    dead_before_seconds: BTreeMap<(ObjectId, TokenRange), i64>,
    heat: Heat,
    pieces: Vec<(NodeId, Piece)>,
}

impl<'a> Situation<'a> {
    /// One for each datacenter in which the table has replicas, or still has segments.
    pub fn all(
        metadata: &'a Metadata,
        (keyspace, table): (&'a Keyspace, &TableDescriptor),
        (target, updates): (f64, ParityUpdates),
        reports: &BTreeMap<NodeId, NodeReport>,
        now_seconds: i64,
    ) -> Vec<Self> {
        let datacenters = BTreeSet::from_iter(metadata.nodes.values().map(|node| node.datacenter.as_str()));
        let situation = |datacenter: &'a str| {
            let replicas = layout::replicas_in(metadata, keyspace, datacenter);
            let nodes = metadata.nodes.values().filter(|node| node.datacenter == datacenter);
            let reports: Vec<_> = nodes.filter_map(|node| Some((node.id, reports.get(&node.id)?))).collect();
            let catalog = metadata.catalog.table(table.key);
            let stripes: Vec<_> =
                catalog.iter().flat_map(|it| it.stripes()).filter(|it| it.datacenter == datacenter).collect();

            let mut usage = Usage {
                replicated_bytes: reports.iter().map(|(_, it)| it.table.tree_bytes).sum(),
                ..Usage::default()
            };
            let segments: Vec<_> =
                catalog.iter().flat_map(|it| it.overlapping(datacenter, TokenRange::ALL)).collect();
            let mut heat = Heat::default();
            reports.iter().for_each(|(_, report)| heat.add(&report.table.heat));
            for segment in &segments {
                let replicas =
                    metadata.replicas_in(keyspace, metadata.ring.index_of(segment.tokens.end), datacenter);
                usage.sealed_baseline_bytes +=
                    replicas.count() as u64 * (segment.data_length + segment.metadata_length);
                let keepers =
                    holders(metadata, keyspace, datacenter, segment.tokens).len().max(segment.keepers.len());
                usage.sealed_bytes += keepers as u64 * segment.metadata_length;
            }
            stripes.iter().for_each(|stripe| usage.add_stripe(stripe));
            let mut layout = Layout::of(metadata, (keyspace, table), datacenter, None);
            layout.updates = updates;
            (replicas > 0 || !segments.is_empty()).then(|| Self {
                datacenter,
                target,
                layout,
                usage,
                stripes,
                has_cold_store: reports.iter().all(|(_, report)| report.has_cold_store),
                metadata,
                keyspace,
                table: table.key,
                tree_bytes: reports.iter().map(|(node, report)| (*node, report.table.tree_bytes)).collect(),
                replicas: replicas.max(1),
                segment_bytes: table.options.sstable_bytes.max(1),
                segments,
                now_seconds,
                heat,
                dead_before_seconds: reports
                    .iter()
                    .flat_map(|(_, report)| &report.table.purgeable)
                    .map(|part| ((part.segment, part.tokens), part.dead_before_seconds))
                    .collect(),
                pieces: reports
                    .iter()
                    .flat_map(|(node, it)| it.table.pieces.iter().map(|piece| (*node, *piece)))
                    .collect(),
            })
        };
        datacenters.into_iter().filter_map(situation).collect()
    }

    /// The stripes to form without sealing anything, if any. A change of the ring alone is no reason.
    pub fn regrouping(&self) -> Option<Packing> {
        let is_free = |stripe: &&Stripe| {
            stripe.id.operation > self.metadata.placement_version || !self.layout.is_code_of(stripe)
        };
        let packing = (self.layout.k > 0)
            .then(|| pack(&self.layout, Vec::new(), self.stripes.iter().copied().filter(is_free), |_| false));
        packing.filter(|packing| !packing.dissolved.is_empty())
    }

    pub fn has_offloaded_chunks(&self) -> bool {
        self.stripes.iter().flat_map(|stripe| stripe.chunks()).any(|chunk| chunk.offloaded)
    }

    fn first_replica(&self, range: usize) -> Option<NodeId> {
        self.metadata.replicas_in(self.keyspace, range, self.datacenter).next()
    }

    /// Why nothing can be sealed, if so.
    pub fn obstacle(&self) -> Option<String> {
        let Layout { k, m, .. } = self.layout;
        if k == 0 {
            Some(format!(
                "the nodes and racks of {} cannot hold {m} parities and a data chunk apart; lower parity_chunks",
                self.datacenter
            ))
        } else if self.gain_per_byte() <= 0.0 && !self.has_cold_store {
            Some(format!(
                "a {k}+{m} code saves nothing over {} replicas; add nodes, or set cold_store on every node",
                self.replicas
            ))
        } else {
            None
        }
    }

    /// Why the saving is not at its target, if it is not.
    pub fn deviation(&self) -> Option<String> {
        let excess =
            (self.usage.on_nodes() as f64 - self.allowed_bytes()) / self.usage.baseline().max(1) as f64;
        let Layout { k, m, .. } = self.layout;
        let coding_limit = self.gain_per_byte() / self.replicas as f64;
        if excess < -STATUS_TOLERANCE {
            Some("more is saved than asked for: segments and chunks move whole".into())
        } else if excess <= STATUS_TOLERANCE || self.target <= 0.0 {
            None
        } else if let Some(obstacle) = self.obstacle() {
            Some(obstacle)
        } else if !self.has_cold_store && self.target > coding_limit {
            Some(format!(
                "a {k}+{m} code saves at most {coding_limit:.2}; set cold_store on every node to save more"
            ))
        } else if self.usage.replicated_bytes > 0 {
            Some("some data is not cold yet, or is being sealed; firn settle seals it now".into())
        } else {
            Some("all data is sealed; partial stripes, or the indexes that stay on every replica, take the rest".into())
        }
    }

    fn allowed_bytes(&self) -> f64 {
        (1.0 - self.target) * self.usage.baseline() as f64
    }

    /// The node disk that sealing one byte frees, in a full stripe.
    fn gain_per_byte(&self) -> f64 {
        self.replicas as f64 - (self.layout.k + self.layout.m) as f64 / self.layout.k as f64
    }
}

/// Status explains a saving that is further than this from its target.
const STATUS_TOLERANCE: f64 = 0.03;

impl Usage {
    fn add_stripe(&mut self, stripe: &Stripe) {
        self.parity_log_bytes +=
            stripe.parities.iter().flat_map(|parity| &parity.log).map(|log| log.length).sum::<u64>();
        let members = stripe.members.iter().map(|member| (&member.chunk, false));
        for (chunk, is_parity) in members.chain(stripe.parities.iter().map(|parity| (&parity.chunk, true))) {
            *match (chunk.offloaded, is_parity) {
                (true, _) => &mut self.cold_bytes,
                (false, true) => &mut self.parity_bytes,
                (false, false) => &mut self.sealed_bytes,
            } += chunk.length;
        }
    }
}
