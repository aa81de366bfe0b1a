//! Works out what the parities of new stripes are the sums of.
//!
//! Members that come from one old stripe can be read themselves, or be had as that stripe's parity less its other
//! members. Each old stripe goes the way that reads fewer chunks.

use std::collections::{BTreeMap, BTreeSet};

use firn_config::ParityUpdates;
use firn_erasure::weight;
use firn_model::NodeId;
use firn_model::catalog::{Chunk, Member, ObjectId, Parity, Stripe};

use super::Layout;
use crate::Result;

/// How to make one stripe.
#[derive(Debug, Default)]
pub(crate) struct Encoding {
    pub members: Vec<Member>,
    /// The parities of an old stripe with just these members.
    pub kept: Vec<Parity>,
    pub inputs: Vec<Chunk>,
    pub parities: Vec<NewParity>,
}

#[derive(Debug)]
pub(crate) struct NewParity {
    pub row: u32,
    pub home: NodeId,
    /// One for each input.
    pub weights: Vec<u8>,
}

/// The encodings of these groups of members, some of which come from the `origins`. Also counts the chunks that
/// they read of origins with another code.
pub(crate) fn encodings(
    layout: &Layout,
    mut groups: Vec<Vec<Member>>,
    origins: &[&Stripe],
    sequence: u64,
) -> Result<(Vec<Encoding>, u64)> {
    groups.iter_mut().for_each(|members| part_columns(members));
    let places: BTreeMap<ObjectId, (usize, u32)> = (groups.iter().enumerate())
        .flat_map(|(group, members)| {
            members.iter().map(move |member| (member.chunk.id, (group, member.column)))
        })
        .collect();
    let mut through_parities = vec![Vec::new(); groups.len()];
    let mut unchanged = vec![None; groups.len()];
    for &origin in origins {
        let mut stays = BTreeMap::<usize, usize>::new();
        let placed = origin.members.iter().filter_map(|member| Some((member, places.get(&member.chunk.id)?)));
        placed.clone().for_each(|(member, (group, column))| {
            *stays.entry(*group).or_default() += usize::from(*column == member.column)
        });
        let Some((group, staying)) = stays.into_iter().max_by_key(|(_, count)| *count) else { continue };
        // An update must not read the cold store, which a change of code may.
        let may_read_parities = !layout.is_code_of(origin)
            || layout.updates != ParityUpdates::FullStripe
                && origin.parities.iter().all(|parity| !parity.chunk.offloaded);
        if staying == origin.members.len() && staying == groups[group].len() {
            unchanged[group] = Some(origin);
        } else if may_read_parities
            && origin.parities.len() >= layout.m
            && layout.m + origin.members.len() - staying < placed.count()
        {
            through_parities[group].push(origin);
        }
    }

    let mut encodings = Vec::new();
    for (((members, origins), unchanged), sequence) in
        groups.into_iter().zip(through_parities).zip(unchanged).zip(sequence..)
    {
        encodings.push(encoding(layout, members, &origins, unchanged, sequence)?);
    }
    let read: BTreeSet<_> =
        encodings.iter().flat_map(|encoding| &encoding.inputs).map(|chunk| chunk.id).collect();
    let recoded = origins.iter().filter(|origin| !layout.is_code_of(origin)).flat_map(|origin| {
        origin
            .members
            .iter()
            .map(|member| member.chunk.id)
            .chain(origin.parities.iter().map(|parity| parity.chunk.id))
    });
    Ok((encodings, recoded.filter(|id| read.contains(id)).count() as u64))
}

fn encoding(
    layout: &Layout,
    members: Vec<Member>,
    origins: &[&Stripe],
    unchanged: Option<&Stripe>,
    sequence: u64,
) -> Result<Encoding> {
    let (mut homes, mut kept): (Vec<_>, Vec<Parity>) =
        (members.iter().map(|member| member.chunk.home).collect(), Vec::new());
    for parity in
        unchanged.iter().flat_map(|stripe| &stripe.parities).filter(|parity| (parity.row as usize) < layout.m)
    {
        if layout.admits(&homes, parity.chunk.home) {
            homes.push(parity.chunk.home);
            kept.push(parity.clone());
        }
    }
    let rows: Vec<u32> =
        (0..layout.m as u32).filter(|row| kept.iter().all(|parity| parity.row != *row)).collect();

    // An old stripe's parity holds all its members, so adding each again takes it out. What stays cancels.
    let mut terms = BTreeMap::<ObjectId, (Chunk, Vec<u8>)>::new();
    for (position, row) in rows.iter().enumerate() {
        let mut add = |chunk: &Chunk, weight: u8| {
            terms.entry(chunk.id).or_insert_with(|| (chunk.clone(), vec![0; rows.len()])).1[position] ^=
                weight;
        };
        for member in members.iter().chain(origins.iter().flat_map(|origin| &origin.members)) {
            add(&member.chunk, weight(*row, member.column)?);
        }
        let parities = origins.iter().flat_map(|origin| &origin.parities).filter(|parity| parity.row == *row);
        parities.flat_map(Parity::parts).for_each(|part| add(part, 1));
    }
    terms.retain(|_, (_, weights)| weights.iter().any(|weight| *weight != 0));

    let near: Vec<_> =
        origins.iter().flat_map(|origin| &origin.parities).map(|parity| parity.chunk.home).collect();
    let new = rows.iter().zip(layout.parity_homes(&homes, rows.len(), &near, sequence)).enumerate();
    let parities = new.map(|(position, (row, home))| NewParity {
        row: *row,
        home,
        weights: terms.values().map(|(_, weights)| weights[position]).collect(),
    });
    let (parities, inputs) = (parities.collect(), terms.values().map(|(chunk, _)| chunk.clone()).collect());
    Ok(Encoding { members, kept, inputs, parities })
}

/// Gives a free column to each member whose own an earlier one has.
fn part_columns(members: &mut [Member]) {
    for index in 1..members.len() {
        if members[..index].iter().any(|earlier| earlier.column == members[index].column) {
            members[index].column =
                (0..).find(|column| members.iter().all(|it| it.column != *column)).unwrap_or(0);
        }
    }
}
