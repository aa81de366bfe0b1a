//! The Raft leader's loop: survey the nodes, plan, and run.
//!
//! Two nodes may both think that they lead. That wastes work but is safe, since beginning an
//! operation revokes the table's last one.
//!
//! The tables' rounds run one after another, but a round that waits for the cold store is left to run beside the
//! later ones. It also gives way to anything more urgent for its own table.

mod pacing;
mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::{Metadata, ProposeError, Refusal};
use firn_model::catalog::{ObjectId, Step};
use firn_model::{NodeId, TableDescriptor, TableKey};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use self::pacing::Pacing;
use self::turns::{Turn, Turns};
use crate::plan::{Mode, NodeReport};
use crate::round::Round;
use crate::rpc::Question;
use crate::{Error, Result, Tiering};

/// How long a round that uses the cold store may hold up anything else.
const STORE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct State {
    pub turns: Turns,
    pub pacing: Pacing,
    /// The chunks that failed their check.
    pub damaged: Mutex<BTreeSet<ObjectId>>,
    /// The offloaded chunks that wait for a check.
    pub unchecked: Mutex<BTreeSet<ObjectId>>,
}

/// A table whose turn the background loop has.
struct Due {
    table: TableKey,
    cold_up_to_micros: i64,
    _turn: Turn,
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

    pub(crate) async fn lead(self: Arc<Self>, interval: Duration) {
        let mut since = self.io.clock.now_seconds();
        loop {
            sleep(interval).await;
            let seconds = since..self.io.clock.now_seconds();
            since = seconds.end;
            self.leader.pacing.forget_dropped(&self.cluster.metadata());
            if self.cluster.leader() != Some(self.cluster.id()) {
                self.leader.pacing.clear_setbacks();
                // The next leader must hear of them.
                for chunks in [&self.leader.damaged, &self.leader.unchecked] {
                    std::mem::take(&mut *chunks.lock())
                        .into_iter()
                        .for_each(|chunk| self.fetcher.suspect(chunk));
                }
            } else if let Err(error) = self.look_for_work(seconds).await {
                tracing::debug!("tiering waits: {error}");
            }
        }
    }

    /// Waits for the table's turn, and revokes the operation that an earlier holder has left open.
    pub(crate) async fn take_turn(&self, table: TableKey) -> Result<Turn> {
        let turn = self.leader.turns.take(table).await;
        self.revoke_abandoned(table).await.map(|()| turn)
    }

    /// Call it with the table's turn.
    async fn revoke_abandoned(&self, table: TableKey) -> Result<()> {
        let open =
            self.cluster.metadata().catalog.operations().find(|open| open.table == table).map(|open| open.id);
        match open {
            Some(operation) => self.propose(Step::Revoke(operation)).await.map(drop),
            None => Ok(()),
        }
    }

    /// `seconds` have passed since the last look.
    async fn look_for_work(self: &Arc<Self>, seconds: Range<i64>) -> Result<()> {
        let State { turns, pacing, .. } = &self.leader;
        turns.forget_idle();
        for table in Vec::from_iter(self.cluster.metadata().catalog.operations().map(|open| open.table)) {
            if let Some(_turn) = turns.try_take(table) {
                self.revoke_abandoned(table).await?;
            }
        }
        let (metadata, now_micros) = (self.cluster.metadata(), self.io.clock.now_micros());
        self.forget_mended_chunks(&metadata);
        let due = |table: &TableDescriptor| {
            let cold_up_to_micros =
                now_micros - i64::from(table.options.tiering.cold_after_seconds()) * 1_000_000;
            Some(Due { table: table.key, cold_up_to_micros, _turn: turns.try_take(table.key)? })
        };
        let tiered =
            metadata.tables().map(|(_, table)| table).filter(|table| self.is_tiered(&metadata, table));
        let tables: Vec<Due> = tiered.filter(|table| !pacing.is_resting(table.key)).filter_map(due).collect();
        if !turns.is_any_taken() {
            return Ok(());
        }

        let questions = tables
            .iter()
            .map(|due| Question { table: due.table, cold_up_to_micros: Some(due.cold_up_to_micros) });
        let reports = self.survey(&metadata, questions.collect(), true).await;
        let suspects = reports.0.values().flat_map(|report| report.suspects.iter().copied()).collect();
        if let Err(error) = self.check_due_chunks(&metadata, &suspects, seconds).await {
            tracing::warn!("checking chunks failed: {error}");
            suspects.into_iter().for_each(|chunk| self.fetcher.suspect(chunk));
        }
        for (question, due) in tables.into_iter().enumerate() {
            let (this, metadata, reports, table) =
                (self.clone(), metadata.clone(), reports.of(question), due.table);
            let (running, mut ended) = oneshot::channel::<()>();
            self.cluster.spawn(async move {
                this.background_round(&metadata, due, &reports).await;
                drop(running);
            });
            while timeout(STORE_PATIENCE, &mut ended).await.is_err() && !turns.uses_store(table) {}
        }
        Ok(())
    }

    async fn background_round(&self, metadata: &Metadata, due: Due, reports: &BTreeMap<NodeId, NodeReport>) {
        let (table, pacing) = (due.table, &self.leader.pacing);
        match self.round(metadata, table, reports, due.cold_up_to_micros, Mode::Background).await {
            Ok(Round::Fruitless) => pacing.note_setback(table, None),
            // These pass by themselves, and status shows them anyway.
            Ok(_)
            | Err(Error::Outdated | Error::NodeDown(_) | Error::Moving)
            | Err(Error::Propose(ProposeError::Refused(Refusal::Outdated))) => pacing.clear_setback(table),
            Err(error) => {
                tracing::warn!("tiering of table {table} failed, and will be tried again: {error}");
                pacing.note_setback(table, Some(error.to_string()));
                if let Error::Lost { .. } = error
                    && let Err(error) = self.check_damaged_chunks_again(metadata, table).await
                {
                    tracing::warn!("checking chunks failed: {error}");
                }
            }
        }
    }

    /// Resolves once a background operation that uses the cold store should make room for other work on its table.
    pub(crate) async fn more_urgent_work(&self, planned_on: &Metadata, table: TableKey) {
        let damaged = self.damaged_chunks(planned_on, table);
        loop {
            sleep(STORE_PATIENCE).await;
            if self.leader.turns.is_wanted(table)
                || self.cluster.metadata().placement_version != planned_on.placement_version
                || !self.damaged_chunks(planned_on, table).is_subset(&damaged)
            {
                return;
            }
        }
    }

    fn forget_mended_chunks(&self, metadata: &Metadata) {
        let tables = metadata.catalog.tables();
        let damaged = tables.flat_map(|(table, _)| self.damaged_chunks(metadata, table)).collect();
        *self.leader.damaged.lock() = damaged;
    }
}
