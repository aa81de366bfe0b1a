//! Who this node is, and how it finds out that it is not who its data directory says.
//!
//! Both ends of every connection introduce themselves. A node that learns from this that it must not serve
//! stops itself, and deletes nothing.

pub mod probe;
mod starts;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use firn_config::Settings;
use firn_io::Io;
use prost::Message;
use tokio::sync::watch;
use uuid::Uuid;

pub use self::starts::{Mark, Starts};
use crate::format::NEWEST_FORMAT;
use crate::ledger::Ledger;
use crate::metadata::Standing;

/// Why a node that was a member must not serve.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    #[error(
        "this data directory is an older copy: the node at {witness} has seen this node run on past it. It lacks \
         writes that it acknowledged, and may bring deleted rows back. Start the current directory instead, or an \
         empty one with --replace {listed}. If this copy is all that is left, start it once with --set \
         accept_rollback=true, and then run firn repair"
    )]
    RolledBack { witness: String, listed: String },
    #[error(
        "this data directory is a copy of that of the node at {0}, which is running. To move that node, stop it \
         first; to add a node, start with an empty data directory"
    )]
    Twin(SocketAddr),
    #[error(
        "a copy of this data directory has taken this node's place, at {0}. Keep that one, and do not start this \
         one again"
    )]
    Displaced(SocketAddr),
    #[error(
        "the seed {seed} belongs to another cluster of the same name, which has a node at {local}. So this node \
         founded its cluster by mistake, as it does on a wiped data directory. Keep this directory if clients \
         wrote to it, and start an empty one with --replace {local}"
    )]
    SecondCluster { seed: SocketAddr, local: SocketAddr },
    #[error(
        "the node at {0} belongs to a recovery of this cluster; start this node again, and it joins that"
    )]
    Superseded(SocketAddr),
}

/// What each end of a connection says of itself and of the other. Nodes of format 1 send none.
#[derive(Clone, Message)]
pub struct Introduction {
    #[prost(uint32, tag = "1")]
    newest_format: u32,
    #[prost(bytes = "vec", tag = "2")]
    cluster_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    host_id: Vec<u8>,
    /// Random, so that a node can tell itself from its twin.
    #[prost(fixed64, tag = "4")]
    process: u64,
    #[prost(string, tag = "5")]
    address: String,
    #[prost(message, required, tag = "6")]
    standing: Standing,
    /// The latest mark that the sender has seen of the other end.
    #[prost(message, optional, tag = "7")]
    seen: Option<Mark>,
    /// The sender's cluster has a node at the caller's address.
    #[prost(bool, tag = "8")]
    lists_caller: bool,
}

pub struct Identity {
    pub host_id: Uuid,
    pub process: u64,
    pub starts: Arc<Starts>,
    address: SocketAddr,
    ledger: Arc<Ledger>,
    halt: watch::Sender<Option<Halt>>,
}

impl Identity {
    /// It blocks.
    pub fn open(io: &Io, settings: &Settings, host_id: Uuid, ledger: &Arc<Ledger>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            host_id,
            process: io.random.next_u64(),
            starts: Starts::open(ledger, settings.accept_rollback)?,
            address: settings.internode_address(),
            ledger: ledger.clone(),
            halt: watch::Sender::new(None),
        }))
    }

    /// What to say to the node with this host id, or to whichever is there.
    pub fn introduce_to(&self, host: Option<Uuid>) -> Introduction {
        let metadata = self.ledger.current();
        Introduction {
            newest_format: NEWEST_FORMAT,
            cluster_id: metadata.cluster_id.as_bytes().into(),
            host_id: self.host_id.as_bytes().into(),
            process: self.process,
            address: self.address.to_string(),
            standing: metadata.standing(),
            seen: host.and_then(|host| self.starts.seen(host)),
            lists_caller: false,
        }
    }

    pub fn answer(&self, caller: &Introduction) -> Introduction {
        let metadata = self.ledger.current();
        let mut addresses = metadata.nodes.values().map(|node| node.addresses.internode.to_string());
        Introduction {
            lists_caller: addresses.any(|address| address == caller.address),
            ..self.introduce_to(Uuid::from_slice(&caller.host_id).ok())
        }
    }

    pub fn is_of_this_cluster(&self, other: &Introduction) -> bool {
        let cluster_id = self.ledger.current().cluster_id;
        !cluster_id.is_nil() && other.cluster_id == cluster_id.as_bytes()
    }

    /// Whether the other end's release knows the format that this cluster writes.
    pub fn is_understood_by(&self, other: Option<&Introduction>) -> bool {
        self.ledger.current().format_version <= other.map_or(1, |other| other.newest_format)
    }

    /// Whether the other end shares this node's Raft log, which two incarnations of a cluster do not.
    pub fn shares_incarnation_with(&self, other: Option<&Introduction>) -> bool {
        self.ledger.current().incarnation()
            == other.map(|other| other.standing.incarnation).unwrap_or_default()
    }

    /// Whether the other end belongs to a recovery that this node must join.
    pub fn is_superseded_by(&self, other: &Introduction) -> bool {
        self.is_of_this_cluster(other) && self.ledger.current().standing().yields_to(other.standing)
    }

    /// Halts this node if the other end has seen a later state of it.
    pub fn check_against(&self, other: Option<&Introduction>) -> Result<(), Halt> {
        other.map_or(Ok(()), |other| self.check_mark(other.seen, &other.address))
    }

    /// Halts this node if its data directory has not passed the mark that the node at `witness` has seen.
    pub fn check_mark(&self, seen: Option<Mark>, witness: &str) -> Result<(), Halt> {
        if seen.is_some_and(|mark| !self.starts.admits(mark)) {
            let stored =
                self.ledger.current().node_by_host_id(self.host_id).map(|node| node.addresses.internode);
            let listed = stored.unwrap_or(self.address).to_string();
            self.halt(Halt::RolledBack { witness: witness.into(), listed });
        }
        self.halt.borrow().clone().map_or(Ok(()), Err)
    }

    /// The first reason stays.
    pub fn halt(&self, reason: Halt) {
        self.halt.send_if_modified(|halt| halt.is_none() && halt.replace(reason).is_none());
    }

    pub async fn halted(&self) -> Halt {
        let mut halt = self.halt.subscribe();
        let reason = halt.wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone());
        reason.expect("the identity holds the sender")
    }
}
