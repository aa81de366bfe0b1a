//! One round for one table: the most urgent plan that its situation calls for.

use std::collections::{BTreeMap, BTreeSet};

use firn_cluster::Metadata;
use firn_model::catalog::{Chunk, ObjectId, TableCatalog};
use firn_model::{NodeId, TableKey};

use crate::operation::Plan;
use crate::plan::{Mode, NodeReport, Situation, pack};
use crate::rpc::address_of;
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
            self.target_of(descriptor),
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
                Err(error @ Error::Lost { .. }) => outcome = Err(error),
                Err(error) => return Err(error),
            }
            let not_ready = situation.layout.nodes().find_map(|node| match reports.get(&node) {
                None => Some(Error::NodeDown(address_of(&self.cluster, node))),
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

    /// Rebuilds damaged chunks, which needs only the nodes involved. Says whether there were any.
    pub(crate) async fn repair(
        &self,
        metadata: &Metadata,
        table: TableKey,
        situation: &Situation<'_>,
        damaged: &BTreeSet<ObjectId>,
    ) -> Result<bool> {
        let (mut repairs, lost) =
            situation.repairs(damaged, |chunk: &Chunk| chunk.offloaded || self.cluster.is_up(chunk.home));
        repairs.retain(|repair| self.cluster.is_up(repair.replaces.home));
        if repairs.is_empty() {
            return lost.into_iter().next().map_or(Ok(false), Err);
        }
        self.run(metadata, table, situation, Plan::Recompute(repairs)).await
    }

    async fn advance(
        &self,
        metadata: &Metadata,
        table: TableKey,
        situation: &Situation<'_>,
        cold_up_to_micros: i64,
        mode: Mode,
    ) -> Result<Round> {
        let run = |plan| self.run(metadata, table, situation, plan);
        let folds = situation.folds()?;
        if !folds.is_empty() {
            return run(Plan::Recompute(folds)).await.map(|_| Round::Capped);
        }

        let (selection, moves) = (situation.select(mode, cold_up_to_micros), situation.moves(mode));
        let Situation { layout, stripes, .. } = situation;
        let regroups = || {
            layout.k > 0 && !pack(layout, Vec::new(), stripes.iter().copied(), |_| false).dissolved.is_empty()
        };
        // Under steady writes there is always something to seal, so sealing and moving take turns.
        let moves_first =
            mode == Mode::Background && !selection.capped && !moves.is_empty() && !self.moved_last(table);
        if !moves_first && (!selection.is_empty() || regroups()) {
            let round = if selection.capped { Round::Capped } else { Round::Changed };
            self.set_moved_last(table, false);
            if run(Plan::Seal { selection, cold_up_to_micros }).await? {
                return Ok(round);
            } else if moves.is_empty() {
                return Ok(Round::Fruitless);
            }
        }
        if moves.is_empty() {
            return Ok(Round::NothingToDo);
        }
        let round = if situation.is_full_round(&moves) { Round::Capped } else { Round::Changed };
        self.set_moved_last(table, true);
        run(Plan::Move(moves)).await.map(|_| round)
    }
}
