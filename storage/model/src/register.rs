//! The cell of an atomic table: the coded elements of a value that one replica holds.

use bytes::Bytes;
use smallvec::SmallVec;

/// Orders the writes to a register. The writer part is unique to one operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag {
    pub number: u64,
    pub writer: u64,
}

/// One replica's share of a value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Element {
    pub tag: Tag,
    /// Which row of the code this is, once reduced by [`slot_among`](Self::slot_among).
    pub slot: u8,
    /// The length of the whole value, or `None` if null was written.
    pub value_length: Option<u32>,
    pub bytes: Bytes,
}

impl Element {
    /// The row of the code that a stored slot stands for. Of two elements with one tag, the higher slot wins a merge.
    /// So one that is to displace another slot's element is stored with the number of replicas added to its slot.
    pub fn slot_among(stored: u8, replicas: u32) -> u8 {
        (u32::from(stored) % replicas.max(1)) as u8
    }
}

/// A register between writes: one element, whose tag is the floor. The tag's number is the cell's timestamp.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AtRest {
    pub writer: u64,
    pub slot: u8,
    // An `Option` would make every cell larger.
    is_null: bool,
    length: u32,
    pub bytes: Bytes,
}

impl AtRest {
    pub(crate) fn new(Element { tag, slot, value_length, bytes }: Element) -> Self {
        Self {
            writer: tag.writer,
            slot,
            is_null: value_length.is_none(),
            length: value_length.unwrap_or(0),
            bytes,
        }
    }

    /// As [`Element::value_length`].
    pub fn value_length(&self) -> Option<u32> {
        (!self.is_null).then_some(self.length)
    }

    pub fn tag(&self, timestamp: i64) -> Tag {
        Tag { number: timestamp as u64, writer: self.writer }
    }

    pub(crate) fn register(&self, timestamp: i64) -> Register {
        let (tag, bytes) = (self.tag(timestamp), self.bytes.clone());
        let element = Element { tag, slot: self.slot, value_length: self.value_length(), bytes };
        Register { floor: tag, retired_at_seconds: None, elements: SmallVec::from_buf([element]) }
    }
}

/// Elements, and the floor below which none is kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Register {
    pub floor: Tag,
    /// When repair saw that the floor is a null, and is the floor on every replica.
    pub retired_at_seconds: Option<i64>,
    /// Ascending by tag, one for each.
    pub elements: SmallVec<[Element; 1]>,
}

impl Register {
    /// The union of the elements, under the higher floor.
    pub fn merge(&mut self, other: Self) {
        (self.floor, self.retired_at_seconds) =
            (self.floor, self.retired_at_seconds).max((other.floor, other.retired_at_seconds));
        let floor = self.floor;
        self.elements.retain(|element| element.tag >= floor);
        for element in other.elements.into_iter().filter(|element| element.tag >= floor) {
            match self.elements.binary_search_by_key(&element.tag, |ours| ours.tag) {
                Ok(index) if self.elements[index] < element => self.elements[index] = element,
                Ok(_) => {}
                Err(index) => self.elements.insert(index, element),
            }
        }
    }

    pub fn element(&self, tag: Tag) -> Option<&Element> {
        self.elements.iter().find(|element| element.tag == tag)
    }

    /// The highest tag that it has heard of.
    pub fn newest(&self) -> Tag {
        self.elements.last().map_or(self.floor, |element| element.tag)
    }

    /// The floor's element, if that is all that it holds, as it is between writes.
    pub fn at_rest(&self) -> Option<&Element> {
        self.elements.first().filter(|only| self.elements.len() == 1 && only.tag == self.floor)
    }

    /// Since when it has held nothing but a null that every replica knows.
    pub(crate) fn dead_since(&self) -> Option<i64> {
        self.retired_at_seconds.filter(|_| self.newest() == self.floor)
    }
}
