//! Reads ask as few replicas as the level allows, nearest first, and one more when one fails or is slow.
//!
//! Within a partition only one replica sends its page, and the others a digest of theirs. If they differ, all
//! send their pages, and those that lack something get it before the client is answered.

mod candidates;
mod repair;
mod scan;

use std::time::Duration;

use bytes::Bytes;
use firn_model::{NodeId, Page, PartitionKey, Read, Scope};
use futures::FutureExt;
use smallvec::SmallVec;
use tokio::time::Instant;

use crate::coordinator::{Nodes, Route};
use crate::message::Fault;
use crate::replica::digest;
use crate::round::{Progress, Round, Setback};
use crate::{Coordinator, Level, Result, verbs};

/// Unless the table says otherwise, a replica counts as slow after this share of the time that a read may take.
const PATIENCE_DIVISOR: u32 = 25;

/// A replica's answer.
pub enum Found {
    Local(Page),
    /// An encoded page, or its digest.
    Remote(Bytes),
}

impl Found {
    fn into_page(self) -> Result<Page, Fault> {
        match self {
            Self::Local(page) => Ok(page),
            Self::Remote(encoded) => Ok(Page::decode(&encoded)?),
        }
    }

    fn digest(&self) -> [u8; 16] {
        match self {
            Self::Local(page) => digest(&page.encode()),
            Self::Remote(encoded) => digest(encoded),
        }
    }
}

#[derive(Default)]
pub struct Answers {
    pub pages: SmallVec<[(NodeId, Found); 1]>,
    digests: Vec<Bytes>,
}

/// How long a read may take.
#[derive(Clone, Copy)]
pub struct Patience {
    pub deadline: Instant,
    pub timeout: Duration,
}

impl Patience {
    pub fn new(timeout: Duration) -> Self {
        Self { deadline: Instant::now() + timeout, timeout }
    }

    /// How long to wait before another replica is asked as well.
    fn per_replica(&self, route: &Route) -> Option<Duration> {
        let chosen = route.options.speculate_after_micros.map(Duration::from_micros);
        Some(chosen.unwrap_or(self.timeout / PATIENCE_DIVISOR)).filter(|wait| *wait < self.timeout)
    }
}

impl Coordinator {
    /// One page, merged over the replicas. It may hold fewer rows than asked for and not be the last.
    pub async fn read(&self, read: &Read, level: Level) -> Result<Page> {
        match &read.scope {
            Scope::Partition(_) => self.read_partition(read, level).await,
            Scope::Tokens(tokens) => Box::pin(self.scan(read, *tokens, level)).await,
        }
    }

    async fn read_partition(&self, read: &Read, level: Level) -> Result<Page> {
        let Scope::Partition(PartitionKey { token, .. }) = read.scope else {
            unreachable!("the caller checked")
        };
        let patience = Patience::new(self.settings.read_request_timeout);
        loop {
            let metadata = self.cluster.metadata();
            let route = self.route(&metadata, read.table, token, level)?;
            match self.attempt_read(read, &route, patience).await {
                Ok(page) => return Ok(page),
                Err(setback) => self.recover(setback, patience.deadline).await?,
            }
        }
    }

    /// Reads from one set of replicas, which must hold all of the read's scope.
    pub(crate) async fn attempt_read(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
    ) -> Result<Page, Setback> {
        let retargeted =
            (read.table != route.table).then(|| Box::new(Read { table: route.table, ..read.clone() }));
        let read = retargeted.as_deref().unwrap_or(read);
        let mut digests_suffice = matches!(read.scope, Scope::Partition(_));
        loop {
            let Answers { mut pages, digests } =
                self.ask_replicas(read, route, patience, digests_suffice).await?;
            if pages.len() == 1 && digests.iter().all(|digest| digest[..] == pages[0].1.digest()) {
                let (node, found) = pages.remove(0);
                return found.into_page().map_err(|fault| Setback::of_one(route, node, fault));
            } else if digests.is_empty() {
                // What an index found is read again by key, and repaired then.
                let repair = read.probe.is_none() && !route.options.no_read_repair;
                return Box::pin(self.merge_pages(read, route, pages, repair, patience.deadline)).await;
            }
            digests_suffice = false;
        }
    }

    pub(crate) async fn ask_replicas(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
        digests_suffice: bool,
    ) -> Result<Answers, Setback> {
        let (mut unasked, versions) = (self.nearest_first(route), route.versions);
        let mut round = Round::new(&self.cluster, route.quota.clone(), |reply| Ok(Found::Remote(reply)));
        let (mut answers, mut slow, mut digesting) = (Answers::default(), Nodes::new(), Nodes::new());
        let (mut encoded, mut impatient_at) = (None, None);
        while !round.quota.is_met() {
            let (mut expected, mut has_page) = (round.quota.clone(), !answers.pages.is_empty());
            for node in round.waiting().filter(|node| !slow.contains(node)) {
                expected.count(node);
                has_page |= !digesting.contains(&node);
            }
            if let Some(index) = unasked.iter().position(|node| expected.count(*node)) {
                let node = unasked.remove(index);
                if node == self.cluster.id() {
                    round.ask_locally(
                        self.replica.read(versions, read).map(|page| page.map(Found::Local)).boxed(),
                    );
                } else if digests_suffice && has_page {
                    digesting.push(node);
                    round.ask(
                        node,
                        verbs::READ_DIGEST,
                        versions,
                        encoded.get_or_insert_with(|| read.encode()),
                    );
                } else {
                    round.ask(node, verbs::READ, versions, encoded.get_or_insert_with(|| read.encode()));
                }
                continue;
            }
            let until = match patience.per_replica(route).filter(|_| !unasked.is_empty()) {
                Some(wait) => {
                    patience.deadline.min(*impatient_at.get_or_insert_with(|| Instant::now() + wait))
                }
                None => patience.deadline,
            };
            match round.next(until).await {
                Progress::Answer(node, Found::Remote(digest)) if digesting.contains(&node) => {
                    answers.digests.push(digest)
                }
                Progress::Answer(node, found) => answers.pages.push((node, found)),
                Progress::Fault if !round.is_interrupted() => {}
                Progress::Overdue if until < patience.deadline => {
                    (slow, impatient_at) = (round.waiting().collect(), None)
                }
                Progress::Fault | Progress::Overdue => return Err(round.setback()),
                Progress::Exhausted => {
                    // A replica whose connection broke is down, whether or not that was known before.
                    let reached =
                        route.alive.iter().filter(|node| !round.faults.contains(&(**node, Fault::Silent)));
                    round.quota.check_available(reached.copied())?;
                    return Err(round.setback());
                }
            }
        }
        Ok(answers)
    }

    /// This node, its rack, its datacenter, the rest. Ties keep ring order, so that reads of one range meet
    /// in one cache.
    pub(crate) fn nearest_first(&self, route: &Route) -> Nodes {
        let (local, mut nodes) = (&route.metadata.nodes[&self.cluster.id()], route.alive.clone());
        nodes.sort_by_key(|id| {
            let node = &route.metadata.nodes[id];
            (node.id != local.id, node.datacenter != local.datacenter, node.rack != local.rack)
        });
        nodes
    }
}
