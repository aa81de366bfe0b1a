//! Values as elements and back.
//!
//! A value is cut into ℓ pieces, which are the elements of the first ℓ slots. Each further slot is one of their
//! parities. With ℓ = 1 every element is the value itself.

use bytes::{Bytes, BytesMut};
use firn_coordinator::parts::Route;
use firn_erasure::{accumulate, decoding_weights, weight};
use firn_model::{Element, Tag};
use smallvec::SmallVec;

/// Small values share allocations of this size.
const VALUES_BYTES: usize = 1024;

pub struct Code {
    /// ℓ.
    pub needed: usize,
    /// f.
    pub failures: usize,
    /// n.
    replicas: u32,
    /// The slots that were last decoded from, and their weights for each missing piece. The cells of a page
    /// mostly come from the same replicas.
    last: (SmallVec<[u8; 8]>, Vec<Vec<u8>>),
    values: BytesMut,
}

impl Code {
    pub fn new(needed: usize, failures: usize) -> Self {
        Self { needed, failures, replicas: u32::MAX, last: Default::default(), values: BytesMut::new() }
    }

    pub fn of(route: &Route) -> Self {
        let options = route.options.atomic.unwrap_or_default();
        let replicas = route.keyspace.replication.factor();
        Self { replicas, ..Self::new(options.elements_needed(replicas) as usize, options.failures as usize) }
    }

    /// The row of the code that a stored slot stands for.
    pub fn slot_of(&self, stored: u8) -> u8 {
        Element::slot_among(stored, self.replicas)
    }

    /// How to store `slot` so that its element wins a merge against one that is stored with the slot `other`.
    pub fn displacing(&self, slot: u8, other: u8) -> Option<u8> {
        let candidates = (u32::from(slot)..=u8::MAX.into()).step_by(self.replicas as usize);
        candidates.map(|stored| stored as u8).find(|stored| *stored > other)
    }

    /// `None` is null.
    pub fn encode(&self, value: Option<&Bytes>, tag: Tag, slot: u8) -> Element {
        let bytes = value.map(|value| self.share(value, self.slot_of(slot).into())).unwrap_or_default();
        Element { tag, slot, value_length: value.map(|value| value.len() as u32), bytes }
    }

    fn share(&self, value: &Bytes, slot: usize) -> Bytes {
        let width = value.len().div_ceil(self.needed);
        let piece = |index: usize| value.len().min(index * width)..value.len().min((index + 1) * width);
        if self.needed == 1 {
            return value.clone();
        } else if slot < self.needed {
            return value.slice(piece(slot));
        }
        let mut parity = vec![0; width];
        for index in 0..self.needed {
            let weight = weight((slot - self.needed) as u32, index as u32)
                .expect("a table has no more slots than the code");
            accumulate(weight, &value[piece(index)], &mut parity);
        }
        parity.into()
    }

    /// The value of this length, from the slots and bytes of ℓ elements of one tag, ascending by slot.
    pub fn decode(&mut self, length: u32, elements: &[(u8, &Bytes)]) -> Result<Bytes, firn_erasure::Error> {
        if self.needed == 1 || length == 0 {
            return Ok(elements[0].1.clone());
        }
        let piece = |index: usize| elements.iter().find(|(slot, _)| usize::from(*slot) == index);
        if !self.last.0.iter().eq(elements.iter().map(|(slot, _)| slot)) {
            let (known, lost): (Vec<_>, Vec<_>) =
                (0..self.needed as u32).partition(|it| piece(*it as usize).is_some());
            let rows: Vec<_> = elements
                .iter()
                .filter_map(|(slot, _)| u32::from(*slot).checked_sub(self.needed as u32))
                .collect();
            self.last =
                (elements.iter().map(|(slot, _)| *slot).collect(), decoding_weights(&lost, &known, &rows)?);
        }
        let (length, mut missing) = (length as usize, self.last.1.iter());
        if self.values.capacity() < length {
            self.values = BytesMut::with_capacity(length.max(VALUES_BYTES));
        }
        self.values.resize(length, 0);
        for (index, output) in self.values.chunks_mut(length.div_ceil(self.needed)).enumerate() {
            match piece(index) {
                Some((_, bytes)) => accumulate(1, bytes, output),
                None => {
                    let terms = missing.next().into_iter().flatten().zip(elements);
                    terms.for_each(|(weight, (_, bytes))| accumulate(*weight, bytes, output));
                }
            }
        }
        Ok(self.values.split().freeze())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_needed_elements_give_the_value_back() {
        for (needed, slots) in [(1, 3), (2, 5), (3, 7), (2, 9), (5, 7)] {
            let mut code = Code::new(needed, 1);
            let values = [0, 1, 2, 7, 64, 1001]
                .map(|length| Some((0..length).map(|at| (at * 31 + 7) as u8).collect()));
            for value in values.into_iter().chain([None]) {
                let all: Vec<_> =
                    (0..slots).map(|slot| code.encode(value.as_ref(), Tag::default(), slot)).collect();
                assert!(
                    all.iter()
                        .all(|it| it.bytes.len() <= value.as_ref().map_or(0, Bytes::len).div_ceil(needed))
                );
                for chosen in (0..1u32 << slots).filter(|chosen| chosen.count_ones() == needed as u32) {
                    let elements = all.iter().filter(|it| chosen & 1 << it.slot != 0);
                    let elements = Vec::from_iter(elements.map(|it| (it.slot, &it.bytes)));
                    let decoded = all[0].value_length.map(|length| code.decode(length, &elements).unwrap());
                    assert_eq!(decoded, value, "{needed} of {slots}: {chosen:b}");
                }
            }
        }
    }
}
