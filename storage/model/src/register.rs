//! The cell of an atomic table: the coded elements of a value that one replica holds.

use std::collections::BTreeMap;

use bytes::Bytes;

/// Orders the writes to a register. The writer part is unique to one operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag {
    pub number: u64,
    pub writer: u64,
}

/// One replica's share of a value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Element {
    /// Which row of the code this is.
    pub slot: u8,
    /// The length of the whole value, or `None` if null was written.
    pub value_length: Option<u32>,
    pub bytes: Bytes,
}

/// Elements by tag, and the floor below which none is kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Register {
    pub floor: Tag,
    pub elements: BTreeMap<Tag, Element>,
}

impl Register {
    /// The union of the elements, under the higher floor.
    pub fn merge(&mut self, other: Self) {
        self.floor = self.floor.max(other.floor);
        for (tag, element) in other.elements {
            if self.elements.get(&tag).is_none_or(|ours| *ours < element) {
                self.elements.insert(tag, element);
            }
        }
        self.elements = self.elements.split_off(&self.floor);
    }
}
