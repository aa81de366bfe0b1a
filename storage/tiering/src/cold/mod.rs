//! The cold store, from the bottom up:
//!
//! - A `backend` is a folder, a bucket or memory. Its failures are sorted into the kinds of [`StoreError`].
//! - A [`ColdStore`] adds checked writes: an object counts only once it has been read back.
//! - `layout` says where a cluster's chunks, `owner` records and metadata `copies` lie.
//! - [`Cold`] is one node's use of the store for chunks, with its cache and its view of whether the store is there.
//!
//! Who may write and delete is decided above this module, in `custody`.

mod access;
mod backend;
mod cache;
pub(crate) mod copies;
mod error;
pub(crate) mod layout;
mod open;
pub(crate) mod owner;
mod store;

use bytes::Bytes;
use firn_model::DecodeError;
use firn_model::codec::Format;

pub(crate) use access::Cold;
pub use backend::{Faults, MemoryStore};
pub use error::StoreError;
pub use store::ColdStore;

/// The body of an object's envelope. One of a later version is not damaged, and must not be passed over.
fn unwrap(format: &Format, path: &str, contents: &Bytes) -> crate::Result<Bytes> {
    format.unwrap(contents).map_err(|error| match error {
        DecodeError::UnknownVersion { .. } => firn_lsm::Error::from(error).into(),
        _ => StoreError::Damaged(path.into()).into(),
    })
}
