//! One round for one table: the most urgent plan that its situation calls for.

use std::collections::{BTreeMap, BTreeSet};

use firn_cluster::Metadata;
use firn_model::catalog::{ObjectId, TableCatalog};
use firn_model::{NodeId, TableKey};

use crate::operation::Plan;
use crate::plan::{Mode, NodeReport, Situation};
use crate::topology::is_moving;
use crate::{Error, Result, Tiering};

/// How a round went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Round {
    NothingToDo,
    /// The estimates promised cold data that was not there.
    Fruitless,
    Changed,
    /// More work is known to be waiting.
    Capped,
}

impl Tiering {
    pub(crate) fn situations<'a>(
        &self,
        metadata: &'a Metadata,
        table: TableKey,
        reports: &BTreeMap<NodeId, NodeReport>,
    ) -> Vec<Situation<'a>> {
        let Some((keyspace, descriptor)) = metadata.table(table) else { return Vec::new() };
        Situation::all(
            metadata,
            (keyspace, descriptor),
            (self.target_of(descriptor), self.parity_updates),
            reports,
            self.io.clock.now_seconds(),
        )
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
        let version = metadata.catalog.table(table).map_or(0, TableCatalog::version);
        let damaged = self.damaged_chunks(metadata, table);
        let mut outcome = Ok(Round::NothingToDo);
        for situation in self.situations(metadata, table, reports) {
            match self.repair(metadata, table, &situation, &damaged).await {
                Ok(false) => {}
                Ok(true) => return Ok(Round::Capped),
                // A stripe that is past repair must not hold up the others.
                Err(error @ (Error::Lost { .. } | Error::OutOfReach { .. } | Error::NodeDown(_))) => {
                    outcome = Err(error)
                }
                Err(error) => return Err(error),
            }
            if is_moving(metadata) {
                let (relocations, lost) = situation.evacuations(&damaged, |node| self.cluster.is_up(node));
                if !relocations.is_empty() {
                    return self
                        .run(metadata, table, &situation, Plan::Evacuate(relocations), false)
                        .await
                        .map(|_| Round::Capped);
                }
                outcome = outcome.and(Err(lost.unwrap_or(Error::Moving)));
                continue;
            }
            let not_ready = situation.layout.nodes().find_map(|node| match reports.get(&node) {
                None => Some(Error::NodeDown(metadata.address_of(node))),
                // Its trees still hold copies of sealed data, so the sizes mean nothing yet.
                Some(report) => (report.table.followed_version != Some(version)).then_some(Error::Outdated),
            });
            match not_ready {
                Some(error) => outcome = outcome.and(Err(error)),
                None => match self.advance(metadata, table, &situation, cold_up_to_micros, mode).await? {
                    Round::NothingToDo => {}
                    round => return Ok(round),
                },
            }
        }
        outcome
    }

    /// Rebuilds damaged chunks, and removes the segments that need it. That takes only the nodes involved. Says whether
    /// it did anything.
    pub(crate) async fn repair(
        &self,
        metadata: &Metadata,
        table: TableKey,
        situation: &Situation<'_>,
        damaged: &BTreeSet<ObjectId>,
    ) -> Result<bool> {
        let unwanted = situation.unwanted();
        if !unwanted.is_empty() {
            return self.run(metadata, table, situation, Plan::Abandon(unwanted), false).await;
        }
        // While the store fails, the stripes that can do without it are still repaired.
        let store = self.probe_cold_store(!damaged.is_empty() && situation.has_offloaded_chunks()).await;
        let (repairs, lost) = situation.repairs(damaged, |node| self.cluster.is_up(node), store.is_ok());
        if let (true, Some(Error::Lost { stripe, .. }), Err(cause)) = (repairs.is_empty(), &lost, store) {
            return Err(Error::OutOfReach { stripe: *stripe, cause: cause.to_string() });
        }
        if repairs.is_empty() {
            if self.refill_lost_segments(metadata, table, situation, damaged).await? {
                return Ok(true);
            }
            return lost.map_or(Ok(false), Err);
        }
        self.run(metadata, table, situation, Plan::Replace(repairs), false).await
    }

    async fn advance(
        &self,
        metadata: &Metadata,
        table: TableKey,
        situation: &Situation<'_>,
        cold_up_to_micros: i64,
        mode: Mode,
    ) -> Result<Round> {
        let run = |plan| self.run(metadata, table, situation, plan, mode == Mode::Background);
        let (has_cold_chunks, pacing) = (situation.has_offloaded_chunks(), &self.leader.pacing);
        let may_move = mode == Mode::Settle || pacing.may_move(table, situation.target);
        let mut moves = if may_move { situation.moves(mode) } else { Vec::new() };
        if has_cold_chunks || !moves.is_empty() {
            self.leader.turns.note_use_of_store(table);
        }
        // While the cold store is away, only what needs none of it is done.
        let store = self.probe_cold_store(has_cold_chunks || !moves.is_empty()).await;
        let mut replacements = if store.is_ok() { situation.folds()? } else { Vec::new() };
        if replacements.is_empty() {
            replacements = situation.rebalancing(mode == Mode::Settle || pacing.is_ring_steady(metadata));
        }
        if !replacements.is_empty() {
            return run(Plan::Replace(replacements)).await.map(|_| Round::Capped);
        }
        // The saving can be judged only under the table's present code.
        let regrouping = situation.regrouping().filter(|_| store.is_ok() || !has_cold_chunks);
        let selection = situation.select(mode, cold_up_to_micros);
        if let Some(packing) = regrouping.filter(|packing| packing.recodes || selection.is_empty()) {
            let round = if packing.recodes { Round::Capped } else { Round::Changed };
            return run(Plan::Regroup(packing)).await.map(|_| round);
        }
        let store = match store {
            Ok(()) if !moves.is_empty() => self.custody.permit_offloading(false).await,
            probed => probed,
        };
        moves.retain(|_| store.is_ok());
        // Under steady writes there is always something to seal, so sealing and moving take turns.
        let moves_first =
            mode == Mode::Background && !selection.capped && !moves.is_empty() && !pacing.moved_last(table);
        if !moves_first && !selection.is_empty() {
            let round = if selection.capped { Round::Capped } else { Round::Changed };
            pacing.set_moved_last(table, false);
            if run(Plan::Seal { selection, cold_up_to_micros }).await? {
                return Ok(round);
            } else if moves.is_empty() {
                return Ok(Round::Fruitless);
            }
        }
        if moves.is_empty() {
            // New work begins with sealing, which may spare the moves.
            pacing.set_moved_last(table, true);
            return store.map(|()| Round::NothingToDo);
        }
        let round = if situation.is_full_round(&moves) { Round::Capped } else { Round::Changed };
        pacing.set_moved_last(table, true);
        run(Plan::Replace(moves)).await.map(|_| round)
    }
}
