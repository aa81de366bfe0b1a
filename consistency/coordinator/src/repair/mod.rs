//! Anti-entropy repair, which finds and mends whatever hints and reads did not.
//!
//! A range's first replica repairs it, in steps that survive a restart. In each step the replicas hash their
//! data into leaves (`hash`). Only leaves that differ are read, from all replicas, and read repair does the
//! rest. `schedule` decides when. A finished repair is also what lets tombstones be purged (`proof`).
//!
//! Replicas in one datacenter share their sealed data, so they hash only their own trees. Datacenters share
//! nothing, so one replica of each also hashes everything.

mod hash;
pub mod progress;
mod proof;
mod schedule;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Keyspace, Lane, Metadata};
use firn_model::{Key, NodeId, Page, Read, Scope, TableKey, Token, TokenRange};
use futures::future::{BoxFuture, join_all, try_join_all};
use prost::Message;
use tokio::time::{Instant, sleep_until};

pub use self::hash::HashRequest;
use self::progress::Pass;
pub use self::progress::{Fill, Progress};
use crate::level::Quota;
use crate::read::{Found, Patience, Proof};
use crate::round::Setback;
use crate::route::Route;
use crate::{Coordinator, Level, verbs};

const STEP_BYTES: u64 = 64 << 20;
const LEAF_BYTES: u64 = 16 << 10;
const HASH_TIMEOUT: Duration = Duration::from_secs(3600);
const MEND_TIMEOUT: Duration = Duration::from_secs(120);
/// A request to a node that dies fails by itself.
const RANGE_TIMEOUT: Duration = Duration::from_secs(30 * 86_400);

/// How often a page is read before repair gives up on it for now.
const MEND_ATTEMPTS: u32 = 100;

/// What read repair is to other tables.
pub trait AtomicMender: Send + Sync {
    /// Brings every holder that is up to the values that these pages show. Gives the key to go on after.
    fn mend<'a>(
        &'a self,
        read: &'a Read,
        route: &'a Route<'_>,
        pages: Vec<(NodeId, Page)>,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Option<Key>, Setback>>;

    /// This node's own elements of the values that the other replicas' pages show.
    fn rebuild(&self, read: &Read, route: &Route, pages: &[(NodeId, Page)]) -> Rebuilt;
}

/// One page of a replica's elements.
pub struct Rebuilt {
    pub mutations: Vec<Bytes>,
    /// Every committed value could be decoded.
    pub is_complete: bool,
    pub resume_after: Option<Key>,
}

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
    pub fn set_atomic_mender(&self, mender: Weak<dyn AtomicMender>) {
        self.atomic_mender.get_or_init(|| mender);
    }

    /// Repairs every range of a table that this node is a replica of.
    pub async fn repair(&self, table: TableKey) -> Result<(), String> {
        let metadata = self.cluster.metadata();
        let Some((keyspace, _)) = metadata.table(table) else { return Ok(()) };
        let ours = ranges(&metadata, keyspace).filter(|(_, replicas)| replicas.contains(&self.cluster.id()));
        let ours = Vec::from_iter(ours.map(|(tokens, _)| tokens));
        let proof = proof::Proof::begin(self, table, &ours).await;
        self.repair_within(&metadata, table, &ours).await?;
        conclude(table, proof).await;
        Ok(())
    }

    /// Has the first replica of each range take a whole pass over it.
    async fn repair_within(
        &self,
        metadata: &Metadata,
        table: TableKey,
        within: &[TokenRange],
    ) -> Result<(), String> {
        let Some((keyspace, _)) = metadata.table(table) else { return Ok(()) };
        let repair = |(tokens, replicas): (TokenRange, &[NodeId])| {
            let first = replicas[0];
            let request = RepairRequest { table, tokens, epoch: metadata.epoch }.encode_to_vec().into();
            async move {
                let answer = self
                    .cluster
                    .request(first, verbs::REPAIR_RANGE, Lane::Bulk, request, RANGE_TIMEOUT)
                    .await;
                answer
                    .map(drop)
                    .map_err(|error| format!("the node at {}: {error}", metadata.address_of(first)))
            }
        };
        let wanted =
            ranges(metadata, keyspace).filter(|(tokens, _)| within.iter().any(|it| it.overlaps(tokens)));
        let repairs: Vec<_> = wanted.map(repair).collect();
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
            self.route_unchecked(metadata, table, left.end, Level::All).map_err(|error| error.to_string())?;
        let replicas = route.placement.replicas();
        if let Some(obstacle) = self.obstacle_to_repair(metadata, replicas) {
            return Err(obstacle);
        } else if metadata.ring.split(left).count() > 1 || !replicas.contains(&self.cluster.id()) {
            return Err("the ring has changed meanwhile".into());
        } else if replicas.len() == 1 && route.options.atomic.is_none() {
            return Ok(left.end);
        }
        route.quota = Quota::count_of(metadata, replicas.len());
        let mut datacenters: BTreeMap<&str, Vec<NodeId>> = BTreeMap::new();
        for node in replicas {
            datacenters.entry(&metadata.nodes[node].datacenter).or_default().push(*node);
        }

        let request = self.plan_step(&route, left, datacenters.len() > 1)?;
        let mut differing = BTreeSet::new();
        for (datacenter, nodes) in &datacenters {
            // Sealing moves rows out of the hashed trees, so hashes from before and after it cannot be compared.
            let sealed = || hash::sealed_tokens(&self.cluster.metadata(), table, datacenter, request.tokens);
            loop {
                let before = sealed();
                differing.extend(self.differing_leaves(&route, nodes, request).await?);
                if sealed() == before {
                    break;
                }
            }
        }
        let firsts: Vec<_> = datacenters.values().map(|nodes| nodes[0]).collect();
        differing
            .extend(self.differing_leaves(&route, &firsts, HashRequest { segments: true, ..request }).await?);

        // A lone replica of an atomic table still has nulls to retire.
        let runs =
            if replicas.len() == 1 { vec![request.tokens] } else { request.runs(&Vec::from_iter(differing)) };
        for tokens in runs {
            self.mend(&route, tokens).await?;
        }
        Ok(request.tokens.end)
    }

    fn obstacle_to_repair(&self, metadata: &Metadata, replicas: &[NodeId]) -> Option<String> {
        if let Some(down) = replicas.iter().find(|node| !self.cluster.is_up(**node)) {
            return Some(format!(
                "the node at {} is down, and repair needs every replica",
                metadata.address_of(*down)
            ));
        }
        let is_busy = metadata.moving.is_some()
            || replicas.iter().any(|node| !metadata.nodes[node].is_whole_among(replicas));
        is_busy.then(|| "ranges are moving or being rebuilt, and repair waits for that".into())
    }

    /// Cuts the next step off the start of `left`.
    pub(crate) fn plan_step(
        &self,
        route: &Route,
        left: TokenRange,
        with_segments: bool,
    ) -> Result<HashRequest, String> {
        let bytes = self.estimate_bytes(route, left, with_segments)?;
        let steps = bytes.div_ceil(STEP_BYTES).clamp(1, left.width().max(1));
        Ok(HashRequest {
            table: route.table,
            tokens: TokenRange::new(left.start, left.along(1, steps)),
            leaves: (bytes / steps / LEAF_BYTES).max(1) as u32,
            segments: false,
            now_seconds: self.deletion_time_seconds(),
        })
    }

    /// A fast clock would leave live rows out of the hashes, and a slow one would shorten the grace of a retired null.
    fn deletion_time_seconds(&self) -> i64 {
        self.cluster.agreed_time_micros().unwrap_or_else(|| self.io.clock.now_micros()).div_euclid(1_000_000)
    }

    /// Roughly how much there is to hash in `tokens`.
    fn estimate_bytes(&self, route: &Route, tokens: TokenRange, with_segments: bool) -> Result<u64, String> {
        let table = self.replica.engine.table(route.table).map_err(|error| error.to_string())?;
        let held = route.metadata.ranges_held(route.keyspace, self.cluster.id());
        let share =
            tokens.width() as f64 / held.iter().map(|range| range.width() as f64).sum::<f64>().max(1.0);
        let in_memory = (table.usage().memtable_bytes as f64 * share.min(1.0)) as u64;
        let own = table.measure(&[tokens], i64::MIN)[0].bytes + in_memory;
        Ok(if with_segments { own.max(table.estimate(tokens).1) } else { own })
    }

    pub(crate) async fn differing_leaves(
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
            hashes.map_err(|error| {
                format!("the node at {} cannot hash its data: {error}", route.metadata.address_of(node))
            })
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

    /// Reads `tokens` from as many replicas as the route's quota asks for, and sends each what it lacks.
    pub(crate) async fn mend(&self, route: &Route<'_>, tokens: TokenRange) -> Result<(), String> {
        let mut read = Read::new(route.table, Scope::Tokens(tokens), self.deletion_time_seconds());
        let mut attempts = 0;
        loop {
            attempts += 1;
            match self.mend_page(&read, route).await {
                Ok(None) => return Ok(()),
                Ok(next) => (read.after, attempts) = (next, 0),
                Err(Setback::Retry { epoch: 0, .. })
                    if attempts < MEND_ATTEMPTS && route.options.atomic.is_some() => {}
                Err(Setback::Retry { epoch: 0, .. }) if route.options.atomic.is_some() => {
                    return Err(format!(
                        "too few replicas have an element of some value in the tokens {tokens}; write or delete the \
                         rows that cannot be read"
                    ));
                }
                Err(setback) => return Err(setback.into_error().to_string()),
            }
        }
    }

    async fn mend_page(&self, read: &Read, route: &Route<'_>) -> Result<Option<Key>, Setback> {
        let (started, patience) = (Instant::now(), Patience::new(MEND_TIMEOUT));
        let answers = self.ask_replicas(read, route, patience, Proof::Page).await?;
        let size = |(_, found): &(NodeId, Found)| {
            if let Found::Encoded(page) = found { page.len() as u64 } else { 0 }
        };
        let (moved, pages) = (answers.pages.iter().map(size).sum::<u64>(), answers.decode(route)?);
        self.tally.repair_bytes_moved.fetch_add(moved, Ordering::Relaxed);
        let next = if route.options.atomic.is_some() {
            let mender = self.atomic_mender.get().and_then(Weak::upgrade).ok_or(crate::Error::Overloaded)?;
            mender.mend(read, route, pages, patience.deadline).await?
        } else {
            self.merge_pages(read, route, pages, true, patience.deadline).await?.resume_after
        };
        if let rate @ 1.. = self.settings.stream_throughput_outbound {
            sleep_until(started + Duration::from_secs_f64(moved as f64 / rate as f64)).await;
        }
        Ok(next)
    }
}

/// Finishes the proof that went with a repair. The repair has done its own job without it.
async fn conclude(table: TableKey, begun: Result<Option<proof::Proof<'_>>, String>) {
    let outcome = match begun {
        Ok(Some(proof)) => proof.finish().await,
        other => other.map(drop),
    };
    if let Err(reason) = outcome {
        tracing::info!("the tombstones of table {table} stay until a later repair: {reason}");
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
