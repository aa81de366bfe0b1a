//! What the node's settings and the cluster's metadata tell the engine.

use std::sync::Arc;
use std::time::Duration;

use firn_model::{Indexer, TableDescriptor, Token, TokenRange};

/// When the commit log is fsynced. In every mode an acknowledged write has reached the operating system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitLogSync {
    /// In the background, this often.
    Periodic(Duration),
    /// Before the acknowledgement, after waiting up to this long for other writes to share the fsync.
    Group(Duration),
    /// Before the acknowledgement, at once.
    Batch,
}

#[derive(Clone, Debug)]
pub struct Options {
    pub commitlog_sync: CommitLogSync,
    /// A commit log file is closed once it is this long.
    pub commitlog_file_bytes: u64,
    /// Past this size, the tables that keep the oldest commit log file alive are flushed.
    pub commitlog_total_bytes: u64,
    /// All memtables together. Flushing starts at half of it, and writers wait at all of it.
    pub memtable_bytes: u64,
    pub block_cache_bytes: u64,
    /// Writes are refused while the disk has less room than this.
    pub min_free_bytes: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            commitlog_sync: CommitLogSync::Periodic(Duration::from_secs(10)),
            commitlog_file_bytes: 32 << 20,
            commitlog_total_bytes: 8 << 30,
            memtable_bytes: 128 << 20,
            block_cache_bytes: 128 << 20,
            min_free_bytes: 50 << 20,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct TableSetup {
    pub descriptor: TableDescriptor,
    /// The ring's tokens, ascending. Each ends a range, and SSTables are cut after it.
    pub boundaries: Vec<Token>,
    /// The tokens that this node is a replica of, as [`TokenRange::joined`] gives them. Rows elsewhere are
    /// deleted in the background. `None` is all tokens.
    pub owned: Option<Vec<TokenRange>>,
    pub indexes: Vec<Arc<dyn Indexer>>,
    /// The table has other replicas, or may have, so a tombstone stays until a proof covers it.
    pub purge_needs_proof: bool,
}
