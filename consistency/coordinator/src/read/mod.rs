//! Reads ask as few replicas as the level allows, nearest first, and one more when one fails or is slow.
//!
//! Within a partition only one replica sends its page, and the others a digest of theirs. If they differ, all
//! send their pages, and those that lack something get it before the client is answered.

mod candidates;
mod patience;
mod repair;
mod scan;

use bytes::Bytes;
use firn_model::{NodeId, Page, Read, Scope, Token};
use futures::FutureExt;
use smallvec::SmallVec;
use tokio::time::Instant;

pub use self::patience::{Latencies, Patience};
use crate::message::Fault;
use crate::replica::digest;
use crate::round::{Progress, Round, Setback};
use crate::route::{Nodes, Route};
use crate::{Coordinator, Level, Result, verbs};

/// Makes one page of the answers of one set of replicas, which hold all of the read's scope.
pub trait RangeReader: Sync {
    fn attempt_read(
        &self,
        read: &Read,
        route: &Route,
        patience: Patience,
    ) -> impl Future<Output = Result<Page, Setback>> + Send;
}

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

impl Answers {
    pub fn decode(self, route: &Route) -> Result<Vec<(NodeId, Page)>, Setback> {
        let decode = |(node, found): (NodeId, Found)| {
            found.into_page().map(|page| (node, page)).map_err(|fault| Setback::of_one(route, node, fault))
        };
        self.pages.into_iter().map(decode).collect()
    }
}

impl RangeReader for Coordinator {
    async fn attempt_read(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
    ) -> Result<Page, Setback> {
        let mut digests_suffice = matches!(read.scope, Scope::Partition(_));
        loop {
            let mut answers = self.ask_replicas(read, route, patience, digests_suffice).await?;
            let Answers { pages, digests } = &mut answers;
            if pages.len() == 1 && digests.iter().all(|digest| digest[..] == pages[0].1.digest()) {
                let (node, found) = pages.remove(0);
                return found.into_page().map_err(|fault| Setback::of_one(route, node, fault));
            } else if digests.is_empty() {
                // What an index found is read again by key, and repaired then.
                let (pages, repair) =
                    (answers.decode(route)?, read.probe.is_none() && !route.options.no_read_repair);
                return Box::pin(self.merge_pages(read, route, pages, repair, patience.deadline)).await;
            }
            digests_suffice = false;
        }
    }
}

impl Coordinator {
    /// One page, merged over the replicas. It may hold fewer rows than asked for and not be the last.
    pub async fn read(&self, read: &Read, level: Level) -> Result<Page> {
        let page = self.read_with(self, read, level).await?;
        if read.probe.is_some() && !matches!(level, Level::One | Level::LocalOne) {
            return Box::pin(self.read_candidates(read, page, level)).await;
        }
        Ok(page)
    }

    /// Routes a read, range by range and again after a setback, and leaves the rest to `reader`.
    pub async fn read_with(&self, reader: &impl RangeReader, read: &Read, level: Level) -> Result<Page> {
        match &read.scope {
            Scope::Partition(key) => self.read_partition(reader, read, key.token, level).await,
            Scope::Tokens(tokens) => Box::pin(self.scan(reader, read, *tokens, level)).await,
        }
    }

    async fn read_partition(
        &self,
        reader: &impl RangeReader,
        read: &Read,
        token: Token,
        level: Level,
    ) -> Result<Page> {
        let patience = Patience::new(self.settings.read_request_timeout);
        loop {
            let metadata = self.cluster.metadata();
            let route = self.route_read(&metadata, read.table, token, level)?;
            let retargeted =
                (read.table != route.table).then(|| Box::new(Read { table: route.table, ..read.clone() }));
            match reader.attempt_read(retargeted.as_deref().unwrap_or(read), &route, patience).await {
                Ok(page) => return Ok(page),
                Err(setback) => self.recover(setback, patience.deadline).await?,
            }
        }
    }

    /// The pages of as many replicas as the route's quota asks for.
    pub async fn gather_pages(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
    ) -> Result<Vec<(NodeId, Page)>, Setback> {
        self.ask_replicas(read, route, patience, false).await?.decode(route)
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
        // Only a read that could ask another replica needs to know how long reads take.
        let is_timed = unasked.len() > 1 && matches!(read.scope, Scope::Partition(_));
        let started = is_timed.then(Instant::now);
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
            if impatient_at.is_none() && !unasked.is_empty() {
                let wait = patience.per_replica(route, &self.latencies, is_timed && slow.is_empty());
                impatient_at = wait.map(|wait| Instant::now() + wait);
            }
            let until = impatient_at.map_or(patience.deadline, |at| at.min(patience.deadline));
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
                    let reached = route
                        .readers()
                        .into_iter()
                        .filter(|node| !round.faults.contains(&(*node, Fault::Silent)));
                    round.quota.check_available(reached)?;
                    return Err(round.setback());
                }
            }
        }
        started.inspect(|started| self.latencies.record(route, started.elapsed()));
        Ok(answers)
    }

    /// This node, its rack, its datacenter, the rest, and last those that are still being filled. Ties keep
    /// ring order, so that reads of one range meet in one cache. An atomic table's go by slot, since the first
    /// slots need no decoding.
    pub fn nearest_first(&self, route: &Route) -> Nodes {
        let (local, mut nodes) = (self.cluster.described(), route.readers());
        nodes.sort_by_key(|id| {
            let (node, is_incoming) = (&route.metadata.nodes[id], !route.placement.replicas().contains(id));
            let slot = route.options.atomic.and_then(|_| route.slot(*id));
            (
                is_incoming,
                node.id != local.id,
                slot,
                node.datacenter != local.datacenter,
                node.rack != local.rack,
            )
        });
        nodes
    }
}
