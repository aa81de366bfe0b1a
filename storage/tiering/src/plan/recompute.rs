//! Chunks that are made again from the rest of their stripe: lost ones, and parities with a log.

use std::collections::BTreeSet;

use firn_model::catalog::{Chunk, ObjectId, Parity, Stripe};

use super::Situation;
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
}

impl Formula {
    pub fn new<'a>(length: u64, terms: impl IntoIterator<Item = (&'a Chunk, u8)>) -> Self {
        let (inputs, weights) = terms.into_iter().map(|(chunk, weight)| (chunk.clone(), weight)).unzip();
        Self { inputs, weights, length }
    }
}

pub(crate) struct Recompute {
    pub stripe: ObjectId,
    /// The member or the parity that the result replaces, on the same home. A parity loses its log.
    pub replaces: Chunk,
    pub is_parity: bool,
    pub formula: Formula,
}

impl Situation<'_> {
    /// Rebuilds the `damaged` chunks, those of the stripes with the least redundancy left first.
    /// Also gives the errors of the stripes that are past repair.
    pub fn repairs(
        &self,
        damaged: &BTreeSet<ObjectId>,
        is_reachable: impl Fn(&Chunk) -> bool,
    ) -> (Vec<Recompute>, Vec<Error>) {
        let is_usable = |chunk: &Chunk| !damaged.contains(&chunk.id) && is_reachable(chunk);
        let mut stripes: Vec<&Stripe> = self
            .stripes
            .iter()
            .copied()
            .filter(|it| it.chunks().any(|chunk| damaged.contains(&chunk.id)))
            .collect();
        stripes.sort_by_key(|stripe| {
            std::cmp::Reverse(stripe.chunks().filter(|chunk| !is_usable(chunk)).count())
        });
        let (mut repairs, mut lost) = (Vec::new(), Vec::new());
        for stripe in stripes {
            match repair(stripe, |chunk| damaged.contains(&chunk.id), is_usable) {
                Ok(more) => repairs.extend(more),
                Err(error) => lost.push(Error::Lost { stripe: stripe.id, cause: error.to_string() }),
            }
        }
        repairs.truncate(MAX_PER_ROUND);
        (repairs, lost)
    }

    /// The parities whose logs should be folded into them now, the longest quiet first.
    pub fn folds(&self) -> Result<Vec<Recompute>> {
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
                    Formula::new(stripe_length(stripe), parity.parts().map(|part| (part, 1)))
                };
                folds.push(Recompute {
                    stripe: stripe.id,
                    replaces: parity.chunk.clone(),
                    is_parity: true,
                    formula,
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
pub(crate) fn encoding(stripe: &Stripe, row: u32) -> Result<Formula> {
    let terms =
        stripe.members.iter().map(|member| Ok((&member.chunk, firn_erasure::weight(row, member.column)?)));
    Ok(Formula::new(stripe_length(stripe), terms.collect::<Result<Vec<_>>>()?))
}

/// Members are rebuilt first. A parity is encoded from them, so it waits until all of them are there.
fn repair(
    stripe: &Stripe,
    is_damaged: impl Fn(&Chunk) -> bool,
    is_usable: impl Fn(&Chunk) -> bool,
) -> Result<Vec<Recompute>> {
    let (known, lost): (Vec<_>, Vec<_>) = stripe.members.iter().partition(|member| is_usable(&member.chunk));
    let recompute = |chunk: &Chunk, is_parity, formula| Recompute {
        stripe: stripe.id,
        replaces: chunk.clone(),
        is_parity,
        formula,
    };
    if lost.is_empty() {
        let damaged = stripe.parities.iter().filter(|parity| parity.parts().any(&is_damaged));
        return damaged
            .map(|parity| Ok(recompute(&parity.chunk, true, encoding(stripe, parity.row)?)))
            .collect();
    }
    let mut parities: Vec<&Parity> =
        stripe.parities.iter().filter(|parity| parity.parts().all(&is_usable)).collect();
    parities.sort_by_key(|parity| parity.chunk.offloaded);
    let columns = |members: &[&firn_model::catalog::Member]| {
        members.iter().map(|member| member.column).collect::<Vec<_>>()
    };
    let rows: Vec<u32> = parities.iter().map(|parity| parity.row).collect();
    let weights = firn_erasure::decoding_weights(&columns(&lost), &columns(&known), &rows)?;

    let damaged = lost.iter().zip(weights).filter(|(member, _)| is_damaged(&member.chunk));
    let rebuilt = damaged.map(|(member, weights)| {
        let sources =
            known.iter().map(|it| vec![&it.chunk]).chain(parities.iter().map(|it| it.parts().collect()));
        let terms = sources
            .zip(weights)
            .flat_map(|(parts, weight)| parts.into_iter().map(move |part| (part, weight)));
        recompute(&member.chunk, false, Formula::new(member.chunk.length, terms))
    });
    Ok(rebuilt.collect())
}
