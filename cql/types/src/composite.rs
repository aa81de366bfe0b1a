//! Takes apart and puts together the values that hold other values.
//!
//! ```text
//! list, set          count: i32, then count × (length: i32, bytes)
//! map                count: i32, then count × (key, value), each as above
//! tuple, user type   per field (length: i32, bytes); -1 is null, and trailing fields may be left out
//! vector             the elements; each after its length as a vint, unless the type's size is fixed
//! ```

use bytes::Bytes;

use crate::{CqlType, Result, fixed, refuse, take, vint};

fn read_item<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    let length = i32::from_be_bytes(fixed(take(input, 4)?)?);
    usize::try_from(length).ok().map(|length| take(input, length)).transpose()
}

fn write_item(item: Option<&[u8]>, out: &mut Vec<u8>) {
    out.extend_from_slice(&item.map_or(-1, |item| item.len() as i32).to_be_bytes());
    out.extend_from_slice(item.unwrap_or_default());
}

/// For the one list that may hold nulls: the TTLs of a collection's elements.
pub(crate) fn nullable_elements(mut input: &[u8]) -> Result<Vec<Option<&[u8]>>> {
    take(&mut input, 4)?;
    std::iter::from_fn(|| (!input.is_empty()).then(|| read_item(&mut input))).collect()
}

fn read_collection(mut input: &[u8], items_per_entry: usize) -> Result<Vec<&[u8]>> {
    let Ok(count) = usize::try_from(i32::from_be_bytes(fixed(take(&mut input, 4)?)?)) else {
        refuse!("a collection cannot have a negative size")
    };
    let mut items = Vec::with_capacity((count * items_per_entry).min(input.len() / 4));
    for _ in 0..count * items_per_entry {
        let Some(item) = read_item(&mut input)? else { refuse!("a collection cannot hold null") };
        items.push(item);
    }
    if !input.is_empty() {
        refuse!("{} bytes follow the last element of the collection", input.len());
    }
    Ok(items)
}

/// The elements of a list or set.
pub fn elements(value: &[u8]) -> Result<Vec<&[u8]>> {
    read_collection(value, 1)
}

/// The keys and values of a map.
pub fn entries(value: &[u8]) -> Result<Vec<(&[u8], &[u8])>> {
    Ok(read_collection(value, 2)?.chunks_exact(2).map(|pair| (pair[0], pair[1])).collect())
}

/// The `count` fields of a tuple or user type. Fields that the value leaves out are null.
pub fn fields(mut value: &[u8], count: usize) -> Result<Vec<Option<&[u8]>>> {
    let mut fields = Vec::with_capacity(count);
    while !value.is_empty() {
        if fields.len() == count {
            refuse!("the value has more than the {count} fields of its type");
        }
        fields.push(read_item(&mut value)?);
    }
    fields.resize(count, None);
    Ok(fields)
}

/// The elements of a vector.
pub fn vector_elements<'a>(
    mut value: &'a [u8],
    element: &CqlType,
    dimension: usize,
) -> Result<Vec<&'a [u8]>> {
    let size = element.fixed_length();
    let mut elements = Vec::new();
    while !value.is_empty() {
        let length = match size {
            Some(size) => size,
            None => usize::try_from(vint::read_unsigned(&mut value)?).unwrap_or(usize::MAX),
        };
        elements.push(take(&mut value, length)?);
    }
    if elements.len() != dimension {
        refuse!("expected a vector of {dimension} elements, found {}", elements.len());
    }
    Ok(elements)
}

/// A list, or a set if the elements are sorted and distinct.
pub fn pack_elements<T: AsRef<[u8]>>(elements: &[T]) -> Bytes {
    let mut out = (elements.len() as i32).to_be_bytes().to_vec();
    elements.iter().for_each(|element| write_item(Some(element.as_ref()), &mut out));
    out.into()
}

/// A map, from entries with sorted and distinct keys.
pub fn pack_entries<K: AsRef<[u8]>, V: AsRef<[u8]>>(entries: &[(K, V)]) -> Bytes {
    let mut out = (entries.len() as i32).to_be_bytes().to_vec();
    for (key, value) in entries {
        write_item(Some(key.as_ref()), &mut out);
        write_item(Some(value.as_ref()), &mut out);
    }
    out.into()
}

/// A set, from elements in any order.
pub fn pack_set<T: AsRef<[u8]>>(element: &CqlType, mut elements: Vec<T>) -> Bytes {
    elements.sort_by(|left, right| element.compare(left.as_ref(), right.as_ref()));
    elements.dedup_by(|left, right| element.compare(left.as_ref(), right.as_ref()).is_eq());
    pack_elements(&elements)
}

/// A map, from entries in any order. Of two entries with one key, the later wins.
pub fn pack_map<K: AsRef<[u8]>, V: AsRef<[u8]>>(key: &CqlType, mut entries: Vec<(K, V)>) -> Bytes {
    entries.reverse();
    entries.sort_by(|left, right| key.compare(left.0.as_ref(), right.0.as_ref()));
    entries.dedup_by(|left, right| key.compare(left.0.as_ref(), right.0.as_ref()).is_eq());
    pack_entries(&entries)
}

/// A tuple or a value of a user type.
pub fn pack_fields<T: AsRef<[u8]>>(fields: &[Option<T>]) -> Bytes {
    let mut out = Vec::new();
    fields.iter().for_each(|field| write_item(field.as_ref().map(AsRef::as_ref), &mut out));
    out.into()
}

/// A vector.
pub fn pack_vector<T: AsRef<[u8]>>(element: &CqlType, elements: &[T]) -> Result<Bytes> {
    let mut out = Vec::new();
    for bytes in elements.iter().map(AsRef::as_ref) {
        match element.fixed_length() {
            Some(size) if size != bytes.len() => refuse!("a vector cannot hold an empty {element}"),
            Some(_) => {}
            None => vint::write_unsigned(bytes.len() as u64, &mut out),
        }
        out.extend_from_slice(bytes);
    }
    Ok(out.into())
}

impl CqlType {
    /// The length of every value, where Cassandra counts it as fixed: not for `tinyint`, `smallint`, `date` and `time`.
    pub fn fixed_length(&self) -> Option<usize> {
        match self {
            Self::Boolean => Some(1),
            Self::Int | Self::Float => Some(4),
            Self::BigInt | Self::Double | Self::Timestamp => Some(8),
            Self::Uuid | Self::TimeUuid => Some(16),
            Self::Vector { element, dimension } => {
                Some(element.fixed_length()?.saturating_mul(*dimension).max(1))
            }
            _ => None,
        }
    }
}
