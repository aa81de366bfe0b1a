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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{received} of the {required} required replicas")]
pub struct Shortfall {
    pub received: u32,
    pub required: u32,
}
