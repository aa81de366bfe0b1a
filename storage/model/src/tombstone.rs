//! Deletions of whole partitions, of rows, and of ranges of rows.

use bytes::Bytes;

use crate::Slice;

/// Of two deletions of the same thing, the greater one wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deletion {
    /// Writes with this timestamp or a lower one are deleted.
    pub timestamp: i64,
    /// When the delete was made. `gc_grace_seconds` counts from here.
    pub deleted_at_seconds: i64,
}

/// Whether `deletion` deletes a write made at `timestamp`.
pub(crate) fn shadows(deletion: Option<Deletion>, timestamp: i64) -> bool {
    deletion.is_some_and(|deletion| timestamp <= deletion.timestamp)
}

/// A partition's range tombstones, as a step function over its rows.
///
/// Each step holds from its start up to the next step. Neighbouring steps differ, and the first is
/// a deletion, so equal functions have equal forms.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeTombstones {
    pub(crate) steps: Vec<(Bytes, Option<Deletion>)>,
}

impl RangeTombstones {
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn add(&mut self, slice: Slice, deletion: Deletion) {
        if !slice.is_empty() {
            let mut steps = vec![(slice.start, Some(deletion))];
            steps.extend(slice.end.map(|end| (end, None)));
            self.merge(&Self { steps });
        }
    }

    /// The deletion that covers a row.
    pub fn covering(&self, clustering: &[u8]) -> Option<Deletion> {
        let after = self.steps.partition_point(|(start, _)| &start[..] <= clustering);
        self.steps[after.checked_sub(1)?].1
    }

    pub fn deletions(&self) -> impl Iterator<Item = Deletion> {
        self.steps.iter().filter_map(|(_, deletion)| *deletion)
    }

    pub fn merge(&mut self, other: &Self) {
        self.combine(other, |ours, theirs| ours.max(theirs));
    }

    /// Drops what `other` contains or shadows.
    pub(crate) fn subtract(&mut self, other: &Self) {
        self.combine(other, |ours, theirs| if ours > theirs { ours } else { None });
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(Deletion) -> bool) {
        for (start, deletion) in std::mem::take(&mut self.steps) {
            self.push(start, deletion.filter(|deletion| keep(*deletion)));
        }
    }

    /// Replaces the function by `operation` of both functions, row by row. The operation must leave
    /// our value alone where they have none.
    fn combine(
        &mut self,
        other: &Self,
        operation: impl Fn(Option<Deletion>, Option<Deletion>) -> Option<Deletion>,
    ) {
        if other.is_empty() {
            return;
        }
        let mut ours = std::mem::take(&mut self.steps).into_iter().peekable();
        let mut theirs = other.steps.iter().peekable();
        let (mut our_value, mut their_value) = (None, None);
        loop {
            let starts = [ours.peek().map(|step| &step.0), theirs.peek().map(|step| &step.0)];
            let Some(start) = starts.into_iter().flatten().min().cloned() else { return };
            our_value = ours.next_if(|step| step.0 == start).map_or(our_value, |step| step.1);
            their_value = theirs.next_if(|step| step.0 == start).map_or(their_value, |step| step.1);
            self.push(start, operation(our_value, their_value));
        }
    }

    fn push(&mut self, start: Bytes, deletion: Option<Deletion>) {
        if self.steps.last().and_then(|step| step.1) != deletion {
            self.steps.push((start, deletion));
        }
    }
}
