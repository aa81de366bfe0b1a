//! Anti-entropy repair, which finds and mends whatever hints and reads did not.
//!
//! A range's first replica repairs it, in steps that survive a restart. In each step the replicas hash their
//! data into leaves (`hash`). Only leaves that differ are read, from all replicas, and read repair does the
//! rest. `schedule` decides when.
//!
//! Replicas in one datacenter share their sealed data, so they hash only their own trees. Datacenters share
//! nothing, so one replica of each also hashes everything.

mod hash;
mod progress;
mod schedule;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Keyspace, Lane, Metadata};
use firn_model::{NodeId, Read, Scope, TableKey, Token, TokenRange};
use futures::future::{join_all, try_join_all};
use prost::Message;
use tokio::time::{Instant, sleep_until};

use self::hash::HashRequest;
use self::progress::Pass;
pub use self::progress::Progress;
use crate::coordinator::Route;
use crate::level::Quota;
use crate::read::{Found, Patience};
use crate::round::Setback;
use crate::{Coordinator, Level, verbs};

const STEP_BYTES: u64 = 64 << 20;
const LEAF_BYTES: u64 = 16 << 10;
const HASH_TIMEOUT: Duration = Duration::from_secs(3600);
const MEND_TIMEOUT: Duration = Duration::from_secs(120);
/// A request to a node that dies fails by itself.
const RANGE_TIMEOUT: Duration = Duration::from_secs(30 * 86_400);

#[derive(Message)]
struct RepairRequest {
    #[prost(message, required, tag = "1")]
    table: TableKey,
    #[prost(message, required, tag = "2")]
    tokens: TokenRange,
    #[prost(uint64, tag = "3")]
    epoch: u64,
}

impl Coordinator {
    /// Repairs every range of a table that this node is a replica of.
    pub async fn repair(&self, table: TableKey) -> Result<(), String> {
        let metadata = self.cluster.metadata();
        let Some((keyspace, _)) = metadata.table(table) else { return Ok(()) };
        let repair = |(tokens, replicas): (TokenRange, &[NodeId])| {
            let (first, metadata) = (replicas[0], &metadata);
            let request = RepairRequest { table, tokens, epoch: metadata.epoch }.encode_to_vec().into();
            async move {
                let answer = self
                    .cluster
                    .request(first, verbs::REPAIR_RANGE, Lane::Bulk, request, RANGE_TIMEOUT)
                    .await;
                answer.map(drop).map_err(|error| format!("{}: {error}", name(metadata, first)))
            }
        };
        let ours = ranges(&metadata, keyspace).filter(|(_, replicas)| replicas.contains(&self.cluster.id()));
        let repairs: Vec<_> = ours.map(repair).collect();
        join_all(repairs).await.into_iter().collect()
    }

    pub(crate) fn serve_repairs(self: &Arc<Self>) {
        hash::register(&self.io, &self.replica);
        let shared = self.clone();
        self.cluster.register(verbs::SUSPECT, move |request| {
            shared.unhinted.lock().extend(NodeId::decode(request.payload));
            std::future::ready(Ok(Bytes::new()))
        });
        let shared = self.clone();
        self.cluster.register(verbs::REPAIR_RANGE, move |request| {
            let coordinator = shared.clone();
            async move {
                let request = RepairRequest::decode(request.payload).map_err(|error| error.to_string())?;
                coordinator.cluster.catch_up(request.epoch).await.map_err(|error| error.to_string())?;
                coordinator.repair_range(request.table, request.tokens, false).await?;
                coordinator.progress.save().await;
                Ok(Bytes::new())
            }
        });
    }

    /// Takes one pass over a range of the ring, or with `resume` the rest of an unfinished one.
    async fn repair_range(&self, table: TableKey, tokens: TokenRange, resume: bool) -> Result<(), String> {
        let _turn = self.repairing.lock().await;
        let mut range = self.progress.get(table, tokens);
        let fresh = Pass { began_at_seconds: self.io.clock.now_seconds(), done_through: tokens.start };
        let mut pass = range.unfinished.filter(|_| resume).unwrap_or(fresh);
        loop {
            let metadata = self.cluster.metadata();
            if metadata.table(table).is_none() {
                return Ok(());
            }
            pass.done_through =
                self.repair_step(&metadata, table, TokenRange::new(pass.done_through, tokens.end)).await?;
            if pass.done_through == tokens.end {
                (range.repaired_at_seconds, range.unfinished) = (Some(pass.began_at_seconds), None);
                self.progress.set(range);
                return Ok(());
            }
            range.unfinished = Some(pass);
            self.progress.set(range);
            self.progress.save().await;
        }
    }

    /// Repairs the start of `left`, and returns the token up to which it did.
    async fn repair_step(
        &self,
        metadata: &Metadata,
        table: TableKey,
        left: TokenRange,
    ) -> Result<Token, String> {
        let mut route =
            self.route(metadata, table, left.end, Level::One).map_err(|error| error.to_string())?;
        if let Some(down) = route.replicas.iter().find(|node| !route.alive.contains(node)) {
            return Err(format!("{} is down, and repair needs every replica", name(metadata, *down)));
        } else if route.replicas.len() == 1 {
            return Ok(left.end);
        }
        route.quota = Quota::count_of(metadata, route.replicas.len());
        let mut datacenters: BTreeMap<&str, Vec<NodeId>> = BTreeMap::new();
        for node in route.replicas {
            datacenters.entry(&metadata.nodes[node].datacenter).or_default().push(*node);
        }

        let bytes = self.estimate_bytes(&route, left, datacenters.len() > 1)?;
        let steps = bytes.div_ceil(STEP_BYTES).max(1);
        let tokens = TokenRange::new(
            left.start,
            Token(left.start.0.saturating_add_unsigned(left.width().div_ceil(steps))),
        );
        let leaves = (bytes / steps / LEAF_BYTES).max(1) as u32;
        let request =
            HashRequest { table, tokens, leaves, segments: false, now_seconds: self.io.clock.now_seconds() };
        let mut differing = BTreeSet::new();
        for nodes in datacenters.values() {
            differing.extend(self.differing_leaves(&route, nodes, request).await?);
        }
        let firsts: Vec<_> = datacenters.values().map(|nodes| nodes[0]).collect();
        differing
            .extend(self.differing_leaves(&route, &firsts, HashRequest { segments: true, ..request }).await?);

        for run in Vec::from_iter(differing).chunk_by(|left, right| left + 1 == *right) {
            let (first, last) = (request.tokens_of(run[0]), request.tokens_of(run[run.len() - 1]));
            self.mend(&route, TokenRange::new(first.start, last.end)).await?;
        }
        Ok(tokens.end)
    }

    /// Roughly how much there is to hash in `tokens`.
    fn estimate_bytes(&self, route: &Route, tokens: TokenRange, with_segments: bool) -> Result<u64, String> {
        let table = self.replica.engine.table(route.table).map_err(|error| error.to_string())?;
        let held = ranges(route.metadata, route.keyspace)
            .filter(|(_, replicas)| replicas.contains(&self.cluster.id()));
        let share = tokens.width() as f64 / held.map(|(range, _)| range.width() as f64).sum::<f64>().max(1.0);
        let own = ((table.usage().tree_bytes + table.usage().memtable_bytes) as f64 * share.min(1.0)) as u64;
        Ok(if with_segments { own.max(table.estimate(tokens).1) } else { own })
    }

    async fn differing_leaves(
        &self,
        route: &Route<'_>,
        nodes: &[NodeId],
        request: HashRequest,
    ) -> Result<Vec<usize>, String> {
        if nodes.len() < 2 {
            return Ok(Vec::new());
        }
        let ask = |node: NodeId| async move {
            let payload = route.versions.before(&request.encode_to_vec());
            let hashes =
                self.cluster.request(node, verbs::HASH_RANGE, Lane::Bulk, payload, HASH_TIMEOUT).await;
            hashes.map_err(|error| format!("{} cannot hash its data: {error}", name(route.metadata, node)))
        };
        let hashes = try_join_all(nodes.iter().copied().map(ask)).await?;
        self.tally
            .repair_bytes_moved
            .fetch_add(hashes.iter().map(|list| list.len() as u64).sum(), Ordering::Relaxed);
        let differs = |leaf: &usize| {
            hashes
                .iter()
                .any(|list| list.get(leaf * 8..leaf * 8 + 8) != hashes[0].get(leaf * 8..leaf * 8 + 8))
        };
        Ok((0..request.leaves as usize).filter(differs).collect())
    }

    /// Reads `tokens` from every replica, and sends each what it lacks.
    async fn mend(&self, route: &Route<'_>, tokens: TokenRange) -> Result<(), String> {
        let mut read = Read::new(route.table, Scope::Tokens(tokens), self.io.clock.now_seconds());
        loop {
            let (started, patience) = (Instant::now(), Patience::new(MEND_TIMEOUT));
            let failed = |setback: Setback| setback.into_error().to_string();
            let pages = self.ask_replicas(&read, route, patience, false).await.map_err(failed)?.pages;
            let sizes = pages
                .iter()
                .map(|(_, found)| if let Found::Remote(page) = found { page.len() as u64 } else { 0 });
            let moved: u64 = sizes.sum();
            self.tally.repair_bytes_moved.fetch_add(moved, Ordering::Relaxed);
            let merged =
                self.merge_pages(&read, route, pages, true, patience.deadline).await.map_err(failed)?;
            if let rate @ 1.. = self.settings.stream_throughput_outbound {
                sleep_until(started + Duration::from_secs_f64(moved as f64 / rate as f64)).await;
            }
            match merged.resume_after {
                Some(key) => read.after = Some(key),
                None => return Ok(()),
            }
        }
    }
}

/// The ring's ranges that have replicas in a keyspace.
pub fn ranges<'a>(
    metadata: &'a Metadata,
    keyspace: &'a Keyspace,
) -> impl Iterator<Item = (TokenRange, &'a [NodeId])> {
    let ranges = metadata.ring.ranges().iter().enumerate();
    ranges
        .map(|(index, tokens)| (*tokens, keyspace.replicas(index)))
        .filter(|(_, replicas)| !replicas.is_empty())
}

fn name(metadata: &Metadata, node: NodeId) -> String {
    format!("the node at {}", metadata.nodes[&node].addresses.internode)
}
