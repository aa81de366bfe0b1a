//! Changes the width of stripes so that few chunks are read, after *Elastic Reed-Solomon Codes for Efficient
//! Redundancy Transitioning in Distributed Key-Value Stores*.
//!
//! The code is linear, so a new stripe's parity is the sum of the parities of the old stripes that it takes whole,
//! plus and minus single members. Narrowing takes members out, which form new stripes. Widening joins as many
//! whole stripes as fit, and fills what is left from one more: either with all but a few of its members, or with
//! such few as earlier stripes left over. No data chunk changes its node. `encode` works out the sums.

use std::cmp::Reverse;

use firn_model::NodeId;
use firn_model::catalog::{Member, Stripe};

use super::Layout;
use super::pack::{group, longest};

/// How many stripes are tried as the start of a new one. They are of much the same length.
const STARTS_TRIED: usize = 24;

/// A new stripe, by the positions of its members among those that are still to be placed.
#[derive(Default)]
struct Draft {
    homes: Vec<NodeId>,
    whole: Vec<usize>,
    loose: Vec<usize>,
    /// A stripe that is broken up, and those of its members that come here.
    donor: Option<(usize, Vec<usize>)>,
}

/// The members of these stripes, in stripes of the layout's width.
pub(crate) fn regroup(layout: &Layout, stripes: &[&Stripe]) -> Vec<Vec<Member>> {
    let mut stripes: Vec<Vec<Member>> = stripes.iter().map(|stripe| stripe.members.clone()).collect();
    stripes.sort_by_key(|members| Reverse(longest(members)));
    let (mut done, mut narrow, mut loose) = (Vec::new(), Vec::new(), Vec::<Member>::new());
    for mut members in stripes {
        // Those that leave must find partners on other nodes, so they come from every node alike.
        members.sort_by_cached_key(|it| {
            Reverse(loose.iter().filter(|other| other.chunk.home == it.chunk.home).count())
        });
        let staying = admitted(layout, &mut Vec::new(), &members);
        let kept = take(&mut members, staying);
        loose.extend(members);
        if kept.len() == layout.k { done.push(kept) } else { narrow.push(kept) }
    }
    while !narrow.is_empty() {
        let drafts = (0..narrow.len().min(STARTS_TRIED)).map(|start| draft(layout, &narrow, &loose, start));
        let best = drafts
            .min_by_key(|draft| (Reverse(draft.homes.len()), draft.donor.is_some()))
            .unwrap_or_default();
        let mut members: Vec<Member> =
            best.whole.iter().flat_map(|index| std::mem::take(&mut narrow[*index])).collect();
        let from_loose = take(&mut loose, best.loose);
        if let Some((donor, given)) = best.donor {
            members.extend(take(&mut narrow[donor], given));
            loose.append(&mut narrow[donor]);
        }
        members.extend(from_loose);
        narrow.retain(|members| !members.is_empty());
        done.push(members);
    }
    done.extend(group(layout, loose));
    done
}

fn draft(layout: &Layout, narrow: &[Vec<Member>], loose: &[Member], start: usize) -> Draft {
    let mut draft = Draft::default();
    for index in [start].into_iter().chain((0..narrow.len()).filter(|index| *index != start)) {
        if draft.homes.len() + narrow[index].len() <= layout.k {
            let mut homes = draft.homes.clone();
            if admitted(layout, &mut homes, &narrow[index]).len() == narrow[index].len() {
                draft.homes = homes;
                draft.whole.push(index);
            }
        }
    }
    let mut with_loose = draft.homes.clone();
    let from_loose = admitted(layout, &mut with_loose, loose);
    // A donor alone, failing that a donor and loose members, and failing that a thin stripe.
    for (homes, from_loose) in [(&draft.homes, &[][..]), (&with_loose, &from_loose)] {
        let donors =
            (0..narrow.len()).filter(|index| with_loose.len() < layout.k && !draft.whole.contains(index));
        for donor in donors {
            let mut homes = homes.clone();
            let given = admitted(layout, &mut homes, &narrow[donor]);
            if homes.len() == layout.k {
                return Draft {
                    homes,
                    loose: from_loose.into(),
                    donor: Some((donor, given)),
                    whole: draft.whole,
                };
            }
        }
    }
    Draft { homes: with_loose, loose: from_loose, ..draft }
}

/// Adds the homes of as many of the members as the stripe can take, and gives those members' positions.
fn admitted(layout: &Layout, homes: &mut Vec<NodeId>, members: &[Member]) -> Vec<usize> {
    let fits = |index: &usize| {
        let home = members[*index].chunk.home;
        let fits = homes.len() < layout.k && layout.admits(homes, home);
        homes.extend(fits.then_some(home));
        fits
    };
    (0..members.len()).filter(fits).collect()
}

/// Removes the members at these ascending positions.
fn take(members: &mut Vec<Member>, positions: Vec<usize>) -> Vec<Member> {
    let mut taken: Vec<_> = positions.into_iter().rev().map(|position| members.remove(position)).collect();
    taken.reverse();
    taken
}
