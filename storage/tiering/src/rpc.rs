//! The requests between nodes, and who answers each. Verbs and tags are never reused.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Cluster, Lane, Verb};
use firn_lsm::{Extent, Heat};
use firn_model::catalog::{Chunk, Member, ObjectId, Segment};
use firn_model::{NodeId, TableKey, TokenRange};
use prost::Message;

use crate::{Counters, Error, Result, Tiering};

/// For a request that touches a few blocks.
const QUICK: Duration = Duration::from_secs(10);
/// For one that may wait for a flush.
const SLOW: Duration = Duration::from_secs(120);
/// For one that takes as long as its data is large. The death of the node still ends it at once.
const UNBOUNDED: Duration = Duration::from_secs(7 * 24 * 3600);

pub(crate) trait Rpc: Message + Default + 'static {
    type Reply: Message + Default;
    const VERB: Verb;
    const LANE: Lane;
    const TIMEOUT: Duration;

    fn call(&self, cluster: &Cluster, node: NodeId) -> impl Future<Output = Result<Self::Reply>> + Send {
        self.call_on(cluster, node, Self::LANE)
    }

    fn call_on(
        &self,
        cluster: &Cluster,
        node: NodeId,
        lane: Lane,
    ) -> impl Future<Output = Result<Self::Reply>> + Send {
        let payload = self.encode_to_vec().into();
        let timeout = if lane == Lane::Bulk { Self::TIMEOUT.max(SLOW) } else { Self::TIMEOUT };
        async move {
            match cluster.request(node, Self::VERB, lane, payload, timeout).await {
                Ok(reply) => Ok(Self::Reply::decode(reply)?),
                Err(cause) => Err(Error::Request { node: cluster.metadata().address_of(node), cause }),
            }
        }
    }
}

macro_rules! requests {
    ($($verb:literal: $request:ident -> $reply:ty, $lane:ident, $timeout:ident, $handler:ident;)*) => {
        $(impl Rpc for $request {
            type Reply = $reply;
            const VERB: Verb = Verb($verb);
            const LANE: Lane = Lane::$lane;
            const TIMEOUT: Duration = $timeout;
        })*

        pub(crate) fn register_all(tiering: &Arc<Tiering>) {
            $(register::<$request, _>(tiering, Tiering::$handler);)*
        }
    };
}

requests! {
    64: ReadChunk -> Bytes, Requests, QUICK, on_read_chunk;
    65: Survey -> Report, Requests, SLOW, on_survey;
    66: Follow -> (), Bulk, UNBOUNDED, on_follow;
    67: Cut -> Offers, Bulk, UNBOUNDED, on_cut;
    68: Stage -> (), Bulk, SLOW, on_stage;
    69: ReadMetadata -> Bytes, Bulk, SLOW, on_read_metadata;
    70: Combine -> Chunks, Bulk, UNBOUNDED, on_combine;
    71: CopyChunk -> Chunk, Bulk, UNBOUNDED, on_copy;
    72: FindOffloaded -> (), Bulk, SLOW, on_find_offloaded;
    73: Digests -> Bytes, Bulk, SLOW, on_digests;
    74: Forward -> (), Bulk, SLOW, on_forward;
    75: Compact -> i64, Bulk, UNBOUNDED, on_compact;
    76: Settle -> (), Bulk, UNBOUNDED, on_settle;
    77: Prepare -> (), Bulk, UNBOUNDED, on_prepare;
    78: Unseal -> (), Bulk, UNBOUNDED, on_unseal;
    79: Check -> bool, Bulk, UNBOUNDED, on_check;
    80: ScrubChunks -> (), Bulk, UNBOUNDED, on_scrub_chunks;
    81: ScrubTrees -> (), Bulk, UNBOUNDED, on_scrub_trees;
    82: ReadRows -> Bytes, Bulk, SLOW, on_read_rows;
    83: Rebuild -> (), Bulk, UNBOUNDED, on_rebuild;
    84: ClaimStore -> (), Bulk, UNBOUNDED, on_claim_store;
    85: SettleStore -> (), Bulk, UNBOUNDED, on_settle_store;
    86: Upgrade -> (), Bulk, UNBOUNDED, on_upgrade;
    87: Rescue -> (), Bulk, UNBOUNDED, on_rescue;
    88: FindLosses -> Losses, Bulk, UNBOUNDED, on_find_losses;
}

fn register<R: Rpc, F>(tiering: &Arc<Tiering>, handler: fn(Arc<Tiering>, R) -> F)
where
    F: Future<Output = Result<R::Reply>> + Send + 'static,
{
    let owner = tiering.clone();
    tiering.cluster.register(R::VERB, move |request| {
        let reply = R::decode(request.payload).map(|request| handler(owner.clone(), request));
        async move {
            let reply = reply.map_err(|error| Error::from(error).to_string())?.await;
            reply.map(|reply| reply.encode_to_vec().into()).map_err(|error| error.to_string())
        }
    });
}

/// Some bytes of a chunk on the node's disk.
#[derive(prost::Message)]
pub(crate) struct ReadChunk {
    #[prost(message, required, tag = "1")]
    pub chunk: Chunk,
    #[prost(uint64, tag = "2")]
    pub start: u64,
    #[prost(uint64, tag = "3")]
    pub end: u64,
}

/// What the node's trees hold.
#[derive(prost::Message)]
pub(crate) struct Survey {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, repeated, tag = "2")]
    pub tables: Vec<Question>,
    /// The node hands over, and forgets, the chunks that it could not read.
    #[prost(bool, tag = "3")]
    pub take_suspects: bool,
    /// See [`Custody::running_since_epoch`](crate::custody::Custody::running_since_epoch).
    #[prost(uint64, optional, tag = "4")]
    pub running_since_epoch: Option<u64>,
}

#[derive(Clone, prost::Message)]
pub(crate) struct Question {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
    /// Asks for the pieces too, after a flush if the memtable holds anything this old.
    #[prost(sint64, optional, tag = "2")]
    pub cold_up_to_micros: Option<i64>,
}

#[derive(prost::Message)]
pub(crate) struct Report {
    /// In the order of the questions.
    #[prost(message, repeated, tag = "1")]
    pub tables: Vec<TableReport>,
    #[prost(bool, tag = "2")]
    pub has_cold_store: bool,
    #[prost(message, required, tag = "3")]
    pub counters: Counters,
    #[prost(message, repeated, tag = "4")]
    pub suspects: Vec<ObjectId>,
    #[prost(uint64, optional, tag = "5")]
    pub running_since_epoch: Option<u64>,
    /// Empty unless the node leads.
    #[prost(message, required, tag = "6")]
    pub custody: crate::custody::CustodyReport,
}

#[derive(Clone, prost::Message)]
pub(crate) struct TableReport {
    #[prost(uint64, tag = "1")]
    pub tree_bytes: u64,
    /// The version of the table's catalog, if the node has installed and subtracted all of it.
    #[prost(uint64, optional, tag = "2")]
    pub followed_version: Option<u64>,
    /// In token order, those with cold data, of the ranges whose first replica this is.
    #[prost(message, repeated, tag = "3")]
    pub pieces: Vec<Piece>,
    /// From the leader: why the table's last round failed.
    #[prost(string, optional, tag = "4")]
    pub last_failure: Option<String>,
    /// From the leader: the chunks that wait to be rebuilt.
    #[prost(message, repeated, tag = "5")]
    pub damaged: Vec<ObjectId>,
    #[prost(message, required, tag = "6")]
    pub heat: Heat,
    /// The parts of segments in which something may be purged, of the ranges whose first replica this is.
    #[prost(message, repeated, tag = "15")]
    pub purgeable: Vec<crate::survey::Purgeable>,
}

/// The tokens of one segment within one range, or of a gap between segments, and what the trees hold there.
#[derive(Clone, Copy, prost::Message)]
pub(crate) struct Piece {
    #[prost(message, required, tag = "1")]
    pub tokens: TokenRange,
    #[prost(message, required, tag = "2")]
    pub extent: Extent,
    /// That part of the segment's length, or 0 for a gap.
    #[prost(uint64, tag = "3")]
    pub sealed_bytes: u64,
}

/// Adopt the table's catalog as of this epoch: install its segments, subtract them, and sweep.
#[derive(prost::Message)]
pub(crate) struct Follow {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    /// Also finish the compactions that are due.
    #[prost(bool, tag = "3")]
    pub settle: bool,
}

/// Fence the operation's tokens, and leave no installed segment unsubtracted.
#[derive(prost::Message)]
pub(crate) struct Prepare {
    #[prost(uint64, tag = "1")]
    pub operation: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    #[prost(message, repeated, tag = "3")]
    pub subtract_again: Vec<ObjectId>,
}

/// Copy a segment's rows into the node's own trees.
#[derive(Clone, Copy, prost::Message)]
pub(crate) struct Unseal {
    #[prost(uint64, tag = "1")]
    pub operation: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    #[prost(message, required, tag = "3")]
    pub segment: ObjectId,
}

/// Write one segment, and stage its metadata on its keepers.
#[derive(prost::Message)]
pub(crate) struct Cut {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
    /// The record, all but its lengths. The chunks take the ids that follow the segment's.
    #[prost(message, required, tag = "2")]
    pub segment: Segment,
    /// Leave out the replaced segments' tombstones that are past their grace.
    #[prost(bool, tag = "3")]
    pub purge: bool,
}

/// A segment and its chunks. Both are absent if there was nothing to seal.
#[derive(prost::Message)]
pub(crate) struct Offers {
    #[prost(message, optional, tag = "1")]
    pub segment: Option<Segment>,
    #[prost(message, repeated, tag = "2")]
    pub members: Vec<Member>,
}

#[derive(prost::Message)]
pub(crate) struct Stage {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
    #[prost(message, required, tag = "2")]
    pub segment: ObjectId,
    #[prost(bytes = "bytes", tag = "3")]
    pub metadata: Bytes,
}

#[derive(prost::Message)]
pub(crate) struct ReadMetadata {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
    #[prost(message, required, tag = "2")]
    pub segment: ObjectId,
}

/// Make chunks on the node's disk, as weighted sums of the inputs.
#[derive(prost::Message)]
pub(crate) struct Combine {
    #[prost(message, repeated, tag = "1")]
    pub inputs: Vec<Chunk>,
    #[prost(message, repeated, tag = "2")]
    pub sums: Vec<Sum>,
}

#[derive(prost::Message)]
pub(crate) struct Sum {
    #[prost(message, required, tag = "1")]
    pub id: ObjectId,
    /// One for each input.
    #[prost(bytes = "vec", tag = "2")]
    pub weights: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub length: u64,
    #[prost(bool, tag = "4")]
    pub is_parity: bool,
    /// The hash that it must have, if that is known. The inputs then need no check of their own.
    #[prost(bytes = "bytes", optional, tag = "5")]
    pub sha256: Option<Bytes>,
}

#[derive(prost::Message)]
pub(crate) struct Chunks {
    #[prost(message, repeated, tag = "1")]
    pub chunks: Vec<Chunk>,
}

/// Copy a chunk, under a new id, to the node's disk or to the cold store.
#[derive(prost::Message)]
pub(crate) struct CopyChunk {
    #[prost(message, required, tag = "1")]
    pub source: Chunk,
    #[prost(message, required, tag = "2")]
    pub id: ObjectId,
    #[prost(bool, tag = "3")]
    pub offload: bool,
}

/// Fails unless the node sees this chunk in its cold store.
#[derive(prost::Message)]
pub(crate) struct FindOffloaded {
    #[prost(message, required, tag = "1")]
    pub chunk: Chunk,
}

#[derive(prost::Message)]
pub(crate) struct Digests {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    #[prost(message, required, tag = "3")]
    pub segment: ObjectId,
    /// An encoded key.
    #[prost(bytes = "bytes", optional, tag = "4")]
    pub after: Option<Bytes>,
}

/// Encoded mutations that a replica has and a segment lacks.
#[derive(prost::Message)]
pub(crate) struct Forward {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub mutations: Vec<Bytes>,
}

/// Flush and compact a table. The reply is the node's time, by which all that was flushed had arrived.
#[derive(prost::Message)]
pub(crate) struct Compact {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
}

/// To the leader: tier all that had arrived by this time, until nothing is left to do.
#[derive(prost::Message)]
pub(crate) struct Settle {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    #[prost(sint64, tag = "3")]
    pub cold_up_to_micros: i64,
}

/// To a chunk's home: is it whole?
#[derive(prost::Message)]
pub(crate) struct Check {
    #[prost(message, required, tag = "1")]
    pub chunk: Chunk,
}

/// To the leader: check all of a table's chunks, and rebuild the damaged ones.
#[derive(prost::Message)]
pub(crate) struct ScrubChunks {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
}

/// To the leader: rebuild the chunks that this replacement lacks.
#[derive(prost::Message)]
pub(crate) struct Rebuild {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub node: NodeId,
}

/// Check all of the node's own SSTables of a table, and mend the damaged ones.
#[derive(prost::Message)]
pub(crate) struct ScrubTrees {
    #[prost(message, required, tag = "1")]
    pub table: TableKey,
}

/// An encoded read. The reply is its encoded page.
#[derive(prost::Message)]
pub(crate) struct ReadRows {
    #[prost(bytes = "bytes", tag = "1")]
    pub read: Bytes,
}

/// To the leader: make this cluster the cold store's owner.
#[derive(prost::Message)]
pub(crate) struct ClaimStore {
    #[prost(bool, tag = "1")]
    pub may_be_empty: bool,
}

/// To the leader: copy the metadata to the cold store, and delete what `firn settle` may.
#[derive(prost::Message)]
pub(crate) struct SettleStore {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
}

/// To the leader: move the table's objects of format 1 behind the owner fence.
#[derive(prost::Message)]
pub(crate) struct Upgrade {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
}

/// Copy into the node's own trees what is left of a lost segment, and what other datacenters have of its tokens.
#[derive(prost::Message)]
pub(crate) struct Rescue {
    #[prost(uint64, tag = "1")]
    pub operation: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    #[prost(message, required, tag = "3")]
    pub segment: ObjectId,
    #[prost(message, repeated, tag = "4")]
    pub supplies: Vec<Supply>,
}

/// Some tokens within one range, and the nodes of other datacenters that have their rows.
#[derive(Clone, prost::Message)]
pub(crate) struct Supply {
    #[prost(message, required, tag = "1")]
    pub tokens: TokenRange,
    #[prost(message, repeated, tag = "2")]
    pub sources: Vec<NodeId>,
}

/// To the leader: which of the table's sealed tokens have no copy left?
#[derive(prost::Message)]
pub(crate) struct FindLosses {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    /// Also give them up.
    #[prost(bool, tag = "3")]
    pub accept: bool,
}

#[derive(prost::Message)]
pub(crate) struct Losses {
    #[prost(message, repeated, tag = "1")]
    pub losses: Vec<crate::Loss>,
}
