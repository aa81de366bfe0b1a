//! `firn settle`: tier a table now, whatever its data's age, and wait until the garbage is gone.

use std::sync::Arc;
use std::time::Duration;

use firn_cluster::NodeState;
use firn_model::{NodeId, TableKey};
use futures::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::plan::Mode;
use crate::round::Round;
use crate::rpc::{Compact, Follow, Question, Rpc, Settle, SettleStore};
use crate::topology::is_moving;
use crate::{Error, Result, Tiering};

/// How long to keep trying after a failure, such as a change of leader or a node that is restarting.
const PATIENCE: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const UPTIME_PATIENCE: Duration = Duration::from_secs(2);
/// Writes that go on meanwhile can keep moving the goal, so only this many rounds refine the result.
const MAX_REFINEMENTS: usize = 12;

impl Tiering {
    /// Flushes and compacts the table on every node, and then tiers all that it held at that time.
    pub async fn settle(&self, table: TableKey) -> Result<()> {
        let mut deadline = None;
        loop {
            let Err(error) = self.settle_once(table).await else { return Ok(()) };
            if self.cluster.metadata().table(table).is_none() {
                return Ok(());
            } else if matches!(error, Error::Moving) {
                deadline = None;
            } else if Instant::now() > *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) {
                return Err(error);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Asks the peers since when the cluster has been running. A node does so before it reports that it is ready, so
    /// that even a quick rolling restart is not taken for a start of the whole cluster.
    pub async fn learn_uptime(&self) {
        if self.fetcher.cold_store.is_some() {
            let _ = timeout(UPTIME_PATIENCE, self.survey(&self.cluster.metadata(), Vec::new(), false)).await;
        }
    }

    /// The part of [`settle`](Self::settle) that needs no table: the objects of dropped ones may be left.
    pub async fn settle_store(&self) -> Result<()> {
        let metadata = self.cluster.metadata();
        if metadata.format_version < firn_model::catalog::Chunk::FENCED_FORMAT {
            return Ok(());
        }
        self.ask_leader(&SettleStore { epoch: metadata.epoch }).await
    }

    pub(crate) async fn on_settle_store(self: Arc<Self>, SettleStore { epoch }: SettleStore) -> Result<()> {
        let metadata = self.cluster.catch_up(epoch).await?;
        // The nodes tell how long the cluster has been running.
        self.survey(&metadata, Vec::new(), false).await;
        self.custody.settle().await
    }

    async fn settle_once(&self, table: TableKey) -> Result<()> {
        let metadata = self.cluster.metadata();
        let mut members = metadata.nodes.values().filter(|node| node.state != NodeState::Removing);
        if let Some(down) = members.find(|node| !self.cluster.is_up(node.id)) {
            return Err(Error::NodeDown(metadata.address_of(down.id)));
        } else if is_moving(&metadata) {
            return Err(Error::Moving);
        }
        let times = self.on_every_node(&Compact { table }).await?;
        let settle =
            Settle { epoch: metadata.epoch, table, cold_up_to_micros: times.into_iter().max().unwrap_or(0) };
        self.ask_leader(&settle).await
    }

    pub(crate) async fn on_compact(self: Arc<Self>, Compact { table }: Compact) -> Result<i64> {
        self.cluster.catch_up(table.generation).await?;
        self.leader.pacing.expect_settle(table);
        // The fence must be known, or compaction purges nothing.
        self.install(table).await?;
        self.engine.compact(table).await?;
        self.leader.pacing.expect_settle(table);
        Ok(self.io.clock.now_micros())
    }

    pub(crate) async fn on_settle(
        self: Arc<Self>,
        Settle { epoch, table, cold_up_to_micros }: Settle,
    ) -> Result<()> {
        self.cluster.catch_up(epoch).await?;
        let turn = self.take_turn(table).await?;
        if let Some((_, descriptor)) = self.cluster.metadata().table(table) {
            self.leader.pacing.note_settled(table, self.target_of(descriptor));
        }
        self.tidy_every_node(table).await?;

        let mut refinements = 0;
        while refinements < MAX_REFINEMENTS {
            let metadata = self.cluster.metadata();
            if !metadata.table(table).is_some_and(|(_, descriptor)| self.is_tiered(&metadata, descriptor)) {
                break;
            }
            let question = Question { table, cold_up_to_micros: Some(cold_up_to_micros) };
            let reports = self.survey(&metadata, vec![question], false).await.of(0);
            match self.round(&metadata, table, &reports, cold_up_to_micros, Mode::Settle).await? {
                Round::NothingToDo | Round::Fruitless => break,
                Round::Changed => refinements += 1,
                Round::Capped => {}
            }
            // The round waited only for its own datacenter.
            self.tidy_every_node(table).await?;
        }
        drop(turn);
        self.on_settle_store(SettleStore { epoch }).await
    }

    async fn tidy_every_node(&self, table: TableKey) -> Result<()> {
        self.on_every_node(&Follow { epoch: self.cluster.metadata().epoch, table, settle: true })
            .await
            .map(drop)
    }

    async fn on_every_node<R: Rpc>(&self, request: &R) -> Result<Vec<R::Reply>> {
        let nodes: Vec<NodeId> = self.cluster.metadata().nodes.keys().copied().collect();
        try_join_all(nodes.into_iter().map(|node| request.call(&self.cluster, node))).await
    }
}
