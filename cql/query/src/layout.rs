//! How a CQL row is stored. This is a disk format.
//!
//! ```text
//! partition key    one column: its value. Several: each as length (u16), value, 00
//! clustering key   the ordered forms of the columns, one after the other
//!
//! column           cell path                                    cell value
//! single cell      none                                         the value
//! set              the element's ordered form                   empty
//! map              the key's ordered form                       the value
//! list             time (negated for a prepend), salt, index    the element
//! user type        the field's position (u16)                   the field
//! counter          the replica that leads the shard             the shard's total
//! ```
//!
//! The ordered form gives `1.0` and `1.00` the same bytes, as they are the same key. So that a
//! client reads back the digits that it wrote, a key that holds a decimal is also kept as it was
//! spelled: as a set's cell value, in front of a map's cell value, or in the cell [`SPELLING`].

use bytes::Bytes;
use firn_model::{Cell, ColumnId, PartitionKey, Token, Value};
use firn_protocol::Error;
use firn_types::{CqlType, Order, composite};

use crate::schema::Column;
use crate::{Result, require};

/// Holds a row's clustering values as a list. By itself it does not make the row exist. Its path is
/// the TTL of the write (u32), so that a write which expires sooner does not replace it.
pub(crate) const SPELLING: ColumnId = ColumnId(u32::MAX);

/// Starts a spelled key, after its length (u32), and then a map's value. Any other spelled key and its
/// value are a list of two.
const UNSIZED_VALUE: [u8; 4] = [0, 0, 0, 3];

const MAX_KEY_BYTES: usize = u16::MAX as usize;

pub(crate) fn check_key_length(length: usize) -> Result<()> {
    require!(length <= MAX_KEY_BYTES, "a key of {length} bytes is longer than the limit of {MAX_KEY_BYTES}");
    Ok(())
}

/// The bytes of a partition key, which drivers hash too.
fn routing_bytes(values: &[Bytes]) -> Result<Bytes> {
    if let [value] = values {
        return Ok(value.clone());
    }
    let mut bytes = Vec::with_capacity(values.iter().map(|value| value.len() + 3).sum());
    for value in values {
        check_key_length(value.len())?;
        bytes.extend((value.len() as u16).to_be_bytes());
        bytes.extend_from_slice(value);
        bytes.push(0);
    }
    Ok(bytes.into())
}

/// Unlike a stored key, these values may be empty.
pub(crate) fn token(values: &[Bytes]) -> Result<Token> {
    let bytes = routing_bytes(values)?;
    Ok(if bytes.is_empty() { Token::MIN } else { Token::of(&bytes) })
}

pub(crate) fn partition_key(values: &[Bytes]) -> Result<PartitionKey> {
    let bytes = routing_bytes(values)?;
    require!(!bytes.is_empty(), "a partition key cannot be empty");
    check_key_length(bytes.len())?;
    Ok(PartitionKey::new(bytes))
}

/// One column of a partition key that has several.
pub(crate) fn key_component(key: &Bytes, position: usize) -> Result<Bytes> {
    let mut rest = &key[..];
    let mut next = || {
        let length = u16::from_be_bytes(*rest.first_chunk()?);
        let whole = rest.split_off(..usize::from(length) + 3)?;
        Some(&whole[2..whole.len() - 1])
    };
    let component = std::iter::from_fn(&mut next).nth(position);
    component
        .map(|component| key.slice_ref(component))
        .ok_or_else(|| Error::server("a stored partition key is damaged"))
}

/// The clustering key, or the prefix of one, that has `values` in the first of `columns`.
pub(crate) fn clustering<'a>(
    columns: &[Column],
    values: impl IntoIterator<Item = &'a Bytes>,
) -> Result<Bytes> {
    let mut bytes = Vec::new();
    for (column, value) in columns.iter().zip(values) {
        column.cql_type.encode_ordered(value, column.order, &mut bytes)?;
    }
    Ok(bytes.into())
}

pub(crate) fn clustering_values(columns: &[Column], mut bytes: &[u8]) -> Result<Vec<Bytes>> {
    columns.iter().map(|column| Ok(column.cql_type.decode_ordered(&mut bytes, column.order)?)).collect()
}

/// The value of the [`SPELLING`] cell, if the row's clustering key `bytes` does not give `values` back.
pub(crate) fn spelling(columns: &[Column], values: &[Bytes], bytes: &[u8]) -> Result<Option<Bytes>> {
    let is_lossy = columns.iter().any(|column| column.cql_type.ordered_form_is_lossy());
    Ok((is_lossy && clustering_values(columns, bytes)? != values).then(|| composite::pack_elements(values)))
}

/// The path of a set's element or a map's key.
pub(crate) fn key_path(key_type: &CqlType, key: &[u8]) -> Result<Bytes> {
    let mut path = Vec::new();
    key_type.encode_ordered(key, Order::Ascending, &mut path)?;
    Ok(path.into())
}

/// The cell value of a map's entry, or with an empty `value` that of a set's element.
pub(crate) fn entry_value(key_type: &CqlType, key: &[u8], value: Bytes) -> Bytes {
    if !key_type.ordered_form_is_lossy() {
        return value;
    }
    // Of two cells with one timestamp the greater bytes win, so the value must not follow its length.
    match value.is_empty() {
        true => composite::pack_elements(&[key, &[]]),
        false => [&UNSIZED_VALUE, &(key.len() as u32).to_be_bytes(), key, &value].concat().into(),
    }
}

/// The key and value in a cell of a set or map.
pub(crate) fn entry(key_type: &CqlType, cell: &Cell) -> Result<(Bytes, Bytes)> {
    let stored = bytes(cell);
    if key_type.ordered_form_is_lossy() {
        let parts = match stored.strip_prefix(&UNSIZED_VALUE).and_then(<[u8]>::split_first_chunk) {
            Some((length, rest)) => rest.split_at_checked(u32::from_be_bytes(*length) as usize),
            None => <[_; 2]>::try_from(composite::elements(stored)?).ok().map(Into::into),
        };
        let (key, value) = parts.ok_or_else(|| Error::server("a stored element is damaged"))?;
        return Ok((stored.slice_ref(key), stored.slice_ref(value)));
    }
    let mut path = cell.path.as_deref().unwrap_or_default();
    Ok((key_type.decode_ordered(&mut path, Order::Ascending)?, stored.clone()))
}

/// The path of the element at `index` among those that one operation adds to a list.
pub(crate) fn list_path(micros: i64, salt: u64, index: usize) -> Bytes {
    [&(micros ^ i64::MIN).to_be_bytes()[..], &(salt as u32).to_be_bytes(), &(index as u32).to_be_bytes()]
        .concat()
        .into()
}

pub(crate) fn field_path(position: usize) -> Bytes {
    Bytes::copy_from_slice(&(position as u16).to_be_bytes())
}

/// What a live cell holds, unless it is a counter's.
pub(crate) fn bytes(cell: &Cell) -> &Bytes {
    static EMPTY: Bytes = Bytes::new();
    match &cell.value {
        Value::Live { bytes, .. } => bytes,
        _ => &EMPTY,
    }
}
