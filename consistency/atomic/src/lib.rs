//! Atomic tables: linearizable reads and writes without a leader, on replicas that each store only a coded
//! element of a value. It follows *CassandrEAS: Highly Available and Storage-Efficient Distributed Key-Value
//! Store with Erasure Coding*.
//!
//! Of n replicas f may be down, so a quorum is n - f, and two quorums share k = n - 2f. Any ℓ ≤ k elements decode.
//! Each column of a row is a register, and so is the row's existence.
//!
//! - A **write** (`write`) picks a tag, has a quorum fsync their elements, and then **commits** the tag. That
//!   raises each replica's floor, below which it keeps no element.
//! - A **read** (`read`) asks a quorum, takes the highest tag that it can decode if no completed write is higher
//!   (`choose`), and makes sure that a quorum has fsynced it (`completions`, or a write-back). On a busy table it
//!   first tries with ℓ + f replicas, of which ℓ have any completed write. That is as safe, but concurrent writes
//!   defeat it sooner. It stops waiting once f + 1 of them decode to committed values, since one of any f + 1 has
//!   each completed write.
//! - **Repair** (`mend`) is that read, for every replica. **Scrub** (`rebuild`) decodes for one replica alone.
//!
//! The paper's replicas keep only the element of their highest tag, so writers that crash midway destroy the last
//! good value bit by bit. Here an element goes only once a higher tag is on a quorum.

mod choose;
mod code;
mod completions;
mod decode;
mod mend;
mod presence;
mod read;
mod rebuild;
mod replica;
mod rows;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use firn_coordinator::Coordinator;

pub use replica::{COMMIT, WRITE_BACK};

pub struct AtomicTables {
    coordinator: Arc<Coordinator>,
    /// Starts at random, so that no two operations in the cluster's life share one.
    next_writer: AtomicU64,
    /// The last number that this node took from its clock.
    last_micros: AtomicU64,
    completions: Arc<completions::Completions>,
    presence: presence::Presence,
}

impl AtomicTables {
    /// Also registers the handlers that make this node a replica of atomic tables.
    pub fn start(coordinator: &Arc<Coordinator>) -> Arc<Self> {
        let completions = Arc::default();
        replica::register(&coordinator.replica, &completions);
        let tables = Arc::new(Self {
            coordinator: coordinator.clone(),
            next_writer: AtomicU64::new(coordinator.io.random.next_u64()),
            last_micros: AtomicU64::new(0),
            completions,
            presence: Default::default(),
        });
        coordinator.set_atomic_mender(Arc::<Self>::downgrade(&tables));
        tables
    }
}
