//! The leader runs one plan as one catalog operation: begin, have the nodes make the files, commit.
//!
//! Any failure revokes the operation, and a new leader revokes what the last one left. Either way
//! nothing has changed but for some garbage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};

use firn_cluster::{Command, Metadata};
use firn_model::catalog::{
    self, Chunk, Commit, Member, ObjectId, Parity, Segment, Step, Stripe, TableCatalog,
};
use firn_model::{NodeId, TableKey, TokenRange};
use futures::future::try_join_all;

use crate::plan::{Packing, Situation, pack};
use crate::rpc::{CopyChunk, Cut, Encode, FindOffloaded, Follow, Rpc};
use crate::{Error, Result, Tiering};

/// Ids are handed out this far apart, which leaves a segment room for the ids of its chunks.
const ID_STEP: u64 = 1 << 20;

/// What an operation is to do.
pub(crate) enum Plan {
    /// Write these segments, each on its node, and form stripes. With none it only regroups stripes.
    Seal { cuts: Vec<(NodeId, TokenRange)>, cold_up_to_micros: i64 },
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
                Plan::Seal { cuts, .. } => cuts.iter().map(|(_, tokens)| *tokens).collect(),
                Plan::Move(_) => Vec::new(),
            },
        };
        let id = self.propose(Step::Begin(begin)).await?;
        let operation =
            Operation { tiering: self, metadata, situation, table, id, sequence: AtomicU64::new(0) };
        let outcome = async {
            let commit = match plan {
                Plan::Seal { cuts, cold_up_to_micros } => operation.seal(cuts, cold_up_to_micros).await?,
                Plan::Move(chunks) => operation.move_chunks(chunks).await?,
            };
            let changes = !commit.stripes.is_empty() || !commit.removed_stripes.is_empty();
            Ok((self.propose(if changes { Step::Commit(commit) } else { Step::Revoke(id) }).await?, changes))
        };
        match outcome.await {
            Ok((epoch, changes)) => operation.follow(epoch, true).await.map(|()| changes),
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
}

impl Operation<'_> {
    fn new_id(&self) -> ObjectId {
        ObjectId { operation: self.id, sequence: self.sequence.fetch_add(ID_STEP, Ordering::Relaxed) }
    }

    async fn follow(&self, epoch: u64, tidy: bool) -> Result<()> {
        let request = Follow { epoch, table: self.table, tidy };
        try_join_all(self.situation.layout.nodes().map(|node| request.call(&self.tiering.cluster, node)))
            .await?;
        Ok(())
    }

    /// Sends each node its requests one at a time, and all nodes at once. Replies keep their order.
    async fn on_nodes<R: Rpc>(&self, requests: Vec<(NodeId, R)>) -> Result<Vec<R::Reply>> {
        let mut queues = BTreeMap::<NodeId, Vec<(usize, R)>>::new();
        for (position, (node, request)) in requests.into_iter().enumerate() {
            queues.entry(node).or_default().push((position, request));
        }
        let drain = |(node, queue): (NodeId, Vec<(usize, R)>)| async move {
            let mut replies = Vec::new();
            for (position, request) in queue {
                replies.push((position, request.call(&self.tiering.cluster, node).await?));
            }
            Ok::<_, Error>(replies)
        };
        let replies: BTreeMap<_, _> =
            try_join_all(queues.into_iter().map(drain)).await?.into_iter().flatten().collect();
        Ok(replies.into_values().collect())
    }

    async fn seal(&self, cuts: Vec<(NodeId, TokenRange)>, cold_up_to_micros: i64) -> Result<Commit> {
        // Every replica must know of the segments, and stop purging there, before any is written.
        self.follow(self.id, false).await?;
        let Situation { datacenter, layout, stripes, .. } = self.situation;
        let catalog = self.metadata.catalog.table(self.table);
        let replaced = cuts
            .iter()
            .flat_map(|(_, tokens)| catalog.into_iter().flat_map(|it| it.overlapping(datacenter, *tokens)));
        let replaced: BTreeSet<ObjectId> = replaced.map(|segment| segment.id).collect();

        let cut = |&(node, tokens): &(NodeId, TokenRange)| {
            let (id, datacenter, keepers) =
                (self.new_id(), datacenter.to_string(), self.keepers(node, tokens));
            let segment =
                Segment { id, datacenter, tokens, keepers, cold_up_to_micros, ..Segment::default() };
            (node, Cut { table: self.table, segment })
        };
        let (mut segments, mut offers) = (Vec::new(), Vec::new());
        for reply in self.on_nodes(cuts.iter().map(cut).collect()).await? {
            segments.extend(reply.segment);
            offers.extend(reply.members);
        }

        let Packing { stripes, dissolved, recoded } =
            pack(layout, offers, stripes.iter().copied(), |member| replaced.contains(&member.segment));
        let stripes = self.encode(stripes).await?;
        self.tiering.fetcher.counters.lock().recode_chunks_read += recoded;
        let removed_segments = replaced.into_iter().collect();
        Ok(Commit { operation: self.id, removed_segments, removed_stripes: dissolved, segments, stripes })
    }

    /// The range's replicas, and the next nodes round the ring if those are fewer than m + 1.
    fn keepers(&self, first: NodeId, tokens: TokenRange) -> Vec<NodeId> {
        let (metadata, Situation { datacenter, layout, .. }) = (self.metadata, self.situation);
        let (range, keyspace) =
            (metadata.ring.index_of(tokens.end), metadata.table(self.table).map(|(it, _)| it));
        let mut keepers: Vec<_> =
            keyspace.into_iter().flat_map(|it| metadata.replicas_in(it, range, datacenter)).collect();
        for node in layout.walk(first, 0) {
            if keepers.len() <= layout.m && !keepers.contains(&node) {
                keepers.push(node);
            }
        }
        keepers
    }

    /// Each stripe's leader computes the parities, and the other parity nodes copy theirs from it.
    async fn encode(&self, groups: Vec<Vec<Member>>) -> Result<Vec<Stripe>> {
        let Situation { datacenter, layout, .. } = self.situation;
        let new_stripe = |members| Stripe {
            id: self.new_id(),
            datacenter: datacenter.to_string(),
            data_chunks: layout.k as u32,
            members,
            parities: Vec::new(),
        };
        let mut stripes: Vec<_> = groups.into_iter().map(new_stripe).collect();
        if layout.m == 0 {
            return Ok(stripes);
        }
        let parity_homes = |(stripe, sequence): (&Stripe, u64)| {
            layout.parity_homes(
                &stripe.members.iter().map(|member| member.chunk.home).collect::<Vec<_>>(),
                sequence,
            )
        };
        let homes: Vec<_> = stripes.iter().zip(self.id..).map(parity_homes).collect();
        let encode = |(stripe, homes): (&Stripe, &Vec<NodeId>)| {
            (
                homes[0],
                Encode {
                    members: stripe.members.clone(),
                    parities: homes.iter().map(|_| self.new_id()).collect(),
                },
            )
        };
        let encoded = self.on_nodes(stripes.iter().zip(&homes).map(encode).collect()).await?;

        let others = encoded
            .iter()
            .zip(&homes)
            .flat_map(|(parities, homes)| homes.iter().zip(&parities.chunks).skip(1));
        let copies = others.map(|(home, source)| {
            (*home, CopyChunk { source: source.clone(), id: self.new_id(), offload: false })
        });
        let mut copies = self.on_nodes(copies.collect()).await?.into_iter();
        for (stripe, parities) in stripes.iter_mut().zip(encoded) {
            let chunks = parities.chunks.into_iter().take(1).chain(copies.by_ref().take(layout.m - 1));
            stripe.parities = chunks.zip(0..).map(|(chunk, row)| Parity { chunk, row }).collect();
        }
        Ok(stripes)
    }

    async fn move_chunks(&self, chunks: Vec<Chunk>) -> Result<Commit> {
        let copy = |source: &Chunk| {
            (source.home, CopyChunk { source: source.clone(), id: self.new_id(), offload: !source.offloaded })
        };
        let copies = self.on_nodes(chunks.iter().map(copy).collect()).await?;

        // A store that only the writer can see, such as a folder on its own disk, protects nothing.
        let witness = |chunk: &Chunk| {
            Some((self.situation.layout.walk(chunk.home, 1).next()?, FindOffloaded { chunk: chunk.clone() }))
        };
        self.on_nodes(copies.iter().filter(|copy| copy.offloaded).filter_map(witness).collect()).await?;

        let moved: BTreeMap<ObjectId, Chunk> = chunks.iter().map(|chunk| chunk.id).zip(copies).collect();
        let touched = self
            .situation
            .stripes
            .iter()
            .filter(|stripe| stripe.chunks().any(|chunk| moved.contains_key(&chunk.id)));
        let mut stripes: Vec<Stripe> = touched.map(|&stripe| stripe.clone()).collect();
        for chunk in stripes.iter_mut().flat_map(Stripe::chunks_mut) {
            if let Some(copy) = moved.get(&chunk.id) {
                *chunk = copy.clone();
            }
        }
        Ok(Commit { operation: self.id, stripes, ..Commit::default() })
    }
}
