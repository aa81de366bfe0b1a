//! The Raft leader's loop: survey the nodes, plan, run, and sweep the cold store.
//!
//! Two nodes may both think that they lead. That wastes work but is safe, since beginning an
//! operation revokes the table's last one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Metadata;
use firn_model::catalog::{Step, TableCatalog};
use firn_model::{NodeId, TableDescriptor, TableKey};
use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;
use tokio::time::{Instant, sleep};

use crate::operation::Plan;
use crate::plan::{Mode, NodeReport, Situation, pack};
use crate::rpc::{Question, address_of};
use crate::{Error, Result, Tiering};

/// How long a table rests after a round that failed or changed nothing.
const REST: Duration = Duration::from_secs(10);
const COLD_SWEEP_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct State {
    /// Held while this node plans and runs operations.
    pub planning: AsyncMutex<()>,
    /// The tables whose last round failed or changed nothing: when, and with what error.
    setbacks: Mutex<BTreeMap<TableKey, (Instant, Option<String>)>>,
}

/// How a round went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Round {
    NothingToDo,
    /// The estimates promised cold data that was not there.
    Fruitless,
    Changed,
    /// It did as much as a round may, and more is waiting.
    Capped,
}

impl Tiering {
    pub(crate) fn target_of(&self, table: &TableDescriptor) -> f64 {
        table.options.tiering.saving_target.unwrap_or(self.default_saving_target)
    }

    pub(crate) fn is_tiered(&self, metadata: &Metadata, table: &TableDescriptor) -> bool {
        self.target_of(table) > 0.0 || metadata.catalog.table(table.key).is_some()
    }

    /// The error that stopped the table's last round, if this node leads.
    pub(crate) fn last_failure(&self, table: TableKey) -> Option<String> {
        self.leader.setbacks.lock().get(&table)?.1.clone()
    }

    pub(crate) async fn lead(self: Arc<Self>, interval: Duration) {
        let mut swept: Option<(u64, Instant)> = None;
        loop {
            sleep(interval).await;
            if self.cluster.leader() != Some(self.cluster.id()) {
                self.leader.setbacks.lock().clear();
                continue;
            }
            let _turn = self.leader.planning.lock().await;
            if let Err(error) = self.look_for_work().await {
                tracing::debug!("tiering waits: {error}");
            }
            let epoch = self.cluster.metadata().epoch;
            if swept.is_none_or(|(at_epoch, at)| at_epoch < epoch || at.elapsed() > COLD_SWEEP_INTERVAL) {
                match self.sweep_cold_store().await {
                    Ok(()) => swept = Some((epoch, Instant::now())),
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

    async fn look_for_work(&self) -> Result<()> {
        self.revoke_abandoned().await?;
        let (metadata, now_micros) = (self.cluster.metadata(), self.io.clock.now_micros());
        self.leader.setbacks.lock().retain(|table, _| metadata.table(*table).is_some());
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
        let reports = self.survey(&metadata, questions.collect()).await;
        for (question, (table, cold_up_to_micros)) in tables.into_iter().enumerate() {
            let setback = match self
                .round(&metadata, table, &reports.of(question), cold_up_to_micros, Mode::Background)
                .await
            {
                Ok(Round::Fruitless) => Some(None),
                // These pass by themselves, and status shows them anyway.
                Ok(_) | Err(Error::Outdated | Error::NodeDown(_)) => None,
                Err(error) => {
                    tracing::warn!("tiering of table {table} failed, and will be tried again: {error}");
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

    /// Runs the table's next operation, in the first datacenter that has one to run.
    pub(crate) async fn round(
        &self,
        metadata: &Metadata,
        table: TableKey,
        reports: &BTreeMap<NodeId, NodeReport>,
        cold_up_to_micros: i64,
        mode: Mode,
    ) -> Result<Round> {
        let (keyspace, descriptor) = metadata.table(table).ok_or(Error::Outdated)?;
        let version = metadata.catalog.table(table).map_or(0, TableCatalog::version);
        let mut waiting = Ok(Round::NothingToDo);
        for situation in Situation::all(metadata, (keyspace, descriptor), self.target_of(descriptor), reports)
        {
            let not_ready = situation.layout.nodes().find_map(|node| match reports.get(&node) {
                None => Some(Error::NodeDown(address_of(&self.cluster, node))),
                // Its trees still hold copies of sealed data, so the sizes mean nothing yet.
                Some(report) => (report.table.followed_version != Some(version)).then_some(Error::Outdated),
            });
            if let Some(error) = not_ready {
                waiting = Err(error);
                continue;
            }

            let (selection, moves) = (situation.select(mode), situation.moves(mode));
            let regroups = || {
                situation.layout.k > 0
                    && !pack(&situation.layout, Vec::new(), situation.stripes.iter().copied(), |_| false)
                        .dissolved
                        .is_empty()
            };
            let seals = !selection.cuts.is_empty() || regroups();
            // Under steady writes there is always something to seal, and offloading must still get its turn.
            let moves_first = mode == Mode::Background
                && !selection.capped
                && !moves.is_empty()
                && sealed_last(metadata, table);
            if seals && !moves_first {
                let changed = self
                    .run(metadata, table, &situation, Plan::Seal { cuts: selection.cuts, cold_up_to_micros })
                    .await?;
                if changed {
                    return Ok(if selection.capped { Round::Capped } else { Round::Changed });
                } else if moves.is_empty() {
                    return Ok(Round::Fruitless);
                }
            }
            if !moves.is_empty() {
                let round = if situation.is_full_round(&moves) { Round::Capped } else { Round::Changed };
                return self.run(metadata, table, &situation, Plan::Move(moves)).await.map(|_| round);
            }
        }
        waiting
    }
}

/// Whether the table's newest chunk was made by sealing, and not by a move.
fn sealed_last(metadata: &Metadata, table: TableKey) -> bool {
    let stripes = || metadata.catalog.table(table).into_iter().flat_map(TableCatalog::stripes);
    stripes().map(|stripe| stripe.id.operation).max()
        == stripes().flat_map(|it| it.chunks()).map(|it| it.id.operation).max()
}
