//! Secondary indexes, as far as the layers below CQL know them.

use std::fmt::Debug;

use crate::{Entry, Key, Slice};

/// Says under which terms an index files an entry. The CQL layer implements it.
pub trait Indexer: Debug + Send + Sync {
    /// Unique within the table, and never reused: stored index files are named by it, so the terms
    /// of one id must never change.
    fn id(&self) -> u32;

    /// Gives each term of one version of an entry, in an order-preserving form. A term must come
    /// from the key alone or from one live cell alone, since other cells may lie in other versions.
    /// A term of a head stands for all rows of its partition.
    fn terms(&self, key: &Key, entry: &Entry, term: &mut dyn FnMut(&[u8]));
}

/// Narrows a scan to the rows that an index files under some terms.
///
/// The page then has candidates: all the rows that match, each whole, and perhaps others. The
/// caller filters them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Probe {
    pub index: u32,
    pub terms: Slice,
}
