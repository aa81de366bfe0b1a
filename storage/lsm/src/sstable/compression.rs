//! The codecs behind the `compression` table option.

use bytes::Bytes;
use firn_model::{Codec, Compression, DecodeError};

const DEFLATE_LEVEL: u8 = 6;
/// After blocks that did not compress, up to this many are stored without trying.
const MAX_SKIPPED_BLOCKS: u32 = 31;

/// Compresses the blocks of one SSTable, in order.
pub(super) struct Compressor {
    compression: Compression,
    /// How many blocks the next failure skips.
    pause: u32,
    skipping: u32,
}

impl Compressor {
    pub fn new(compression: Compression) -> Self {
        Self { compression, pause: 0, skipping: 0 }
    }

    /// The compressed form, unless it saves less than an eighth, which does not pay for decompressing
    /// it on every read.
    pub fn compress(&mut self, bytes: &[u8]) -> Option<(Codec, Vec<u8>)> {
        if let Some(left) = self.skipping.checked_sub(1) {
            self.skipping = left;
            return None;
        }
        let codec = self.compression.codec();
        let compressed = match codec {
            Codec::None => None,
            Codec::Lz4 => Some(lz4_flex::block::compress(bytes)),
            Codec::Snappy => snap::raw::Encoder::new().compress_vec(bytes).ok(),
            Codec::Zstd => zstd::bulk::compress(bytes, self.compression.level).ok(),
            Codec::Deflate => Some(miniz_oxide::deflate::compress_to_vec(bytes, DEFLATE_LEVEL)),
        };
        let compressed = compressed.filter(|compressed| compressed.len() < bytes.len() - bytes.len() / 8);
        (self.skipping, self.pause) = match compressed {
            Some(_) => (0, 0),
            None => (self.pause, (self.pause * 2 + 1).min(MAX_SKIPPED_BLOCKS)),
        };
        compressed.map(|compressed| (codec, compressed))
    }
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
