//! The records of the catalog. They are stored as protocol buffers, and a tag is never reused.

use std::fmt;

use bytes::Bytes;

use crate::{NodeId, TableKey, TokenRange};

/// Names a segment, a stripe or one copy of a chunk. It is never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct ObjectId {
    /// The [`Operation`] that made the object, and the only one that can commit it.
    #[prost(uint64, tag = "1")]
    pub operation: u64,
    #[prost(uint64, tag = "2")]
    pub sequence: u64,
}

impl fmt::Display for ObjectId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}_{:x}", self.operation, self.sequence)
    }
}

impl ObjectId {
    /// Reads what `Display` writes at the start of a file name, up to the first `-` or `.`.
    pub fn parse(name: &str) -> Option<Self> {
        let (operation, sequence) = name.split(['-', '.']).next()?.split_once('_')?;
        Some(Self { operation: operation.parse().ok()?, sequence: u64::from_str_radix(sequence, 16).ok()? })
    }
}

/// Immutable bytes in one place. A chunk that moves gets a new id.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Chunk {
    #[prost(message, required, tag = "1")]
    pub id: ObjectId,
    #[prost(bytes = "bytes", tag = "2")]
    pub sha256: Bytes,
    #[prost(uint64, tag = "3")]
    pub length: u64,
    /// The node that holds it, or that takes it back from the cold store.
    #[prost(message, required, tag = "4")]
    pub home: NodeId,
    /// It lies in the cold store, and not on its home.
    #[prost(bool, tag = "5")]
    pub offloaded: bool,
    /// In the cold store it lies behind the owner fence, under a prefix that nodes of format 1 never list.
    #[prost(bool, tag = "6")]
    pub is_fenced: bool,
}

impl Chunk {
    /// The first format with an owner fence.
    pub const FENCED_FORMAT: u32 = 2;

    /// The name of its file, or of its object in the cold store.
    pub fn name(&self) -> String {
        let mut name = format!("{}-", self.id);
        let digits = self.sha256.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        name.extend(digits.filter_map(|digit| char::from_digit(digit.into(), 16)));
        name + ".chunk"
    }
}

/// An SSTable of the shared level. Its data component lies in the chunks of stripes.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Segment {
    #[prost(message, required, tag = "1")]
    pub id: ObjectId,
    #[prost(string, tag = "2")]
    pub datacenter: String,
    /// No other segment of this table and datacenter has any of these tokens.
    #[prost(message, required, tag = "3")]
    pub tokens: TokenRange,
    #[prost(uint64, tag = "4")]
    pub data_length: u64,
    #[prost(uint64, tag = "5")]
    pub metadata_length: u64,
    /// The nodes that had the metadata component durably before the commit, and keep it.
    #[prost(message, repeated, tag = "6")]
    pub keepers: Vec<NodeId>,
    /// Rows with a newer timestamp may have been left out because they were still hot.
    #[prost(sint64, tag = "7")]
    pub cold_up_to_micros: i64,
    #[prost(message, required, tag = "8")]
    pub mortality: Mortality,
}

/// How much of a segment is tombstones or expires, and when.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Mortality {
    /// In thousandths of its bytes, rounded up.
    #[prost(uint32, tag = "1")]
    pub share_permille: u32,
    /// Half of those bytes are dead by this time.
    #[prost(sint64, tag = "2")]
    pub half_dead_by_seconds: i64,
    /// Nothing in the segment outlives this time. `None` if something lives for ever.
    #[prost(sint64, optional, tag = "3")]
    pub all_dead_by_seconds: Option<i64>,
}

/// A data chunk: the part of a segment's data component that starts at `offset`.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Member {
    #[prost(message, required, tag = "1")]
    pub chunk: Chunk,
    /// Its column in the code's matrix.
    #[prost(uint32, tag = "2")]
    pub column: u32,
    #[prost(message, required, tag = "3")]
    pub segment: ObjectId,
    #[prost(uint64, tag = "4")]
    pub offset: u64,
}

#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Parity {
    #[prost(message, required, tag = "1")]
    pub chunk: Chunk,
    /// Its row in the code's matrix. Row 0 is the XOR of the members.
    #[prost(uint32, tag = "2")]
    pub row: u32,
    /// What updates have added to the parity since `chunk` was made. The true parity is the XOR of
    /// the two, the shorter padded with zeros. It has the same home, and is never offloaded.
    #[prost(message, optional, tag = "3")]
    pub log: Option<Chunk>,
}

impl Parity {
    /// The chunks whose XOR is the parity.
    pub fn parts(&self) -> impl Iterator<Item = &Chunk> {
        [&self.chunk].into_iter().chain(&self.log)
    }
}

/// Data chunks and their parities, each with a different home in one datacenter.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Stripe {
    #[prost(message, required, tag = "1")]
    pub id: ObjectId,
    #[prost(string, tag = "2")]
    pub datacenter: String,
    /// The k that it was formed under. It may have fewer members; unused columns count as zero.
    #[prost(uint32, tag = "3")]
    pub data_chunks: u32,
    #[prost(message, repeated, tag = "4")]
    pub members: Vec<Member>,
    #[prost(message, repeated, tag = "5")]
    pub parities: Vec<Parity>,
    /// When a member was last replaced.
    #[prost(sint64, tag = "6")]
    pub updated_at_seconds: i64,
}

impl Stripe {
    /// The home of each member, and then of each parity.
    pub fn homes(&self) -> impl Iterator<Item = NodeId> {
        self.members.iter().map(|it| it.chunk.home).chain(self.parities.iter().map(|it| it.chunk.home))
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.members.iter().map(|member| &member.chunk).chain(self.parities.iter().flat_map(Parity::parts))
    }

    pub fn chunks_mut(&mut self) -> impl Iterator<Item = &mut Chunk> {
        let members = self.members.iter_mut().map(|member| &mut member.chunk);
        members.chain(self.parities.iter_mut().flat_map(|it| [&mut it.chunk].into_iter().chain(&mut it.log)))
    }
}

/// The licence to make objects for one table and commit them. A table has at most one.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Operation {
    /// The epoch at which it began. The catalog sets it.
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(message, required, tag = "2")]
    pub table: TableKey,
    /// The placement that it was planned under, and can commit under.
    #[prost(uint64, tag = "3")]
    pub placement_version: u64,
    /// The version of the table's catalog that it was planned on.
    #[prost(uint64, tag = "4")]
    pub catalog_version: u64,
    /// The tokens that it may seal. Replicas purge no tombstone there meanwhile.
    #[prost(message, repeated, tag = "5")]
    pub sealing: Vec<TokenRange>,
    /// Nobody has asked for it, and it restores no redundancy.
    #[prost(bool, tag = "6")]
    pub is_background: bool,
    /// It copies the rows of lost segments into the replicas' trees. Replicas subtract nothing meanwhile.
    #[prost(bool, tag = "7")]
    pub is_rescue: bool,
}

impl Operation {
    /// The first format that has rescues.
    pub const RESCUE_FORMAT: u32 = 2;
}

/// Ends an operation by swapping records, all or none.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Commit {
    #[prost(uint64, tag = "1")]
    pub operation: u64,
    #[prost(message, repeated, tag = "2")]
    pub removed_segments: Vec<ObjectId>,
    #[prost(message, repeated, tag = "3")]
    pub removed_stripes: Vec<ObjectId>,
    #[prost(message, repeated, tag = "4")]
    pub segments: Vec<Segment>,
    /// Each replaces any stripe with the same id.
    #[prost(message, repeated, tag = "5")]
    pub stripes: Vec<Stripe>,
}
