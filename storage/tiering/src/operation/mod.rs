//! The leader runs one plan as one catalog operation: begin, have the nodes make the files, commit.
//!
//! Any failure revokes the operation, and a new leader revokes what the last one left. Either way
//! nothing has changed but for some garbage.

mod abandon;
mod chunks;
mod seal;
mod stripes;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use firn_cluster::{Command, Metadata};
use firn_model::catalog::{self, Chunk, ObjectId, Step, TableCatalog};
use firn_model::{NodeId, TableKey};
use futures::future::{join_all, try_join_all};

use crate::plan::{Abandonment, Formula, Packing, Replacement, Selection, Situation, Way};
use crate::rpc::{Combine, Follow, Rpc, Sum};
use crate::{Error, Result, Tiering};

/// Ids are handed out this far apart, which leaves a segment room for the ids of its chunks.
const ID_STEP: u64 = 1 << 20;

/// One works while the other waits for the disk or the network.
const REQUESTS_PER_NODE: usize = 2;

/// What an operation is to do.
pub(crate) enum Plan {
    /// Change the segments, and the stripes with them.
    Seal {
        selection: Selection,
        cold_up_to_micros: i64,
    },
    /// Match the same data chunks into other stripes.
    Regroup(Packing),
    Replace(Vec<Replacement>),
    /// Replace, and then narrow the stripes that the nodes cannot hold.
    Evacuate(Vec<Replacement>),
    /// Remove segments that cannot be read, or that nobody will read.
    Abandon(Vec<Abandonment>),
}

impl Plan {
    fn offloads(&self) -> bool {
        matches!(self, Self::Replace(chunks) if chunks.iter().any(|it| matches!(it.way, Way::Copy { offload: true })))
    }
}

struct Operation<'a> {
    tiering: &'a Tiering,
    /// What it was planned on.
    metadata: &'a Metadata,
    situation: &'a Situation<'a>,
    table: TableKey,
    id: u64,
    sequence: AtomicU64,
}

impl Tiering {
    /// Runs a plan, and waits until the datacenter's nodes have followed. Says whether it changed anything.
    pub(crate) async fn run(
        &self,
        metadata: &Metadata,
        table: TableKey,
        situation: &Situation<'_>,
        plan: Plan,
        is_background: bool,
    ) -> Result<bool> {
        let begin = catalog::Operation {
            id: 0,
            is_background,
            is_rescue: matches!(&plan, Plan::Abandon(segments) if segments.iter().any(|it| !it.receivers.is_empty())),
            table,
            placement_version: metadata.placement_version,
            catalog_version: metadata.catalog.table(table).map_or(0, TableCatalog::version),
            sealing: match &plan {
                Plan::Seal { selection, .. } => selection.cuts.iter().map(|(_, tokens)| *tokens).collect(),
                _ => Vec::new(),
            },
        };
        let id = self.propose(Step::Begin(begin)).await?;
        let operation =
            Operation { tiering: self, metadata, situation, table, id, sequence: AtomicU64::new(0) };
        let uses_store = plan.offloads() || situation.has_offloaded_chunks();
        if uses_store {
            self.leader.turns.note_use_of_store(table);
        }
        let outcome = async {
            if plan.offloads() {
                self.custody.permit_offloading(true).await?;
            }
            let commit = match plan {
                Plan::Abandon(segments) => operation.abandon(segments).await?,
                Plan::Seal { selection, cold_up_to_micros } => {
                    operation.seal(selection, cold_up_to_micros).await?
                }
                Plan::Regroup(packing) => operation.apply(packing, &situation.stripes).await?,
                Plan::Replace(chunks) => operation.replace(chunks).await?,
                Plan::Evacuate(chunks) => operation.evacuate(chunks).await?,
            };
            let changes = !commit.stripes.is_empty() || !commit.removed_stripes.is_empty();
            Ok((self.propose(if changes { Step::Commit(commit) } else { Step::Revoke(id) }).await?, changes))
        };
        let outcome = tokio::select! {
            biased;
            outcome = Box::pin(outcome) => outcome,
            () = self.more_urgent_work(metadata, table), if is_background && uses_store => Err(Error::Outdated),
        };
        match outcome {
            Ok((epoch, changes)) => {
                let up = situation.layout.nodes().filter(|node| self.cluster.is_up(*node));
                operation.on_each(up, &Follow { epoch, table, settle: false }).await.map(|()| changes)
            }
            Err(error) => {
                // If this fails too, the next look for work revokes it.
                let _ = self.propose(Step::Revoke(id)).await;
                Err(error)
            }
        }
    }

    pub(crate) async fn propose(&self, step: Step) -> Result<u64> {
        Ok(self.cluster.propose(Command::Catalog(step.into())).await?)
    }

    /// Sends each node its requests a few at a time, and all nodes at once. Replies keep their order.
    pub(crate) async fn on_nodes<R: Rpc>(&self, requests: Vec<(NodeId, R)>) -> Result<Vec<R::Reply>> {
        let drain = |((node, _), queue): ((NodeId, usize), Vec<(usize, R)>)| async move {
            let mut replies = Vec::new();
            for (position, request) in queue {
                replies.push((position, request.call(&self.cluster, node).await?));
            }
            Ok::<_, Error>(replies)
        };
        let replies: BTreeMap<_, _> =
            try_join_all(queues(requests).into_iter().map(drain)).await?.into_iter().flatten().collect();
        Ok(replies.into_values().collect())
    }

    /// The same, but a failure stops nothing else.
    pub(crate) async fn on_nodes_regardless<R: Rpc>(
        &self,
        requests: Vec<(NodeId, R)>,
    ) -> Vec<Result<R::Reply>> {
        let drain = |((node, _), queue): ((NodeId, usize), Vec<(usize, R)>)| async move {
            let mut replies = Vec::new();
            for (position, request) in queue {
                replies.push((position, request.call(&self.cluster, node).await));
            }
            replies
        };
        let replies = join_all(queues(requests).into_iter().map(drain)).await;
        BTreeMap::from_iter(replies.into_iter().flatten()).into_values().collect()
    }
}

/// Deals each node's requests, with their positions, into that node's few queues.
fn queues<R>(requests: Vec<(NodeId, R)>) -> BTreeMap<(NodeId, usize), Vec<(usize, R)>> {
    let (mut queues, mut counts) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<NodeId, usize>::new());
    for (position, (node, request)) in requests.into_iter().enumerate() {
        let turn = *counts.entry(node).and_modify(|count| *count += 1).or_default();
        queues.entry((node, turn % REQUESTS_PER_NODE)).or_default().push((position, request));
    }
    queues
}

impl Operation<'_> {
    fn new_id(&self) -> ObjectId {
        ObjectId { operation: self.id, sequence: self.sequence.fetch_add(ID_STEP, Ordering::Relaxed) }
    }

    async fn on_each<R: Rpc>(&self, nodes: impl Iterator<Item = NodeId>, request: &R) -> Result<()> {
        let calls: Vec<_> = nodes.map(|node| request.call(&self.tiering.cluster, node)).collect();
        try_join_all(calls).await.map(drop)
    }

    /// Has each node make one chunk.
    async fn compute(&self, chunks: Vec<(NodeId, Formula)>) -> Result<Vec<Chunk>> {
        let request = |(node, Formula { inputs, weights, length, is_parity, sha256 })| {
            (
                node,
                Combine { inputs, sums: vec![Sum { id: self.new_id(), weights, length, is_parity, sha256 }] },
            )
        };
        let replies = self.tiering.on_nodes(chunks.into_iter().map(request).collect()).await?;
        Ok(replies.into_iter().flat_map(|reply| reply.chunks).collect())
    }
}
