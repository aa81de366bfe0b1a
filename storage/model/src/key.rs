//! Keys, in the order in which a table stores them.

use bytes::Bytes;

use crate::Token;

/// Partitions sort by token, then by their bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartitionKey {
    pub token: Token,
    /// The key in the form that drivers hash to route a request.
    pub bytes: Bytes,
}

impl PartitionKey {
    pub fn new(bytes: Bytes) -> Self {
        Self { token: Token::of(&bytes), bytes }
    }

    /// Sorts before every other key with this token.
    pub fn first_of(token: Token) -> Self {
        Self { token, bytes: Bytes::new() }
    }

    pub fn at(&self, place: Place) -> Key {
        Key { partition: self.clone(), place }
    }
}

/// A position within a partition.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Place {
    /// Where the partition's tombstones and static row lie.
    Head,
    /// A row, by its clustering columns in an order-preserving form. A table without clustering
    /// columns has one row per partition, with no bytes here.
    Row(Bytes),
    /// After all rows. Nothing is stored here; it lets a read resume at the next partition.
    End,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub partition: PartitionKey,
    pub place: Place,
}

impl Key {
    /// A copy that keeps no larger buffer alive.
    pub fn detached(&self) -> Self {
        let bytes = Bytes::copy_from_slice(&self.partition.bytes);
        let place = match &self.place {
            Place::Row(clustering) => Place::Row(Bytes::copy_from_slice(clustering)),
            other => other.clone(),
        };
        Self { partition: PartitionKey { token: self.partition.token, bytes }, place }
    }

    /// The length of its partition and clustering bytes.
    pub fn size(&self) -> usize {
        self.partition.bytes.len()
            + if let Place::Row(clustering) = &self.place { clustering.len() } else { 0 }
    }
}
