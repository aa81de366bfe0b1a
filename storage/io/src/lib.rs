//! Everything a node takes from the world: clock, randomness, disk, network and threads.
//!
//! Node code reaches these only through [`Io`], so the same code runs on a real machine and in a
//! seeded simulation. Monotonic time and timers are `tokio::time`, which a simulation pauses.

mod alarm;
mod clock;
mod cork;
mod disk;
mod network;
mod pace;
mod random;
mod supervisor;
mod threads;
mod tls;

use std::sync::Arc;

pub use alarm::Alarm;
pub use clock::{Clock, SimulatedClock, SystemClock};
pub use cork::Cork;
pub use disk::{Disk, DiskLock, File, OpenFiles, RealDisk, SimulatedDisk, is_media_error, is_out_of_space};
pub use network::{Connection, Listener, Network};
pub use pace::give_way;
pub use random::{Random, SeededRandom, SystemRandom};
pub use supervisor::{Death, Supervisor};
pub use threads::{Priority, Threads};
pub use tls::{Identity, TlsClient, TlsServer, certificate_expiry};

/// A node's view of the world. Cloning is cheap, and clones share everything.
#[derive(Clone)]
pub struct Io {
    pub clock: Arc<dyn Clock>,
    pub random: Arc<dyn Random>,
    pub disk: Arc<dyn Disk>,
    pub network: Arc<dyn Network>,
    pub threads: Threads,
    pub supervisor: Supervisor,
}

impl Io {
    /// The machine's own clock, randomness, disk and network.
    pub fn real() -> Self {
        Self {
            clock: Arc::new(SystemClock),
            random: Arc::new(SystemRandom),
            disk: Arc::new(RealDisk),
            network: Arc::new(network::TcpNetwork),
            threads: Threads::Real,
            supervisor: Supervisor::default(),
        }
    }

    /// A world that depends on `seed` alone, and has no network until the caller sets one.
    /// Call it inside the runtime whose time the clock should follow.
    pub fn simulated(seed: u64, disk: &SimulatedDisk) -> Self {
        Self {
            clock: Arc::new(SimulatedClock::starting_at(SimulatedClock::DEFAULT_START_MICROS)),
            random: Arc::new(SeededRandom::new(seed)),
            disk: disk.mount(),
            network: Arc::new(network::NoNetwork),
            threads: Threads::Inline,
            supervisor: Supervisor::default(),
        }
    }
}
