//! The segments and stripes of one table, and the rules that every commit must keep:
//!
//! - The segments of a datacenter never overlap.
//! - Every byte of a segment lies in exactly one member of one stripe, and every member in a segment.
//! - A stripe's chunks have different homes, and its parities are as long as its longest member.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;

use super::{Commit, Member, ObjectId, Segment, Stripe};
use crate::{Token, TokenRange};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableCatalog {
    version: u64,
    segments: OrdMap<ObjectId, Arc<Segment>>,
    stripes: OrdMap<ObjectId, Arc<Stripe>>,
    /// Segments by datacenter and last token.
    by_token: OrdMap<(String, Token), Arc<Segment>>,
    /// Stripes by the segment and offset of each member.
    by_member: OrdMap<(ObjectId, u64), Arc<Stripe>>,
}

impl TableCatalog {
    /// The epoch of the last commit.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn segment(&self, id: ObjectId) -> Option<&Segment> {
        self.segments.get(&id).map(Arc::as_ref)
    }

    pub fn stripe(&self, id: ObjectId) -> Option<&Stripe> {
        self.stripes.get(&id).map(Arc::as_ref)
    }

    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.segments.values().map(Arc::as_ref)
    }

    pub fn stripes(&self) -> impl Iterator<Item = &Stripe> {
        self.stripes.values().map(Arc::as_ref)
    }

    /// The segments of a datacenter that have any of these tokens, in token order.
    pub fn overlapping(&self, datacenter: &str, tokens: TokenRange) -> impl Iterator<Item = &Segment> {
        let (first, last) = ((datacenter.to_owned(), tokens.start), (datacenter.to_owned(), Token::MAX));
        let later = self.by_token.range((Bound::Excluded(first), Bound::Included(last)));
        later.map(|(_, segment)| segment.as_ref()).take_while(move |segment| segment.tokens.overlaps(&tokens))
    }

    /// The chunks of a segment in order, each with its stripe.
    pub fn members(&self, segment: ObjectId) -> impl Iterator<Item = (&Stripe, &Member)> {
        self.by_member.range((segment, 0)..=(segment, u64::MAX)).filter_map(|(name, stripe)| {
            let member = stripe.members.iter().find(|member| (member.segment, member.offset) == *name)?;
            Some((stripe.as_ref(), member))
        })
    }

    /// Leaves the table half changed if it fails, so call it on a clone.
    pub(super) fn commit(&mut self, commit: &Commit, epoch: u64) -> Result<(), &'static str> {
        self.version = epoch;
        let mut touched = BTreeSet::new();
        for id in commit.removed_stripes.iter().chain(commit.stripes.iter().map(|stripe| &stripe.id)) {
            for member in self.stripes.remove(id).iter().flat_map(|stripe| &stripe.members) {
                self.by_member.remove(&(member.segment, member.offset));
                touched.insert(member.segment);
            }
        }
        for id in &commit.removed_segments {
            let segment = self.segments.remove(id).ok_or("a removed segment does not exist")?;
            self.by_token.remove(&(segment.datacenter.clone(), segment.tokens.end));
            touched.insert(*id);
        }
        for segment in commit.segments.iter().cloned().map(Arc::new) {
            if segment.tokens.is_empty()
                || self.overlapping(&segment.datacenter, segment.tokens).next().is_some()
            {
                return Err("a segment has no tokens, or overlaps another");
            }
            touched.insert(segment.id);
            self.by_token.insert((segment.datacenter.clone(), segment.tokens.end), segment.clone());
            if self.segments.insert(segment.id, segment).is_some() {
                return Err("a segment's id is taken");
            }
        }
        for stripe in commit.stripes.iter().cloned().map(Arc::new) {
            check_stripe(&stripe)?;
            for member in &stripe.members {
                touched.insert(member.segment);
                if self.by_member.insert((member.segment, member.offset), stripe.clone()).is_some() {
                    return Err("a chunk is in two stripes");
                }
            }
            self.stripes.insert(stripe.id, stripe);
        }
        touched.into_iter().try_for_each(|segment| self.check_covered(segment))
    }

    fn check_covered(&self, id: ObjectId) -> Result<(), &'static str> {
        let covered = self.members(id).try_fold(0u64, |end, (_, member)| {
            end.checked_add(member.chunk.length).filter(|_| member.offset == end)
        });
        if covered == Some(self.segment(id).map_or(0, |segment| segment.data_length)) {
            Ok(())
        } else {
            Err("a segment and its chunks do not match")
        }
    }
}

fn check_stripe(stripe: &Stripe) -> Result<(), &'static str> {
    let longest = stripe.members.iter().map(|member| member.chunk.length).max().ok_or("a stripe is empty")?;
    if !distinct(stripe.homes()) {
        Err("a stripe has two chunks on one node")
    } else if !distinct(stripe.members.iter().map(|it| it.column))
        || !distinct(stripe.parities.iter().map(|it| it.row))
    {
        Err("a stripe uses a row or column of the code twice")
    } else if stripe.parities.iter().any(|parity| parity.parts().all(|part| part.length < longest)) {
        Err("a parity is shorter than its stripe's longest member")
    } else {
        Ok(())
    }
}

fn distinct<T: Ord>(mut items: impl Iterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    items.all(|item| seen.insert(item))
}
