//! When copies of the metadata are written to the store, and which of them stay.
//!
//! The **horizon** is the newest copy that is older than `cold_delete_after`. What it does not refer to has been
//! garbage for that long. Later copies are thinned to a few per delay, and earlier ones are of no more use.

use std::time::Duration;

use firn_cluster::Metadata;
use tokio::time::Instant;

use super::fence::Fence;
use crate::cold::copies::CopyName;
use crate::cold::owner::OwnerRecord;
use crate::{Error, Result};

/// Sealing changes the catalog all the time, so a copy waits this long after the last, unless the schema or the
/// ring has changed.
const PAUSE: Duration = Duration::from_secs(10);
/// Large metadata is copied less often, so that the copies take no more than this on average.
const BYTES_PER_SECOND: f64 = 100_000.0;
const COPIES_PER_DELAY: u32 = 8;
/// They stand in for a newest copy that is lost.
const NEWEST_KEPT: usize = 3;

#[derive(Default)]
pub(super) struct Archive {
    saved: Option<Saved>,
}

/// The last copy that this process has written.
struct Saved {
    epoch: u64,
    length: usize,
    at: Instant,
}

/// How far apart the kept copies are, and so by how much a deletion may be late.
pub(super) fn step_of(delete_after: Duration) -> Duration {
    (delete_after / COPIES_PER_DELAY).max(Duration::from_secs(1))
}

impl Archive {
    pub fn saved_epoch(&self) -> u64 {
        self.saved.as_ref().map_or(0, |saved| saved.epoch)
    }

    /// Whether a change of the metadata is due to be copied.
    pub fn is_behind(&self, metadata: &Metadata) -> bool {
        self.saved.as_ref().is_none_or(|saved| {
            let is_urgent = metadata.schema_version.max(metadata.placement_version) > saved.epoch;
            let pause = if is_urgent { Duration::ZERO } else { PAUSE };
            let for_size = Duration::from_secs_f64(saved.length as f64 / BYTES_PER_SECOND);
            metadata.epoch > saved.epoch && saved.at.elapsed() >= pause.max(for_size)
        })
    }

    /// Whether the running time should be written down, so that a restart does not lose it.
    pub fn is_stale(&self, delete_after: Duration) -> bool {
        self.saved.as_ref().is_none_or(|saved| saved.at.elapsed() >= step_of(delete_after))
    }

    /// Advances the owner record, and writes a copy of the metadata under its number.
    pub async fn save(&mut self, fence: &Fence, delete_after: Duration) -> Result<()> {
        let (record, store) = (fence.advance().await?, &fence.cold()?.store);
        // The times are read after the metadata, so that no copy seems older than it is.
        let metadata = fence.cluster.metadata();
        let name = CopyName {
            sequence: record.sequence,
            epoch: metadata.epoch,
            running_micros: fence.running_micros(&record),
            agreed_micros: fence.cluster.io().clock.now_micros().max(0) as u64,
        };
        let length = store.write_copy(name, &metadata).await?;
        self.saved = Some(Saved { epoch: metadata.epoch, length, at: Instant::now() });

        // The copy that has just been read back is newer than all of these. Without one of them, objects only stay
        // longer.
        let copies = store.copies(metadata.cluster_id).await?;
        for copy in spare(&copies, &record, name, delete_after) {
            store.delete(&copy.path(metadata.cluster_id)).await?;
        }
        Ok(())
    }

    /// The newest whole copy that is old enough, both by the owners' running time and by the clocks of a majority.
    pub async fn horizon(
        fence: &Fence,
        record: &OwnerRecord,
        delete_after: Duration,
    ) -> Result<Option<Metadata>> {
        let Some(agreed_micros) = fence.cluster.agreed_time_micros() else { return Ok(None) };
        let (store, cluster) = (&fence.cold()?.store, fence.cluster.metadata().cluster_id);
        let now = CopyName {
            sequence: record.sequence,
            epoch: record.owner.epoch,
            running_micros: fence.running_micros(record),
            agreed_micros: agreed_micros.max(0) as u64,
        };
        let copies = store.copies(cluster).await?.into_iter().rev();
        for copy in
            copies.filter(|copy| copy.sequence >= record.owned_since && age(copy, &now) >= delete_after)
        {
            match store.read_copy(cluster, copy).await {
                Err(Error::ColdStore(error)) if error.is_loss() => tracing::warn!("{error}"),
                read => return read.map(Some),
            }
        }
        Ok(None)
    }
}

fn age(copy: &CopyName, now: &CopyName) -> Duration {
    let running = now.running_micros.saturating_sub(copy.running_micros);
    Duration::from_micros(running.min(now.agreed_micros.saturating_sub(copy.agreed_micros)))
}

/// The copies that may go, of these, which are in ascending order.
fn spare(copies: &[CopyName], record: &OwnerRecord, now: CopyName, delete_after: Duration) -> Vec<CopyName> {
    let (inherited, own) = copies.split_at(copies.partition_point(|copy| copy.sequence < record.owned_since));
    let Some(horizon) = own.iter().rposition(|copy| age(copy, &now) >= delete_after) else {
        // An earlier owner's copies stay for as long as its objects do.
        return thinned(own, delete_after);
    };
    let outdated = &own[..horizon.min(own.len().saturating_sub(NEWEST_KEPT))];
    [inherited, outdated, &thinned(&own[horizon..], delete_after)].concat()
}

/// All but the first copy of each step, and the newest few.
fn thinned(copies: &[CopyName], delete_after: Duration) -> Vec<CopyName> {
    let step = |copy: &CopyName| u128::from(copy.running_micros) / step_of(delete_after).as_micros();
    let older = &copies[..copies.len().saturating_sub(NEWEST_KEPT)];
    older.windows(2).filter(|pair| step(&pair[0]) == step(&pair[1])).map(|pair| pair[1]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_copies_stay_and_one_of_them_is_never_much_older_than_the_delay() {
        let (delay, record) = (Duration::from_secs(800), OwnerRecord::default());
        let mut copies = Vec::new();
        for sequence in 0..500 {
            let micros = sequence * 7_000_000;
            let now = CopyName { sequence, epoch: sequence, running_micros: micros, agreed_micros: micros };
            copies.push(now);
            let spare = spare(&copies, &record, now, delay);
            copies.retain(|copy| !spare.contains(copy));
            assert!(copies.len() <= 13 && copies.last() == Some(&now), "{copies:?}");
            let horizon = copies.iter().map(|copy| age(copy, &now)).filter(|age| *age >= delay).min();
            assert_eq!(horizon.is_some(), micros >= 800_000_000);
            assert!(horizon.is_none_or(|age| age <= delay + step_of(delay) + Duration::from_secs(7)));
        }
    }

    #[test]
    fn a_copy_is_only_as_old_as_both_clocks_say() {
        let at =
            |running_micros, agreed_micros| CopyName { sequence: 1, epoch: 1, running_micros, agreed_micros };
        assert_eq!(age(&at(10, 10), &at(15, 1_000_000)), Duration::from_micros(5));
        assert_eq!(age(&at(10, 10), &at(1_000_000, 3)), Duration::ZERO);
    }
}
