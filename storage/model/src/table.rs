//! What the layers below CQL know of nodes, keyspaces and tables.
//!
//! These records are stored and sent as protocol buffers. A tag is never reused.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use uuid::Uuid;

/// Names a node within its cluster, for good.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct NodeId(#[prost(uint64, tag = "1")] pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A table's UUID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct TableId(#[prost(fixed64, tag = "1")] u64, #[prost(fixed64, tag = "2")] u64);

impl TableId {
    pub const NIL: Self = Self(0, 0);

    pub fn new(uuid: Uuid) -> Self {
        let (high, low) = uuid.as_u64_pair();
        Self(high, low)
    }

    pub fn uuid(self) -> Uuid {
        Uuid::from_u64_pair(self.0, self.1)
    }
}

/// One life of a table, from its creation or truncation to the next truncation or its drop.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct TableKey {
    #[prost(message, required, tag = "1")]
    pub id: TableId,
    /// The metadata epoch at which this life began. So metadata of that epoch or later which does
    /// not list the key proves that its data is dead.
    #[prost(uint64, tag = "2")]
    pub generation: u64,
}

impl fmt::Display for TableKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.id.uuid().simple(), self.generation)
    }
}

impl TableKey {
    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<Self> {
        let (id, generation) = text.split_once('-')?;
        Some(Self { id: TableId::new(id.parse().ok()?), generation: generation.parse().ok()? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum Codec {
    Lz4 = 0,
    None = 1,
    Snappy = 2,
    Zstd = 3,
    Deflate = 4,
}

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Compression {
    /// Use `codec()` and `set_codec()`.
    #[prost(enumeration = "Codec", tag = "1")]
    pub codec: i32,
    /// Zstd's level; 0 is its default.
    #[prost(sint32, tag = "2")]
    pub level: i32,
    /// How much data a block holds before compression: `chunk_length_in_kb`.
    #[prost(uint32, required, tag = "3", default = "16384")]
    pub block_bytes: u32,
}

/// The `tiering` table option. What is `None` follows the node's settings and the cluster's shape.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct TieringOptions {
    /// The share of node disk to save against plain replication, from 0 up to but not including 1.
    #[prost(double, optional, tag = "1")]
    pub saving_target: Option<f64>,
    #[prost(uint32, optional, tag = "2")]
    pub data_chunks: Option<u32>,
    #[prost(uint32, optional, tag = "3")]
    pub parity_chunks: Option<u32>,
    /// `cold_after_seconds()` gives the default where it is not set.
    #[prost(uint32, optional, tag = "4", default = "3600")]
    pub cold_after_seconds: Option<u32>,
}

impl TieringOptions {
    pub const MAX_DATA_CHUNKS: u32 = 248;
    pub const MAX_PARITY_CHUNKS: u32 = 8;
}

/// The `atomic` table option.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct AtomicOptions {
    /// `oreas`: tags come from the coordinator's clock alone. Otherwise `treas`, which asks the replicas.
    #[prost(bool, tag = "1")]
    pub trusts_clocks: bool,
    /// f, the replicas that may be down.
    #[prost(uint32, tag = "2")]
    pub failures: u32,
    /// δ, the writes to one key that a read absorbs without a retry.
    #[prost(uint32, tag = "3")]
    pub concurrent_writes: u32,
}

impl AtomicOptions {
    /// How many replicas there may be beyond those that it takes to decode, unless each holds it all.
    pub const MAX_SPARE_ELEMENTS: u32 = 8;

    /// ℓ, the elements that it takes to decode a value, of which each replica holds one.
    pub fn elements_needed(&self, replicas: u32) -> u32 {
        replicas.saturating_sub(2 * self.failures).div_ceil(self.concurrent_writes + 1).max(1)
    }
}

/// The `speculative_retry` table option: when a read asks one more replica. With neither field, never.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Speculation {
    #[prost(uint64, optional, tag = "1")]
    pub after_micros: Option<u64>,
    /// Of the time that the table's recent reads took.
    #[prost(double, optional, tag = "2")]
    pub after_percentile: Option<f64>,
    /// With both fields, the later time counts, and not the earlier.
    #[prost(bool, tag = "3")]
    pub takes_later: bool,
}

/// The table options that storage and the coordinator act on.
#[derive(Clone, PartialEq, prost::Message)]
pub struct TableOptions {
    #[prost(message, required, tag = "1")]
    pub compression: Compression,
    /// The size of SSTables and segments: `sstable_size_in_mb`.
    #[prost(uint64, required, tag = "2", default = "33554432")]
    pub sstable_bytes: u64,
    #[prost(uint32, required, tag = "3", default = "864000")]
    pub gc_grace_seconds: u32,
    #[prost(double, required, tag = "4", default = "0.01")]
    pub bloom_filter_fp_chance: f64,
    #[prost(message, required, tag = "5")]
    pub tiering: TieringOptions,
    /// The ids of dropped columns, whose cells compaction discards.
    #[prost(uint32, repeated, tag = "6")]
    pub dropped_columns: Vec<u32>,
    /// `compaction = {'enabled': false}`: SSTables are merged only on command.
    #[prost(bool, tag = "7")]
    pub manual_compaction: bool,
    /// `memtable_flush_period_in_ms`; 0 means no period.
    #[prost(uint32, tag = "8")]
    pub flush_period_ms: u32,
    /// `read_repair = 'NONE'`.
    #[prost(bool, tag = "9")]
    pub no_read_repair: bool,
    #[prost(message, required, tag = "11")]
    pub speculation: Speculation,
    #[prost(message, optional, tag = "12")]
    pub atomic: Option<AtomicOptions>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct TableDescriptor {
    #[prost(message, required, tag = "1")]
    pub key: TableKey,
    /// For operators and error messages.
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(message, required, tag = "3")]
    pub options: TableOptions,
}

#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Replication {
    /// `SimpleStrategy`'s factor. Without it the strategy is `NetworkTopologyStrategy`.
    #[prost(uint32, optional, tag = "1")]
    pub simple_factor: Option<u32>,
    /// `NetworkTopologyStrategy`'s factor in each datacenter.
    #[prost(btree_map = "string, uint32", tag = "2")]
    pub datacenters: BTreeMap<String, u32>,
}

impl Replication {
    pub fn simple(factor: u32) -> Self {
        Self { simple_factor: Some(factor), datacenters: BTreeMap::new() }
    }

    pub fn network_topology(datacenters: BTreeMap<String, u32>) -> Self {
        Self { simple_factor: None, datacenters }
    }

    /// The number of replicas in all datacenters together.
    pub fn factor(&self) -> u32 {
        self.simple_factor
            .unwrap_or_else(|| self.datacenters.values().fold(0, |sum, n| n.saturating_add(sum)))
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct KeyspaceDescriptor {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, required, tag = "2")]
    pub replication: Replication,
    #[prost(message, repeated, tag = "3")]
    pub tables: Vec<TableDescriptor>,
    /// Columns, types and all else that only the CQL layer reads.
    #[prost(bytes = "bytes", tag = "4")]
    pub definition: Bytes,
}
