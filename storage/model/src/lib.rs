//! The data model below CQL: keys, cells, tombstones, and the one rule that merges them.
//!
//! A table is a sorted map from [`Key`] to [`Entry`]. Each partition has a [`Head`] (its tombstones
//! and static row) followed by its [`Row`]s. Merging is commutative, associative and idempotent, so
//! memtables, compaction, reads and replicas may combine versions in any order and any number of
//! times. Ties break as they do in Cassandra.
//!
//! Timestamps are microseconds chosen by the writer. Expiry and deletion times are seconds since
//! the Unix epoch on the coordinator's clock.

pub mod catalog;
mod cell;
pub mod codec;
mod entry;
mod index;
mod key;
mod memory;
mod partition;
mod read;
mod register;
mod row;
mod slice;
mod table;
mod token;
mod tombstone;

pub use catalog::{Catalog, CatalogChange};
pub use cell::{Cell, ColumnId, Expiry, Value};
pub use codec::DecodeError;
pub use entry::Entry;
pub use index::{Indexer, Probe};
pub use key::{Key, PartitionKey, Place};
pub use memory::MemoryTable;
pub use partition::{Head, Mutation, Partition};
pub use read::{Page, PageBuilder, Read, Scope};
pub use register::{AtRest, Element, Register, Tag};
pub use row::{Liveness, Purge, Row};
pub use slice::Slice;
pub use table::{
    AtomicOptions, Codec, Compression, KeyspaceDescriptor, NodeId, Replication, Speculation, TableDescriptor,
    TableId, TableKey, TableOptions, TieringOptions,
};
pub use token::{Token, TokenRange};
pub use tombstone::{Deletion, RangeTombstones};
