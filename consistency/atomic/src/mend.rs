//! Repair, and the rebuilding of a replica: a read whose value goes to every holder that lacks its element.
//!
//! A null must outlive every element below it. So it is *retired* only once it is all that any replica holds, and
//! compaction drops it `gc_grace_seconds` after that.

use firn_coordinator::Level;
use firn_coordinator::parts::{AtomicMender, Quota, Rebuilt, Route, Setback};
use firn_model::{Cell, Key, NodeId, Page, Read};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::Instant;

use crate::AtomicTables;
use crate::choose::Held;
use crate::code::Code;
use crate::decode::version_of;
use crate::read::{Parcels, slots_at};
use crate::{rebuild, rows};

/// The first format in which every node reduces a stored slot by the number of replicas.
const DISPLACING_FORMAT: u32 = 2;

impl AtomicMender for AtomicTables {
    fn mend<'a>(
        &'a self,
        read: &'a Read,
        route: &'a Route<'_>,
        pages: Vec<(NodeId, Page)>,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Option<Key>, Setback>> {
        async move {
            let (elements, floors) = self.what_is_lacking(read, route, &pages)?;
            // The floors follow only once every holder that is up has the elements.
            for parcels in [elements, floors] {
                self.write_back(route, Quota::count_of(route.metadata, route.alive.len()), parcels, deadline)
                    .await?;
            }
            Ok(rows::end_of(read, &pages))
        }
        .boxed()
    }

    fn rebuild(&self, read: &Read, route: &Route, pages: &[(NodeId, Page)]) -> Rebuilt {
        rebuild::own_elements(self.coordinator.cluster.id(), read, route, pages)
    }
}

impl AtomicTables {
    fn what_is_lacking(
        &self,
        read: &Read,
        route: &Route,
        pages: &[(NodeId, Page)],
    ) -> Result<(Parcels, Parcels), Setback> {
        let (mut code, sets) = (Code::of(route), rows::sets(route, pages));
        let is_quorum = |nodes: &mut dyn Iterator<Item = NodeId>| {
            route.quota_at(Level::Atomic).check_available(nodes).is_ok()
        };
        let (may_commit, is_certain) = (
            is_quorum(&mut route.alive.iter().copied()),
            is_quorum(&mut pages.iter().map(|(node, _)| *node)),
        );
        let all_answered =
            route.placement.next().is_none() && pages.len() == route.placement.replicas().len();
        let (mut elements, mut floors) = (Parcels::new(), Parcels::new());
        for (name, held) in rows::rows(read, pages) {
            let holders: Vec<_> = slots_at(route, name.key.token).collect();
            let mut lacking = vec![(Vec::<Cell>::new(), Vec::<Cell>::new()); holders.len()];
            let mut compare = |cell: &Cell, held: &Held| {
                let version = match version_of(route, cell, held, &sets, &mut code) {
                    Ok(Some(version)) => version,
                    // With more than f replicas lost, a value may be past decoding.
                    Err(setback) if is_certain => return Err(setback),
                    _ => return Ok(()),
                };
                let at_floor = || held.iter().flatten().filter(|register| register.floor == version.tag);
                let retired = at_floor().filter_map(|register| register.retired_at_seconds).max();
                let is_everywhere =
                    all_answered && at_floor().filter(|it| it.at_rest().is_some()).count() == held.len();
                let retire =
                    retired.or((is_everywhere && version.value.is_none()).then_some(read.now_seconds));
                for ((node, slot), (elements, floors)) in holders.iter().zip(&mut lacking) {
                    let own = pages.iter().position(|(other, _)| other == node).and_then(|index| held[index]);
                    // One that lacks a retired null has dropped it.
                    if own.map_or(retired.is_some(), |own| own.floor > version.tag) {
                        continue;
                    } else if own
                        .is_none_or(|own| own.floor < version.tag || own.element(version.tag).is_none())
                    {
                        // An element above the floor may not have been fsynced.
                        elements.push(version.put(&code, *slot));
                    } else if let Some(other) = own.and_then(|own| own.element(version.tag))
                        && code.needed > 1
                        && code.slot_of(other.slot) != *slot
                        && let Some(stored) = code.displacing(*slot, other.slot)
                        && (stored == *slot || route.metadata.format_version >= DISPLACING_FORMAT)
                    {
                        elements.push(version.put(&code, stored));
                    }
                    let is_behind =
                        own.is_none_or(|own| (own.floor, own.retired_at_seconds) < (version.tag, retire));
                    if is_behind && (may_commit || at_floor().next().is_some()) {
                        floors.push(version.commit(retire));
                    }
                }
                Ok(())
            };
            rows::each_register(held, |cell, held| rows::with_registers(held, |held| compare(cell, held)))?;
            for ((node, _), lacking) in holders.iter().zip(lacking) {
                for (parcels, cells) in [(&mut elements, lacking.0), (&mut floors, lacking.1)] {
                    if !cells.is_empty() {
                        parcels.entry(*node).or_default().push(name.mutation(route.table, cells));
                    }
                }
            }
        }
        Ok((elements, floors))
    }
}
