//! Cells, and which of two versions of a cell wins.

use std::borrow::Cow;
use std::cmp::{Ordering, Reverse};

use bytes::Bytes;

use crate::{AtRest, Deletion, Register};

/// Names a column within its table. An id is never reused, so a column that is dropped and added
/// again starts empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ColumnId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    pub expires_at_seconds: i64,
    pub ttl_seconds: u32,
}

impl Expiry {
    pub fn new(now_seconds: i64, ttl_seconds: u32) -> Self {
        Self { expires_at_seconds: now_seconds + i64::from(ttl_seconds), ttl_seconds }
    }

    pub(crate) fn has_passed(&self, now_seconds: i64) -> bool {
        self.expires_at_seconds <= now_seconds
    }
}

/// The later expiry is the greater; of equal ones, that which was written later.
impl Ord for Expiry {
    fn cmp(&self, other: &Self) -> Ordering {
        let rank = |expiry: &Self| (expiry.expires_at_seconds, Reverse(expiry.ttl_seconds));
        rank(self).cmp(&rank(other))
    }
}

impl PartialOrd for Expiry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// What a cell holds. Between equal timestamps the greater value wins, so the order of the variants
/// and of their fields is Cassandra's tie-break: a tombstone, then an expiring value, then the bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Live {
        expiry: Option<Expiry>,
        bytes: Bytes,
    },
    /// One shard of a counter: the running total of the increments that one replica has led. The
    /// cell's path names that replica, which alone writes the shard, with rising timestamps. The
    /// counter's value is the sum of its shards.
    Counter(i64),
    /// Without a path, it also deletes the column's older elements: a collection tombstone.
    Tombstone {
        deleted_at_seconds: i64,
    },
    /// Merges by its own rule, whatever the timestamps. Its table holds no tombstones.
    Atomic(Box<Register>),
    /// The usual state of a register, which needs no allocation. Such a one is never [`Atomic`](Self::Atomic).
    AtRest(AtRest),
}

impl Value {
    fn of_register(mut register: Register, timestamp: i64) -> Self {
        let is_plain = register.retired_at_seconds.is_none() && register.floor.number == timestamp as u64;
        match is_plain && register.at_rest().is_some() {
            true => Self::AtRest(AtRest::new(register.elements.remove(0))),
            false => Self::Atomic(Box::new(register)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cell {
    pub column: ColumnId,
    /// The element of a collection, the field of a user type or the shard of a counter, in an
    /// order-preserving form.
    pub path: Option<Bytes>,
    pub timestamp: i64,
    pub value: Value,
}

impl Cell {
    pub fn live(column: ColumnId, timestamp: i64, bytes: Bytes, expiry: Option<Expiry>) -> Self {
        Self { column, path: None, timestamp, value: Value::Live { expiry, bytes } }
    }

    pub fn tombstone(column: ColumnId, deletion: Deletion) -> Self {
        let value = Value::Tombstone { deleted_at_seconds: deletion.deleted_at_seconds };
        Self { column, path: None, timestamp: deletion.timestamp, value }
    }

    /// Its timestamp is the number of its newest tag.
    pub fn atomic(column: ColumnId, register: Register) -> Self {
        let timestamp = register.newest().number as i64;
        Self { column, path: None, timestamp, value: Value::of_register(register, timestamp) }
    }

    /// `None` unless it is a cell of an atomic table.
    pub fn register(&self) -> Option<Cow<'_, Register>> {
        match &self.value {
            Value::Atomic(register) => Some(Cow::Borrowed(register)),
            Value::AtRest(at_rest) => Some(Cow::Owned(at_rest.register(self.timestamp))),
            _ => None,
        }
    }

    pub fn with_path(self, path: Bytes) -> Self {
        Self { path: Some(path), ..self }
    }

    pub fn is_live(&self, now_seconds: i64) -> bool {
        self.dead_since().is_none_or(|since| now_seconds < since)
            && !matches!(self.value, Value::Tombstone { .. })
    }

    /// When it was deleted, or expires.
    pub(crate) fn dead_since(&self) -> Option<i64> {
        match &self.value {
            Value::Tombstone { deleted_at_seconds } => Some(*deleted_at_seconds),
            Value::Live { expiry, .. } => expiry.map(|expiry| expiry.expires_at_seconds),
            Value::Atomic(register) => register.dead_since(),
            Value::Counter(_) | Value::AtRest(_) => None,
        }
    }

    /// What a row sorts its cells by.
    pub(crate) fn name(&self) -> (ColumnId, Option<&[u8]>) {
        (self.column, self.path.as_deref())
    }

    /// The deletion of the whole column that this cell stands for, if it does.
    pub(crate) fn column_deletion(&self) -> Option<Deletion> {
        match (&self.path, &self.value) {
            (None, &Value::Tombstone { deleted_at_seconds }) => {
                Some(Deletion { timestamp: self.timestamp, deleted_at_seconds })
            }
            _ => None,
        }
    }

    /// Merges in another version of the same cell.
    pub(crate) fn merge(&mut self, other: Self) {
        // Registers at rest under different tags compare as plain values do: by timestamp, and then by writer.
        let is_either_or = match (&self.value, &other.value) {
            (Value::AtRest(ours), Value::AtRest(theirs)) => {
                ours.tag(self.timestamp) != theirs.tag(other.timestamp)
            }
            (Value::Atomic(_) | Value::AtRest(_), Value::Atomic(_) | Value::AtRest(_)) => false,
            _ => true,
        };
        if is_either_or {
            if (other.timestamp, &other.value) > (self.timestamp, &self.value) {
                (self.timestamp, self.value) = (other.timestamp, other.value);
            }
        } else if let (Some(ours), Some(theirs)) = (self.register(), other.register()) {
            let mut merged = ours.into_owned();
            merged.merge(theirs.into_owned());
            self.timestamp = self.timestamp.max(other.timestamp);
            self.value = Value::of_register(merged, self.timestamp);
        }
    }
}
