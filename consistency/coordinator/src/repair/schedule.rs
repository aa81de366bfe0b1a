//! When ranges are repaired without anyone asking: regularly, and soon after a replica may have missed writes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Metadata;
use firn_model::{NodeId, TableDescriptor, TableKey, TokenRange};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep};

use super::proof::Proof;
use super::{conclude, ranges};
use crate::{Coordinator, verbs};

const CHECK_PERIOD: Duration = Duration::from_secs(5);
/// Hints get this long to do the job more cheaply.
const SUSPECT_DELAY: Duration = Duration::from_secs(20);
const RETRY_DELAY: Duration = Duration::from_secs(60);
/// A range is repaired this many times within `gc_grace_seconds`...
const PASSES_PER_GRACE: i64 = 4;
/// ...but not more often than this.
const SHORTEST_INTERVAL_SECONDS: i64 = 600;

/// Ranges that need a fresh pass, and from when on it may start.
type Suspects = Arc<Mutex<BTreeMap<(TableKey, TokenRange), Instant>>>;

impl Coordinator {
    pub(crate) fn start_repairing(self: &Arc<Self>) {
        let (suspects, returning) = {
            let suspects = Suspects::default();
            (suspects.clone(), suspects)
        };
        self.supervise("repair", move |this| this.repair_in_background(suspects.clone()));
        self.supervise("watching for returning nodes", move |this| {
            this.suspect_returning_nodes(returning.clone())
        });
    }

    async fn repair_in_background(self: Arc<Self>, suspects: Suspects) {
        let mut placement_version = self.cluster.metadata().placement_version;
        loop {
            sleep(CHECK_PERIOD).await;
            self.announce_unhinted();
            let metadata = self.cluster.metadata();
            let reported = std::mem::take(&mut *self.unhinted.lock());
            reported.into_iter().for_each(|node| self.suspect(&metadata, node, &suspects));
            let ours: BTreeSet<_> =
                self.own_ranges(&metadata).map(|(table, tokens, _)| (table.key, tokens)).collect();
            // A range that is new here may be long overdue, or have lost its hints.
            if metadata.moving.is_none()
                && std::mem::replace(&mut placement_version, metadata.placement_version)
                    != metadata.placement_version
            {
                let new = ours.iter().filter(|(table, tokens)| {
                    self.progress.get(*table, *tokens).repaired_at_seconds.is_none()
                });
                suspects.lock().extend(new.map(|name| (*name, Instant::now() + SUSPECT_DELAY)));
            }
            self.progress.retain(|name| ours.contains(name));
            suspects.lock().retain(|name, _| ours.contains(name));

            let candidates: Vec<_> = self.own_ranges(&metadata).collect();
            for ranges in candidates.chunk_by(|left, right| left.0.key == right.0.key) {
                self.repair_due(ranges, &suspects).await;
            }
            self.progress.save().await;
        }
    }

    /// Repairs those of one table's ranges that are due. The passes that begin afresh share one proof.
    async fn repair_due(&self, ranges: &[(&TableDescriptor, TokenRange, &[NodeId])], suspects: &Suspects) {
        let (table, hinted) = (ranges[0].0, self.hints.pending());
        let (mut resumed, mut fresh) = (Vec::new(), Vec::new());
        for &(_, tokens, replicas) in ranges {
            let suspect_from = suspects.lock().get(&(table.key, tokens)).copied();
            let is_due =
                suspect_from.map_or_else(|| self.is_due(table, tokens), |from| from <= Instant::now());
            if is_due && !replicas.iter().any(|node| hinted.contains_key(node)) && self.can_repair(replicas) {
                let resumes =
                    suspect_from.is_none() && self.progress.get(table.key, tokens).unfinished.is_some();
                if resumes { &mut resumed } else { &mut fresh }.push((tokens, replicas));
            }
        }
        self.repair_each(table, &resumed, true, suspects).await;
        if !fresh.is_empty() {
            let proof = Proof::begin(self, table.key, &Vec::from_iter(fresh.iter().map(|it| it.0))).await;
            if self.repair_each(table, &fresh, false, suspects).await {
                conclude(table.key, proof).await;
            }
        }
    }

    /// Says whether it repaired them all.
    async fn repair_each(
        &self,
        table: &TableDescriptor,
        ranges: &[(TokenRange, &[NodeId])],
        resume: bool,
        suspects: &Suspects,
    ) -> bool {
        let mut repaired = 0;
        for &(tokens, replicas) in ranges {
            if !self.can_repair(replicas) {
                continue;
            }
            suspects.lock().remove(&(table.key, tokens));
            match self.repair_range(table.key, tokens, resume).await {
                Ok(()) => repaired += 1,
                Err(reason) => {
                    tracing::warn!(
                        "repair of table {} failed, and will be tried again: {reason}",
                        table.name
                    );
                    suspects.lock().insert((table.key, tokens), Instant::now() + RETRY_DELAY);
                }
            }
        }
        repaired == ranges.len()
    }

    fn can_repair(&self, replicas: &[NodeId]) -> bool {
        self.obstacle_to_repair(&self.cluster.metadata(), replicas).is_none()
    }

    /// The ranges of each table whose first replica is this node.
    pub(crate) fn own_ranges<'a>(
        &self,
        metadata: &'a Metadata,
    ) -> impl Iterator<Item = (&'a TableDescriptor, TokenRange, &'a [NodeId])> + use<'a> {
        let local = self.cluster.id();
        metadata.tables().flat_map(move |(keyspace, table)| {
            let ours = ranges(metadata, keyspace).filter(move |(_, replicas)| replicas[0] == local);
            ours.map(move |(tokens, replicas)| (table, tokens, replicas))
        })
    }

    fn is_due(&self, table: &TableDescriptor, tokens: TokenRange) -> bool {
        let range = self.progress.get(table.key, tokens);
        let within_grace =
            (i64::from(table.options.gc_grace_seconds) / PASSES_PER_GRACE).max(SHORTEST_INTERVAL_SECONDS);
        let interval = within_grace.min(self.settings.repair_interval.as_secs() as i64);
        let last = range.repaired_at_seconds.unwrap_or(range.known_since_seconds);
        // A time in the future is from a clock that was wrong, and must not put off repair until then.
        range.unfinished.is_some() || (self.io.clock.now_seconds() - last).abs() >= interval
    }

    fn suspect(&self, metadata: &Metadata, node: NodeId, suspects: &Suspects) {
        for (table, tokens, _) in self.own_ranges(metadata).filter(|(.., replicas)| replicas.contains(&node))
        {
            suspects.lock().entry((table.key, tokens)).or_insert_with(|| Instant::now() + SUSPECT_DELAY);
        }
    }

    /// A node that was away may have lost unsynced writes, or hints for it may be lost. That goes for this one
    /// too, so at the start all nodes count as returning.
    async fn suspect_returning_nodes(self: Arc<Self>, suspects: Suspects) {
        let (mut liveness, mut was_up) = (self.cluster.watch_liveness(), BTreeSet::new());
        loop {
            let up = liveness.borrow_and_update().clone();
            up.difference(&was_up).for_each(|node| self.suspect(&self.cluster.metadata(), *node, &suspects));
            was_up = up;
            if liveness.changed().await.is_err() {
                return;
            }
        }
    }

    /// Tells all nodes of those that are up and missed a write here without a hint.
    fn announce_unhinted(&self) {
        for missed in self.hints.take_unhinted().into_iter().filter(|node| self.cluster.is_up(*node)) {
            self.unhinted.lock().insert(missed);
            let metadata = self.cluster.metadata();
            let peers = metadata
                .nodes
                .keys()
                .filter(|node| **node != self.cluster.id() && self.cluster.is_up(**node));
            peers.for_each(|node| drop(self.cluster.send(*node, verbs::SUSPECT, &[&missed.encode_to_vec()])));
        }
    }
}
