//! The registers of atomic tables. One at rest needs no tag of its own: the number is its cell's
//! timestamp, and the cells of a row mostly share their writer.
//!
//! ```text
//! kind 4  floor: tag | 0, or 1 and retired at | count, (tag | slot: u8 | share)...
//! kind 5  at rest: writer: u64 | slot: u8 | share
//! kind 6  at rest, with the writer and slot of the row's last cell of kind 5: share
//! tag     number | writer: u64
//! share   the value's length + 1, or 0 for null | bytes
//! ```

use super::entry::take_flag;
use super::{DecodeError, Put, Reader};
use crate::{AtRest, Element, Register, Tag, Value};

pub(super) const GENERAL: u8 = 4;
const AT_REST: u8 = 5;
const AT_REST_LIKE_LAST: u8 = 6;

/// The writer and slot of the row's last register at rest.
pub(super) type Origin = Option<(u64, u8)>;

pub(super) fn kind_of(at_rest: &AtRest, origin: Origin) -> u8 {
    if origin == Some((at_rest.writer, at_rest.slot)) { AT_REST_LIKE_LAST } else { AT_REST }
}

pub(super) fn put_at_rest(out: &mut Vec<u8>, at_rest: &AtRest, origin: &mut Origin) {
    if kind_of(at_rest, *origin) == AT_REST {
        *origin = Some((at_rest.writer, at_rest.slot));
        out.extend(at_rest.writer.to_le_bytes());
        out.push(at_rest.slot);
    }
    put_share(out, at_rest.value_length(), &at_rest.bytes);
}

pub(super) fn put_general(out: &mut Vec<u8>, register: &Register) {
    put_tag(out, register.floor);
    out.push(register.retired_at_seconds.is_some().into());
    register.retired_at_seconds.inspect(|seconds| out.put_signed(*seconds));
    out.put_varint(register.elements.len() as u64);
    for Element { tag, slot, value_length, bytes } in &register.elements {
        put_tag(out, *tag);
        out.push(*slot);
        put_share(out, *value_length, bytes);
    }
}

#[inline]
pub(super) fn take(reader: &mut Reader, kind: u8, origin: &mut Origin) -> Result<Value, DecodeError> {
    match kind {
        GENERAL => return Ok(Value::Atomic(Box::new(take_general(reader)?))),
        AT_REST => *origin = Some((u64::from_le_bytes(reader.array()?), reader.byte()?)),
        AT_REST_LIKE_LAST => {}
        _ => return Err(DecodeError::Malformed("a cell is of an unknown kind")),
    }
    let (writer, slot) = origin.ok_or(DecodeError::Malformed("a register has no writer"))?;
    Ok(Value::AtRest(AtRest::new(take_share(reader, Tag { number: 0, writer }, slot)?)))
}

fn take_general(reader: &mut Reader) -> Result<Register, DecodeError> {
    let floor = take_tag(reader)?;
    let retired_at_seconds = if take_flag(reader)? { Some(reader.signed()?) } else { None };
    let mut register = Register { floor, retired_at_seconds, ..Register::default() };
    for _ in 0..reader.count()? {
        let (tag, slot) = (take_tag(reader)?, reader.byte()?);
        register.elements.push(take_share(reader, tag, slot)?);
    }
    Ok(register)
}

fn put_tag(out: &mut Vec<u8>, tag: Tag) {
    out.put_varint(tag.number);
    out.extend(tag.writer.to_le_bytes());
}

fn take_tag(reader: &mut Reader) -> Result<Tag, DecodeError> {
    Ok(Tag { number: reader.varint()?, writer: u64::from_le_bytes(reader.array()?) })
}

fn put_share(out: &mut Vec<u8>, value_length: Option<u32>, bytes: &[u8]) {
    out.put_varint(value_length.map_or(0, |length| u64::from(length) + 1));
    out.put_sized(bytes);
}

#[inline]
fn take_share(reader: &mut Reader, tag: Tag, slot: u8) -> Result<Element, DecodeError> {
    let value_length = reader.varint()?.checked_sub(1).map(|length| length as u32);
    Ok(Element { tag, slot, value_length, bytes: reader.sized()? })
}
