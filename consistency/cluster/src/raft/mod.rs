//! openraft, bound to our store, ledger and transport.

mod log;
mod machine;
mod network;
pub mod voters;
pub mod wire;

use std::io::{self, Cursor};
use std::sync::Arc;

use firn_io::Io;
use openraft::{Config, SnapshotPolicy};

use crate::ledger::Ledger;
use crate::transport::Transport;

openraft::declare_raft_types!(
    /// An entry is an encoded proposal. Its outcome is looked up in the metadata, and so are addresses.
    pub Types: D = Vec<u8>, R = (), NodeId = u64, Node = openraft::EmptyNode
);

pub type Raft = openraft::Raft<Types>;

const HEARTBEAT_MS: u64 = 400;
/// Followers wait for twice their election timeout before they replace a leader.
const SHORTEST_ELECTION_TIMEOUT_MS: u64 = 1000;
const ENTRIES_PER_SNAPSHOT: u64 = 1000;

pub async fn start(io: &Io, id: u64, ledger: &Arc<Ledger>, transport: &Arc<Transport>) -> io::Result<Raft> {
    // openraft draws its election timeout once, from the thread's generator. Leaving it a range of one value
    // moves that choice to our generator.
    let election_timeout = SHORTEST_ELECTION_TIMEOUT_MS + io.random.below(SHORTEST_ELECTION_TIMEOUT_MS);
    let config = Config {
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: election_timeout,
        election_timeout_max: election_timeout + 1,
        install_snapshot_timeout: 30_000,
        max_payload_entries: 64,
        // Until the node serves, it could not hear of a leader.
        enable_elect: false,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(ENTRIES_PER_SNAPSHOT),
        max_in_snapshot_log_to_keep: ENTRIES_PER_SNAPSHOT / 4,
        ..Config::default()
    };
    let config = Arc::new(config.validate().map_err(io::Error::other)?);
    let (network, log) = (network::Network(transport.clone()), log::Log(ledger.clone()));
    let machine = machine::Machine::open(ledger).await?;
    let raft = Raft::new(id, config, network, log, machine).await.map_err(io::Error::other)?;
    network::register(transport, &raft);
    Ok(raft)
}
