//! Chooses what enters and leaves the shared level, and cuts new segments to equal size.
//!
//! Tokens are hashes, so equal widths hold about equal bytes.

use std::collections::{BTreeMap, BTreeSet};

use firn_lsm::Extent;
use firn_model::catalog::{ObjectId, Segment};
use firn_model::{NodeId, TokenRange};

use super::{Mode, Situation};
use crate::rpc::Piece;

/// Bounds one round, so that its garbage and its catalog change stay small.
const MAX_SEGMENTS_PER_NODE: u64 = 32;
/// Until all replicas have subtracted a segment, reads of it take longer, so few are under way at a time.
const BACKGROUND_SEGMENTS_PER_NODE: u64 = 4;
/// No more is sealed for a shortfall below this share of the replicated size.
const TOLERANCE: f64 = 0.005;
/// A segment that is read this many times more than the average is unsealed, if the target allows.
/// It may be sealed again when it has cooled to half of that.
const HOT: f64 = 3.0;
/// The share of the replicated size that is kept free of hot data, for metadata and rounding.
const HOT_MARGIN: f64 = 0.05;
/// In the background, a segment is not purged again until it is this old.
const PURGE_PAUSE_MICROS: i64 = 60_000_000;

#[derive(Debug, Default)]
pub(crate) struct Selection {
    /// The new segments' tokens, each with the first replica that writes it.
    pub cuts: Vec<(NodeId, TokenRange)>,
    /// Segments with enough tombstones that may be purged. Each is among those that the cuts replace.
    pub purged: BTreeSet<ObjectId>,
    /// Segments in which everything may be purged. They go unread.
    pub expired: BTreeSet<ObjectId>,
    /// Segments that go back into their replicas' trees.
    pub unsealed: BTreeSet<ObjectId>,
    /// More was wanted than one round takes.
    pub capped: bool,
}

impl Selection {
    pub fn is_empty(&self) -> bool {
        self.cuts.is_empty() && self.expired.is_empty() && self.unsealed.is_empty()
    }
}

impl Situation<'_> {
    /// Segments leave when they have expired, have turned hot, or save more than the target asks.
    /// They are rewritten when enough has gathered above them or died within them. Gaps are sealed,
    /// least read and oldest first, and evenly over the nodes, as far as the target needs.
    pub fn select(&self, mode: Mode, cold_up_to_micros: i64) -> Selection {
        // The segments of a keyspace without replicas are its last copies, and no tree could take them back.
        if self.keyspace.placements().iter().any(|placement| placement.replicas().is_empty()) {
            return Selection::default();
        }
        let is_expired =
            |it: &&&Segment| it.mortality.all_dead_by_seconds.is_some_and(|at| self.may_purge(it, at));
        let expired = self.segments.iter().filter(is_expired).map(|segment| segment.id).collect();
        let mut gaps = self.gaps(mode);
        let unsealed = self.unsealed(mode, &expired, &mut gaps);
        let mut selection = Selection {
            capped: unsealed.len() as u64 >= self.max_segments(),
            expired,
            unsealed,
            ..Selection::default()
        };
        // What is left to seal is known only once those have left.
        if !selection.is_empty() || self.obstacle().is_some() || self.target <= 0.0 {
            return selection;
        }

        let mut rewrites = BTreeMap::<NodeId, Vec<Piece>>::new();
        let above: BTreeMap<TokenRange, Extent> =
            self.pieces.iter().map(|(_, piece)| (piece.tokens, piece.extent)).collect();
        for segment in &self.segments {
            let is_purged = self.is_worth_purging(segment, mode, cold_up_to_micros);
            for (node, mut piece) in self.parts(segment) {
                piece.extent = above.get(&piece.tokens).copied().unwrap_or_default();
                if is_purged || is_worth_merging(piece, mode) {
                    rewrites.entry(node).or_default().push(piece);
                    selection.purged.extend(is_purged.then_some(segment.id));
                }
            }
        }

        let shortfall = self.usage.before_offloading() as f64 - self.allowed_bytes();
        let wanted = if shortfall <= TOLERANCE * self.usage.baseline() as f64 {
            0
        } else if self.gain_per_byte() > 0.0 {
            let rewritten: u64 = rewrites.values().flatten().map(|piece| piece.extent.cold_bytes).sum();
            ((shortfall / self.gain_per_byte()) as u64).saturating_sub(rewritten)
        } else {
            u64::MAX
        };
        let gaps_of = |node| gaps.iter().filter(move |(owner, _)| *owner == node).map(|(_, gap)| *gap);
        let share = even_share(
            self.layout.nodes().map(|node| gaps_of(node).map(|gap| gap.extent.cold_bytes).sum()).collect(),
            wanted,
        );

        for node in self.layout.nodes() {
            let mut gaps: Vec<Piece> = gaps_of(node).collect();
            // Heat counts in coarse steps, so that chance does not scatter the segments.
            gaps.sort_by_cached_key(|gap| {
                ((self.heat.of(gap.tokens) * 2.0).round() as u64, gap.extent.first_arrival_micros)
            });
            let mut pieces = rewrites.remove(&node).unwrap_or_default();
            pieces.extend(take_bytes(gaps, share));
            let segments =
                if mode == Mode::Background { BACKGROUND_SEGMENTS_PER_NODE } else { MAX_SEGMENTS_PER_NODE };
            let limit = segments * self.segment_bytes;
            selection.capped |= pieces.iter().map(sealed_size).sum::<u64>() > limit;
            selection
                .cuts
                .extend(self.cut(take_bytes(pieces, limit)).into_iter().map(|tokens| (node, tokens)));
        }
        self.complete(&mut selection.cuts);
        selection
    }

    /// A segment is replaced whole, so one that lies in several ranges is written anew in each, or in none.
    fn complete(&self, cuts: &mut Vec<(NodeId, TokenRange)>) {
        let covered = TokenRange::joined(cuts.iter().map(|(_, tokens)| *tokens));
        let is_touched = |tokens: TokenRange| {
            let next = covered.get(covered.partition_point(|cut| cut.end <= tokens.start));
            next.is_some_and(|cut| cut.overlaps(&tokens))
        };
        let parts =
            self.segments.iter().filter(|segment| is_touched(segment.tokens)).flat_map(|it| self.parts(it));
        cuts.extend(
            parts.map(|(node, piece)| (node, piece.tokens)).filter(|(_, tokens)| !is_touched(*tokens)),
        );
    }

    /// A segment's part in each range that has a replica here, with the first of those.
    fn parts(&self, segment: &Segment) -> impl Iterator<Item = (NodeId, Piece)> {
        self.metadata.ring.split(segment.tokens).filter_map(move |(range, tokens)| {
            let (tokens, sealed_bytes) = part_of(segment, tokens);
            Some((self.first_replica(range)?, Piece { tokens, sealed_bytes, extent: Extent::default() }))
        })
    }

    /// The unsealed stretches that are ripe, in pieces no larger than a segment. In the background,
    /// a little cold data among much hot data waits for more.
    fn gaps(&self, mode: Mode) -> Vec<(NodeId, Piece)> {
        let is_ripe = |Extent { bytes, cold_bytes, .. }: Extent| {
            mode == Mode::Settle || cold_bytes * 2 >= bytes.min(self.segment_bytes)
        };
        let ripe = self.pieces.iter().filter(|(_, piece)| piece.sealed_bytes == 0 && is_ripe(piece.extent));
        let split = |&(node, gap): &(NodeId, Piece)| {
            let parts = divide(gap.tokens, gap.extent.cold_bytes.div_ceil(self.segment_bytes));
            let extent =
                Extent { cold_bytes: gap.extent.cold_bytes.div_ceil(parts.len() as u64), ..gap.extent };
            parts.into_iter().map(move |tokens| (node, Piece { tokens, extent, sealed_bytes: 0 }))
        };
        ripe.flat_map(split).collect()
    }

    /// The segments to unseal. The hot gaps, which stay replicated, are taken out of `gaps`.
    fn unsealed(
        &self,
        mode: Mode,
        expired: &BTreeSet<ObjectId>,
        gaps: &mut Vec<(NodeId, Piece)>,
    ) -> BTreeSet<ObjectId> {
        let baseline = self.usage.baseline() as f64;
        let best_saving = if self.has_cold_store { 1.0 } else { self.gain_per_byte() / self.replicas as f64 };
        let mut room = (1.0 - self.target / best_saving.max(f64::EPSILON) - HOT_MARGIN) * baseline
            / self.replicas as f64;
        let mut fits = |bytes: u64| (bytes as f64 <= room).then(|| room -= bytes as f64).is_some();

        gaps.sort_by_cached_key(|(_, gap)| std::cmp::Reverse(self.heat.of(gap.tokens).to_bits()));
        gaps.retain(|(_, gap)| !(self.heat.of(gap.tokens) >= HOT / 2.0 && fits(gap.extent.cold_bytes)));
        gaps.sort_by_key(|(_, gap)| gap.tokens);

        let mut segments: Vec<&Segment> =
            self.segments.iter().copied().filter(|it| !expired.contains(&it.id)).collect();
        segments.sort_by_cached_key(|segment| {
            std::cmp::Reverse((self.heat.of(segment.tokens).to_bits(), segment.id))
        });
        let margin = if mode == Mode::Settle { 0.01 } else { 0.025 } * baseline;
        let mut surplus = self.allowed_bytes() - self.usage.before_offloading() as f64;
        let gives_back = surplus > margin && self.gain_per_byte() > 0.0;
        let leaves = |segment: &&Segment| {
            // It never gives back more than the surplus, or the next round would seal it again.
            let cost = segment.data_length as f64 * self.gain_per_byte();
            let is_hot = self.heat.of(segment.tokens) >= HOT && fits(segment.data_length);
            let leaves = self.target <= 0.0 || is_hot || gives_back && cost <= surplus;
            surplus -= if leaves { cost } else { 0.0 };
            leaves
        };
        segments
            .into_iter()
            .filter(leaves)
            .take(self.max_segments() as usize)
            .map(|segment| segment.id)
            .collect()
    }

    fn is_worth_purging(&self, segment: &Segment, mode: Mode, cold_up_to_micros: i64) -> bool {
        let is_due = self.may_purge(segment, segment.mortality.half_dead_by_seconds);
        match mode {
            Mode::Settle => is_due && segment.mortality.share_permille >= 10,
            Mode::Background => {
                is_due
                    && segment.mortality.share_permille >= 200
                    && segment.cold_up_to_micros < cold_up_to_micros - PURGE_PAUSE_MICROS
            }
        }
    }

    /// Whether the segment's first replicas all let go of what died by this time. They judge by the agreed time and by
    /// a proof that every replica has it, so the leader's own clock plays no part.
    fn may_purge(&self, segment: &Segment, dead_since_seconds: i64) -> bool {
        self.metadata.ring.split(segment.tokens).all(|(_, tokens)| {
            self.dead_before_seconds.get(&(segment.id, tokens)).is_some_and(|end| dead_since_seconds < *end)
        })
    }

    fn max_segments(&self) -> u64 {
        MAX_SEGMENTS_PER_NODE * self.layout.nodes().count() as u64
    }

    /// Joins neighbouring pieces within a range, and divides each stretch evenly.
    fn cut(&self, mut pieces: Vec<Piece>) -> Vec<TokenRange> {
        pieces.sort_by_key(|piece| piece.tokens);
        let mut stretches: Vec<(TokenRange, u64)> = Vec::new();
        for piece in pieces {
            match stretches.last_mut() {
                Some((tokens, bytes))
                    if tokens.end == piece.tokens.start
                        && self.metadata.ring.index_of(tokens.end)
                            == self.metadata.ring.index_of(piece.tokens.end) =>
                {
                    (tokens.end, *bytes) = (piece.tokens.end, *bytes + sealed_size(&piece));
                }
                _ => stretches.push((piece.tokens, sealed_size(&piece))),
            }
        }
        stretches
            .into_iter()
            .flat_map(|(tokens, bytes)| divide(tokens, bytes.div_ceil(self.segment_bytes)))
            .collect()
    }
}

/// The tokens of a segment within a range, and about how many of its bytes they have.
pub(crate) fn part_of(segment: &Segment, range: TokenRange) -> (TokenRange, u64) {
    let tokens = segment.tokens.intersect(&range);
    let bytes =
        u128::from(segment.data_length) * u128::from(tokens.width()) / u128::from(segment.tokens.width());
    (tokens, (bytes as u64).max(1))
}

fn is_worth_merging(
    Piece { extent: Extent { bytes, cold_bytes, .. }, sealed_bytes, .. }: Piece,
    mode: Mode,
) -> bool {
    let share = if cold_bytes == bytes { 64 } else { 4 };
    cold_bytes > 0 && (mode == Mode::Settle || cold_bytes * share >= sealed_bytes)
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
            piece.tokens.end = piece.tokens.along(budget, piece.extent.cold_bytes);
            piece.extent.cold_bytes = budget;
        }
        budget = budget.saturating_sub(sealed_size(&piece));
        taken.push(piece);
    }
    taken
}

/// Up to `count` parts of equal width, none of them empty.
fn divide(tokens: TokenRange, count: u64) -> Vec<TokenRange> {
    let count = count.max(1).min(tokens.width());
    (0..count)
        .map(|index| TokenRange::new(tokens.along(index, count), tokens.along(index + 1, count)))
        .collect()
}
