//! Replacing single chunks: by a copy on another node or in the cold store, or by one computed anew.

use std::collections::BTreeMap;

use firn_model::catalog::{Chunk, Commit, Stripe};

use super::Operation;
use crate::Result;
use crate::plan::{Packing, Replacement, Way, regroup};
use crate::rpc::{CopyChunk, FindOffloaded};

impl Operation<'_> {
    pub(super) async fn replace(&self, replacements: Vec<Replacement>) -> Result<Commit> {
        let (mut made, mut copies, mut formulas) = (BTreeMap::new(), Vec::new(), Vec::new());
        for Replacement { old, home, way } in replacements {
            let side = |is_cold| if is_cold { "the cold store" } else { "disk" };
            let is_cold = matches!(way, Way::Adopt | Way::Copy { offload: true });
            let (from, to) = ((old.home, side(old.offloaded)), (home, side(is_cold)));
            tracing::debug!("chunk {} of {} bytes goes from {from:?} to {to:?}", old.id, old.length);
            match way {
                Way::Adopt => _ = made.insert(old.id, Chunk { home, ..old }),
                Way::Copy { offload } => {
                    copies.push((old.id, (home, CopyChunk { source: old, id: self.new_id(), offload })))
                }
                Way::Compute(formula) => formulas.push((old.id, (home, formula))),
            }
        }
        let ((copied, copies), (computed, formulas)): ((Vec<_>, _), (Vec<_>, _)) =
            (copies.into_iter().unzip(), formulas.into_iter().unzip());
        let copies = self.tiering.on_nodes(copies).await?;

        // A store that only the writer can see, such as a folder on its own disk, protects nothing.
        let witness = |chunk: &Chunk| {
            Some((self.situation.layout.walk(chunk.home, 1).next()?, FindOffloaded { chunk: chunk.clone() }))
        };
        self.tiering
            .on_nodes(copies.iter().filter(|copy| copy.offloaded).filter_map(witness).collect())
            .await?;
        made.extend(copied.into_iter().zip(copies));
        made.extend(computed.iter().copied().zip(self.compute(formulas).await?));

        let touched = self
            .situation
            .stripes
            .iter()
            .filter(|stripe| stripe.chunks().any(|chunk| made.contains_key(&chunk.id)));
        let mut stripes: Vec<Stripe> = touched.map(|&stripe| stripe.clone()).collect();
        for stripe in &mut stripes {
            for parity in &mut stripe.parities {
                parity.log.take_if(|_| computed.contains(&parity.chunk.id));
            }
            for chunk in stripe.chunks_mut() {
                *chunk = made.remove(&chunk.id).unwrap_or_else(|| chunk.clone());
            }
        }
        Ok(Commit { operation: self.id, stripes, ..Commit::default() })
    }

    pub(super) async fn evacuate(&self, replacements: Vec<Replacement>) -> Result<Commit> {
        let (layout, mut moved) = (&self.situation.layout, self.replace(replacements).await?.stripes);
        let crowded: Vec<Stripe> =
            moved.extract_if(.., |stripe| layout.misfit(stripe.homes()).is_some()).collect();
        let crowded: Vec<&Stripe> = crowded.iter().collect();
        let dissolved = crowded.iter().map(|stripe| stripe.id).collect();
        let packing = Packing { stripes: regroup(layout, &crowded), dissolved, ..Packing::default() };
        let mut commit = self.apply(packing, &crowded).await?;
        commit.stripes.extend(moved);
        Ok(commit)
    }
}
