//! Proves that every replica has a table's tombstones, so that they may be purged.
//!
//! Any node can make the proof, for any ranges. Each step ends on all nodes before the next begins.
//!
//! 1. **Begin.** Each replica notes what has arrived so far. The proof is about that.
//! 2. **Hand over.** Every node delivers the hints, logged batches and unanswered writes that it has. Any of those
//!    could bring back a row after its tombstone has gone.
//! 3. The ranges are repaired from their start, in all datacenters.
//! 4. **Record.** Each replica fsyncs what it has, and records the repair. One that has restarted meanwhile refuses,
//!    since it may have lost what the repair gave it.
//! 5. Each replica is witnessed, so that it cannot come back with a disk from before.
//! 6. **Confirm.** The replicas may purge what the proof covers, once its grace has passed.
//!
//! So nothing is purged while a node is down, however long that is.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Lane, Metadata, NodeState};
use firn_lsm::ProofId;
use firn_model::{NodeId, TableKey, Token, TokenRange};
use futures::future::try_join_all;
use prost::Message;
use tokio::time::timeout;

use crate::locks::PartitionGuard;
use crate::message::{Fault, Versions};
use crate::{Coordinator, verbs};

/// The first format in which every node takes part in proofs, and can be witnessed.
const FORMAT_VERSION: u32 = 2;
const STEP_TIMEOUT: Duration = Duration::from_secs(120);
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
enum Step {
    Begin = 0,
    HandOver = 1,
    Record = 2,
    Confirm = 3,
}

/// The reply says whether the node may hold anything that is past its grace.
#[derive(Clone, Message)]
struct Request {
    #[prost(enumeration = "Step", tag = "1")]
    step: i32,
    #[prost(message, required, tag = "2")]
    table: TableKey,
    #[prost(message, required, tag = "3")]
    id: ProofId,
    #[prost(message, repeated, tag = "4")]
    ranges: Vec<TokenRange>,
}

/// A proof that waits for its ranges to be repaired.
pub(super) struct Proof<'a> {
    coordinator: &'a Coordinator,
    metadata: Arc<Metadata>,
    request: Request,
    replicas: BTreeSet<NodeId>,
    _turn: PartitionGuard<'a>,
}

impl<'a> Proof<'a> {
    /// Takes the steps before the repair. Gives `None` if no replica has anything to purge.
    pub async fn begin(
        coordinator: &'a Coordinator,
        table: TableKey,
        ranges: &[TokenRange],
    ) -> Result<Option<Self>, String> {
        let turn = coordinator.proving.lock(table.id, Token::MIN).await;
        let metadata = coordinator.cluster.metadata();
        let Some((keyspace, _)) = metadata.table(table) else { return Ok(None) };
        coordinator.check_provable(&metadata, table)?;
        let parts = ranges.iter().flat_map(|tokens| metadata.ring.split(*tokens));
        let replicas = parts.flat_map(|(range, _)| keyspace.replicas(range)).copied().collect();
        let id = ProofId { prover: coordinator.cluster.id(), attempt: coordinator.io.random.next_u64() };
        let request = Request { step: Step::Begin.into(), table, id, ranges: ranges.into() };
        let proof = Self { coordinator, metadata, request, replicas, _turn: turn };
        if !proof.take(Step::Begin, proof.replicas.iter()).await? {
            return Ok(None);
        }
        proof.take(Step::HandOver, proof.metadata.nodes.keys()).await?;
        Ok(Some(proof))
    }

    /// Call it only after a whole pass over each range, made since [`begin`](Self::begin).
    pub async fn finish(self) -> Result<(), String> {
        self.take(Step::Record, self.replicas.iter()).await?;
        try_join_all(self.replicas.iter().map(|node| self.coordinator.cluster.witness(*node))).await?;
        self.take(Step::Confirm, self.replicas.iter()).await.map(drop)
    }

    /// Says whether any of the nodes may hold something that is past its grace.
    async fn take(&self, step: Step, nodes: impl Iterator<Item = &NodeId>) -> Result<bool, String> {
        let request = Request { step: step.into(), ..self.request.clone() };
        let payload = &Versions::of(&self.metadata).before(&request.encode_to_vec());
        let ask = |node: NodeId| async move {
            let reply = self.coordinator.cluster.request(
                node,
                verbs::PROVE,
                Lane::Bulk,
                payload.clone(),
                STEP_TIMEOUT,
            );
            let answer = async { Ok::<_, Fault>(bool::decode(reply.await?)?) };
            answer.await.map_err(|fault| format!("the node at {}: {fault}", self.metadata.address_of(node)))
        };
        let asking: Vec<_> = nodes.copied().map(ask).collect();
        Ok(try_join_all(asking).await?.contains(&true))
    }
}

impl Coordinator {
    /// Lets the tombstones in these ranges be purged that have passed their grace. That takes a repair, unless there
    /// are none. The error says why they must stay.
    pub async fn release_tombstones(&self, table: TableKey, within: &[TokenRange]) -> Result<(), String> {
        let Some(proof) = Proof::begin(self, table, within).await? else { return Ok(()) };
        self.repair_within(&proof.metadata, table, within).await?;
        proof.finish().await
    }

    fn check_provable(&self, metadata: &Metadata, table: TableKey) -> Result<(), String> {
        if metadata.format_version < FORMAT_VERSION {
            return self
                .cluster
                .require_format(FORMAT_VERSION)
                .and(Err("the upgrade has only just finished".into()));
        }
        let members = Vec::from_iter(metadata.nodes.keys().copied());
        if let Some(down) = members.iter().find(|node| !self.cluster.is_up(**node)) {
            let address = metadata.address_of(*down);
            return Err(format!("the node at {address} is down; start it, replace it or remove it"));
        }
        let is_busy =
            |node: &firn_cluster::Node| node.state != NodeState::Normal || !node.is_whole_among(&members);
        if metadata.moving.is_some() || metadata.nodes.values().any(is_busy) {
            return Err("ranges are moving or being rebuilt".into());
        }
        // No repair sees these, and their rows would return if the datacenter were given replicas again.
        let (keyspace, _) = metadata.table(table).ok_or("the table has been dropped")?;
        let segments = metadata.catalog.table(table).into_iter().flat_map(|catalog| catalog.segments());
        for segment in segments {
            let range = metadata.ring.index_of(segment.tokens.end);
            if metadata.replicas_in(keyspace, range, &segment.datacenter).next().is_none() {
                return Err(format!("{} has no replicas, and still has sealed data", segment.datacenter));
            }
        }
        Ok(())
    }

    pub(crate) fn serve_proofs(self: &Arc<Self>) {
        let shared = self.clone();
        self.replica.register(verbs::PROVE, move |_, versions, body| {
            let coordinator = shared.clone();
            async move { coordinator.take_proof_step(versions, Request::decode(body)?).await }
        });
    }

    async fn take_proof_step(&self, versions: Versions, request: Request) -> Result<Bytes, Fault> {
        let (metadata, id) = (self.replica.admit(versions).await?, request.id);
        let store = self.replica.engine.table(request.table)?;
        let step =
            Step::try_from(request.step).map_err(|_| Fault::Failed("this step needs a newer Firn".into()))?;
        match step {
            Step::Begin => {
                let (keyspace, _) = metadata.table(request.table).ok_or(Fault::Outdated)?;
                let parts = request.ranges.iter().flat_map(|tokens| metadata.ring.split(*tokens));
                let held = parts.filter(|(range, _)| keyspace.replicas(*range).contains(&self.cluster.id()));
                store.begin_proof(id, held.map(|(_, tokens)| tokens).collect(), self.cautious_now_micros());
            }
            Step::HandOver => {
                // A batch may end in unanswered writes, and those in hints.
                let handed_over = async {
                    self.batch_log.outlast_present().await;
                    self.stragglers.outlast_present().await;
                    self.hints.outlast_present().await;
                };
                let late = |_| Fault::Failed("it still has hints or logged batches to deliver".into());
                timeout(HAND_OVER_TIMEOUT, handed_over).await.map_err(late)?;
            }
            Step::Record => {
                self.replica.engine.sync().await?;
                let store = store.clone();
                self.io.threads.blocking(move || store.record_repair(id)).await?;
            }
            Step::Confirm => store.confirm_proof(id)?,
        }
        self.replica.confirm(versions).map(|()| store.may_hold_garbage().encode_to_vec().into())
    }
}
