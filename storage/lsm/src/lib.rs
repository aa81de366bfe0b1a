//! The LSM tree: one node's durable store for all its tables.
//!
//! A write goes to the node's commit log and to its table's memtable. A flush turns the memtable
//! into SSTables, cut at the ring's range boundaries, so each range has a tree of its own, which
//! leveled compaction keeps shallow. Below the trees lies the shared level: segments, whose index
//! and filter are here and whose blocks come through [`SharedLevel`].
//!
//! A read merges every source that may hold its keys, and the merge rule does not depend on order.
//! So levels matter for speed alone, and the ring's boundaries may change at any time.
//!
//! Invariants:
//! - An acknowledged write is in the commit log or in an SSTable that the manifest lists.
//! - Files are durable before the manifest lists them, and deleted only after it stops doing so.
//! - A read pins one immutable `Version`, and fails rather than skip a block that it cannot get.

mod bulk;
mod cache;
mod commitlog;
mod compaction;
mod engine;
mod error;
mod fingerprint;
mod flush;
mod heat;
mod hot;
mod index;
mod leftovers;
mod maintenance;
mod manifest;
mod memtable;
mod merge;
mod mortality;
mod options;
mod proof;
mod read;
mod salvage;
mod scrub;
mod shared;
mod span;
mod sstable;
mod table;
mod transfer;
mod version;

pub use engine::Engine;
pub use error::{Error, Result};
pub use fingerprint::Fingerprint;
pub use heat::Heat;
pub use options::{CommitLogSync, Options, TableSetup};
pub use proof::{Horizon, ProofId, Repaired};
pub use scrub::{Damage, Mending, PrivateTables};
pub use shared::{DigestPage, Extent, SealedPeer, SegmentRef, SharedLevel, Verify};
pub use sstable::DataSink;
pub use table::{Table, Usage};
pub use transfer::{Export, ExportedFile, Import};
