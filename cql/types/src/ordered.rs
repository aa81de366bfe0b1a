//! The ordered form: bytes that sort, compared as plain bytes, as Cassandra sorts the values.
//!
//! Clustering keys and cell paths are stored in this form, so it can never change. No encoding is a
//! prefix of another, which lets a key be its columns' encodings one after the other.
//!
//! ```text
//! text, ascii, blob, inet, duration   the bytes, with 00 as 01 01 and 01 as 01 02; then 00
//! every other type                    00 if the value is empty; else 01 and
//!   integers, timestamp                 big-endian with the sign bit flipped
//!   date, time                          as on the wire
//!   boolean                             00 or 01
//!   float, double                       the sign bit flipped, or every bit if it is set; one NaN
//!   uuid                                version nibble, the other 60 high bits (in time order for
//!                                       version 1), the low 8 bytes
//!   timeuuid                            the same, with the top bit of each low byte flipped
//!   varint                              signed length, then the shortest two's complement
//!   decimal                             01 for zero; else 02, exponent, digits, 00 for 0.digits ×
//!                                       10^exponent; or 00 and the same inverted if negative
//!   list, set, map, vector              01 and the element (key, value), for each; then 00
//!   tuple, user type                    01 for null or 02 and the field, up to the last field that
//!                                       is not null; then 00
//! descending order                    every byte inverted
//! ```
//!
//! Values that Cassandra holds equal have one encoding: `1.0` and `1.00`, or a user type's value
//! before and after a field is added to the type.

use std::cmp::Ordering;

use bytes::Bytes;
use num_bigint::{BigInt, Sign};

use crate::{CqlType, Result, ValueError, composite, fixed, refuse, take};

/// The direction of a clustering column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    #[default]
    Ascending,
    Descending,
}

impl CqlType {
    /// Appends the ordered form of `value` to `out`.
    pub fn encode_ordered(&self, value: &[u8], order: Order, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        encode(self, value, out)?;
        if order == Order::Descending {
            invert(&mut out[start..]);
        }
        Ok(())
    }

    /// Removes one value in ordered form from the front of `input`.
    pub fn decode_ordered(&self, input: &mut &[u8], order: Order) -> Result<Bytes> {
        let mut reader = Reader { input, mask: if order == Order::Descending { 0xff } else { 0 } };
        let value = reader.value(self)?;
        *input = reader.input;
        Ok(value)
    }

    /// Compares two values. Bytes that are not of this type compare as plain bytes.
    pub fn compare(&self, left: &[u8], right: &[u8]) -> Ordering {
        if sorts_as_bytes(self) {
            return left.cmp(right);
        }
        if let (Some(left), Some(right), true) = (left.split_first(), right.split_first(), is_signed(self)) {
            return (*left.0 as i8, left.1).cmp(&(*right.0 as i8, right.1));
        }
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        match (encode(self, left, &mut ours), encode(self, right, &mut theirs)) {
            (Ok(()), Ok(())) => ours.cmp(&theirs),
            _ => left.cmp(right),
        }
    }

    /// Whether the ordered form forgets something that a client can see: a decimal's scale.
    pub fn ordered_form_is_lossy(&self) -> bool {
        self.any(&|inner| *inner == Self::Decimal)
    }
}

fn sorts_as_bytes(kind: &CqlType) -> bool {
    matches!(kind, CqlType::Text | CqlType::Ascii | CqlType::Blob | CqlType::Inet | CqlType::Duration)
}

fn is_signed(kind: &CqlType) -> bool {
    use CqlType::*;
    matches!(kind, TinyInt | SmallInt | Int | BigInt | Counter | Timestamp)
}

fn fixed_size(kind: &CqlType) -> usize {
    use CqlType::*;
    match kind {
        TinyInt | Boolean => 1,
        SmallInt => 2,
        Int | Date | Float => 4,
        Uuid | TimeUuid => 16,
        _ => 8,
    }
}

fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

/// Where each hexadecimal digit of a UUID's high half goes, as indexes into the original.
const TIME_FIRST: [u32; 16] = [12, 13, 14, 15, 8, 9, 10, 11, 0, 1, 2, 3, 4, 5, 6, 7];
const VERSION_FIRST: [u32; 16] = [12, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 13, 14, 15];

/// Reorders a UUID for sorting, or undoes that.
fn shuffle_uuid(kind: &CqlType, uuid: [u8; 16], forward: bool) -> [u8; 16] {
    let version = uuid[if forward { 6 } else { 0 }] >> 4;
    let whole = u128::from_be_bytes(uuid);
    let mut shuffled = whole & u128::from(u64::MAX);
    for (sorted, original) in (0..).zip(if version == 1 { TIME_FIRST } else { VERSION_FIRST }) {
        let (from, to) = if forward { (original, sorted) } else { (sorted, original) };
        shuffled |= (whole >> (124 - 4 * from) & 0xf) << (124 - 4 * to);
    }
    if *kind == CqlType::TimeUuid {
        shuffled ^= 0x8080_8080_8080_8080;
    }
    shuffled.to_be_bytes()
}

fn encode(kind: &CqlType, value: &[u8], out: &mut Vec<u8>) -> Result<()> {
    if sorts_as_bytes(kind) {
        out.reserve(value.len() + 1);
        for &byte in value {
            if byte < 2 { out.extend([1, byte + 1]) } else { out.push(byte) }
        }
        out.push(0);
        return Ok(());
    }
    out.push(u8::from(!value.is_empty()));
    if value.is_empty() {
        return Ok(());
    }
    let start = out.len();
    let mut each = |element: &CqlType, elements: Vec<&[u8]>| {
        for value in elements {
            out.push(1);
            encode(element, value, out)?;
        }
        out.push(0);
        Ok(())
    };
    match kind {
        CqlType::List { element, .. } | CqlType::Set { element, .. } => {
            each(element, composite::elements(value)?)?
        }
        CqlType::Vector { element, dimension } => {
            each(element, composite::vector_elements(value, element, *dimension)?)?
        }
        CqlType::Map { key, value: mapped, .. } => {
            for entry in composite::entries(value)? {
                out.push(1);
                encode(key, entry.0, out)?;
                encode(mapped, entry.1, out)?;
            }
            out.push(0);
        }
        CqlType::Tuple(_) | CqlType::User { .. } => {
            let types = kind.children();
            let fields = composite::fields(value, types.len())?;
            let used = fields.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
            for (kind, field) in types.iter().zip(&fields[..used]) {
                out.push(1 + u8::from(field.is_some()));
                field.map_or(Ok(()), |field| encode(kind, field, out))?;
            }
            out.push(0);
        }
        CqlType::Boolean => out.push(u8::from(value[0] != 0)),
        CqlType::Uuid | CqlType::TimeUuid => out.extend(shuffle_uuid(kind, fixed(value)?, true)),
        CqlType::VarInt => encode_integer(&BigInt::from_signed_bytes_be(value), out),
        CqlType::Decimal => encode_decimal(value, out)?,
        CqlType::Float | CqlType::Double => {
            match kind {
                CqlType::Float if f32::from_be_bytes(fixed(value)?).is_nan() => {
                    out.extend(0x7fc0_0000_u32.to_be_bytes())
                }
                CqlType::Double if f64::from_be_bytes(fixed(value)?).is_nan() => {
                    out.extend((0x7ff8_u64 << 48).to_be_bytes())
                }
                _ => out.extend_from_slice(value),
            }
            if out[start] < 0x80 { out[start] ^= 0x80 } else { invert(&mut out[start..]) }
        }
        _ if value.len() != fixed_size(kind) => {
            refuse!("a value of type {kind} cannot have {} bytes", value.len())
        }
        _ => {
            out.extend_from_slice(value);
            out[start] ^= if is_signed(kind) { 0x80 } else { 0 };
        }
    }
    Ok(())
}

/// The length comes first: 80 + length, or FF and four bytes from 127 on; inverted if negative.
fn encode_integer(number: &BigInt, out: &mut Vec<u8>) {
    let (start, bytes) = (out.len(), number.to_signed_bytes_be());
    out.push(0x80 + bytes.len().min(0x7f) as u8);
    if bytes.len() >= 0x7f {
        out.extend((bytes.len() as u32).to_be_bytes());
    }
    if number.sign() == Sign::Minus {
        invert(&mut out[start..]);
    }
    out.extend(bytes);
}

fn encode_decimal(mut value: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let scale = i32::from_be_bytes(fixed(take(&mut value, 4)?)?);
    let (sign, digits) = BigInt::from_signed_bytes_be(value).to_radix_be(10);
    out.push(sign as u8);
    let Some(last) = digits.iter().rposition(|&digit| digit != 0) else { return Ok(()) };
    let start = out.len();
    encode_integer(&(digits.len() as i64 - i64::from(scale)).into(), out);
    out.extend(digits[..=last].chunks(2).map(|pair| 1 + 10 * pair[0] + pair.get(1).unwrap_or(&0)));
    out.push(0);
    if sign == Sign::Minus {
        invert(&mut out[start..]);
    }
    Ok(())
}

/// Reads ordered bytes, each combined with `mask` to undo an inversion.
struct Reader<'a> {
    input: &'a [u8],
    mask: u8,
}

impl Reader<'_> {
    fn byte(&mut self) -> Result<u8> {
        Ok(take(&mut self.input, 1)?[0] ^ self.mask)
    }

    fn bytes(&mut self, count: usize) -> Result<Vec<u8>> {
        Ok(take(&mut self.input, count)?.iter().map(|byte| byte ^ self.mask).collect())
    }

    fn value(&mut self, kind: &CqlType) -> Result<Bytes> {
        if sorts_as_bytes(kind) {
            let mut value = Vec::with_capacity(self.input.len().min(64));
            loop {
                match self.byte()? {
                    0 => return Ok(value.into()),
                    1 => value.push(self.byte()?.wrapping_sub(1)),
                    byte => value.push(byte),
                }
            }
        }
        if self.byte()? == 0 {
            return Ok(Bytes::new());
        }
        Ok(match kind {
            CqlType::List { element, .. } | CqlType::Set { element, .. } => {
                composite::pack_elements(&self.elements(element)?)
            }
            CqlType::Vector { element, .. } => composite::pack_vector(element, &self.elements(element)?)?,
            CqlType::Map { key, value, .. } => {
                let mut entries = Vec::new();
                while self.byte()? != 0 {
                    entries.push((self.value(key)?, self.value(value)?));
                }
                composite::pack_entries(&entries)
            }
            CqlType::Tuple(_) | CqlType::User { .. } => {
                let (types, mut fields) = (kind.children(), Vec::new());
                while let tag @ 1.. = self.byte()? {
                    let Some(kind) = types.get(fields.len()) else {
                        refuse!("a stored {kind} has too many fields")
                    };
                    fields.push(if tag == 1 { None } else { Some(self.value(kind)?) });
                }
                fields.resize(types.len(), None);
                composite::pack_fields(&fields)
            }
            CqlType::Uuid | CqlType::TimeUuid => {
                shuffle_uuid(kind, fixed(&self.bytes(16)?)?, false).to_vec().into()
            }
            CqlType::VarInt => self.integer()?.into(),
            CqlType::Decimal => self.decimal()?.into(),
            _ => {
                let mut value = self.bytes(fixed_size(kind))?;
                match kind {
                    CqlType::Float | CqlType::Double if value[0] < 0x80 => invert(&mut value),
                    CqlType::Boolean | CqlType::Date | CqlType::Time => {}
                    _ => value[0] ^= 0x80,
                }
                value.into()
            }
        })
    }

    fn elements(&mut self, element: &CqlType) -> Result<Vec<Bytes>> {
        let mut elements = Vec::new();
        while self.byte()? != 0 {
            elements.push(self.value(element)?);
        }
        Ok(elements)
    }

    fn integer(&mut self) -> Result<Vec<u8>> {
        let first = self.byte()?;
        let negative = if first < 0x80 { u32::MAX } else { 0 };
        let length = match (first ^ negative as u8) & 0x7f {
            0x7f => u32::from_be_bytes(fixed(&self.bytes(4)?)?) ^ negative,
            short => short.into(),
        };
        self.bytes(length as usize)
    }

    fn decimal(&mut self) -> Result<Vec<u8>> {
        let (sign, inverted) = match self.byte()? {
            0 => (Sign::Minus, 0xff),
            1 => return Ok(vec![0; 5]),
            _ => (Sign::Plus, 0),
        };
        let damaged = || ValueError("a stored decimal is damaged".into());
        self.mask ^= inverted;
        let exponent =
            i64::try_from(BigInt::from_signed_bytes_be(&self.integer()?)).map_err(|_| damaged())?;
        let mut digits = Vec::new();
        while let pair @ 1.. = self.byte()? {
            digits.extend([(pair - 1) / 10, (pair - 1) % 10]);
        }
        self.mask ^= inverted;
        digits.pop_if(|digit| *digit == 0);
        // Zeros come back where that gives 100 and not 1E+2, or where the scale would not fit.
        let scale = (digits.len() as i64).saturating_sub(exponent);
        let wanted = if (-32..0).contains(&scale) { 0 } else { scale.max(i32::MIN.into()) };
        let zeros = u16::try_from(wanted.abs_diff(scale)).map_err(|_| damaged())?;
        digits.resize(digits.len() + usize::from(zeros), 0);
        let mut value = i32::try_from(wanted).map_err(|_| damaged())?.to_be_bytes().to_vec();
        value.extend(BigInt::from_radix_be(sign, &digits, 10).ok_or_else(damaged)?.to_signed_bytes_be());
        Ok(value)
    }
}
