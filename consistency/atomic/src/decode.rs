//! Makes plain rows of the pages of more than f replicas.

use bytes::Bytes;
use firn_coordinator::parts::{Fault, Route, Setback};
use firn_model::Element;
use firn_model::{Cell, Liveness, NodeId, Page, Partition, Read, Row, Tag, Value};
use smallvec::SmallVec;

use crate::choose::{Choice, Held, Set, choose};
use crate::code::Code;
use crate::rows::{self, EXISTENCE, RowName, Version};

/// The versions that no replica showed as committed, so that a quorum may lack them.
pub type Doubtful<'a> = Vec<(RowName<'a>, Vec<Version>)>;
/// The slots and bytes of elements.
type Shares<'a> = SmallVec<[(u8, &'a Bytes); 8]>;

pub fn decode_pages<'a>(
    read: &'a Read,
    route: &Route,
    pages: &'a [(NodeId, Page)],
) -> Result<(Page, Doubtful<'a>), Setback> {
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
                Some(_) if cell.column == EXISTENCE => liveness = Some(Liveness { timestamp, expiry: None }),
                Some(bytes) => {
                    cells.push(Cell { path: version.path, ..Cell::live(cell.column, timestamp, bytes, None) })
                }
                None => {}
            }
            Ok::<_, Setback>(())
        })?;
        doubtful.extend((!uncommitted.is_empty()).then_some((name, uncommitted)));
        push(&mut page, name, Row::new(liveness, None, cells));
    }
    Ok((page, doubtful))
}

/// The version that a read returns, unless nothing was ever written.
pub fn version_of(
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
    version_from(route, cell, &elements, code).map(Some)
}

/// Decodes ℓ elements of one tag, which are ascending by slot.
pub fn version_from(
    route: &Route,
    cell: &Cell,
    elements: &[&Element],
    code: &mut Code,
) -> Result<Version, Setback> {
    let shares: Shares =
        elements.iter().map(|element| (code.slot_of(element.slot), &element.bytes)).collect();
    decode(route, cell, (elements[0].tag, elements[0].value_length), &shares, code)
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
                shares.push((code.slot_of(it.slot), &it.bytes))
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

fn push(page: &mut Page, name: RowName, row: Row) {
    if row.is_empty() {
        return;
    } else if page.partitions.last().is_none_or(|last| last.key != *name.key) {
        page.partitions.push(Partition::new(name.key.clone()));
    }
    page.partitions.last_mut().expect("it was just added").rows.push((name.clustering.clone(), row));
}
