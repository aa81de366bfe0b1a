//! Chooses the tokens to seal next, and cuts them into segments of equal size.
//!
//! Tokens are hashes, so equal widths hold about equal bytes.

use std::collections::BTreeMap;

use firn_model::{NodeId, Token, TokenRange};

use super::{Mode, Situation};
use crate::rpc::Piece;

/// Bounds one round, so that its garbage and its catalog change stay small.
const MAX_SEGMENTS_PER_NODE: u64 = 32;
/// No more is sealed for a shortfall below this share of the replicated size.
const TOLERANCE: f64 = 0.005;

#[derive(Debug, Default)]
pub(crate) struct Selection {
    /// The new segments' tokens, each with the first replica that writes it.
    pub cuts: Vec<(NodeId, TokenRange)>,
    /// More was wanted than one round takes.
    pub capped: bool,
}

impl Situation<'_> {
    /// Segments with enough gathered above them are rewritten. Gaps are sealed, oldest first and
    /// evenly over the nodes, as far as the target needs: sealing comes before any offloading.
    pub fn select(&self, mode: Mode) -> Selection {
        if self.obstacle().is_some() || self.target <= 0.0 {
            return Selection::default();
        }
        let mut rewrites = BTreeMap::<NodeId, Vec<Piece>>::new();
        let mut gaps = rewrites.clone();
        for (node, piece) in self.pieces.iter().filter(|(_, piece)| self.is_ripe(piece, mode)) {
            if piece.sealed_bytes > 0 { &mut rewrites } else { &mut gaps }
                .entry(*node)
                .or_default()
                .push(*piece);
        }

        let shortfall = self.usage.before_offloading() as f64 - self.allowed_bytes();
        let wanted = if shortfall <= TOLERANCE * self.usage.baseline() as f64 {
            0
        } else if self.gain_per_byte() > 0.0 {
            let rewritten: u64 = rewrites.values().map(|pieces| cold_bytes(pieces)).sum();
            ((shortfall / self.gain_per_byte()) as u64).saturating_sub(rewritten)
        } else {
            u64::MAX
        };
        let share = even_share(gaps.values().map(|pieces| cold_bytes(pieces)).collect(), wanted);

        let mut selection = Selection::default();
        for node in self.layout.nodes() {
            let mut pieces = rewrites.remove(&node).unwrap_or_default();
            let mut gaps = gaps.remove(&node).unwrap_or_default();
            gaps.sort_by_key(|gap| gap.extent.first_arrival_micros);
            pieces.extend(take_bytes(gaps, share));
            let limit = MAX_SEGMENTS_PER_NODE * self.segment_bytes;
            selection.capped |= pieces.iter().map(sealed_size).sum::<u64>() > limit;
            let cuts = self.cut(take_bytes(pieces, limit));
            selection.cuts.extend(cuts.into_iter().map(|tokens| (node, tokens)));
        }
        selection
    }

    /// In the background, a little cold data among much hot data waits for more.
    fn is_ripe(&self, Piece { extent, sealed_bytes, .. }: &Piece, mode: Mode) -> bool {
        let quiet = extent.cold_bytes == extent.bytes;
        match (mode, *sealed_bytes) {
            (Mode::Settle, _) => true,
            (Mode::Background, 0) => extent.cold_bytes * 2 >= extent.bytes.min(self.segment_bytes),
            (Mode::Background, sealed) => extent.cold_bytes * if quiet { 32 } else { 4 } >= sealed,
        }
    }

    /// Joins neighbouring pieces within a range, and divides each stretch evenly.
    fn cut(&self, mut pieces: Vec<Piece>) -> Vec<TokenRange> {
        pieces.sort_by_key(|piece| piece.tokens);
        let mut stretches: Vec<(TokenRange, u64)> = Vec::new();
        for piece in pieces {
            match stretches.last_mut() {
                Some((tokens, bytes))
                    if tokens.end == piece.tokens.start && !self.boundaries.contains(&tokens.end) =>
                {
                    (tokens.end, *bytes) = (piece.tokens.end, *bytes + sealed_size(&piece));
                }
                _ => stretches.push((piece.tokens, sealed_size(&piece))),
            }
        }
        let divide = |(tokens, bytes): (TokenRange, u64)| {
            let count = bytes.div_ceil(self.segment_bytes).max(1);
            (0..count).map(move |index| {
                TokenRange::new(along(tokens, index, count), along(tokens, index + 1, count))
            })
        };
        stretches.into_iter().flat_map(divide).filter(|tokens| !tokens.is_empty()).collect()
    }
}

fn cold_bytes(pieces: &[Piece]) -> u64 {
    pieces.iter().map(|piece| piece.extent.cold_bytes).sum()
}

/// About how large the piece's new segments will be.
fn sealed_size(piece: &Piece) -> u64 {
    piece.sealed_bytes + piece.extent.cold_bytes
}

/// The most that each node must give for the total to be `wanted`, when some have less.
fn even_share(mut available: Vec<u64>, mut wanted: u64) -> u64 {
    available.sort();
    for (position, bytes) in available.iter().enumerate() {
        let share = wanted / (available.len() - position) as u64;
        if share <= *bytes {
            return share;
        }
        wanted -= bytes;
    }
    u64::MAX
}

/// The first pieces that make up `budget`. A gap can be taken in part; a segment cannot.
fn take_bytes(pieces: Vec<Piece>, mut budget: u64) -> Vec<Piece> {
    let mut taken = Vec::new();
    for mut piece in pieces {
        if budget == 0 {
            break;
        } else if piece.sealed_bytes == 0 && piece.extent.cold_bytes > budget {
            piece.tokens.end = along(piece.tokens, budget, piece.extent.cold_bytes);
            piece.extent.cold_bytes = budget;
        }
        budget = budget.saturating_sub(sealed_size(&piece));
        taken.push(piece);
    }
    taken
}

/// The token that lies `part / whole` of the way through a range.
fn along(tokens: TokenRange, part: u64, whole: u64) -> Token {
    let distance = u128::from(tokens.width()) * u128::from(part) / u128::from(whole);
    Token(tokens.start.0.saturating_add_unsigned(distance as u64))
}
