//! How a node of format 1 is recognised. It tells nothing of itself.

use crate::format::Release;
use crate::transport::RequestError;

pub fn release() -> Release {
    Release { version: "0.1.0".into(), newest_format: 1, holds_formats: false }
}

/// Whether this is its answer to a request of a later format.
pub fn lacks_verb(error: &RequestError) -> bool {
    matches!(error, RequestError::Failed(message) if message.starts_with("this node does not know request type"))
}
