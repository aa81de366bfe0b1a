//! Tiering: the cold part of each range is stored once, under an erasure code, for all its replicas.
//!
//! The Raft leader **plans** (`plan`): from the catalog and a survey of the nodes it decides what to
//! seal, which chunks form stripes, and which lie in the cold store. It runs each plan as one
//! catalog operation (`operation`), in which the nodes do the **work** (`work`). Every **replica**
//! (`replica`) follows the catalog: it installs committed segments, subtracts them from its trees,
//! and sweeps away what nothing refers to. Reads find sealed blocks through `fetch`.
//!
//! The leader also has `custody` of the cold store, and makes up for the `loss` of stripes that are past repair.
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
mod custody;
mod error;
mod fetch;
mod leader;
mod loss;
mod operation;
mod plan;
mod replica;
mod round;
mod rpc;
mod scrub;
mod settle;
mod spare;
mod status;
mod survey;
mod sweep;
mod topology;
mod tree_scrub;
mod upgrade;
mod work;

use std::sync::Arc;
use std::time::Duration;

use firn_cluster::Cluster;
use firn_config::{ParityUpdates, Settings};
use firn_io::Io;
use firn_lsm::{Engine, PrivateTables};
use tokio::time::{Instant, sleep};

pub use cold::{ColdStore, Faults, MemoryStore, StoreError};
pub use custody::FenceError;
pub use error::{Error, Result};
pub use loss::Loss;
pub use status::{ColdStoreStatus, Counters, Status, TableStatus};

use chunks::LocalChunks;
use cold::Cold;
use fetch::Fetcher;

/// How long a request for the leader waits for one to be elected.
const ELECTION_PATIENCE: Duration = Duration::from_secs(10);

/// One node's part in tiering.
pub struct Tiering {
    io: Io,
    cluster: Arc<Cluster>,
    engine: Arc<Engine>,
    private_tables: Arc<dyn PrivateTables>,
    fetcher: Arc<Fetcher>,
    custody: Arc<custody::Custody>,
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
            custody: Arc::new(custody::Custody::new(cluster, &fetcher, settings.cold_delete_after)),
            fetcher,
            default_saving_target: settings.default_saving_target.unwrap_or(0.0),
            parity_updates: settings.parity_updates,
            replica: replica::State::default(),
            leader: leader::State::default(),
        });
        rpc::register_all(&tiering);
        let interval = settings.tiering_interval;
        tiering.supervise("installing segments", Self::keep_installed);
        tiering.supervise("subtracting segments", Self::keep_tidy);
        tiering.supervise("scrubbing", Self::keep_trees_scrubbed);
        tiering.supervise("tiering", move |this| this.lead(interval));
        tiering.supervise("checking offloaded chunks", move |this| this.keep_store_checked(interval));
        if tiering.fetcher.cold_store.is_some() {
            tiering.supervise("keeping the cold store", |this| this.custody.clone().keep());
        }
        tiering
    }

    fn supervise<F>(self: &Arc<Self>, name: &'static str, task: impl Fn(Arc<Self>) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let this = self.clone();
        self.cluster.supervise(name, move || task(this.clone()));
    }

    /// Makes this cluster the cold store's owner. With `may_be_empty`, a store that holds nothing of it is taken too.
    pub async fn claim_store(&self, may_be_empty: bool) -> Result<()> {
        self.cluster.require_format(firn_model::catalog::Chunk::FENCED_FORMAT).map_err(Error::Format)?;
        self.ask_leader(&rpc::ClaimStore { may_be_empty }).await
    }

    async fn on_claim_store(self: Arc<Self>, request: rpc::ClaimStore) -> Result<()> {
        self.custody.take_over(request.may_be_empty).await?;
        self.leader.pacing.clear_setbacks();
        Ok(())
    }

    async fn ask_leader<R: rpc::Rpc>(&self, request: &R) -> Result<R::Reply> {
        let deadline = Instant::now() + ELECTION_PATIENCE;
        loop {
            match self.cluster.leader() {
                Some(leader) => return request.call(&self.cluster, leader).await,
                None if Instant::now() >= deadline => return Err(Error::NoLeader),
                None => sleep(ELECTION_PATIENCE / 100).await,
            }
        }
    }
}
