//! Version 5's segments. Every field is little-endian.
//!
//! ```text
//! plain:  | length: 17 bits | whole: 1 bit | 6 bits |                         CRC-24 | payload | CRC-32 |
//! LZ4:    | length: 17 bits | plain length: 17 bits | whole: 1 bit | 5 bits | CRC-24 | payload | CRC-32 |
//! ```
//!
//! A `whole` segment holds only whole frames; a larger frame is cut over segments of its own. A plain
//! length of 0 marks a payload that was not worth compressing.

use bytes::{Buf, BufMut, BytesMut};
use cassandra_protocol::crc::{crc24, crc32};

use super::compression::{compress_lz4_block, decompress_lz4_block};
use crate::Error;

const LENGTH_BITS: u32 = 17;
pub(super) const MAX_PAYLOAD_BYTES: usize = (1 << LENGTH_BITS) - 1;

fn field_bytes(lz4: bool) -> usize {
    if lz4 { 5 } else { 3 }
}

/// Takes one segment from the front of `input`, if all of it is there, and gives its payload.
pub(super) fn decode(input: &mut BytesMut, lz4: bool) -> Result<Option<BytesMut>, Error> {
    let header_bytes = field_bytes(lz4) + 3;
    let Some(header) = input.get(..header_bytes) else { return Ok(None) };
    let (mut fields, mut checksum) = header.split_at(field_bytes(lz4));
    if checksum.get_uint_le(3) != crc24(fields) as u64 {
        return Err(Error::protocol("The header of a segment does not match its checksum"));
    }
    let fields = fields.get_uint_le(fields.len());
    let length = fields as usize & MAX_PAYLOAD_BYTES;
    let plain_length = if lz4 { (fields >> LENGTH_BITS) as usize & MAX_PAYLOAD_BYTES } else { 0 };
    if input.len() < header_bytes + length + 4 {
        return Ok(None);
    }
    input.advance(header_bytes);
    let payload = input.split_to(length);
    if input.get_u32_le() != crc32(&payload) {
        return Err(Error::protocol("The payload of a segment does not match its checksum"));
    }
    if plain_length == 0 {
        return Ok(Some(payload));
    }
    Ok(Some(bytes::Bytes::from(decompress_lz4_block(&payload, plain_length)?).into()))
}

/// Appends one segment with a payload of at most [`MAX_PAYLOAD_BYTES`].
pub(super) fn encode(payload: &[u8], whole: bool, lz4: bool, output: &mut Vec<u8>) {
    let header_start = output.len();
    let payload_start = header_start + field_bytes(lz4) + 3;
    output.resize(payload_start, 0);
    let compressed =
        lz4 && compress_lz4_block(payload, output).is_some() && output.len() - payload_start < payload.len();
    if !compressed {
        output.truncate(payload_start);
        output.extend_from_slice(payload);
    }
    let plain_length = if compressed { payload.len() as u64 } else { 0 };
    let whole_bit = u64::from(whole) << if lz4 { 2 * LENGTH_BITS } else { LENGTH_BITS };
    let fields = (output.len() - payload_start) as u64 | plain_length << LENGTH_BITS | whole_bit;
    let fields = &fields.to_le_bytes()[..field_bytes(lz4)];
    let mut header = &mut output[header_start..payload_start];
    header.put_slice(fields);
    header.put_uint_le(crc24(fields) as u64, 3);
    output.put_u32_le(crc32(&output[payload_start..]));
}
