//! openraft, bound to our store, ledger and transport.

mod log;
mod machine;
mod network;
pub mod voters;
pub mod wire;

use std::collections::BTreeSet;
use std::io::{self, Cursor};
use std::sync::Arc;

use firn_io::Io;
use firn_model::NodeId;
use openraft::{CommittedLeaderId, LogId, Membership, SnapshotMeta, StoredMembership, Vote};
use openraft::{Config, SnapshotPolicy};

use crate::ledger::Ledger;
use crate::metadata::node_of_raft_id;
use crate::store::{Batch, LOG, Single, Store};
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

/// A node whose disk may have been rolled back skips this many terms, to get past those in which it has led since.
const SKIPPED_TERMS: u64 = 1 << 20;

pub async fn start(
    io: &Io,
    id: u64,
    ledger: &Arc<Ledger>,
    transport: &Arc<Transport>,
    is_rolled_back: bool,
) -> io::Result<Raft> {
    ledger.blocking(move |ledger| resign(ledger, id, is_rolled_back)).await?;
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

/// openraft lets a leader that restarts go on in its term. From an older copy of its disk it would then write other
/// entries under ids that its followers already have. So a node that has peers must win an election first.
fn resign(ledger: &Ledger, id: u64, is_rolled_back: bool) -> io::Result<()> {
    let Some(vote) = ledger.store.get::<wire::Vote>(Single::Vote)?.map(Vote::from) else { return Ok(()) };
    let was_leader = vote.committed && vote.leader_id.node_id == id;
    if ledger.current().nodes.len() < 2 || !was_leader && !is_rolled_back {
        return Ok(());
    }
    let term = vote.leader_id.term + if is_rolled_back { SKIPPED_TERMS } else { 0 };
    ledger.store.write(|batch| batch.set(Single::Vote, &wire::Vote::from(Vote::new(term, id))))
}

/// The voters as of the last entry that this node has applied.
pub fn stored_voters(store: &Store) -> io::Result<BTreeSet<NodeId>> {
    let applied = store.get::<wire::Applied>(Single::Applied)?.map(SnapshotMeta::from).unwrap_or_default();
    Ok(applied.last_membership.voter_ids().map(node_of_raft_id).collect())
}

/// Leaves the node as one that Raft has never reached. Only a node that enters another incarnation may forget its
/// votes and its log: it never again talks to a node that counts on them.
pub fn forget(batch: &Batch) -> io::Result<()> {
    batch.remove(LOG, ..)?;
    [Single::Vote, Single::Purged, Single::Applied, Single::SnapshotMeta]
        .into_iter()
        .try_for_each(|it| batch.unset(it))
}

/// Begins a new log after `epoch`, with this node as its only voter.
pub fn lead_alone(batch: &Batch, raft_id: u64, epoch: u64) -> io::Result<()> {
    forget(batch)?;
    let last = LogId::new(CommittedLeaderId::new(1, raft_id), epoch);
    let membership = Membership::new(vec![BTreeSet::from([raft_id])], ());
    let applied = wire::Applied::from(&SnapshotMeta {
        last_log_id: Some(last),
        last_membership: StoredMembership::new(Some(last), membership),
        snapshot_id: String::new(),
    });
    batch.set(Single::Vote, &wire::Vote::from(Vote::new(1, raft_id)))?;
    batch.set(Single::Purged, &wire::LogId::from(last))?;
    batch.set(Single::Applied, &applied)?;
    batch.set(Single::SnapshotMeta, &applied)
}
