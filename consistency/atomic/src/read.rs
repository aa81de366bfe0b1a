//! Reads.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use firn_coordinator::parts::{Patience, Quota, RangeReader, Round, Route, Setback};
use firn_coordinator::{Level, Result};
use firn_model::{NodeId, Page, Read, Token};
use prost::Message;
use tokio::time::Instant;

use crate::AtomicTables;
use crate::code::Code;
use crate::decode::{Doubtful, decode_pages};
use crate::replica::{Mutations, WRITE_BACK};

/// The mutations for each node.
pub(crate) type Parcels = BTreeMap<NodeId, Vec<Bytes>>;

impl AtomicTables {
    /// One page of plain rows, each cell of which is read atomically.
    pub async fn read(&self, read: &Read) -> Result<Page> {
        self.coordinator.read_with(self, read, Level::Atomic).await
    }

    /// Sends each node its mutations, and waits until the quota has fsynced them. A node with none counts at once.
    pub(crate) async fn write_back(
        &self,
        route: &Route<'_>,
        quota: Quota<'_>,
        mut parcels: Parcels,
        deadline: Instant,
    ) -> Result<(), Setback> {
        let mut round = Round::new(&self.coordinator.cluster, quota, |_| Ok(()));
        for node in &route.alive {
            match parcels.remove(node) {
                Some(mutations) => round.ask_all(
                    &[*node],
                    WRITE_BACK,
                    route.versions,
                    &Mutations { mutations }.encode_to_vec(),
                ),
                None => _ = round.quota.count(*node),
            }
        }
        round.gather(deadline, |_, ()| {}).await
    }
}

impl RangeReader for AtomicTables {
    async fn attempt_read(
        &self,
        read: &Read,
        route: &Route<'_>,
        patience: Patience,
    ) -> Result<Page, Setback> {
        let (code, replicas) = (Code::of(route), route.placement.replicas().len());
        let few = code.needed + code.failures;
        if few + code.failures < replicas
            && route.placement.next().is_none()
            && self.presence.vouches_for(route)
        {
            let mut early = None;
            let suffice = |pages: &[(NodeId, Page)]| {
                if pages.len() > code.failures && pages.len() >= code.needed {
                    let decoded = decode_pages(read, route, pages).ok();
                    early = decoded.and_then(|(page, doubtful)| doubtful.is_empty().then_some(page));
                }
                early.is_some()
            };
            let pages = self.coordinator.gather_pages(read, &route.needing(few), patience, suffice).await?;
            if let Some(page) = early {
                return Ok(page);
            }
            match self.conclude(read, route, &pages, patience.deadline).await {
                Err(Setback::Retry { epoch: 0, .. }) => {}
                outcome => return outcome,
            }
        }
        let pages = self.coordinator.gather_pages(read, route, patience, |_| false).await?;
        self.presence.note(pages.iter().map(|(node, _)| *node));
        self.conclude(read, route, &pages, patience.deadline).await
    }
}

impl AtomicTables {
    /// Decodes the replicas' pages, and makes sure that a quorum has what it returns.
    async fn conclude(
        &self,
        read: &Read,
        route: &Route<'_>,
        pages: &[(NodeId, Page)],
        deadline: Instant,
    ) -> Result<Page, Setback> {
        let (page, doubtful) = decode_pages(read, route, pages)?;
        if !doubtful.is_empty() {
            Box::pin(self.make_sure_of(route, doubtful, deadline)).await?;
        }
        Ok(page)
    }

    /// Returns once a quorum has fsynced these versions. That replicas have shown them proves nothing of the kind.
    async fn make_sure_of(
        &self,
        route: &Route<'_>,
        mut rows: Doubtful<'_>,
        deadline: Instant,
    ) -> Result<(), Setback> {
        if route.alive.contains(&self.coordinator.cluster.id()) {
            let tags = BTreeSet::from_iter(rows.iter().flat_map(|(_, versions)| versions).map(|it| it.tag));
            let complete = self.completions.among(tags, self.coordinator.io.clock.now_micros() as u64).await;
            rows.iter_mut().for_each(|(_, versions)| versions.retain(|it| !complete.contains(&it.tag)));
            rows.retain(|(_, versions)| !versions.is_empty());
        }
        if rows.is_empty() {
            return Ok(());
        }
        let (code, mut parcels) = (Code::of(route), Parcels::new());
        for (name, versions) in &rows {
            for (node, slot) in slots_at(route, name.key.token) {
                let elements = versions.iter().map(|version| version.put(&code, slot));
                parcels.entry(node).or_default().push(name.mutation(route.table, elements));
            }
        }
        self.write_back(route, route.quota.clone(), parcels, deadline).await?;
        rows.iter().for_each(|(name, versions)| self.commit(route, *name, versions, None));
        Ok(())
    }
}

/// The holders that are up, each with its slot. The tokens of one page may differ in their slots.
pub(crate) fn slots_at<'a>(route: &'a Route, token: Token) -> impl Iterator<Item = (NodeId, u8)> + 'a {
    route
        .alive
        .iter()
        .filter_map(move |node| Some((*node, route.keyspace.slot(route.placement, token, *node)?)))
}
