//! The envelope around a small file, and the header of a large one.
//!
//! ```text
//! magic: 4 bytes | version: u32 | body | CRC-32C of all before it: u32
//! ```

use bytes::Bytes;

use super::DecodeError;

/// CRC-32C, the checksum of every format.
pub fn checksum(bytes: &[u8]) -> u32 {
    // A fuzzer could not get past it.
    if cfg!(fuzzing) { 0 } else { crc_fast::crc32_iscsi(bytes) }
}

/// A kind of file, and the version of it that this release writes.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub name: &'static str,
    pub magic: [u8; 4],
    pub version: u32,
}

impl Format {
    /// The bytes that an envelope adds to its body.
    pub const OVERHEAD: usize = 12;

    pub fn wrap(&self, body: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(body.len() + Self::OVERHEAD);
        bytes.extend(self.magic);
        bytes.extend(self.version.to_le_bytes());
        bytes.extend_from_slice(body);
        bytes.extend(checksum(&bytes).to_le_bytes());
        bytes
    }

    /// The body, if the envelope is whole and of a version that this release knows.
    pub fn unwrap(&self, bytes: &Bytes) -> Result<Bytes, DecodeError> {
        let (covered, sum) = bytes.split_last_chunk().ok_or(DecodeError::Truncated)?;
        let (magic, rest) = covered.split_first_chunk().ok_or(DecodeError::Truncated)?;
        let (version, body) = rest.split_first_chunk().ok_or(DecodeError::Truncated)?;
        let found = u32::from_le_bytes(*version);
        if *magic != self.magic {
            Err(DecodeError::WrongKind(self.name))
        } else if checksum(covered) != u32::from_le_bytes(*sum) {
            Err(DecodeError::Checksum)
        } else if found == 0 || found > self.version {
            Err(DecodeError::UnknownVersion { name: self.name, found, newest: self.version })
        } else {
            Ok(bytes.slice_ref(body))
        }
    }
}
