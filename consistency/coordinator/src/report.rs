//! What `firn status` shows of hints and repair.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::Lane;
use firn_model::{NodeId, TableKey};
use futures::future::join_all;
use prost::Message;

use crate::repair::ranges;
use crate::{Coordinator, verbs};

const REPORT_TIMEOUT: Duration = Duration::from_secs(5);

/// This node's counts since its start.
#[derive(Default)]
pub struct Tally {
    pub hints_delivered: AtomicU64,
    pub repaired_partitions: AtomicU64,
    pub repair_bytes_moved: AtomicU64,
    pub bytes_streamed: AtomicU64,
}

#[derive(Clone, Copy, serde::Serialize, Message)]
pub struct Counters {
    #[prost(uint64, tag = "1")]
    pub hints_delivered: u64,
    /// Sent to replicas that lacked part of them, by reads and by repair.
    #[prost(uint64, tag = "2")]
    pub repaired_partitions: u64,
    /// The hashes and pages that repair fetched.
    #[prost(uint64, tag = "3")]
    pub repair_bytes_moved: u64,
    /// The files and rows that nodes fetched for ranges that they took over, or had lost.
    #[prost(uint64, tag = "4")]
    pub bytes_streamed: u64,
}

/// Gathered from the nodes that are up.
#[derive(Default)]
pub struct Report {
    pub counters: Counters,
    pub counters_by_node: BTreeMap<NodeId, Counters>,
    /// The size of the hints that wait for each node.
    pub hint_bytes: BTreeMap<NodeId, u64>,
    /// The time up to which all replicas of a table are known to agree.
    pub repaired_at_seconds: BTreeMap<TableKey, i64>,
}

#[derive(Message)]
struct NodeReport {
    #[prost(message, required, tag = "1")]
    counters: Counters,
    #[prost(btree_map = "uint64, uint64", tag = "2")]
    hint_bytes: BTreeMap<u64, u64>,
    /// One for each range that has been repaired.
    #[prost(message, repeated, tag = "3")]
    repaired: Vec<Repaired>,
}

#[derive(Message)]
struct Repaired {
    #[prost(message, required, tag = "1")]
    table: TableKey,
    #[prost(sint64, tag = "2")]
    at_seconds: i64,
}

impl Coordinator {
    pub async fn report(&self) -> Report {
        let metadata = self.cluster.metadata();
        let ask = |node: &NodeId| {
            self.cluster.request(*node, verbs::REPORT, Lane::Requests, Bytes::new(), REPORT_TIMEOUT)
        };
        let answers = join_all(metadata.nodes.keys().map(ask)).await;
        let (mut report, mut repaired) = (Report::default(), BTreeMap::<_, Vec<_>>::new());
        let answers = metadata.nodes.keys().zip(answers);
        for (id, node) in
            answers.filter_map(|(id, answer)| Some((*id, NodeReport::decode(answer.ok()?).ok()?)))
        {
            report.counters_by_node.insert(id, node.counters);
            report.counters.hints_delivered += node.counters.hints_delivered;
            report.counters.repaired_partitions += node.counters.repaired_partitions;
            report.counters.repair_bytes_moved += node.counters.repair_bytes_moved;
            report.counters.bytes_streamed += node.counters.bytes_streamed;
            for (target, bytes) in node.hint_bytes {
                *report.hint_bytes.entry(NodeId(target)).or_default() += bytes;
            }
            node.repaired
                .into_iter()
                .for_each(|range| repaired.entry(range.table).or_default().push(range.at_seconds));
        }
        for (keyspace, table) in metadata.tables() {
            let times = repaired
                .remove(&table.key)
                .filter(|times| times.len() == ranges(&metadata, keyspace).count());
            report
                .repaired_at_seconds
                .extend(times.into_iter().flatten().min().map(|oldest| (table.key, oldest)));
        }
        report
    }

    pub(crate) fn serve_reports(self: &Arc<Self>) {
        let shared = self.clone();
        self.cluster.register(verbs::REPORT, move |_| {
            std::future::ready(Ok(shared.node_report().encode_to_vec().into()))
        });
    }

    fn node_report(&self) -> NodeReport {
        let metadata = self.cluster.metadata();
        let repaired = self.own_ranges(&metadata).filter_map(|(table, tokens, _)| {
            Some(Repaired {
                table: table.key,
                at_seconds: self.progress.get(table.key, tokens).repaired_at_seconds?,
            })
        });
        NodeReport {
            counters: Counters {
                hints_delivered: self.tally.hints_delivered.load(Ordering::Relaxed),
                repaired_partitions: self.tally.repaired_partitions.load(Ordering::Relaxed),
                repair_bytes_moved: self.tally.repair_bytes_moved.load(Ordering::Relaxed),
                bytes_streamed: self.tally.bytes_streamed.load(Ordering::Relaxed),
            },
            hint_bytes: self.hints.pending().into_iter().map(|(node, bytes)| (node.0, bytes)).collect(),
            repaired: repaired.collect(),
        }
    }
}
