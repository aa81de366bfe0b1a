//! Errors, by what the caller should do next.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

use firn_model::TokenRange;
use firn_model::catalog::ObjectId;
use firn_model::{DecodeError, TableKey};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Refresh the schema.
    #[error("table {0} was dropped or truncated")]
    TableGone(TableKey),
    /// Do not send it again.
    #[error("the request is invalid: {0}")]
    Invalid(String),
    /// Try again later, or on another replica.
    #[error("{0}")]
    Unavailable(String),
    /// Install the catalog's present segments, then try again.
    #[error("segment {0} was replaced, and this node has not installed its successor yet")]
    Retired(ObjectId),
    /// Ask another replica, and tell the operator.
    #[error("cannot read {what}: {cause}")]
    Damaged { what: String, cause: DecodeError },
    /// Ask another replica. This one answers again once it has been refilled.
    #[error(
        "{}: {} had damaged files, and has yet to get the tokens {tokens} from the other replicas; \
         if there are none, see firn accept-loss",
        Self::INCOMPLETE,
        directory.display()
    )]
    Incomplete { directory: PathBuf, tokens: TokenRange },
    /// Ask another replica, and tell the operator.
    #[error("disk error: {0}")]
    Io(#[from] io::Error),
    /// Ask another replica. This one takes writes again once it has room.
    #[error("the disk is full; writes go on when min_free_space_per_drive is free")]
    DiskFull,
    /// Ask another replica. This one takes no write until it is restarted.
    #[error("writes are stopped because the commit log failed ({0}); check the disk and restart the node")]
    WritesStopped(String),
}

impl Error {
    /// How the message of [`Incomplete`](Self::Incomplete) begins, by which other nodes know it.
    pub const INCOMPLETE: &str = "this replica is incomplete";

    /// Whether stored bytes are gone for good. An error that may pass, such as a lack of file handles, must not cost
    /// any data, and neither must a file of a later release.
    pub(crate) fn is_loss(&self) -> bool {
        match self {
            Self::Damaged { cause, .. } => !matches!(cause, DecodeError::UnknownVersion { .. }),
            Self::Io(error) => error.kind() == io::ErrorKind::NotFound || firn_io::is_media_error(error),
            _ => false,
        }
    }

    pub(crate) fn damaged(what: impl Display) -> impl FnOnce(DecodeError) -> Self {
        move |cause| Self::Damaged { what: what.to_string(), cause }
    }
}

/// Entries are decoded only after their block or record has passed its checksum.
impl From<DecodeError> for Error {
    fn from(cause: DecodeError) -> Self {
        Self::Damaged { what: "an entry".into(), cause }
    }
}
