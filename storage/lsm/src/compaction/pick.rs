//! Leveled compaction: which SSTables of a tree to merge next.
//!
//! Level sizes are derived from the last level upward, each a tenth of the one below, so about 90%
//! of a tree lies in its last level. Level 0 is merged into the highest level that is worth an SSTable.
//! Tiny flushes, as sealing and other tables' writes cause, are first merged with each other.

use std::sync::Arc;

use firn_model::{Token, TokenRange};

use crate::Horizon;
use crate::sstable::{Arrival, SSTable};
use crate::version::{LAST_LEVEL, Leveled, Stored};

const LEVEL_RATIO: u64 = 10;
const LEVEL_0_TRIGGER: usize = 4;
/// Bounds the buffers of one merge.
const LEVEL_0_MAX_INPUTS: usize = 32;
/// Level 0 stays apart while it is smaller than this share of what it would be merged with.
const LEVEL_0_MIN_SHARE: u64 = 50;
/// But only for this long, since a few bytes of tombstones may free many.
const LEVEL_0_MAX_MICROS: i64 = 3_600_000_000;
/// A quiet tree is not rewritten for upper levels smaller than this share of its last level.
const QUIET_MIN_SHARE: u64 = 100;

pub(crate) struct Task {
    pub inputs: Vec<Arc<SSTable>>,
    pub level: u32,
}

/// The SSTables of each range that has any. One that straddles a boundary, because the ring has
/// changed, belongs to the range where it starts.
pub(super) fn trees<'a>(stored: &'a Stored, boundaries: &[Token]) -> Vec<Vec<&'a Leveled>> {
    let mut trees = vec![Vec::new(); boundaries.len() + 1];
    for leveled in &stored.sstables {
        trees[boundaries.partition_point(|end| *end < leveled.sstable.metadata.first_token)].push(leveled);
    }
    trees.retain(|tree| !tree.is_empty());
    trees
}

/// The most urgent task of a tree, with its urgency, if it needs one.
pub(super) fn next(
    stored: &Stored,
    tree: &[&Leveled],
    sstable_bytes: u64,
    quiet: bool,
) -> Option<(f64, Task)> {
    let level = |level: u32| tree.iter().filter(move |it| it.level == level).map(|it| &it.sstable);
    let bytes = |number: u32| level(number).map(|sstable| sstable.bytes()).sum::<u64>();
    let target = |number: u32| bytes(LAST_LEVEL) / LEVEL_RATIO.pow(LAST_LEVEL - number);
    let base = (1..LAST_LEVEL).find(|&number| target(number) >= sstable_bytes).unwrap_or(LAST_LEVEL);

    let upper_bytes: u64 = (0..LAST_LEVEL).map(bytes).sum();
    if quiet && upper_bytes > bytes(LAST_LEVEL) / QUIET_MIN_SHARE {
        return Some((0.0, whole(stored, tree)));
    }
    let urgency = |number: u32| match number {
        0 => level(0).count() as f64 / LEVEL_0_TRIGGER as f64,
        _ => bytes(number) as f64 / target(number).max(1) as f64,
    };
    let (urgency, from) =
        (0..LAST_LEVEL).map(|number| (urgency(number), number)).max_by(|a, b| a.0.total_cmp(&b.0))?;
    if urgency < 1.0 {
        return None;
    } else if from == 0 {
        let inputs = level(0).take(LEVEL_0_MAX_INPUTS).cloned().collect();
        return Some((urgency, of_level_0(stored, inputs, base, sstable_bytes)));
    }
    // The SSTable that costs the fewest bytes of the next level for each of its own.
    let tasks = level(from).map(|sstable| into_level(stored, vec![sstable.clone()], (from + 1).max(base)));
    let cost = |task: &Task| bytes_of(&task.inputs) * 100 / task.inputs[0].bytes();
    tasks.min_by_key(cost).map(|task| (urgency, task))
}

fn of_level_0(stored: &Stored, inputs: Vec<Arc<SSTable>>, base: u32, sstable_bytes: u64) -> Task {
    let (downward, arrival) = (into_level(stored, inputs.clone(), base), Arrival::of_all(&inputs));
    // A merge within level 0 must leave fewer SSTables than it takes.
    let is_tiny = bytes_of(&inputs) < sstable_bytes.min(bytes_of(&downward.inputs) / LEVEL_0_MIN_SHARE);
    let is_young = arrival.last_micros.saturating_sub(arrival.first_micros) < LEVEL_0_MAX_MICROS;
    if is_tiny && is_young { Task { inputs, level: 0 } } else { downward }
}

fn bytes_of(sstables: &[Arc<SSTable>]) -> u64 {
    sstables.iter().map(|sstable| sstable.bytes()).sum()
}

/// Rewrites an SSTable of the last level in which much may be purged by now. Nothing else may ever come to merge it.
pub(super) fn ripe(stored: &Stored, horizon: &Horizon) -> Option<Task> {
    let is_ripe = |Leveled { level, sstable }: &&Leveled| {
        let ripe_at = sstable.ripe_at_seconds.get().filter(|_| *level == LAST_LEVEL);
        ripe_at.is_some_and(|at| *at < horizon.dead_before_seconds(sstable.tokens()))
    };
    Some(Task { inputs: vec![stored.sstables.iter().find(is_ripe)?.sstable.clone()], level: LAST_LEVEL })
}

/// Merges a whole tree into its last level.
pub(super) fn whole(stored: &Stored, tree: &[&Leveled]) -> Task {
    into_level(stored, tree.iter().map(|leveled| leveled.sstable.clone()).collect(), LAST_LEVEL)
}

/// Adds the SSTables of `level` that the output would overlap.
fn into_level(stored: &Stored, mut inputs: Vec<Arc<SSTable>>, level: u32) -> Task {
    let hull =
        |all: TokenRange, next: TokenRange| TokenRange::new(all.start.min(next.start), all.end.max(next.end));
    let tokens = inputs.iter().map(|input| input.tokens()).reduce(hull).unwrap_or_default();
    for Leveled { sstable, .. } in stored.overlapping(tokens).filter(|leveled| leveled.level == level) {
        if !inputs.iter().any(|input| Arc::ptr_eq(input, sstable)) {
            inputs.push(sstable.clone());
        }
    }
    Task { inputs, level }
}
