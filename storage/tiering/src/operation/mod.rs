//! The leader runs one plan as one catalog operation: begin, have the nodes make the files, commit.
//!
//! Any failure revokes the operation, and a new leader revokes what the last one left. Either way
//! nothing has changed but for some garbage.

mod chunks;
mod seal;
mod stripes;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use firn_cluster::{Command, Metadata};
use firn_model::catalog::{self, Chunk, ObjectId, Step, TableCatalog};
use firn_model::{NodeId, TableKey};
use futures::future::try_join_all;

use crate::plan::{Formula, Recompute, Selection, Situation};
use crate::rpc::{Combine, Follow, Rpc, Sum};
use crate::{Error, Result, Tiering};

/// Ids are handed out this far apart, which leaves a segment room for the ids of its chunks.
const ID_STEP: u64 = 1 << 20;

/// What an operation is to do.
pub(crate) enum Plan {
    /// Change the segments, and the stripes with them. With nothing selected it only regroups stripes.
    Seal { selection: Selection, cold_up_to_micros: i64 },
    /// Make these chunks again.
    Recompute(Vec<Recompute>),
    /// Move these chunks into or out of the cold store.
    Move(Vec<Chunk>),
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
    ) -> Result<bool> {
        let begin = catalog::Operation {
            id: 0,
            table,
            placement_version: metadata.placement_version,
            catalog_version: metadata.catalog.table(table).map_or(0, TableCatalog::version),
            sealing: match &plan {
                Plan::Seal { selection, .. } => selection.cuts.iter().map(|(_, tokens)| *tokens).collect(),
                Plan::Recompute(_) | Plan::Move(_) => Vec::new(),
            },
        };
        let id = self.propose(Step::Begin(begin)).await?;
        let operation =
            Operation { tiering: self, metadata, situation, table, id, sequence: AtomicU64::new(0) };
        let outcome = async {
            let commit = match plan {
                Plan::Seal { selection, cold_up_to_micros } => {
                    operation.seal(selection, cold_up_to_micros).await?
                }
                Plan::Recompute(chunks) => operation.recompute(chunks).await?,
                Plan::Move(chunks) => operation.move_chunks(chunks).await?,
            };
            let changes = !commit.stripes.is_empty() || !commit.removed_stripes.is_empty();
            Ok((self.propose(if changes { Step::Commit(commit) } else { Step::Revoke(id) }).await?, changes))
        };
        match outcome.await {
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

    /// Sends each node its requests one at a time, and all nodes at once. Replies keep their order.
    pub(crate) async fn on_nodes<R: Rpc>(&self, requests: Vec<(NodeId, R)>) -> Result<Vec<R::Reply>> {
        let mut queues = BTreeMap::<NodeId, Vec<(usize, R)>>::new();
        for (position, (node, request)) in requests.into_iter().enumerate() {
            queues.entry(node).or_default().push((position, request));
        }
        let drain = |(node, queue): (NodeId, Vec<(usize, R)>)| async move {
            let mut replies = Vec::new();
            for (position, request) in queue {
                replies.push((position, request.call(&self.cluster, node).await?));
            }
            Ok::<_, Error>(replies)
        };
        let replies: BTreeMap<_, _> =
            try_join_all(queues.into_iter().map(drain)).await?.into_iter().flatten().collect();
        Ok(replies.into_values().collect())
    }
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
    async fn compute(&self, chunks: Vec<(NodeId, Formula, bool)>) -> Result<Vec<Chunk>> {
        let request = |(node, Formula { inputs, weights, length }, is_parity)| {
            (node, Combine { inputs, sums: vec![Sum { id: self.new_id(), weights, length, is_parity }] })
        };
        let replies = self.tiering.on_nodes(chunks.into_iter().map(request).collect()).await?;
        Ok(replies.into_iter().flat_map(|reply| reply.chunks).collect())
    }
}
