//! What every request to a replica begins with, and the ways in which one fails.

use bytes::{Buf, Bytes};
use firn_cluster::{Metadata, RequestError};
use firn_model::DecodeError;

/// Why a replica gave no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the request was routed by older metadata than the replica has")]
    Outdated,
    #[error("the replica could not be reached, or gave up waiting")]
    Silent,
    #[error("the replica is overloaded")]
    Overloaded,
    #[error("the replica has promised the higher Paxos ballot {0}")]
    Preempted(i64),
    #[error("the coordinator's clock is too far ahead of the replica's")]
    ClockAhead,
    #[error("{0}")]
    Failed(String),
}

impl Fault {
    /// These travel as a handler's error message.
    const OUTDATED: &str = "outdated";
    const SILENT: &str = "timeout";

    const CLOCK_AHEAD: &str = "clock ahead";

    /// Whether the replica has lost part of the rows that were asked for, and has not been refilled.
    pub(crate) fn is_incomplete(&self) -> bool {
        matches!(self, Self::Failed(message) if message.starts_with(firn_lsm::Error::INCOMPLETE))
    }

    pub(crate) fn into_message(self) -> String {
        match self {
            Self::Outdated => Self::OUTDATED.into(),
            Self::Silent | Self::Overloaded => Self::SILENT.into(),
            Self::ClockAhead => Self::CLOCK_AHEAD.into(),
            other => other.to_string(),
        }
    }
}

impl From<RequestError> for Fault {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::Unreachable | RequestError::Timeout => Self::Silent,
            RequestError::Overloaded => Self::Overloaded,
            RequestError::Failed(message) if message == Self::OUTDATED => Self::Outdated,
            RequestError::Failed(message) if message == Self::SILENT => Self::Silent,
            RequestError::Failed(message) if message == Self::CLOCK_AHEAD => Self::ClockAhead,
            RequestError::Failed(message) => Self::Failed(message),
        }
    }
}

impl From<firn_lsm::Error> for Fault {
    fn from(error: firn_lsm::Error) -> Self {
        match error {
            firn_lsm::Error::TableGone(_) => Self::Outdated,
            other => Self::Failed(other.to_string()),
        }
    }
}

impl From<DecodeError> for Fault {
    fn from(error: DecodeError) -> Self {
        Self::Failed(format!("a message between nodes is unreadable: {error}"))
    }
}

impl From<prost::DecodeError> for Fault {
    fn from(error: prost::DecodeError) -> Self {
        DecodeError::from(error).into()
    }
}

/// What a request was routed under. On the wire it is two little-endian integers before the body.
#[derive(Clone, Copy)]
pub struct Versions {
    /// Of the table's keyspace.
    pub schema: u64,
    pub placement: u64,
}

impl Versions {
    /// For a request that may touch any keyspace.
    pub fn of(metadata: &Metadata) -> Self {
        Self { schema: metadata.schema_version, placement: metadata.placement_version }
    }

    /// The payload of a request with this body.
    pub fn before(self, body: &[u8]) -> Bytes {
        [&self.encode(), body].concat().into()
    }

    pub fn encode(self) -> [u8; 16] {
        (u128::from(self.placement) << 64 | u128::from(self.schema)).to_le_bytes()
    }

    pub fn take(payload: &mut Bytes) -> Result<Self, DecodeError> {
        let both = payload.try_get_u128_le().map_err(|_| DecodeError::Truncated)?;
        Ok(Self { schema: both as u64, placement: (both >> 64) as u64 })
    }
}
