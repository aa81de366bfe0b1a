//! The Raft leader's loop: survey the nodes, plan, run, and sweep the cold store.
//!
//! Two nodes may both think that they lead. That wastes work but is safe, since beginning an
//! operation revokes the table's last one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Metadata, ProposeError, Refusal};
use firn_model::catalog::{ObjectId, Step};
use firn_model::{TableDescriptor, TableKey};
use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;
use tokio::time::{Instant, sleep};

use crate::plan::Mode;
use crate::round::Round;
use crate::rpc::Question;
use crate::{Error, Result, Tiering};

/// How long a table rests after a round that failed or changed nothing.
const REST: Duration = Duration::from_secs(10);
/// Nodes often come or go one after another, so disks are evened out only after a pause.
const STEADY_AFTER: Duration = Duration::from_secs(15);
const COLD_SWEEP_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct State {
    /// Held while this node plans and runs operations.
    pub planning: AsyncMutex<()>,
    /// The chunks that failed their check.
    pub damaged: Mutex<BTreeSet<ObjectId>>,
    /// The tables whose last round failed or changed nothing: when, and with what error.
    setbacks: Mutex<BTreeMap<TableKey, (Instant, Option<String>)>>,
    /// The tables whose last operation moved chunks.
    moved_last: Mutex<BTreeSet<TableKey>>,
    /// The newest placement version, and when it was first seen.
    placement: Mutex<Option<(u64, Instant)>>,
}

impl Tiering {
    pub(crate) fn target_of(&self, table: &TableDescriptor) -> f64 {
        let default = if table.options.atomic.is_some() { 0.0 } else { self.default_saving_target };
        table.options.tiering.saving_target.unwrap_or(default)
    }

    pub(crate) fn is_tiered(&self, metadata: &Metadata, table: &TableDescriptor) -> bool {
        self.target_of(table) > 0.0
            || metadata.catalog.table(table.key).is_some_and(|it| it.segments().next().is_some())
    }

    /// The error that stopped the table's last round, if this node leads.
    pub(crate) fn last_failure(&self, table: TableKey) -> Option<String> {
        self.leader.setbacks.lock().get(&table)?.1.clone()
    }

    pub(crate) async fn lead(self: Arc<Self>, interval: Duration) {
        let mut swept: Option<(u64, Instant)> = None;
        let mut since = self.io.clock.now_seconds();
        loop {
            sleep(interval).await;
            let seconds = since..self.io.clock.now_seconds();
            since = seconds.end;
            if self.cluster.leader() != Some(self.cluster.id()) {
                self.leader.setbacks.lock().clear();
                // The next leader must hear of them.
                std::mem::take(&mut *self.leader.damaged.lock())
                    .into_iter()
                    .for_each(|chunk| self.fetcher.suspect(chunk));
                continue;
            }
            let _turn = self.leader.planning.lock().await;
            if let Err(error) = self.look_for_work(seconds).await {
                tracing::debug!("tiering waits: {error}");
            }
            let epoch = self.cluster.metadata().epoch;
            if swept.is_none_or(|(at_epoch, at)| at_epoch < epoch || at.elapsed() > COLD_SWEEP_INTERVAL) {
                match self.sweep_cold_store().await {
                    Ok(()) => swept = Some((epoch, Instant::now())),
                    Err(Error::ColdStore(crate::StoreError::Away(cause))) => {
                        tracing::debug!("the sweep waits for the cold store: {cause}")
                    }
                    Err(error) => tracing::warn!("the sweep of the cold store failed: {error}"),
                }
            }
        }
    }

    /// Call it with the planning turn, when this node runs no operation itself.
    pub(crate) async fn revoke_abandoned(&self) -> Result<()> {
        let open: Vec<u64> =
            self.cluster.metadata().catalog.operations().map(|operation| operation.id).collect();
        for operation in open {
            self.propose(Step::Revoke(operation)).await?;
        }
        Ok(())
    }

    /// `seconds` have passed since the last look.
    async fn look_for_work(&self, seconds: Range<i64>) -> Result<()> {
        self.revoke_abandoned().await?;
        let (metadata, now_micros) = (self.cluster.metadata(), self.io.clock.now_micros());
        self.forget_the_past(&metadata);
        let is_resting =
            |table| self.leader.setbacks.lock().get(&table).is_some_and(|(since, _)| since.elapsed() < REST);
        let tables = metadata
            .tables()
            .map(|(_, table)| table)
            .filter(|it| self.is_tiered(&metadata, it) && !is_resting(it.key));
        let cold_up_to = |table: &TableDescriptor| {
            now_micros - i64::from(table.options.tiering.cold_after_seconds()) * 1_000_000
        };
        let tables: Vec<(TableKey, i64)> = tables.map(|table| (table.key, cold_up_to(table))).collect();
        if tables.is_empty() {
            return Ok(());
        }

        let questions = tables.iter().map(|&(table, cold)| Question { table, cold_up_to_micros: Some(cold) });
        let reports = self.survey(&metadata, questions.collect(), true).await;
        let suspects = reports.0.values().flat_map(|report| report.suspects.iter().copied()).collect();
        if let Err(error) = self.check_due_chunks(&metadata, &suspects, seconds).await {
            tracing::warn!("checking chunks failed: {error}");
            suspects.into_iter().for_each(|chunk| self.fetcher.suspect(chunk));
        }
        for (question, (table, cold_up_to_micros)) in tables.into_iter().enumerate() {
            let setback = match self
                .round(&metadata, table, &reports.of(question), cold_up_to_micros, Mode::Background)
                .await
            {
                Ok(Round::Fruitless) => Some(None),
                // These pass by themselves, and status shows them anyway.
                Ok(_) | Err(Error::Outdated | Error::NodeDown(_) | Error::Moving) => None,
                Err(Error::Propose(ProposeError::Refused(Refusal::Outdated))) => None,
                Err(error) => {
                    tracing::warn!("tiering of table {table} failed, and will be tried again: {error}");
                    if let Error::Lost { .. } = error
                        && let Err(error) = self.check_damaged_chunks_again(&metadata, table).await
                    {
                        tracing::warn!("checking chunks failed: {error}");
                    }
                    Some(Some(error.to_string()))
                }
            };
            match setback {
                Some(failure) => self.leader.setbacks.lock().insert(table, (Instant::now(), failure)),
                None => self.leader.setbacks.lock().remove(&table),
            };
        }
        Ok(())
    }

    pub(crate) fn is_ring_steady(&self, metadata: &Metadata) -> bool {
        let mut seen = self.leader.placement.lock();
        seen.take_if(|(version, _)| *version != metadata.placement_version);
        seen.get_or_insert((metadata.placement_version, Instant::now())).1.elapsed() >= STEADY_AFTER
    }

    pub(crate) fn moved_last(&self, table: TableKey) -> bool {
        self.leader.moved_last.lock().contains(&table)
    }

    pub(crate) fn set_moved_last(&self, table: TableKey, moved: bool) {
        let mut tables = self.leader.moved_last.lock();
        tables.remove(&table);
        tables.extend(moved.then_some(table));
    }

    /// Forgets the tables and chunks that are gone.
    fn forget_the_past(&self, metadata: &Metadata) {
        self.leader.setbacks.lock().retain(|table, _| metadata.table(*table).is_some());
        self.leader.moved_last.lock().retain(|table| metadata.table(*table).is_some());
        let damaged =
            metadata.catalog.tables().flat_map(|(table, _)| self.damaged_chunks(metadata, table)).collect();
        *self.leader.damaged.lock() = damaged;
    }
}
