//! Reads.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use firn_coordinator::parts::{Fault, Patience, Quota, RangeReader, Round, Route, Setback};
use firn_coordinator::{Level, Result};
use firn_model::{Cell, Liveness, NodeId, Page, Partition, Read, Row, Tag, Token, Value};
use prost::Message;
use smallvec::SmallVec;
use tokio::time::Instant;

use crate::AtomicTables;
use crate::choose::{Choice, Held, Set, choose};
use crate::code::Code;
use crate::replica::{Mutations, WRITE_BACK};
use crate::rows::{self, EXISTENCE, RowName, Version};

/// The mutations for each node.
pub(crate) type Parcels = BTreeMap<NodeId, Vec<Bytes>>;
/// The slots and bytes of elements.
type Shares<'a> = SmallVec<[(u8, &'a Bytes); 8]>;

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
            let pages = self.coordinator.gather_pages(read, &route.needing(few), patience).await?;
            match self.conclude(read, route, &pages, patience.deadline).await {
                Err(Setback::Retry { epoch: 0, .. }) => {}
                outcome => return outcome,
            }
        }
        let pages = self.coordinator.gather_pages(read, route, patience).await?;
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
        let (mut code, sets) = (Code::of(route), rows::sets(route, pages));
        let mut page = Page { partitions: Vec::new(), resume_after: rows::end_of(read, pages) };
        let mut doubtful = Vec::new();
        for (name, held) in rows::rows(read, pages) {
            let (mut cells, mut liveness) = (Vec::with_capacity(held[0].len()), None);
            let mut uncommitted = Vec::new();
            rows::each_register(held, |cell, held| {
                let version = match version_at_rest(route, held, &mut code)? {
                    None => rows::with_registers(held, |held| {
                        let version = version_of(route, cell, held, &sets, &mut code)?;
                        let is_uncommitted =
                            |it: &&Version| held.iter().flatten().all(|held| held.floor < it.tag);
                        uncommitted.extend(version.as_ref().filter(is_uncommitted).cloned());
                        Ok::<_, Setback>(version)
                    })?,
                    at_rest => at_rest,
                };
                let Some(version) = version else { return Ok(()) };
                let timestamp = version.tag.number as i64;
                match version.value {
                    Some(_) if cell.column == EXISTENCE => {
                        liveness = Some(Liveness { timestamp, expiry: None })
                    }
                    Some(bytes) => cells
                        .push(Cell { path: version.path, ..Cell::live(cell.column, timestamp, bytes, None) }),
                    None => {}
                }
                Ok::<_, Setback>(())
            })?;
            doubtful.extend((!uncommitted.is_empty()).then_some((name, uncommitted)));
            push(&mut page, name, Row::new(liveness, None, cells));
        }
        if !doubtful.is_empty() {
            Box::pin(self.make_sure_of(route, doubtful, deadline)).await?;
        }
        Ok(page)
    }

    /// Returns once a quorum has fsynced these versions. That replicas have shown them proves nothing of the kind.
    async fn make_sure_of(
        &self,
        route: &Route<'_>,
        mut rows: Vec<(RowName<'_>, Vec<Version>)>,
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

/// The version that a read returns, unless nothing was ever written.
pub(crate) fn version_of(
    route: &Route,
    cell: &Cell,
    held: &Held,
    sets: &[Set],
    code: &mut Code,
) -> Result<Option<Version>, Setback> {
    let elements = match choose(held, sets, code) {
        Choice::Unwritten => return Ok(None),
        Choice::Undecodable => return Err(Setback::Retry { epoch: 0, shortfall: route.quota.one_short() }),
        Choice::Written(elements) => elements,
    };
    let shares: Shares = elements.iter().map(|element| (element.slot, &element.bytes)).collect();
    decode(route, cell, (elements[0].tag, elements[0].value_length), &shares, code).map(Some)
}

/// The same, quickly, in the usual case that every replica has one element of one committed tag.
fn version_at_rest(
    route: &Route,
    cells: &[Option<&Cell>],
    code: &mut Code,
) -> Result<Option<Version>, Setback> {
    let Some(Some(first @ Cell { value: Value::AtRest(model), .. })) = cells.first() else { return Ok(None) };
    let (tag, mut shares) = (model.tag(first.timestamp), Shares::new());
    for cell in cells {
        match cell {
            Some(Cell { value: Value::AtRest(it), timestamp, .. }) if it.tag(*timestamp) == tag => {
                shares.push((it.slot, &it.bytes))
            }
            _ => return Ok(None),
        }
    }
    shares.sort_unstable_by_key(|(slot, _)| *slot);
    shares.dedup_by_key(|(slot, _)| *slot);
    let needed = shares.get(..code.needed);
    needed.map(|shares| decode(route, first, (tag, model.value_length()), shares, code)).transpose()
}

fn decode(
    route: &Route,
    cell: &Cell,
    (tag, length): (Tag, Option<u32>),
    shares: &[(u8, &Bytes)],
    code: &mut Code,
) -> Result<Version, Setback> {
    let value = length.map(|length| code.decode(length, shares)).transpose().map_err(|error| {
        Setback::of_one(route, route.alive[0], Fault::Failed(format!("a value does not decode: {error}")))
    })?;
    Ok(Version { column: cell.column, path: cell.path.clone(), tag, value })
}

/// The holders that are up, each with its slot. The tokens of one page may differ in their slots.
pub(crate) fn slots_at<'a>(route: &'a Route, token: Token) -> impl Iterator<Item = (NodeId, u8)> + 'a {
    route
        .alive
        .iter()
        .filter_map(move |node| Some((*node, route.keyspace.slot(route.placement, token, *node)?)))
}

fn push(page: &mut Page, name: RowName, row: Row) {
    if row.is_empty() {
        return;
    } else if page.partitions.last().is_none_or(|last| last.key != *name.key) {
        page.partitions.push(Partition::new(name.key.clone()));
    }
    page.partitions.last_mut().expect("it was just added").rows.push((name.clustering.clone(), row));
}
