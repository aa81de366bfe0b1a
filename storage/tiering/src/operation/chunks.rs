//! Replacing single chunks: by a copy in or out of the cold store, or by one computed anew.

use std::collections::BTreeMap;

use firn_model::catalog::{Chunk, Commit, ObjectId, Stripe};

use super::Operation;
use crate::plan::Recompute;
use crate::rpc::{CopyChunk, FindOffloaded};
use crate::{Error, Result};

impl Operation<'_> {
    pub(super) async fn move_chunks(&self, chunks: Vec<Chunk>) -> Result<Commit> {
        let copy = |source: &Chunk| {
            (source.home, CopyChunk { source: source.clone(), id: self.new_id(), offload: !source.offloaded })
        };
        let copies = self.tiering.on_nodes(chunks.iter().map(copy).collect()).await?;

        // A store that only the writer can see, such as a folder on its own disk, protects nothing.
        let witness = |chunk: &Chunk| {
            Some((self.situation.layout.walk(chunk.home, 1).next()?, FindOffloaded { chunk: chunk.clone() }))
        };
        self.tiering
            .on_nodes(copies.iter().filter(|copy| copy.offloaded).filter_map(witness).collect())
            .await?;
        Ok(self.replacing(chunks.iter().map(|chunk| chunk.id).zip(copies).collect()))
    }

    pub(super) async fn recompute(&self, chunks: Vec<Recompute>) -> Result<Commit> {
        let computed = self
            .compute(chunks.iter().map(|it| (it.replaces.home, it.formula.clone(), it.is_parity)).collect())
            .await?;
        if let Some((wrong, _)) = chunks
            .iter()
            .zip(&computed)
            .find(|(old, new)| !old.is_parity && old.replaces.sha256 != new.sha256)
        {
            return Err(Error::Lost {
                stripe: wrong.stripe,
                cause: "what they decode to has the wrong hash".into(),
            });
        }
        let mut commit = self.replacing(chunks.iter().map(|chunk| chunk.replaces.id).zip(computed).collect());
        for parity in commit.stripes.iter_mut().flat_map(|stripe| &mut stripe.parities) {
            parity.log.take_if(|_| parity.chunk.id.operation == self.id);
        }
        Ok(commit)
    }

    fn replacing(&self, replacements: BTreeMap<ObjectId, Chunk>) -> Commit {
        let touched = self
            .situation
            .stripes
            .iter()
            .filter(|stripe| stripe.chunks().any(|chunk| replacements.contains_key(&chunk.id)));
        let mut stripes: Vec<Stripe> = touched.map(|&stripe| stripe.clone()).collect();
        for chunk in stripes.iter_mut().flat_map(Stripe::chunks_mut) {
            if let Some(replacement) = replacements.get(&chunk.id) {
                *chunk = replacement.clone();
            }
        }
        Commit { operation: self.id, stripes, ..Commit::default() }
    }
}
