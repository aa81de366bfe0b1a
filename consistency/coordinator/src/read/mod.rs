//! Reads ask as few replicas as the level allows, nearest first, and one more when one fails or is slow.
//!
//! Mostly only one replica sends its page, and the others a hash (`answers`). If those differ, all
//! send their pages, and those that lack something get it before the client is answered.

mod answers;
mod candidates;
mod order;
mod patience;
mod repair;
mod scan;

use firn_cluster::Verb;
use firn_model::{NodeId, Page, Read, Scope, Token};
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use tokio::time::Instant;

pub use self::answers::{Answers, Found, Proof};
pub use self::patience::{Latencies, Patience};
use crate::message::{Fault, Versions};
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

impl RangeReader for Coordinator {
    async fn attempt_read(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
    ) -> Result<Page, Setback> {
        let mut proof = Proof::cheapest(read, route, self.cluster.datacenter());
        loop {
            let mut answers = self.ask_replicas(read, route, patience, proof).await?;
            if let Some(page) = answers.take_agreed(route) {
                return page;
            } else if answers.proofs.is_empty() {
                // What an index found is read again by key, and repaired then.
                let (pages, repair) =
                    (answers.decode(route)?, read.probe.is_none() && !route.options.no_read_repair);
                return Box::pin(self.merge_pages(read, route, pages, repair, patience.deadline)).await;
            }
            proof = Proof::Page;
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

    /// The pages of as many replicas as the route's quota asks for, or the first of them that `suffice`.
    pub async fn gather_pages(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
        mut suffice: impl FnMut(&[(NodeId, Page)]) -> bool,
    ) -> Result<Vec<(NodeId, Page)>, Setback> {
        let mut pages = Vec::new();
        let take = |answers: &mut Answers| {
            answers.decode_into(route, &mut pages)?;
            Ok(suffice(&pages))
        };
        let mut last = self.ask_until(read, route, patience, Proof::Page, take).await?;
        last.decode_into(route, &mut pages).map(|()| pages)
    }

    pub(crate) fn ask_replicas(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
        proof: Proof,
    ) -> impl Future<Output = Result<Answers, Setback>> {
        self.ask_until(read, route, patience, proof, |_| Ok(false))
    }

    /// `suffice` is shown the answers after each page that leaves the quota unmet.
    async fn ask_until(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
        proof: Proof,
        mut suffice: impl FnMut(&mut Answers) -> Result<bool, Setback>,
    ) -> Result<Answers, Setback> {
        let (mut unasked, versions) = (self.nearest_first(route), route.versions);
        if let Proof::Fingerprint { holder: Some(holder) } = proof {
            unasked.sort_by_key(|node| *node != holder);
        }
        let mut round = Round::new(&self.cluster, route.quota.clone(), |reply| Ok(Found::Encoded(reply)));
        let (mut answers, mut slow, mut proving) = (Answers::default(), Nodes::new(), Nodes::new());
        let (mut encoded, mut impatient_at) = (None, None);
        // Only a read that could ask another replica needs to know how long reads take.
        let is_timed = unasked.len() > 1 && matches!(read.scope, Scope::Partition(_));
        let started = is_timed.then(Instant::now);
        while !round.quota.is_met() {
            let (mut expected, mut has_page) = (round.quota.clone(), !answers.pages.is_empty());
            for node in round.waiting().filter(|node| !slow.contains(node)) {
                expected.count(node);
                has_page |= !proving.contains(&node);
            }
            if let Some(index) = unasked.iter().position(|node| expected.count(*node)) {
                let node = unasked.remove(index);
                let shares_segments = || route.metadata.nodes[&node].datacenter == self.cluster.datacenter();
                let verb = match proof {
                    Proof::Fingerprint { .. } if !has_page => verbs::READ_FINGERPRINTED,
                    Proof::Fingerprint { .. } if shares_segments() => verbs::READ_FINGERPRINT,
                    _ if has_page && proof != Proof::Page && node != self.cluster.id() => verbs::READ_DIGEST,
                    _ => verbs::READ,
                };
                proving.extend([verbs::READ_FINGERPRINT, verbs::READ_DIGEST].contains(&verb).then_some(node));
                if node == self.cluster.id() {
                    round.ask_locally(self.read_locally(verb, versions, read));
                } else {
                    round.ask(node, verb, versions, encoded.get_or_insert_with(|| read.encode()));
                }
                continue;
            }
            if impatient_at.is_none() && !unasked.is_empty() {
                let wait = patience.per_replica(route, &self.latencies, is_timed && slow.is_empty());
                impatient_at = wait.map(|wait| Instant::now() + wait);
            }
            let until = impatient_at.map_or(patience.deadline, |at| at.min(patience.deadline));
            match round.next(until).await {
                Progress::Answer(node, Found::Encoded(reply)) if proving.contains(&node) => {
                    answers.proofs.push(reply)
                }
                Progress::Answer(node, found) => {
                    answers.add_page(node, found, proof);
                    if !round.quota.is_met() && suffice(&mut answers)? {
                        break;
                    }
                }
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

    fn read_locally<'a>(
        &'a self,
        verb: Verb,
        versions: Versions,
        read: &'a Read,
    ) -> BoxFuture<'a, Result<Found, Fault>> {
        let replica = &*self.replica;
        match verb {
            verbs::READ_FINGERPRINT => replica.fingerprint(versions, read).map_ok(Found::Encoded).boxed(),
            verbs::READ_FINGERPRINTED => {
                replica.read_fingerprinted(versions, read).map_ok(|(page, it)| Found::Local(page, it)).boxed()
            }
            _ => replica.read(versions, read).map_ok(|page| Found::Local(page, None)).boxed(),
        }
    }
}
