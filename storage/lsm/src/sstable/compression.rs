//! The codecs behind the `compression` table option.

use bytes::Bytes;
use firn_model::{Codec, Compression, DecodeError};

const DEFLATE_LEVEL: u8 = 6;

/// The compressed form, unless it saves too little to pay for decompressing it on every read.
pub(super) fn compress(compression: Compression, bytes: &[u8]) -> Option<Vec<u8>> {
    let compressed = match compression.codec() {
        Codec::None => None,
        Codec::Lz4 => Some(lz4_flex::block::compress(bytes)),
        Codec::Snappy => snap::raw::Encoder::new().compress_vec(bytes).ok(),
        Codec::Zstd => zstd::bulk::compress(bytes, compression.level).ok(),
        Codec::Deflate => Some(miniz_oxide::deflate::compress_to_vec(bytes, DEFLATE_LEVEL)),
    };
    compressed.filter(|compressed| compressed.len() < bytes.len() - bytes.len() / 16)
}

pub(super) fn decompress(codec: Codec, payload: Bytes, length: usize) -> Result<Bytes, DecodeError> {
    let bytes = match codec {
        Codec::None => Some(payload),
        Codec::Lz4 => lz4_flex::block::decompress(&payload, length).ok().map(Bytes::from),
        Codec::Snappy => snap::raw::Decoder::new().decompress_vec(&payload).ok().map(Bytes::from),
        Codec::Zstd => zstd::bulk::decompress(&payload, length).ok().map(Bytes::from),
        Codec::Deflate => {
            miniz_oxide::inflate::decompress_to_vec_with_limit(&payload, length).ok().map(Bytes::from)
        }
    };
    bytes.filter(|bytes| bytes.len() == length).ok_or(DecodeError::Malformed("a block does not decompress"))
}
