//! Writes go to every replica that is up. The level decides only how many answers are waited for.

use std::task::{Context, Poll, Waker};

use firn_model::Mutation;
use futures::FutureExt;
use futures::future::join_all;
use tokio::time::Instant;

use crate::coordinator::Route;
use crate::round::{Round, Setback};
use crate::{Coordinator, Level, Result, verbs};

impl Coordinator {
    pub async fn write(&self, mut mutation: Mutation, level: Level) -> Result<()> {
        let deadline = Instant::now() + self.write_timeout;
        loop {
            let metadata = self.cluster.metadata();
            let route = self.route(&metadata, mutation.table, mutation.partition.key.token, level)?;
            mutation.table = route.table;
            match self.attempt_write(&mutation, route, deadline).await {
                Ok(()) => return Ok(()),
                Err(setback) => self.recover(setback, deadline).await?,
            }
        }
    }

    /// Writes several mutations, each on its own. If one lacks replicas, none is written.
    pub async fn write_unlogged(&self, mutations: Vec<Mutation>, level: Level) -> Result<()> {
        self.check_available(&mutations, level)?;
        join_all(mutations.into_iter().map(|mutation| self.write(mutation, level)))
            .await
            .into_iter()
            .collect()
    }

    pub(crate) fn check_available(&self, mutations: &[Mutation], level: Level) -> Result<()> {
        let metadata = self.cluster.metadata();
        let route =
            |mutation: &Mutation| self.route(&metadata, mutation.table, mutation.partition.key.token, level);
        mutations.iter().try_for_each(|mutation| route(mutation).map(drop))
    }

    async fn attempt_write(
        &self,
        mutation: &Mutation,
        route: Route<'_>,
        deadline: Instant,
    ) -> Result<(), Setback> {
        let Route { versions, alive, quota, .. } = route;
        let (local, encoded) = (self.cluster.id(), mutation.encode());
        if alive.contains(&local) {
            self.replica.wait_for_backlog(deadline).await?;
        }
        let mut round = Round::new(&self.cluster, quota, |_| Ok(()));
        for node in alive.iter().filter(|node| **node != local) {
            round.ask(*node, verbs::WRITE, versions, &encoded);
        }
        if alive.contains(&local) {
            let (replica, size) = (self.replica.clone(), encoded.len());
            let mut writing = async move { replica.write(versions, &encoded).await }.boxed();
            match writing.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Ok(())) => _ = round.quota.count(local),
                Poll::Ready(Err(fault)) => round.faults.push((local, fault)),
                Poll::Pending => round.ask_locally(self.replica.finish_in_background(writing, size)),
            }
        }
        round.gather(deadline, |_, ()| {}).await
    }
}
