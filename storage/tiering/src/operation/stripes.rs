//! Encoding new stripes, and updating the parities of old ones by deltas.

use firn_config::ParityUpdates;
use firn_model::catalog::{Chunk, Commit, Member, Parity, Stripe};

use super::Operation;
use crate::Result;
use crate::plan::{Encoding, Formula, Packing, Situation, Update, encodings, stripe_length};
use crate::rpc::{Combine, CopyChunk, Sum};

impl Operation<'_> {
    /// Makes the parities that a packing of these stripes needs.
    pub(super) async fn apply(&self, packing: Packing, existing: &[&Stripe]) -> Result<Commit> {
        let Packing { stripes: groups, updates, dissolved, .. } = packing;
        let origins: Vec<_> =
            existing.iter().copied().filter(|stripe| dissolved.contains(&stripe.id)).collect();
        let (encodings, recoded) = encodings(&self.situation.layout, groups, &origins, self.id)?;
        let mut stripes = self.encode(encodings).await?;
        stripes.extend(self.update(updates).await?);
        self.tiering.fetcher.counters.lock().recode_chunks_read += recoded;
        Ok(Commit { operation: self.id, removed_stripes: dissolved, stripes, ..Commit::default() })
    }

    /// Each stripe's leader computes the new parities, and the other parity nodes copy theirs from it.
    async fn encode(&self, encodings: Vec<Encoding>) -> Result<Vec<Stripe>> {
        let Situation { datacenter, layout, .. } = self.situation;
        let computing = || encodings.iter().filter(|encoding| !encoding.parities.is_empty());
        let combine = |Encoding { members, inputs, parities, .. }: &Encoding| {
            let length = members.iter().map(|member| member.chunk.length).max().unwrap_or(0);
            let sums = parities.iter().map(|parity| Sum {
                id: self.new_id(),
                weights: parity.weights.clone(),
                length,
                is_parity: true,
                sha256: None,
            });
            (parities[0].home, Combine { inputs: inputs.clone(), sums: sums.collect() })
        };
        let computed = self.tiering.on_nodes(computing().map(combine).collect()).await?;

        let others = computed
            .iter()
            .zip(computing())
            .flat_map(|(made, it)| it.parities.iter().zip(&made.chunks).skip(1));
        let copies = others.map(|(parity, source)| {
            (parity.home, CopyChunk { source: source.clone(), id: self.new_id(), offload: false })
        });
        let mut copies = self.tiering.on_nodes(copies.collect()).await?.into_iter();
        let mut firsts = computed.into_iter().flat_map(|made| made.chunks.into_iter().next());
        let stripe = |Encoding { members, mut kept, parities, .. }| {
            for (index, parity) in parities.into_iter().enumerate() {
                let chunk = if index == 0 { firsts.next() } else { copies.next() };
                kept.extend(chunk.map(|chunk| Parity { chunk, row: parity.row, log: None }));
            }
            kept.sort_by_key(|parity| parity.row);
            let (id, datacenter, data_chunks) = (self.new_id(), datacenter.to_string(), layout.k as u32);
            Stripe { id, datacenter, data_chunks, members, parities: kept, updated_at_seconds: 0 }
        };
        Ok(encodings.into_iter().map(stripe).collect())
    }

    /// A changed member's home makes the delta, old plus new. Each parity's home adds the deltas: to
    /// the XOR parity itself if that lies there, and else to the parity's log, without reading the parity.
    async fn update(&self, updates: Vec<Update>) -> Result<Vec<Stripe>> {
        let logs = self.situation.layout.updates != ParityUpdates::InPlace;
        let is_logged = |parity: &Parity| logs && (parity.row > 0 || parity.chunk.offloaded);
        let delta = |(old, new): &(Member, Option<Member>)| {
            let (old, new) = (&old.chunk, &new.as_ref()?.chunk);
            Some((old.home, Formula::new(old.length.max(new.length), [(old, 1), (new, 1)])))
        };
        let formulas = updates.iter().flat_map(|update| &update.changes).filter_map(delta).collect();
        let mut computed = self.compute(formulas).await?.into_iter();

        let (mut stripes, mut formulas) = (Vec::new(), Vec::new());
        for Update { mut stripe, changes } in updates {
            let mut deltas: Vec<(Chunk, u32)> = Vec::new();
            for (old, new) in changes {
                // A member that just leaves is its own delta.
                deltas.extend(
                    if new.is_some() { computed.next() } else { Some(old.chunk) }.map(|it| (it, old.column)),
                );
                stripe.members.retain(|member| member.column != old.column);
                stripe.members.extend(new.map(|new| Member { column: old.column, ..new }));
            }
            stripe.updated_at_seconds = self.situation.now_seconds;
            for parity in &stripe.parities {
                let mut terms: Vec<_> =
                    parity.parts().skip(usize::from(is_logged(parity))).map(|part| (part, 1)).collect();
                for (delta, column) in &deltas {
                    terms.push((delta, firn_erasure::weight(parity.row, *column)?));
                }
                let longest = terms.iter().map(|(chunk, _)| chunk.length).max().unwrap_or(0);
                let length = if is_logged(parity) { longest } else { stripe_length(&stripe) };
                formulas.push((parity.chunk.home, Formula::parity(length, terms)));
            }
            stripes.push(stripe);
        }

        let computed = self.compute(formulas).await?;
        for (parity, chunk) in stripes.iter_mut().flat_map(|stripe| &mut stripe.parities).zip(computed) {
            if is_logged(parity) {
                parity.log = Some(chunk);
            } else {
                (parity.chunk, parity.log) = (chunk, None);
            }
        }
        Ok(stripes)
    }
}
