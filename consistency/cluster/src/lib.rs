//! What makes nodes a cluster: shared metadata, the ring, failure detection and requests between nodes.
//!
//! Metadata goes through Raft; data does not. Each node keeps a durable copy of the committed [`Metadata`]
//! and serves from it, so only changes need a Raft quorum. Start reading at [`Cluster`].

mod catch_up;
mod cluster;
#[doc(hidden)]
pub mod fuzzing;
mod join;
mod ledger;
mod liveness;
mod metadata;
mod moves;
mod propose;
mod raft;
mod ring;
mod startup;
mod store;
mod tasks;
mod transport;
mod verbs;

pub use catch_up::CatchUpError;
pub use cluster::{Cluster, Retirement, Storage};
pub use metadata::{
    Addresses, ChangeRoles, Command, Depart, Filled, Keyspace, Metadata, Move, Node, NodeState, Placement,
    Rebuilt, Refusal,
};
pub use propose::ProposeError;
pub use ring::Ring;
pub use startup::StartError;
pub use transport::{Call, Handler, Lane, MAX_PAYLOAD_BYTES, Request, RequestError, Verb};
