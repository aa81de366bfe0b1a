//! What makes nodes a cluster: shared metadata, the ring, failure detection and requests between nodes.
//!
//! Metadata goes through Raft; data does not. Each node keeps a durable copy of the committed [`Metadata`]
//! and serves from it, so only changes need a Raft quorum. Start reading at [`Cluster`].

mod catch_up;
mod clocks;
mod cluster;
mod directory;
mod format;
mod format_one;
#[doc(hidden)]
pub mod fuzzing;
mod identity;
mod join;
mod ledger;
mod liveness;
mod metadata;
mod moves;
mod propose;
mod raft;
mod recover;
mod ring;
mod startup;
mod store;
mod tasks;
mod transport;
mod verbs;
mod vitals;

pub use catch_up::CatchUpError;
pub use cluster::{Cluster, Retirement, Storage};
pub use format::{NEWEST_FORMAT, Release};
pub use identity::Halt;
pub use metadata::{
    Addresses, ChangeRoles, Command, Depart, Filled, Incarnation, Keyspace, Metadata, Move, Node, NodeState,
    Placement, Rebuilt, Refusal,
};
pub use propose::ProposeError;
pub use recover::{Archive, Survivor};
pub use ring::Ring;
pub use startup::StartError;
pub use transport::{Call, Handler, Lane, MAX_PAYLOAD_BYTES, Request, RequestError, Verb};
