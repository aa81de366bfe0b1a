//! Which of a register's versions a read returns.
//!
//! A replica *vouches* for a tag if it holds that element, or its floor is at least as high. A completed write is
//! on a quorum, so all but f of the replicas that answer vouch for it. The highest tag with that many is the
//! *bound*, and any tag at or above the bound is a right answer.

use firn_model::{Element, Register, Tag};
use smallvec::SmallVec;

use crate::code::Code;

/// What each replica that answered holds of one register.
pub type Held<'a> = [Option<&'a Register>];

/// Which of those replicas belong to one set. A range that moves has two, and each gives a bound.
pub type Set = SmallVec<[bool; 16]>;

#[derive(Debug, PartialEq)]
pub enum Choice<'a> {
    /// Nothing has been written.
    Unwritten,
    /// ℓ elements of one tag, ascending by slot.
    Written(SmallVec<[&'a Element; 8]>),
    /// Writes overtook the read.
    Undecodable,
}

/// ℓ elements of this tag, ascending by slot, if there are that many.
pub fn elements_of<'a>(held: &Held<'a>, tag: Tag, code: &Code) -> Option<SmallVec<[&'a Element; 8]>> {
    let mut elements: SmallVec<[_; 8]> =
        held.iter().flatten().filter_map(|register| register.element(tag)).collect();
    elements.sort_unstable_by_key(|element| code.slot_of(element.slot));
    elements.dedup_by_key(|element| code.slot_of(element.slot));
    elements.truncate(code.needed);
    (elements.len() == code.needed).then_some(elements)
}

pub fn choose<'a>(held: &Held<'a>, sets: &[Set], code: &Code) -> Choice<'a> {
    let registers = || held.iter().flatten();
    let tags = || registers().flat_map(|it| it.elements.iter().map(|element| element.tag).chain([it.floor]));
    let mut below = None;
    while let Some(tag) =
        tags().filter(|tag| *tag > Tag::default() && below.is_none_or(|end| *tag < end)).max()
    {
        if let Some(elements) = elements_of(held, tag, code) {
            return Choice::Written(elements);
        }
        let is_bound = |set: &Set| {
            let members = || held.iter().zip(set).filter(|(_, is_member)| **is_member);
            let vouching = members()
                .filter(|(held, _)| held.is_some_and(|it| it.floor >= tag || it.element(tag).is_some()));
            vouching.count() >= members().count().saturating_sub(code.failures).max(1)
        };
        if sets.iter().any(is_bound) {
            return Choice::Undecodable;
        }
        below = Some(tag);
    }
    Choice::Unwritten
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Four of five replicas answer, each with its floor and the tags of its elements. Two elements decode.
    fn chosen(replicas: [(u64, &[u64]); 4]) -> Option<u64> {
        let (code, tag) = (Code::new(2, 1), |number| Tag { number, writer: 0 });
        let register = |(slot, (floor, tags)): (u8, (u64, &[u64]))| Register {
            floor: tag(floor),
            elements: tags.iter().map(|number| code.encode(None, tag(*number), slot)).collect(),
            ..Register::default()
        };
        let registers: Vec<_> = (0..).zip(replicas).map(register).collect();
        match choose(&Vec::from_iter(registers.iter().map(Some)), &[Set::from_elem(true, 4)], &code) {
            Choice::Unwritten => Some(0),
            Choice::Written(elements) => Some(elements[0].tag.number),
            Choice::Undecodable => None,
        }
    }

    #[test]
    fn the_highest_decodable_tag_wins_unless_a_completed_write_may_be_higher() {
        assert_eq!(chosen([(0, &[]), (0, &[1]), (0, &[]), (0, &[])]), Some(0));
        assert_eq!(chosen([(1, &[1, 2]), (1, &[1, 2]), (1, &[1]), (0, &[])]), Some(2));
        assert_eq!(
            chosen([(1, &[1, 2, 6]), (1, &[1, 3]), (1, &[1, 4]), (1, &[1, 5])]),
            Some(1),
            "crashed writers"
        );
        assert_eq!(
            chosen([(1, &[1]), (1, &[1]), (1, &[1]), (2, &[2])]),
            Some(1),
            "a write that overtook one answer"
        );
        assert_eq!(chosen([(1, &[1]), (2, &[2]), (3, &[3]), (4, &[4])]), None);
        assert_eq!(
            chosen([(1, &[1]), (1, &[1, 2]), (3, &[3]), (4, &[4])]),
            None,
            "2 may have been completed"
        );
    }
}
