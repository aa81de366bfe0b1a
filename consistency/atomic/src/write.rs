//! Writes.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use firn_coordinator::parts::{Round, Route, Setback, WRITE_DURABLY};
use firn_coordinator::{Error, Level, Result};
use firn_model::{Mutation, NodeId, Read, Row, Scope, Slice, Tag, Value};
use prost::Message;
use tokio::time::Instant;

use crate::AtomicTables;
use crate::code::Code;
use crate::read::slots_at;
use crate::replica::{COMMIT, Commit, HIGHEST_NUMBER};
use crate::rows::{EXISTENCE, RowName, Version};

/// After this, a replica that is slow to tell its highest tag is passed over by asking all.
const PATIENCE_WITH_FEW: Duration = Duration::from_millis(50);

impl AtomicTables {
    /// Writes a mutation's rows, one after the other. Their timestamps do not count. A tombstone is a null, and a
    /// row's own is a null of its existence alone.
    pub async fn write(&self, mutation: Mutation) -> Result<()> {
        for (clustering, row) in &mutation.partition.rows {
            let (name, mut versions) = (RowName { key: &mutation.partition.key, clustering }, None);
            let written = self.write_row(&mutation, name, row, &mut versions).await;
            written.map_err(|error| if versions.is_some() { Error::after_effects(error) } else { error })?;
        }
        Ok(())
    }

    /// `versions` is set once the tag is chosen, which another attempt must keep.
    async fn write_row(
        &self,
        mutation: &Mutation,
        name: RowName<'_>,
        row: &Row,
        versions: &mut Option<Vec<Version>>,
    ) -> Result<()> {
        let coordinator = &*self.coordinator;
        let deadline = Instant::now() + coordinator.settings.write_request_timeout;
        loop {
            let metadata = coordinator.cluster.metadata();
            let route = coordinator.route_read(&metadata, mutation.table, name.key.token, Level::Atomic)?;
            let attempt = async {
                let versions = match versions {
                    Some(versions) => versions,
                    None => versions.insert(versions_of(row, self.new_tag(&route, name, deadline).await?)),
                };
                self.put(&route, name, versions, deadline).await
            };
            match attempt.await {
                Ok(()) => return Ok(()),
                Err(setback) => coordinator.recover(setback, deadline).await?,
            }
        }
    }

    async fn new_tag(&self, route: &Route<'_>, name: RowName<'_>, deadline: Instant) -> Result<Tag, Setback> {
        let trusts_clocks = route.options.atomic.is_some_and(|options| options.trusts_clocks);
        // With a tag from the clock alone, a slow one hides this write, and a fast one hides later writes.
        if trusts_clocks && !self.coordinator.cluster.clocks_agree() {
            return Err(Error::ClockSkew.into());
        }
        let now_micros = self.coordinator.time_for_ordering()?.max(0);
        let credible = self.coordinator.latest_credible_micros(now_micros) as u64;
        // A number from a time when the clock was fast must not be handed on.
        if self.last_micros.fetch_max(now_micros as u64, Ordering::Relaxed) > credible {
            self.last_micros.store(now_micros as u64, Ordering::Relaxed);
        }
        let mut number = self.last_micros.fetch_add(1, Ordering::Relaxed);
        if !trusts_clocks {
            number = number.max(self.highest_number(route, name, deadline).await? + 1);
        }
        Ok(Tag { number, writer: self.next_writer.fetch_add(1, Ordering::Relaxed) })
    }

    /// At least that of every value that a finished write or read has left. Such a value is on all replicas but f,
    /// so any f + 1 will do, unless the range is moving.
    async fn highest_number(
        &self,
        route: &Route<'_>,
        name: RowName<'_>,
        deadline: Instant,
    ) -> Result<u64, Setback> {
        let slices = vec![Slice::prefix(name.clustering.clone())];
        let read = Read { slices, ..Read::new(route.table, Scope::Partition(name.key.clone()), 0) }.encode();
        let replicas = self.coordinator.nearest_first(route);
        let ask = async |nodes: &[NodeId], quota, until| {
            let mut round = Round::new(&self.coordinator.cluster, quota, |reply| Ok(u64::decode(reply)?));
            let mut highest = 0;
            round.ask_all(nodes, HIGHEST_NUMBER, route.versions, &read);
            round.gather(until, |_, number| highest = highest.max(number)).await.map(|()| highest)
        };
        let few = Code::of(route).failures + 1;
        if let (Some(nodes), None) = (replicas.get(..few), route.placement.next())
            && let Ok(highest) =
                ask(nodes, route.needing(few).quota, deadline.min(Instant::now() + PATIENCE_WITH_FEW)).await
        {
            return Ok(highest);
        }
        ask(&replicas, route.quota.clone(), deadline).await
    }

    async fn put(
        &self,
        route: &Route<'_>,
        name: RowName<'_>,
        versions: &[Version],
        deadline: Instant,
    ) -> Result<(), Setback> {
        let (code, mut round) =
            (Code::of(route), Round::new(&self.coordinator.cluster, route.quota.clone(), |_| Ok(())));
        for (node, slot) in slots_at(route, name.key.token) {
            let elements =
                name.mutation(route.table, versions.iter().map(|version| version.put(&code, slot)));
            round.ask_all(&[node], WRITE_DURABLY, route.versions, &elements);
        }
        let outcome = round.gather(deadline, |_, ()| {}).await;
        self.coordinator.leave_to_repair(round, deadline);
        outcome.map(|()| self.commit(route, name, versions, versions.first().map(|it| it.tag)))
    }

    /// Tells every replica that a quorum has these versions, and whether they are the `whole` of a write. One that
    /// has yet to get its element keeps it when it comes.
    pub(crate) fn commit(&self, route: &Route, name: RowName, versions: &[Version], whole: Option<Tag>) {
        let floors = name.mutation(route.table, versions.iter().map(|version| version.commit(None)));
        let whole = whole.into_iter().flat_map(|tag| [tag.number, tag.writer]).collect();
        let (cluster, commit) = (&self.coordinator.cluster, Commit { floors, whole }.encode_to_vec());
        for node in &route.alive {
            cluster.notify(*node, COMMIT, &[&route.versions.encode(), &commit]);
        }
    }
}

fn versions_of(row: &Row, tag: Tag) -> Vec<Version> {
    let columns = row.cells().iter().map(|cell| {
        let value = if let Value::Live { bytes, .. } = &cell.value { Some(bytes.clone()) } else { None };
        Version { column: cell.column, path: cell.path.clone(), tag, value }
    });
    let existence = row.liveness().map(|_| Some(Bytes::new())).or(row.deletion().map(|_| None));
    columns.chain(existence.map(|value| Version { column: EXISTENCE, path: None, tag, value })).collect()
}
