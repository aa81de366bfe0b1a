//! What Firn needs from a store, and the three kinds of store that give it.

mod bucket;
mod folder;
mod memory;
mod secrets;

use std::ops::Range;

use bytes::Bytes;
use futures::future::BoxFuture;

pub(super) use self::bucket::Bucket;
pub(super) use self::folder::Folder;
pub use self::memory::{Faults, MemoryStore};
use super::StoreError;

pub(super) type Answer<'a, T> = BoxFuture<'a, Result<T, StoreError>>;

/// A path is a name, or a directory and a name with `/` between them. A reader never sees part of an object.
pub(super) trait Backend: Send + Sync {
    /// Reads all of `bytes`, or the whole object. An object that is too short for `bytes` is damaged.
    fn read<'a>(&'a self, path: &'a str, bytes: Option<Range<u64>>) -> Answer<'a, Bytes>;

    fn length<'a>(&'a self, path: &'a str) -> Answer<'a, u64>;

    /// The names of the objects and directories in a directory. A missing one is empty, and `""` is the root.
    fn list<'a>(&'a self, directory: &'a str) -> Answer<'a, Vec<String>>;

    /// Begins an object of this length, which replaces any other at its path.
    fn upload<'a>(&'a self, path: &'a str, length: u64) -> Answer<'a, Box<dyn Upload>>;

    /// The conditional write: makes the object unless there is one at its path, and says whether it did.
    fn create<'a>(&'a self, path: &'a str, contents: Bytes) -> Answer<'a, bool>;

    /// It is no error if the object is missing.
    fn delete<'a>(&'a self, path: &'a str) -> Answer<'a, ()>;
}

/// After any failure it is good only for [`abort`](Self::abort).
pub(super) trait Upload: Send {
    fn append(&mut self, bytes: Bytes) -> Answer<'_, ()>;

    /// Makes the object durable at its path.
    fn finish(&mut self) -> Answer<'_, ()>;

    /// Removes what has been sent, as far as the store allows.
    fn abort(&mut self) -> Answer<'_, ()>;
}
