//! Reads ask as few replicas as the level allows, nearest first, and one more when one fails or is slow.

use std::time::Duration;

use firn_cluster::Metadata;
use firn_model::{Page, PartitionKey, Read, Scope};
use futures::FutureExt;
use tokio::time::Instant;

use crate::coordinator::{Nodes, Route};
use crate::replica::Fault;
use crate::round::{Progress, Round, Setback};
use crate::{Coordinator, Level, Result, verbs};

/// A replica counts as slow after this share of the time that a read may take.
const PATIENCE_DIVISOR: u32 = 25;

impl Coordinator {
    /// One page, merged over the replicas. It may hold fewer rows than asked for and not be the last.
    pub async fn read(&self, read: &Read, level: Level) -> Result<Page> {
        match &read.scope {
            Scope::Partition(_) => self.read_partition(read, level).await,
            Scope::Tokens(tokens) => Box::pin(self.scan(read, *tokens, level)).await,
        }
    }

    pub(crate) async fn read_partition(&self, read: &Read, level: Level) -> Result<Page> {
        let Scope::Partition(PartitionKey { token, .. }) = read.scope else {
            unreachable!("the caller checked")
        };
        let deadline = Instant::now() + self.read_timeout;
        loop {
            let metadata = self.cluster.metadata();
            let route = self.route(&metadata, read.table, token, level)?;
            match self.attempt_read(&metadata, read, route, self.read_timeout, deadline).await {
                Ok(page) => return Ok(page),
                Err(setback) => self.recover(setback, deadline).await?,
            }
        }
    }

    /// Reads from one set of replicas, which must hold all of the read's scope.
    pub(crate) async fn attempt_read(
        &self,
        metadata: &Metadata,
        read: &Read,
        route: Route<'_>,
        timeout: Duration,
        deadline: Instant,
    ) -> Result<Page, Setback> {
        let Route { table, versions, alive, quota } = route;
        let retargeted = (read.table != table).then(|| Box::new(Read { table, ..read.clone() }));
        let read = retargeted.as_deref().unwrap_or(read);
        let mut unasked = self.nearest_first(metadata, alive.clone());
        let mut round = Round::new(&self.cluster, quota, |reply| Ok(Page::decode(&reply)?));
        let (mut pages, mut slow, mut encoded) = (Vec::new(), Nodes::new(), None);
        let mut impatient_at = deadline - timeout + timeout / PATIENCE_DIVISOR;
        while !round.quota.is_met() {
            let mut expected = round.quota.clone();
            round.waiting().filter(|node| !slow.contains(node)).for_each(|node| _ = expected.count(node));
            if let Some(index) = unasked.iter().position(|node| expected.count(*node)) {
                match unasked.remove(index) {
                    node if node == self.cluster.id() => {
                        round.ask_locally(self.replica.read(versions, read).boxed())
                    }
                    node => {
                        round.ask(node, verbs::READ, versions, encoded.get_or_insert_with(|| read.encode()))
                    }
                }
                continue;
            }
            match round.next(impatient_at.min(deadline)).await {
                Progress::Answer(_, page) if pages.is_empty() && round.quota.is_met() => return Ok(page),
                Progress::Answer(_, page) => pages.push(page),
                Progress::Fault if !round.is_outdated() => {}
                Progress::Overdue if impatient_at < deadline => {
                    slow = round.waiting().collect();
                    impatient_at = Instant::now() + timeout / PATIENCE_DIVISOR;
                }
                Progress::Fault | Progress::Overdue => return Err(round.setback()),
                Progress::Exhausted => {
                    // A replica whose connection broke is down, whether or not that was known before.
                    let reached =
                        alive.into_iter().filter(|node| !round.faults.contains(&(*node, Fault::Silent)));
                    round.quota.check_available(reached)?;
                    return Err(round.setback());
                }
            }
        }
        Ok(Page::reconcile(read, pages))
    }

    /// This node, its rack, its datacenter, the rest. Ties keep ring order, so that reads of one range meet
    /// in one cache.
    pub(crate) fn nearest_first(&self, metadata: &Metadata, mut nodes: Nodes) -> Nodes {
        let local = &metadata.nodes[&self.cluster.id()];
        nodes.sort_by_key(|id| {
            let node = &metadata.nodes[id];
            (node.id != local.id, node.datacenter != local.datacenter, node.rack != local.rack)
        });
        nodes
    }
}
