//! The leader's care of the cold store, which a clone of the cluster may share.
//!
//! A clone has every secret that the original has, so no one guard is enough:
//!
//! - The `fence` lets only the store's owner offload and delete. Once two claimants are seen, neither does.
//! - The `archive` keeps copies of the metadata in the store. They name its objects after a disaster, and they
//!   prove since when nothing has referred to an object.
//! - The `sweep` deletes an object only when that has been so for `cold_delete_after`, which leaves time to notice
//!   a clone that ran while the original was stopped.
//!
//! All this has a loop of its own, so a slow store holds up no other work. Format 1 has no fence, so nothing is
//! deleted from the store until the cluster writes format 2.

mod archive;
mod fence;
mod sweep;

use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Cluster, Metadata};
use firn_model::catalog::Chunk;
use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;
use tokio::time::{Instant, sleep};

use self::archive::Archive;
use self::fence::Fence;
pub use self::fence::FenceError;
use self::sweep::Sweep;
use crate::fetch::Fetcher;
use crate::{Error, Result, StoreError};

const TICK: Duration = Duration::from_millis(500);
/// An idle owner looks for a rival this often.
const LOOK_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(5);
const SWEEP_INTERVAL: Duration = Duration::from_secs(600);

pub(crate) struct Custody {
    cluster: Arc<Cluster>,
    fetcher: Arc<Fetcher>,
    pub fence: Fence,
    /// Held throughout a sweep.
    archive: AsyncMutex<Archive>,
    delete_after: Duration,
    /// The earliest epoch since which some node is known to have been running without a break.
    running_since_epoch: Mutex<Option<u64>>,
    report: Mutex<CustodyReport>,
}

/// What the leader's last look at the store has found.
#[derive(Clone, prost::Message)]
pub(crate) struct CustodyReport {
    #[prost(string, optional, tag = "1")]
    pub trouble: Option<String>,
    /// Objects that nothing refers to, and that wait for their deletion.
    #[prost(uint64, tag = "2")]
    pub unreferenced_objects: u64,
}

/// When the leader's loop last did each of its jobs.
#[derive(Default)]
struct Schedule {
    looked_at: Option<Instant>,
    swept_at: Option<Instant>,
    swept_epoch: u64,
}

impl Custody {
    pub fn new(cluster: &Arc<Cluster>, fetcher: &Arc<Fetcher>, delete_after: Duration) -> Self {
        Self {
            cluster: cluster.clone(),
            fetcher: fetcher.clone(),
            fence: Fence::new(cluster, fetcher),
            archive: AsyncMutex::default(),
            delete_after,
            running_since_epoch: Mutex::default(),
            report: Mutex::default(),
        }
    }

    /// Runs on every node that has a store, and works while that node leads.
    pub async fn keep(self: Arc<Self>) {
        let mut schedule = Schedule::default();
        loop {
            sleep(TICK).await;
            if self.cluster.leader() != Some(self.cluster.id()) || self.cluster.metadata().is_gathering() {
                (schedule, *self.report.lock()) = Default::default();
            } else if self.note(self.do_what_is_due(&mut schedule).await).is_err() {
                schedule.looked_at = None;
                sleep(RETRY_AFTER).await;
            }
        }
    }

    async fn do_what_is_due(&self, schedule: &mut Schedule) -> Result<()> {
        let is_older = |at: Option<Instant>, age| at.is_none_or(|at| at.elapsed() >= age);
        let (mut archive, metadata) = (self.archive.lock().await, self.cluster.metadata());
        let is_waiting = self.report.lock().unreferenced_objects > 0;
        if is_fenced(&metadata) {
            if archive.is_behind(&metadata) || is_waiting && archive.is_stale(self.delete_after) {
                archive.save(&self.fence, self.delete_after).await?;
            } else if is_older(schedule.looked_at, LOOK_INTERVAL) {
                self.fence.verify().await?;
                schedule.looked_at = Some(Instant::now());
            }
        }
        // A listing of a large store is costly, so changes set one off only as often as a deletion can fall due.
        let has_changed = archive.saved_epoch() > schedule.swept_epoch;
        let pause = if has_changed { archive::step_of(self.delete_after) } else { Duration::MAX };
        if is_older(schedule.swept_at, pause.min(SWEEP_INTERVAL)) {
            self.sweep(&mut archive, None).await?;
            (schedule.swept_at, schedule.swept_epoch) = (Some(Instant::now()), archive.saved_epoch());
        }
        Ok(())
    }

    /// For `firn settle`. It also deletes at once the garbage that was written since the whole cluster last started.
    pub async fn settle(&self) -> Result<()> {
        if self.fetcher.cold_store.is_none() {
            return Ok(());
        }
        let mut archive = self.archive.lock().await;
        let settled = async {
            if is_fenced(&self.cluster.metadata()) {
                archive.save(&self.fence, self.delete_after).await?;
            }
            self.sweep(&mut archive, self.running_since_epoch()).await
        };
        self.note(settled.await)
    }

    /// Makes this cluster the store's owner, on an operator's word.
    pub async fn take_over(&self, may_be_empty: bool) -> Result<()> {
        let mut archive = self.archive.lock().await;
        self.fence.take_over(may_be_empty).await?;
        self.note(archive.save(&self.fence, self.delete_after).await)?;
        self.sweep(&mut archive, None).await
    }

    /// Fails unless this cluster may offload. With `anew` it advances the owner record, so that every image taken
    /// earlier finds that it is behind.
    pub async fn permit_offloading(&self, anew: bool) -> Result<()> {
        match is_fenced(&self.cluster.metadata()) {
            false => Ok(()),
            true if anew => self.fence.advance().await.map(drop),
            true => self.fence.verify().await.map(drop),
        }
    }

    async fn sweep(&self, archive: &mut Archive, written_after_epoch: Option<u64>) -> Result<()> {
        let sweep = Sweep { cluster: &self.cluster, fetcher: &self.fetcher, fence: &self.fence };
        let left = sweep.run(archive, self.delete_after, written_after_epoch).await?;
        self.report.lock().unreferenced_objects = left;
        Ok(())
    }

    fn note(&self, outcome: Result<()>) -> Result<()> {
        let trouble = match &outcome {
            // Status shows a lack of voters in its own way.
            Ok(()) | Err(Error::Propose(_)) => None,
            Err(error) => Some(error.to_string()),
        };
        let before = std::mem::replace(&mut self.report.lock().trouble, trouble.clone());
        match (&outcome, trouble) {
            (Err(Error::ColdStore(StoreError::Away(_))), _) if before.is_some() => {}
            (_, Some(trouble)) if before.as_ref() != Some(&trouble) => tracing::warn!("{trouble}"),
            _ => {}
        }
        outcome
    }

    pub fn report(&self) -> CustodyReport {
        self.report.lock().clone()
    }

    /// No image of the stopped cluster can know an object of a later operation.
    pub fn running_since_epoch(&self) -> Option<u64> {
        self.hear_of_uptime(self.fence.first_claim_epoch());
        *self.running_since_epoch.lock()
    }

    /// Nodes pass that epoch on to each other, so it outlives each of them, and is lost when all have stopped.
    pub fn hear_of_uptime(&self, since_epoch: Option<u64>) {
        let mut known = self.running_since_epoch.lock();
        *known = known.iter().copied().chain(since_epoch).min();
    }
}

fn is_fenced(metadata: &Metadata) -> bool {
    metadata.format_version >= Chunk::FENCED_FORMAT
}
