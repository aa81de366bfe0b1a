//! Chooses which chunks lie in the cold store.
//!
//! Chunks are ranked by how little they are missed on the nodes: the higher parities first, then the
//! XOR parities, which serve a single failure, then the data, least read first. The cold store gets the
//! front of that list, as far as the target needs, and gives the rest back.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use firn_model::catalog::{Chunk, Segment};

use super::{Mode, Replacement, Situation, Way};

const MAX_MOVES_PER_NODE: usize = 64;

impl Situation<'_> {
    /// The chunks that should move to the other side.
    pub fn moves(&self, mode: Mode) -> Vec<Replacement> {
        if !self.has_cold_store {
            return Vec::new();
        }
        // Heat counts in doublings, so that chance moves nothing.
        let heat = |segment: &&Segment| (segment.id, self.heat.of(segment.tokens).max(1.0).log2() as u32);
        let heat: BTreeMap<_, _> = self.segments.iter().map(heat).collect();
        let mut ranked = Vec::new();
        for stripe in &self.stripes {
            ranked
                .extend(stripe.parities.iter().map(|parity| ((Reverse(Some(parity.row)), 0), &parity.chunk)));
            ranked.extend(
                stripe.members.iter().map(|member| ((Reverse(None), heat[&member.segment]), &member.chunk)),
            );
        }
        // Among equals, what is already there stays there.
        ranked.sort_by_key(|(rank, chunk)| (*rank, !chunk.offloaded));
        let in_order = ranked.is_sorted_by_key(|(_, chunk)| !chunk.offloaded);

        let excess = self.usage.before_offloading() as f64 - self.allowed_bytes();
        let needed = if self.target > 0.0 { excess.max(0.0) } else { 0.0 };
        // Sizes swing while a table is written, so in the background chunks come back reluctantly.
        let (too_little, too_much) = if mode == Mode::Settle { (0.005, 0.005) } else { (0.01, 0.025) };
        let surplus = (self.usage.cold_bytes as f64 - needed) / self.usage.baseline() as f64;
        if in_order && self.target > 0.0 && -too_little <= surplus && surplus <= too_much {
            return Vec::new();
        }

        let mut before = 0;
        let misplaced = ranked.into_iter().map(|(_, chunk)| chunk).filter(|chunk| {
            let belongs_there = ((before + chunk.length / 2) as f64) < needed;
            before += chunk.length;
            belongs_there != chunk.offloaded
        });
        let cross = |old: &Chunk| Replacement {
            old: old.clone(),
            home: old.home,
            way: Way::Copy { offload: !old.offloaded },
        };
        misplaced.take(self.max_moves()).map(cross).collect()
    }

    /// Whether these are as many moves as one round takes.
    pub fn is_full_round(&self, moves: &[Replacement]) -> bool {
        moves.len() >= self.max_moves()
    }

    pub(super) fn max_moves(&self) -> usize {
        MAX_MOVES_PER_NODE * self.layout.nodes().count()
    }
}
