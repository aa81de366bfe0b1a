//! How a request fails, with the details that Cassandra's errors carry.

use firn_model::NodeId;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Nothing was written.
    #[error("it needs {required} replicas, and {alive} are up")]
    Unavailable { required: u32, alive: u32 },
    /// A write may have reached some replicas.
    #[error("{0} answered in time")]
    Timeout(Shortfall),
    /// A write may have reached some replicas.
    #[error("{shortfall} succeeded; {}", failures.first().map_or("", |(_, reason)| reason))]
    Failure { shortfall: Shortfall, failures: Vec<(NodeId, String)> },
    #[error("too many requests are waiting for the replicas")]
    Overloaded,
    #[error("the table has been dropped")]
    TableDropped,
    #[error("a serial read must name its partition")]
    NotOnePartition,
    #[error("the conditional write may or may not have been applied; a SERIAL read will tell")]
    OutcomeUnknown(Shortfall),
    /// Nothing was written.
    #[error(
        "this node's clock differs from those of other nodes by more than max_clock_skew, and the request would \
         store that error with the data; set the clocks right (firn status shows their skew), or use another node"
    )]
    ClockSkew,
}

impl Error {
    /// For a request that has had effects. Drivers take the errors that this replaces for a promise that it
    /// had none, and send it again.
    pub fn after_effects(self) -> Self {
        match self {
            Self::Unavailable { required, .. } => Self::Timeout(Shortfall { received: 0, required }),
            Self::Overloaded | Self::ClockSkew => Self::Timeout(Shortfall { received: 0, required: 1 }),
            other => other,
        }
    }
}

/// The two halves of a logged batch or a conditional write, whose errors drivers treat differently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Logging the batch, or agreeing on the change.
    Preparing,
    Applying,
}

impl Stage {
    pub(crate) fn of(self) -> impl Fn(Error) -> StagedError {
        move |error| StagedError { stage: self, error }
    }
}

#[derive(Debug)]
pub struct StagedError {
    pub stage: Stage,
    pub error: Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{received} of the {required} required replicas")]
pub struct Shortfall {
    pub received: u32,
    pub required: u32,
}
