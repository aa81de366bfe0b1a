//! Why tiering could not do something. Nothing is lost by any of these, and all may be tried again.

use std::io;

use firn_cluster::{CatchUpError, ProposeError, RequestError};
use firn_model::catalog::ObjectId;

use crate::StoreError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("node {0} is down, and tiering waits until every node of its datacenter is up")]
    NodeDown(String),
    #[error("the metadata has no leader, and tiering waits for one")]
    NoLeader,
    #[error("nodes are joining, going or being rebuilt, and sealing waits for that")]
    Moving,
    #[error("the table or its catalog changed meanwhile")]
    Outdated,
    #[error("node {node}: {cause}")]
    Request { node: String, cause: RequestError },
    #[error("chunk {0} does not match its hash")]
    Damaged(ObjectId),
    #[error(
        "stripe {stripe} has lost too many chunks: {cause}; `firn accept-loss` lists what has no copy left"
    )]
    Lost { stripe: ObjectId, cause: String },
    #[error("too few chunks of stripe {stripe} are within reach: {cause}")]
    OutOfReach { stripe: ObjectId, cause: String },
    #[error("{file} is damaged, and cannot be mended now: {cause}")]
    Unmended { file: String, cause: String },
    #[error("no other node has its rows")]
    NoOtherReplica,
    #[error("this node has no cold store; set cold_store on every node")]
    NoColdStore,
    #[error(transparent)]
    ColdStore(#[from] StoreError),
    #[error(transparent)]
    Fence(#[from] crate::FenceError),
    /// The cluster does not write a format that is new enough yet.
    #[error("{0}")]
    Format(String),
    #[error("a message does not decode: {0}")]
    Message(#[from] prost::DecodeError),
    #[error(transparent)]
    Code(#[from] firn_erasure::Error),
    #[error(transparent)]
    Engine(#[from] firn_lsm::Error),
    #[error(transparent)]
    Propose(#[from] ProposeError),
    #[error(transparent)]
    CatchUp(#[from] CatchUpError),
    #[error("disk error: {0}")]
    Io(#[from] io::Error),
}

impl Error {
    /// Whether a node or the store did not answer, which says nothing about any chunk.
    pub(crate) fn is_absence(&self) -> bool {
        match self {
            Self::Request { cause, .. } => !matches!(cause, RequestError::Failed(_)),
            Self::ColdStore(error) => !error.is_loss(),
            Self::NoColdStore => true,
            _ => false,
        }
    }
}

impl From<Error> for firn_lsm::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Engine(error) => error,
            other => Self::Unavailable(other.to_string()),
        }
    }
}
