//! LZ4 and Snappy, with the announced length checked before anything is allocated.

use bytes::BufMut;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Lz4,
    /// Up to version 4 only.
    Snappy,
}

/// Neither format can expand its input more than this.
const MAX_RATIO: usize = 255;

impl Compression {
    /// Appends a frame body in its compressed form.
    pub(super) fn compress(self, body: &[u8], output: &mut Vec<u8>) -> Option<()> {
        match self {
            Self::Lz4 => {
                output.put_u32(body.len() as u32);
                compress_lz4_block(body, output)
            }
            Self::Snappy => append(output, snap::raw::max_compress_len(body.len()), |room| {
                snap::raw::Encoder::new().compress(body, room).ok()
            }),
        }
    }

    pub(super) fn decompress(self, body: &[u8], max_bytes: usize) -> Result<Vec<u8>, Error> {
        let within_limit = |length| match length > max_bytes {
            true => Err(too_big(length, max_bytes)),
            false => Ok(length),
        };
        match self {
            Self::Lz4 => {
                let (length, block) =
                    body.split_first_chunk().ok_or_else(|| damaged("LZ4", "it has no length"))?;
                decompress_lz4_block(block, within_limit(u32::from_be_bytes(*length) as usize)?)
            }
            Self::Snappy => {
                let length = snap::raw::decompress_len(body).map_err(|error| damaged("Snappy", error))?;
                check_ratio("Snappy", body, within_limit(length)?)?;
                snap::raw::Decoder::new().decompress_vec(body).map_err(|error| damaged("Snappy", error))
            }
        }
    }
}

pub(super) fn compress_lz4_block(plain: &[u8], output: &mut Vec<u8>) -> Option<()> {
    let room = lz4_flex::block::get_maximum_output_size(plain.len());
    append(output, room, |room| lz4_flex::block::compress_into(plain, room).ok())
}

pub(super) fn decompress_lz4_block(block: &[u8], length: usize) -> Result<Vec<u8>, Error> {
    check_ratio("LZ4", block, length)?;
    let mut plain = vec![0; length];
    match lz4_flex::block::decompress_into(block, &mut plain) {
        Ok(written) if written == length => Ok(plain),
        Ok(written) => Err(damaged("LZ4", format!("it holds {written} bytes and not {length}"))),
        Err(error) => Err(damaged("LZ4", error)),
    }
}

/// Lets `fill` write up to `room` bytes at the end of `output`.
fn append(output: &mut Vec<u8>, room: usize, fill: impl FnOnce(&mut [u8]) -> Option<usize>) -> Option<()> {
    let start = output.len();
    output.resize(start + room, 0);
    let written = fill(&mut output[start..]);
    output.truncate(start + written.unwrap_or(0));
    written.map(drop)
}

fn check_ratio(format: &str, compressed: &[u8], length: usize) -> Result<(), Error> {
    if length / MAX_RATIO > compressed.len() {
        return Err(damaged(format, format!("{} bytes cannot hold {length}", compressed.len())));
    }
    Ok(())
}

fn damaged(format: &str, cause: impl std::fmt::Display) -> Error {
    Error::protocol(format!("Cannot decompress the {format} data: {cause}"))
}

/// Cassandra counts an oversized request as invalid, and keeps the connection.
pub(super) fn too_big(length: usize, max_bytes: usize) -> Error {
    Error::invalid(format!(
        "Request is too big: its body has {length} bytes, and native_transport_max_frame_size allows {max_bytes}"
    ))
}
