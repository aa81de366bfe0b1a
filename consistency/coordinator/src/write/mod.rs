//! Writes go to every replica that is up. The level decides only how many answers are waited for, and a
//! replica that is down or never answers gets a hint.

mod relay;
mod stragglers;

use bytes::Bytes;
use firn_cluster::NodeState;
use firn_model::Mutation;
use futures::FutureExt;
use futures::future::join_all;
use tokio::time::{Instant, timeout};

pub use self::relay::Relay;
pub use self::stragglers::Stragglers;
use crate::message::Fault;
use crate::round::{Round, Setback};
use crate::route::{Nodes, Route};
use crate::{Coordinator, Error, Level, Result, verbs};

/// What becomes of a mutation whose table has been truncated since it was made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Truncated {
    /// It is ordered after the truncation. Right for a client's write that is still unanswered.
    Keep,
    /// It is ordered before. Right for whatever was made from the old data, or is being replayed.
    Discard,
}

/// A mutation on its way to its replicas. When dropped, it arranges hints for those that have not stored it.
pub struct Delivery<'a, 'q> {
    pub round: Round<'a, 'q, 'static, ()>,
    coordinator: &'a Coordinator,
    mutation: Bytes,
    deadline: Instant,
}

impl Drop for Delivery<'_, '_> {
    fn drop(&mut self) {
        // A write that has not met its level is routed again, if a replica found it outdated.
        let is_final = self.round.quota.is_met();
        for (node, _) in self.round.faults.iter().filter(|(_, fault)| is_final || *fault != Fault::Outdated) {
            self.coordinator.hints.add(*node, &self.mutation);
        }
        if let Some(writing) = self.round.take_local() {
            self.coordinator.replica.finish_in_background(writing, self.mutation.clone());
        }
        for (node, call) in self.round.take_calls() {
            self.coordinator.stragglers.watch(node, call, Some(&self.mutation), self.deadline);
        }
    }
}

impl Coordinator {
    pub async fn write(&self, mutation: Mutation, level: Level) -> Result<()> {
        self.write_with(mutation, level, Truncated::Keep).await
    }

    /// Writes several mutations, each on its own. If one lacks replicas, none is written.
    pub async fn write_unlogged(&self, mutations: Vec<Mutation>, level: Level) -> Result<()> {
        self.check_available(&mutations, level)?;
        self.write_all(mutations, level, Truncated::Keep).await
    }

    pub(crate) fn check_available(&self, mutations: &[Mutation], level: Level) -> Result<()> {
        let metadata = self.cluster.metadata();
        let route =
            |mutation: &Mutation| self.route(&metadata, mutation.table, mutation.partition.key.token, level);
        mutations.iter().try_for_each(|mutation| route(mutation).map(drop))
    }

    pub(crate) async fn write_all(
        &self,
        mutations: Vec<Mutation>,
        level: Level,
        truncated: Truncated,
    ) -> Result<()> {
        let writes = mutations.into_iter().map(|mutation| self.write_with(mutation, level, truncated));
        join_all(writes).await.into_iter().collect::<Result<()>>().map_err(Error::after_effects)
    }

    pub(crate) async fn write_with(
        &self,
        mut mutation: Mutation,
        level: Level,
        truncated: Truncated,
    ) -> Result<()> {
        let deadline = Instant::now() + self.settings.write_request_timeout;
        loop {
            let metadata = self.cluster.metadata();
            if truncated == Truncated::Discard && metadata.table(mutation.table).is_none() {
                return Ok(());
            }
            let route = self.route(&metadata, mutation.table, mutation.partition.key.token, level)?;
            mutation.table = route.table;
            if route.alive.contains(&self.cluster.id()) {
                self.replica.wait_for_backlog(deadline).await?;
            }
            let mut delivery = self.deliver(mutation.encode(), &route, deadline);
            let outcome = delivery.round.gather(deadline, |_, ()| {}).await;
            let encoded = outcome.is_err().then(|| delivery.mutation.clone());
            drop(delivery);
            match (outcome, encoded) {
                (Err(Setback::Final(error)), Some(encoded)) if level == Level::Any => {
                    return Box::pin(self.settle_for_a_hint(&route, &encoded, error)).await;
                }
                (Err(setback), _) => self.recover(setback, deadline).await?,
                (Ok(()), _) => return Ok(()),
            }
        }
    }

    async fn settle_for_a_hint(&self, route: &Route<'_>, mutation: &Bytes, error: Error) -> Result<()> {
        let hinted = route.placement.holders().iter().any(|node| self.hints.add(*node, mutation));
        let stored =
            hinted && timeout(self.settings.write_request_timeout, self.hints.flush()).await == Ok(true);
        if stored { Ok(()) } else { Err(error) }
    }

    fn deliver<'a, 'q>(&'a self, mutation: Bytes, route: &Route<'q>, deadline: Instant) -> Delivery<'a, 'q> {
        let (local, versions) = (self.cluster.id(), route.versions);
        let mut delivery = self.begin_delivery(mutation, route, deadline);
        let Delivery { round, mutation, .. } = &mut delivery;
        let mut far = Nodes::new();
        for node in route.alive.iter().copied().filter(|node| *node != local) {
            if route.metadata.nodes[&node].datacenter == self.cluster.datacenter() {
                round.ask(node, verbs::WRITE, versions, mutation);
            } else {
                far.push(node);
            }
        }
        if !far.is_empty() {
            self.relay.send(round, route, far, mutation);
        }
        if route.alive.contains(&local) {
            let (replica, shared) = (self.replica.clone(), mutation.clone());
            round.ask_locally(async move { replica.write(versions, &shared).await }.boxed());
        }
        delivery
    }

    /// Each replica answers only after an fsync.
    pub(crate) fn deliver_durably<'a, 'q>(
        &'a self,
        mutation: Bytes,
        route: &Route<'q>,
        deadline: Instant,
    ) -> Delivery<'a, 'q> {
        let mut delivery = self.begin_delivery(mutation, route, deadline);
        delivery.round.ask_all(&route.alive, verbs::WRITE_DURABLY, route.versions, &delivery.mutation);
        delivery
    }

    /// Ends a round of writes that leave no hints. Repair makes up for those that a replica misses.
    pub fn leave_to_repair(&self, mut round: Round<()>, deadline: Instant) {
        round.faults.iter().for_each(|(node, _)| self.hints.note_unhinted(*node));
        round.take_calls().for_each(|(node, call)| self.stragglers.watch(node, call, None, deadline));
    }

    fn begin_delivery<'a, 'q>(
        &'a self,
        mutation: Bytes,
        route: &Route<'q>,
        deadline: Instant,
    ) -> Delivery<'a, 'q> {
        let mut round = Round::new(&self.cluster, route.quota.clone(), |_| Ok(()));
        let down = route.placement.holders().iter().filter(|node| !route.alive.contains(node));
        let down = down.filter(|node| route.metadata.nodes[node].state != NodeState::Removing);
        round.faults.extend(down.map(|node| (*node, Fault::Silent)));
        Delivery { round, coordinator: self, mutation, deadline }
    }
}
