//! The way on when a stripe is past repair.
//!
//! Its lost segments are removed, and its other members form new stripes. Before that, each replica copies into its
//! own trees the blocks that can still be read, and the rows that other datacenters have. That happens by itself.
//! Where no datacenter has the rows, everything that needs them waits until an operator accepts the loss.

use std::collections::BTreeSet;
use std::sync::Arc;

use firn_cluster::Metadata;
use firn_model::catalog::ObjectId;
use firn_model::{TableKey, TokenRange};

use crate::operation::Plan;
use crate::plan::{Abandonment, Damage, Situation};
use crate::rpc::{FindLosses, Losses};
use crate::scrub::chunks_of;
use crate::{Error, Result, Tiering};

/// The first format in which replicas know not to subtract during a rescue.
const RESCUE_FORMAT: u32 = firn_model::catalog::Operation::RESCUE_FORMAT;

/// Tokens whose sealed rows are gone from a datacenter, and that no other has.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Loss {
    #[prost(string, tag = "1")]
    pub datacenter: String,
    #[prost(message, required, tag = "2")]
    pub tokens: TokenRange,
}

impl Tiering {
    /// Says what is known to be lost of a table's sealed rows. With `accept` it gives that up.
    pub async fn losses(&self, table: TableKey, accept: bool) -> Result<Vec<Loss>> {
        self.cluster.require_format(RESCUE_FORMAT).map_err(Error::Format)?;
        Ok(self.ask_leader(&FindLosses { epoch: self.cluster.metadata().epoch, table, accept }).await?.losses)
    }

    pub(crate) async fn on_find_losses(self: Arc<Self>, request: FindLosses) -> Result<Losses> {
        let FindLosses { epoch, table, accept } = request;
        self.cluster.catch_up(epoch).await?;
        let _turn = self.take_turn(table).await?;
        self.check_doubtful_stripes(table).await?;
        let mut losses = Vec::new();
        loop {
            let metadata = self.cluster.metadata();
            let (damaged, mut has_changed) = (self.damaged_chunks(&metadata, table), false);
            for situation in self.situations(&metadata, table, &Default::default()) {
                let damage = Damage::of(&situation, &damaged);
                let mut lost = situation.lost(&damage);
                let tokens = TokenRange::joined(lost.iter().flat_map(Abandonment::unsupplied));
                let found =
                    tokens.into_iter().map(|tokens| Loss { datacenter: situation.datacenter.into(), tokens });
                losses.extend(Vec::from_iter(found.filter(|loss| !losses.contains(loss))));
                situation.retain_removable(&damage, &mut lost);
                if accept && !has_changed && !lost.is_empty() {
                    has_changed = self.abandon(&metadata, table, &situation, lost).await?;
                }
            }
            if !has_changed {
                self.leader.pacing.clear_setback(table);
                return Ok(Losses { losses });
            }
        }
    }

    /// An earlier verdict may be out of date, and a new leader has none, so the stripes with any doubt are checked.
    async fn check_doubtful_stripes(&self, table: TableKey) -> Result<()> {
        let metadata = self.cluster.metadata();
        let reports = self.survey(&metadata, Vec::new(), true).await;
        let suspects =
            BTreeSet::from_iter(reports.0.values().flat_map(|report| report.suspects.iter().copied()));
        suspects.iter().for_each(|chunk| self.fetcher.suspect(*chunk));
        let damaged = self.damaged_chunks(&metadata, table);
        let is_doubtful = |chunk: &ObjectId| damaged.contains(chunk) || suspects.contains(chunk);
        let stripes = metadata.catalog.table(table).into_iter().flat_map(|catalog| catalog.stripes());
        let doubtful = stripes.filter(|stripe| stripe.chunks().any(|chunk| is_doubtful(&chunk.id)));
        self.check_chunks(doubtful.flat_map(|stripe| stripe.chunks()).collect()).await
    }

    /// Replaces the lost segments that another datacenter can make up for. Says whether there were any.
    pub(crate) async fn refill_lost_segments(
        &self,
        metadata: &Metadata,
        table: TableKey,
        situation: &Situation<'_>,
        damaged: &BTreeSet<ObjectId>,
    ) -> Result<bool> {
        let damage = Damage::of(situation, damaged);
        let mut lost = situation.lost(&damage);
        lost.retain(|segment| segment.unsupplied().next().is_none());
        situation.retain_removable(&damage, &mut lost);
        if lost.is_empty() || metadata.format_version < RESCUE_FORMAT {
            return Ok(false);
        }
        self.abandon(metadata, table, situation, lost).await
    }

    async fn abandon(
        &self,
        metadata: &Metadata,
        table: TableKey,
        situation: &Situation<'_>,
        mut segments: Vec<Abandonment>,
    ) -> Result<bool> {
        for segment in &mut segments {
            if let Some(down) = segment.receivers.iter().find(|node| !self.cluster.is_up(**node)) {
                return Err(Error::NodeDown(metadata.address_of(*down)));
            }
            for supply in &mut segment.supplies {
                // A majority has every write that was acknowledged at a quorum.
                let down = Vec::from_iter(supply.sources.extract_if(.., |node| !self.cluster.is_up(*node)));
                if let Some(first) = down.first().filter(|_| down.len() >= supply.sources.len()) {
                    return Err(Error::NodeDown(metadata.address_of(*first)));
                }
            }
        }
        // What is left of these segments must be within reach, or it would be left behind.
        self.probe_cold_store(chunks_of(metadata, table).any(|chunk| chunk.offloaded)).await?;
        let (count, datacenter) = (segments.len(), situation.datacenter);
        let changed = self.run(metadata, table, situation, Plan::Abandon(segments), false).await?;
        tracing::warn!(
            "{count} segments of table {table} in {datacenter} were past repair, and have been replaced by what was left of their rows"
        );
        Ok(changed)
    }
}
