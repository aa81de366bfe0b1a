//! Tiering: the cold part of each range is stored once, under an erasure code, for all its replicas.
//!
//! The Raft leader **plans** (`plan`): from the catalog and a survey of the nodes it decides what to
//! seal, which chunks form stripes, and which lie in the cold store. It runs each plan as one
//! catalog operation (`operation`), in which the nodes do the **work** (`work`). Every **replica**
//! (`replica`) follows the catalog: it installs committed segments, subtracts them from its trees,
//! and sweeps away what nothing refers to. Reads find sealed blocks through `fetch`.
//!
//! Invariants:
//! 1. A replica subtracts a segment only after installing it durably, and installs it only after the
//!    commit. A new segment holds all that the segments which it replaces held.
//! 2. A committed stripe can be read after losing any m of its nodes, or any one rack. A segment's
//!    metadata is durable on m + 1 nodes before the commit.
//! 3. Chunks never change. New ones are made durable, the catalog is swapped, the old ones are swept.
//! 4. A read that cannot get a block decodes it, restarts on a newer version, or fails.
//! 5. Reads need no Raft quorum. Sealing needs one, and waits without it.

mod chunks;
mod cold;
mod error;
mod fetch;
mod leader;
mod operation;
mod plan;
mod replica;
mod round;
mod rpc;
mod scrub;
mod settle;
mod status;
mod survey;
mod sweep;
mod topology;
mod tree_scrub;
mod work;

use std::sync::Arc;

use firn_cluster::Cluster;
use firn_config::{ParityUpdates, Settings};
use firn_io::Io;
use firn_lsm::{Engine, PrivateTables};

pub use cold::{ColdStore, Faults, MemoryStore, StoreError};
pub use error::{Error, Result};
pub use status::{Counters, Status, TableStatus};

use chunks::LocalChunks;
use cold::Cold;
use fetch::Fetcher;

/// One node's part in tiering.
pub struct Tiering {
    io: Io,
    cluster: Arc<Cluster>,
    engine: Arc<Engine>,
    private_tables: Arc<dyn PrivateTables>,
    fetcher: Arc<Fetcher>,
    /// For tables that name no target. 0 leaves them replicated.
    default_saving_target: f64,
    parity_updates: ParityUpdates,
    replica: replica::State,
    leader: leader::State,
}

impl Tiering {
    /// Registers the handlers and starts the background loops, which stop with the cluster.
    pub fn start(
        io: &Io,
        cluster: &Arc<Cluster>,
        engine: &Arc<Engine>,
        private_tables: Arc<dyn PrivateTables>,
        settings: &Settings,
        store: Option<ColdStore>,
    ) -> Arc<Self> {
        let chunks = LocalChunks::new(io, engine.data_directory().join("chunks"));
        let cold = store.map(|store| Cold::new(io, store, cluster, settings));
        let fetcher = Arc::new(Fetcher::new(cluster, chunks, cold));
        engine.set_shared_level(fetcher.clone());
        let tiering = Arc::new(Self {
            io: io.clone(),
            cluster: cluster.clone(),
            engine: engine.clone(),
            private_tables,
            fetcher,
            default_saving_target: settings.default_saving_target.unwrap_or(0.0),
            parity_updates: settings.parity_updates,
            replica: replica::State::default(),
            leader: leader::State::default(),
        });
        rpc::register_all(&tiering);
        cluster.spawn(tiering.clone().keep_installed());
        cluster.spawn(tiering.clone().keep_tidy());
        cluster.spawn(tiering.clone().keep_trees_scrubbed());
        cluster.spawn(tiering.clone().lead(settings.tiering_interval));
        tiering
    }
}
