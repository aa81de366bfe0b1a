//! Makes a replica's own elements anew after it has lost them, by decoding those of the others.
//!
//! A neighbour's element would be no substitute: two replicas with the same slot count as one when a value is
//! decoded. Unlike repair this writes only to one node, and commits nothing that was not committed already.

use std::collections::BTreeSet;
use std::convert::Infallible;

use firn_coordinator::parts::{Rebuilt, Route};
use firn_model::{Cell, NodeId, Page, Read, Register, Tag};

use crate::choose::{Held, elements_of};
use crate::code::Code;
use crate::decode::version_from;
use crate::rows::{self, Version};

pub(crate) fn own_elements(local: NodeId, read: &Read, route: &Route, pages: &[(NodeId, Page)]) -> Rebuilt {
    let mut rebuilt =
        Rebuilt { mutations: Vec::new(), is_complete: true, resume_after: rows::end_of(read, pages) };
    let mut code = Code::of(route);
    for (name, held) in rows::rows(read, pages) {
        let Some(slot) = route.keyspace.slot(route.placement, name.key.token, local) else { continue };
        let mut cells = Vec::new();
        let Ok(()) = rows::each_register(held, |cell, held| {
            rows::with_registers(held, |held| {
                let floors = held.iter().flatten().map(|it| (it.floor, it.retired_at_seconds));
                let (floor, retired_at_seconds) = floors.max().unwrap_or_default();
                // The lost elements may have been of writes that are complete and not yet committed.
                let versions = decodable(route, cell, held, floor, &mut code);
                cells.extend(versions.iter().map(|version| version.put(&code, slot)));
                match versions.iter().find(|version| version.tag == floor) {
                    Some(committed) => cells.push(committed.commit(retired_at_seconds)),
                    None => rebuilt.is_complete &= floor == Tag::default() || retired_at_seconds.is_some(),
                }
            });
            Ok::<_, Infallible>(())
        });
        if !cells.is_empty() {
            rebuilt.mutations.push(name.mutation(route.table, cells));
        }
    }
    rebuilt
}

/// Every version at or above the floor that these registers can give.
fn decodable(route: &Route, cell: &Cell, held: &Held, floor: Tag, code: &mut Code) -> Vec<Version> {
    let elements = || held.iter().flatten().flat_map(|register: &&Register| &register.elements);
    let tags = BTreeSet::from_iter(elements().map(|element| element.tag).filter(|tag| *tag >= floor));
    let decode = |tag: Tag| {
        // One element is enough to tell a null.
        if elements().any(|element| element.tag == tag && element.value_length.is_none()) {
            return Some(Version { column: cell.column, path: cell.path.clone(), tag, value: None });
        }
        version_from(route, cell, &elements_of(held, tag, code)?, code).ok()
    };
    tags.into_iter().filter_map(decode).collect()
}
