//! Cassandra's variable-length integers: the first byte's leading ones count the bytes that follow.

use crate::{Result, take};

pub(crate) fn write_unsigned(value: u64, out: &mut Vec<u8>) {
    let bits = 64 - (value | 1).leading_zeros() as usize;
    let extra = ((bits - 1) / 7).min(8);
    let high = value.checked_shr(8 * extra as u32).unwrap_or(0) as u8;
    out.push(!(0xff_u16 >> extra) as u8 | high);
    out.extend_from_slice(&value.to_be_bytes()[8 - extra..]);
}

pub(crate) fn read_unsigned(input: &mut &[u8]) -> Result<u64> {
    let first = take(input, 1)?[0];
    let extra = first.leading_ones() as usize;
    let high = u64::from(first) & (0xff >> extra);
    Ok(take(input, extra)?.iter().fold(high, |value, &byte| value << 8 | u64::from(byte)))
}

pub(crate) fn write_signed(value: i64, out: &mut Vec<u8>) {
    write_unsigned(((value << 1) ^ (value >> 63)) as u64, out);
}

pub(crate) fn read_signed(input: &mut &[u8]) -> Result<i64> {
    read_unsigned(input).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}
