//! Logged batches, which end up whole or absent.
//!
//! The coordinator first stores the whole batch on two nodes of its datacenter, then writes its mutations,
//! then tells those nodes to forget it. A node that still has a batch after a while writes it again by itself,
//! until every mutation has met the batch's level.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Metadata, NodeState};
use firn_io::Io;
use firn_model::{Deletion, Mutation, Partition, PartitionKey, Read, Scope, TokenRange};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep};

use crate::level::Quota;
use crate::message::{Fault, Versions};
use crate::replica::Replica;
use crate::round::Round;
use crate::route::Nodes;
use crate::time::Calendar;
use crate::write::Truncated;
use crate::{Coordinator, Error, Level, Stage, StagedError, private, verbs};

/// Three nodes are asked and two must answer, so that one slow node holds nothing up.
const KEEPERS: usize = 3;
const REQUIRED_KEEPERS: usize = 2;
const REPLAY_PERIOD: Duration = Duration::from_secs(2);
/// Replaying after `gc_grace_seconds` could bring deleted data back, but a short grace must not break batches.
const SHORTEST_LIFE_SECONDS: i64 = 3 * 3600;

#[derive(Message)]
struct LoggedBatch {
    #[prost(bytes = "bytes", tag = "1")]
    id: Bytes,
    #[prost(enumeration = "Level", tag = "2")]
    level: i32,
    #[prost(sint64, tag = "3")]
    logged_at_seconds: i64,
    #[prost(bytes = "bytes", repeated, tag = "4")]
    mutations: Vec<Bytes>,
    /// The epoch of metadata that has all of the batch's tables.
    #[prost(uint64, tag = "5")]
    epoch: u64,
}

/// The ids of the batches that this node keeps, and since when.
#[derive(Default)]
pub struct BatchLog(Mutex<BTreeMap<Bytes, Instant>>);

impl BatchLog {
    pub fn start(io: &Io, replica: &Arc<Replica>) -> Arc<Self> {
        let log = Arc::new(Self::default());
        let shared = log.clone();
        replica.register(verbs::LOG_BATCH, move |replica, _, body| {
            let log = shared.clone();
            async move {
                let id = Bytes::copy_from_slice(&LoggedBatch::decode(body.clone())?.id);
                let record = private::put(private::batch_log(), PartitionKey::new(id.clone()), 0, body, None);
                let written = replica.engine.write(&record).await;
                log.0.lock().insert(id, Instant::now());
                Ok(written.map(|()| Bytes::new())?)
            }
        });
        let (shared, io) = (log.clone(), io.clone());
        replica.register(verbs::FORGET_BATCH, move |replica, _, id| {
            let (log, now_seconds) = (shared.clone(), io.clock.now_seconds());
            async move { log.forget(&replica, id, now_seconds).await.map(|()| Bytes::new()) }
        });
        log
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// Returns once each batch that is kept now has been completed.
    pub async fn outlast_present(&self) {
        let now = Instant::now();
        while self.0.lock().values().any(|since| *since <= now) {
            sleep(REPLAY_PERIOD / 40).await;
        }
    }

    /// Call it only once each mutation has met the batch's level, or has expired by the agreed time.
    async fn forget(&self, replica: &Replica, id: Bytes, now_seconds: i64) -> Result<(), Fault> {
        self.0.lock().remove(&id);
        let mut partition = Partition::new(PartitionKey::new(id));
        partition.head.deletion = Some(Deletion { timestamp: 1, deleted_at_seconds: now_seconds });
        Ok(replica.engine.write(&Mutation { table: private::batch_log(), partition }.encode()).await?)
    }

    /// Finds the batches from before a restart.
    async fn load(&self, replica: &Replica) -> Result<(), Fault> {
        let mut read = Read::new(private::batch_log(), Scope::Tokens(TokenRange::ALL), 0);
        loop {
            let page = replica.engine.read(&read).await?;
            let kept = page.partitions.iter().filter(|partition| !partition.rows.is_empty());
            self.0
                .lock()
                .extend(kept.map(|partition| (Bytes::copy_from_slice(&partition.key.bytes), Instant::now())));
            match page.resume_after {
                Some(key) => read.after = Some(key),
                None => return Ok(()),
            }
        }
    }
}

impl Coordinator {
    /// Once any of the mutations is applied, all will be. That may also happen after an error.
    pub async fn write_logged(&self, mut mutations: Vec<Mutation>, level: Level) -> Result<(), StagedError> {
        self.check_available(&mutations, level).map_err(Stage::Applying.of())?;
        let metadata = self.cluster.metadata();
        for mutation in &mut mutations {
            mutation.table =
                metadata.table_by_id(mutation.table.id).map_or(mutation.table, |(_, table)| table.key);
        }
        let batch = LoggedBatch {
            id: self.io.random.bytes_16().to_vec().into(),
            level: level.into(),
            logged_at_seconds: self.io.clock.now_seconds(),
            mutations: mutations.iter().map(Mutation::encode).collect(),
            epoch: metadata.schema_version,
        };
        let (keepers, versions) = (self.choose_keepers(&metadata), Versions::of(&metadata));
        let quota = Quota::count_of(&metadata, keepers.len().min(REQUIRED_KEEPERS));
        let mut round = Round::new(&self.cluster, quota, |_| Ok(()));
        round.ask_all(&keepers, verbs::LOG_BATCH, versions, &batch.encode_to_vec());
        let logged = round.gather(Instant::now() + self.settings.write_request_timeout, |_, ()| {}).await;
        logged.map_err(|setback| Stage::Preparing.of()(setback.into_error().after_effects()))?;

        self.write_all(mutations, level, Truncated::Keep).await.map_err(Stage::Applying.of())?;
        round.tell_all(&keepers, verbs::FORGET_BATCH, versions, &batch.id);
        Ok(())
    }

    /// This node, and others of its datacenter that are up, in other racks if there are any. A node that is
    /// leaving keeps none, unless no other can.
    fn choose_keepers(&self, metadata: &Metadata) -> Nodes {
        let local = self.cluster.described();
        let near = metadata.nodes.values().filter(|node| node.datacenter == local.datacenter);
        let ranked = near
            .filter(|node| node.state == NodeState::Normal && self.cluster.is_up(node.id))
            .map(|node| (node.id != local.id, node.rack == local.rack, self.io.random.next_u64(), node.id));
        let mut ranked: Vec<_> = ranked.collect();
        ranked.sort();
        let keepers: Nodes = ranked.into_iter().take(KEEPERS).map(|(.., id)| id).collect();
        if keepers.is_empty() { Nodes::from_slice(&[local.id]) } else { keepers }
    }

    pub(crate) async fn replay_batches(self: Arc<Self>) {
        if let Err(fault) = self.batch_log.load(&self.replica).await {
            tracing::error!("cannot read the batch log: {fault}");
        }
        let overdue = 2 * self.settings.write_request_timeout;
        loop {
            sleep(REPLAY_PERIOD).await;
            let kept = self.batch_log.0.lock().clone();
            for (id, _) in kept.into_iter().filter(|(_, since)| since.elapsed() > overdue) {
                if let Err(fault) = self.replay_batch(id).await {
                    tracing::debug!("a logged batch is still incomplete: {fault}");
                }
            }
        }
    }

    async fn replay_batch(&self, id: Bytes) -> Result<(), Fault> {
        let now_seconds = self.io.clock.now_seconds();
        let read =
            Read::new(private::batch_log(), Scope::Partition(PartitionKey::new(id.clone())), now_seconds);
        if let Some((_, Some(record))) =
            self.replica.engine.read(&read).await?.partitions.first().and_then(private::get)
        {
            let batch = LoggedBatch::decode(record)?;
            let metadata = self.cluster.catch_up(batch.epoch).await.map_err(|_| Fault::Silent)?;
            let mutations = batch.mutations.iter().map(Mutation::decode).collect::<Result<Vec<_>, _>>()?;
            let (calendar, mut current) = (Calendar::of(&self.cluster), Vec::new());
            for mutation in mutations {
                let grace =
                    metadata.table(mutation.table).map_or(0, |(_, table)| table.options.gc_grace_seconds);
                let last_second = batch.logged_at_seconds + SHORTEST_LIFE_SECONDS.max(grace.into());
                if !calendar.is_past(last_second).ok_or(Fault::Silent)? {
                    current.push(mutation);
                }
            }
            let written = self.write_all(current, batch.level(), Truncated::Discard).await;
            written.map_err(|error: Error| Fault::Failed(error.to_string()))?;
        }
        self.batch_log.forget(&self.replica, id, now_seconds).await
    }
}
