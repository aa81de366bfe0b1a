//! Matches data chunks into stripes.
//!
//! A stripe's parities are as long as its longest member, so it wants k members of similar size
//! from different nodes. Matching all of a round's offers at once leaves few partial stripes, and
//! those are matched again when that saves space.

use std::collections::BTreeMap;

use firn_config::ParityUpdates;
use firn_model::NodeId;
use firn_model::catalog::{Member, ObjectId, Stripe};

use super::{Layout, regroup};

/// Bounds the work that one round does on stripes that could stay as they are.
const MAX_MERGED: usize = 64;
const MAX_RECODED: usize = 240;

#[derive(Debug, Default)]
pub(crate) struct Packing {
    /// The members of each new stripe. Their columns may still clash.
    pub stripes: Vec<Vec<Member>>,
    pub updates: Vec<Update>,
    pub dissolved: Vec<ObjectId>,
    /// Some stripes are dissolved because the table's code has changed.
    pub recodes: bool,
}

/// A stripe that stays, with some members replaced by others on the same node, or by none.
#[derive(Debug)]
pub(crate) struct Update {
    pub stripe: Stripe,
    pub changes: Vec<(Member, Option<Member>)>,
}

/// Stripes for `offers`, and for the members of the `existing` stripes that should not stay: those
/// that lose a member, have another code, or are thin enough to be worth merging.
pub(crate) fn pack<'a>(
    layout: &Layout,
    mut offers: Vec<Member>,
    existing: impl Iterator<Item = &'a Stripe>,
    is_retired: impl Fn(&Member) -> bool,
) -> Packing {
    let (mut packing, mut thin, mut recoded) = (Packing::default(), Vec::new(), Vec::new());
    for stripe in existing {
        let other_code = !layout.is_code_of(stripe);
        let retired: Vec<&Member> = stripe.members.iter().filter(|member| is_retired(member)).collect();
        if !retired.is_empty()
            && (layout.k == 0 && retired.len() < stripe.members.len()
                || !other_code && is_to_be_updated(layout, stripe, retired.len()))
        {
            let length = longest(&stripe.members);
            let changes =
                retired.into_iter().map(|old| (old.clone(), take_successor(&mut offers, old, length)));
            packing.updates.push(Update { stripe: stripe.clone(), changes: changes.collect() });
        } else if !retired.is_empty() {
            packing.dissolved.push(stripe.id);
            offers.extend(stripe.members.iter().filter(|member| !is_retired(member)).cloned());
        } else if layout.k > 0 && other_code {
            recoded.extend((recoded.len() < MAX_RECODED).then_some(stripe));
        } else if layout.m > 0 && layout.k > 0 && thin.len() < MAX_MERGED && is_thin(layout, &stripe.members)
        {
            thin.push(stripe);
        }
    }

    packing.stripes = group(layout, offers.clone());
    offers.extend(thin.iter().flat_map(|stripe| stripe.members.iter().cloned()));
    let merged = group(layout, offers);
    let thin_cost: u64 = thin.iter().map(|stripe| longest(&stripe.members)).sum();
    if !thin.is_empty() && cost(&merged) + thin_cost / 4 < cost(&packing.stripes) + thin_cost {
        packing.stripes = merged;
        packing.dissolved.extend(thin.iter().map(|stripe| stripe.id));
    }
    packing.stripes.extend(regroup(layout, &recoded));
    packing.dissolved.extend(recoded.iter().map(|stripe| stripe.id));
    packing.recodes = !recoded.is_empty();
    packing
}

/// An update sends each changed member's delta to every parity node. A new stripe sends all members to
/// one of them, and the other parities on from there.
fn is_to_be_updated(layout: &Layout, stripe: &Stripe, changed: usize) -> bool {
    let (k, m) = (stripe.members.len(), stripe.parities.len());
    match layout.updates {
        ParityUpdates::Auto => changed < k && m > 0 && changed * m < k + m - 1,
        ParityUpdates::InPlace | ParityUpdates::Logged => changed < k && m > 0,
        ParityUpdates::FullStripe => false,
    }
}

/// The longest offer from the old member's node that suits a stripe of this length.
fn take_successor(offers: &mut Vec<Member>, old: &Member, length: u64) -> Option<Member> {
    let suits = |offer: &Member| {
        offer.chunk.home == old.chunk.home && (length / 2..=length * 5 / 4).contains(&offer.chunk.length)
    };
    let (position, _) = offers
        .iter()
        .enumerate()
        .filter(|(_, offer)| suits(offer))
        .max_by_key(|(_, offer)| offer.chunk.length)?;
    Some(offers.remove(position))
}

fn is_thin(layout: &Layout, members: &[Member]) -> bool {
    members.iter().map(|member| member.chunk.length).sum::<u64>() * 5 < longest(members) * layout.k as u64 * 4
}

pub(super) fn longest(members: &[Member]) -> u64 {
    members.iter().map(|member| member.chunk.length).max().unwrap_or(0)
}

/// The bytes of one parity of each stripe.
fn cost(stripes: &[Vec<Member>]) -> u64 {
    stripes.iter().map(|members| longest(members)).sum()
}

pub(crate) fn group(layout: &Layout, mut offers: Vec<Member>) -> Vec<Vec<Member>> {
    offers.sort_by_key(|offer| (std::cmp::Reverse(offer.chunk.length), offer.chunk.id));
    // Going by size alone can leave one node's chunks without partners; pacing can mix sizes.
    let (by_size, paced) = (greedy(layout, offers.clone(), false), greedy(layout, offers, true));
    if cost(&paced) < cost(&by_size) { paced } else { by_size }
}

/// Starts each stripe with the longest offer left, and fills it with the next longest that fit. When
/// `paced`, a node with as many offers left as there are stripes to come gets a place first.
fn greedy(layout: &Layout, mut offers: Vec<Member>, paced: bool) -> Vec<Vec<Member>> {
    let mut stripes = Vec::new();
    while !offers.is_empty() {
        let mut counts = BTreeMap::<NodeId, usize>::new();
        offers.iter().for_each(|offer| *counts.entry(offer.chunk.home).or_default() += 1);
        let stripes_left = counts.values().copied().fold(offers.len().div_ceil(layout.k.max(1)), usize::max);

        let mut members = vec![offers.remove(0)];
        let mut homes = vec![members[0].chunk.home];
        for only_pressing in [paced, false] {
            members.extend(offers.extract_if(.., |offer| {
                let home = offer.chunk.home;
                let fits = homes.len() < layout.k
                    && (!only_pressing || counts[&home] == stripes_left)
                    && layout.admits(&homes, home);
                homes.extend(fits.then_some(home));
                fits
            }));
        }
        stripes.push(members);
    }
    stripes
}
