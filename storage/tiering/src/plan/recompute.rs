//! Chunks that are made again from the rest of their stripe: lost ones, and parities with a log.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use firn_erasure::{accumulate, decoding_weights, weight};
use firn_model::NodeId;
use firn_model::catalog::{Chunk, ObjectId, Stripe};

use super::{Replacement, Situation, Way};
use crate::{Error, Result};

/// Logs are folded when together they pass this share of the replicated size, down to half of it.
const LOG_BUDGET: f64 = 0.02;
/// A stripe that has had no update for this long has its logs folded.
const QUIET_SECONDS: i64 = 600;
const MAX_PER_ROUND: usize = 256;

/// A chunk as a weighted sum of others.
#[derive(Clone, Debug, Default)]
pub(crate) struct Formula {
    pub inputs: Vec<Chunk>,
    pub weights: Vec<u8>,
    pub length: u64,
    pub is_parity: bool,
    /// The hash of the result, if that is known.
    pub sha256: Option<Bytes>,
}

impl Formula {
    pub fn new<'a>(length: u64, terms: impl IntoIterator<Item = (&'a Chunk, u8)>) -> Self {
        let (inputs, weights) = terms.into_iter().map(|(chunk, weight)| (chunk.clone(), weight)).unzip();
        Self { inputs, weights, length, ..Self::default() }
    }

    pub fn parity<'a>(length: u64, terms: impl IntoIterator<Item = (&'a Chunk, u8)>) -> Self {
        Self { is_parity: true, ..Self::new(length, terms) }
    }
}

/// The chunks of a stripe's member or parity at this position, members first.
pub(super) fn parts_at(stripe: &Stripe, position: usize) -> Vec<&Chunk> {
    match stripe.members.get(position) {
        Some(member) => vec![&member.chunk],
        None => stripe.parities[position - stripe.members.len()].parts().collect(),
    }
}

/// Plans rebuilds, and spreads their reads over all the chunks that survive.
pub(super) struct Rebuilder<'a> {
    damaged: &'a BTreeSet<ObjectId>,
    is_up: &'a dyn Fn(NodeId) -> bool,
    /// Whether offloaded chunks can be read now.
    reaches_store: bool,
    bytes_read: BTreeMap<NodeId, u64>,
}

impl<'a> Rebuilder<'a> {
    pub fn new(damaged: &'a BTreeSet<ObjectId>, is_up: &'a dyn Fn(NodeId) -> bool) -> Self {
        Self { damaged, is_up, reaches_store: true, bytes_read: BTreeMap::new() }
    }

    pub fn is_usable(&self, chunk: &Chunk) -> bool {
        !self.damaged.contains(&chunk.id)
            && if chunk.offloaded { self.reaches_store } else { (self.is_up)(chunk.home) }
    }

    /// Puts the stripes with the least redundancy left first.
    pub fn sort(&self, stripes: &mut [&Stripe]) {
        stripes.sort_by_key(|stripe| {
            let lost = stripe.chunks().filter(|chunk| !self.is_usable(chunk)).count();
            stripe.parities.len() as isize - lost as isize
        });
    }

    /// The member or parity at `position`, from k others.
    pub fn formula(&mut self, stripe: &Stripe, position: usize) -> Result<Formula> {
        self.try_formula(stripe, position)
            .map_err(|error| Error::Lost { stripe: stripe.id, cause: error.to_string() })
    }

    fn try_formula(&mut self, stripe: &Stripe, position: usize) -> Result<Formula> {
        let (k, parts) = (stripe.members.len(), |index: &usize| parts_at(stripe, *index));
        let is_usable =
            |index: &usize| *index != position && parts(index).into_iter().all(|part| self.is_usable(part));
        let mut sources: Vec<usize> = (0..k + stripe.parities.len()).filter(is_usable).collect();
        sources.sort_by_key(|index| {
            (parts(index)[0].offloaded, self.bytes_read.get(&parts(index)[0].home).copied())
        });
        sources.truncate(k);
        sources.sort();
        let column = |index: &usize| stripe.members[*index].column;
        let (known, lost): (Vec<_>, Vec<_>) = (0..k).partition(|index| sources.contains(index));
        let rows: Vec<u32> =
            sources[known.len()..].iter().map(|index| stripe.parities[index - k].row).collect();
        let decoded = decoding_weights(
            &Vec::from_iter(lost.iter().map(column)),
            &Vec::from_iter(known.iter().map(column)),
            &rows,
        )?;

        // What is wanted is a sum of members, and each lost member is a sum of the sources.
        let share = |index: &usize| match position.checked_sub(k) {
            Some(parity) => weight(stripe.parities[parity].row, column(index)),
            None => Ok(u8::from(*index == position)),
        };
        let mut weights = known.iter().map(share).collect::<Result<Vec<_>, _>>()?;
        weights.resize(k, 0);
        for (index, terms) in lost.iter().zip(&decoded) {
            accumulate(share(index)?, terms, &mut weights);
        }
        let terms = sources
            .iter()
            .zip(weights)
            .flat_map(|(index, weight)| parts(index).into_iter().map(move |part| (part, weight)));
        let (old, is_parity) = (parts(&position), position >= k);
        let length = if is_parity { stripe_length(stripe) } else { old[0].length };
        let sha256 = (old.len() == 1 && old[0].length == length).then(|| old[0].sha256.clone());
        let formula = Formula { is_parity, sha256, ..Formula::new(length, terms) };
        formula
            .inputs
            .iter()
            .for_each(|input| *self.bytes_read.entry(input.home).or_default() += input.length);
        Ok(formula)
    }
}

impl Situation<'_> {
    /// Rebuilds the `damaged` chunks whose homes are up, those of the stripes with the least redundancy left
    /// first. Also gives the error of a stripe that is past repair.
    pub fn repairs(
        &self,
        damaged: &BTreeSet<ObjectId>,
        is_up: impl Fn(NodeId) -> bool,
        reaches_store: bool,
    ) -> (Vec<Replacement>, Option<Error>) {
        let mut rebuilder = Rebuilder { reaches_store, ..Rebuilder::new(damaged, &is_up) };
        let is_damaged = |chunk: &Chunk| damaged.contains(&chunk.id);
        let mut stripes: Vec<&Stripe> =
            self.stripes.iter().copied().filter(|it| it.chunks().any(is_damaged)).collect();
        rebuilder.sort(&mut stripes);
        let (mut repairs, mut lost) = (Vec::new(), None);
        for (stripe, (position, home)) in
            stripes.into_iter().flat_map(|it| it.homes().enumerate().map(move |home| (it, home)))
        {
            let parts = parts_at(stripe, position);
            if repairs.len() < MAX_PER_ROUND && is_up(home) && parts.iter().any(|part| is_damaged(part)) {
                match rebuilder.formula(stripe, position) {
                    Ok(formula) => {
                        repairs.push(Replacement { old: parts[0].clone(), home, way: Way::Compute(formula) })
                    }
                    Err(error) => lost = lost.or(Some(error)),
                }
            }
        }
        (repairs, lost)
    }

    /// The parities whose logs should be folded into them now, the longest quiet first.
    pub fn folds(&self) -> Result<Vec<Replacement>> {
        let budget = LOG_BUDGET * self.usage.baseline() as f64;
        let mut excess = match self.usage.parity_log_bytes as f64 {
            bytes if bytes > budget => bytes - budget / 2.0,
            _ => 0.0,
        };
        let mut stripes: Vec<&Stripe> = self
            .stripes
            .iter()
            .copied()
            .filter(|it| it.parities.iter().any(|parity| parity.log.is_some()))
            .collect();
        stripes.sort_by_key(|stripe| stripe.updated_at_seconds);
        let mut folds = Vec::new();
        for stripe in stripes {
            if folds.len() >= MAX_PER_ROUND
                || excess <= 0.0 && stripe.updated_at_seconds + QUIET_SECONDS > self.now_seconds
            {
                break;
            }
            for (parity, log) in
                stripe.parities.iter().filter_map(|parity| Some((parity, parity.log.as_ref()?)))
            {
                excess -= log.length as f64;
                // Reading the members from the nodes beats reading the parity from the cold store.
                let from_members =
                    parity.chunk.offloaded && stripe.members.iter().all(|member| !member.chunk.offloaded);
                let formula = if from_members {
                    encoding(stripe, parity.row)?
                } else {
                    Formula::parity(stripe_length(stripe), parity.parts().map(|part| (part, 1)))
                };
                folds.push(Replacement {
                    old: parity.chunk.clone(),
                    home: parity.chunk.home,
                    way: Way::Compute(formula),
                });
            }
        }
        Ok(folds)
    }
}

pub(crate) fn stripe_length(stripe: &Stripe) -> u64 {
    stripe.members.iter().map(|member| member.chunk.length).max().unwrap_or(0)
}

/// A parity from the members.
fn encoding(stripe: &Stripe, row: u32) -> Result<Formula> {
    let terms = stripe.members.iter().map(|member| Ok((&member.chunk, weight(row, member.column)?)));
    Ok(Formula::parity(stripe_length(stripe), terms.collect::<Result<Vec<_>>>()?))
}
