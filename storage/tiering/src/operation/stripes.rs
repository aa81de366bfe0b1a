//! Encoding new stripes, and updating the parities of old ones by deltas.

use firn_model::NodeId;
use firn_model::catalog::{Chunk, Member, Parity, Stripe};

use super::Operation;
use crate::Result;
use crate::plan::{Formula, Situation, Update, encoding, stripe_length};
use crate::rpc::{Combine, CopyChunk, Sum};

impl Operation<'_> {
    /// Each stripe's leader computes the parities, and the other parity nodes copy theirs from it.
    pub(super) async fn encode(&self, groups: Vec<Vec<Member>>) -> Result<Vec<Stripe>> {
        let Situation { datacenter, layout, .. } = self.situation;
        let new_stripe = |members| Stripe {
            id: self.new_id(),
            datacenter: datacenter.to_string(),
            data_chunks: layout.k as u32,
            members,
            ..Stripe::default()
        };
        let mut stripes: Vec<_> = groups.into_iter().map(new_stripe).collect();
        if layout.m == 0 {
            return Ok(stripes);
        }
        let parity_homes = |(stripe, sequence): (&Stripe, u64)| {
            layout.parity_homes(
                &stripe.members.iter().map(|member| member.chunk.home).collect::<Vec<_>>(),
                sequence,
            )
        };
        let homes: Vec<_> = stripes.iter().zip(self.id..).map(parity_homes).collect();
        let encode = |(stripe, homes): (&Stripe, &Vec<NodeId>)| {
            let sum = |row| {
                encoding(stripe, row).map(|it| Sum {
                    id: self.new_id(),
                    weights: it.weights,
                    length: it.length,
                    is_parity: true,
                })
            };
            let inputs = stripe.members.iter().map(|member| member.chunk.clone()).collect();
            Ok((homes[0], Combine { inputs, sums: (0..layout.m as u32).map(sum).collect::<Result<_>>()? }))
        };
        let encoded =
            self.tiering.on_nodes(stripes.iter().zip(&homes).map(encode).collect::<Result<_>>()?).await?;

        let others = encoded
            .iter()
            .zip(&homes)
            .flat_map(|(parities, homes)| homes.iter().zip(&parities.chunks).skip(1));
        let copies = others.map(|(home, source)| {
            (*home, CopyChunk { source: source.clone(), id: self.new_id(), offload: false })
        });
        let mut copies = self.tiering.on_nodes(copies.collect()).await?.into_iter();
        for (stripe, parities) in stripes.iter_mut().zip(encoded) {
            let chunks = parities.chunks.into_iter().take(1).chain(copies.by_ref().take(layout.m - 1));
            stripe.parities = chunks.zip(0..).map(|(chunk, row)| Parity { chunk, row, log: None }).collect();
        }
        Ok(stripes)
    }

    /// A changed member's home makes the delta, old plus new. Each parity's home adds the deltas: to
    /// the XOR parity itself if that lies there, and else to the parity's log, without reading the parity.
    pub(super) async fn update(&self, updates: Vec<Update>) -> Result<Vec<Stripe>> {
        let delta = |(old, new): &(Member, Option<Member>)| {
            let (old, new) = (&old.chunk, &new.as_ref()?.chunk);
            Some((old.home, Formula::new(old.length.max(new.length), [(old, 1), (new, 1)]), false))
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
                formulas.push((parity.chunk.home, Formula::new(length, terms), true));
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

fn is_logged(parity: &Parity) -> bool {
    parity.row > 0 || parity.chunk.offloaded
}
