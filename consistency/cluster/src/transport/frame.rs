//! The internode frame. Integers are little-endian.
//!
//! ```text
//! 0        1     2     4        8    16     24              28             32
//! version  kind  verb  length   id   epoch  payload check   header check   payload...
//! ```
//!
//! `id` pairs a reply with its request, and `epoch` is the sender's metadata epoch. The checks are the low
//! halves of XXH3 hashes. The header has its own so that a damaged length is never waited for.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};
use xxhash_rust::xxh3::xxh3_64;

use super::Verb;

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 32;
const READ_BYTES: usize = 64 << 10;
/// The largest payload from a stranger: a greeting, or a request to join.
const STRANGERS_BYTES: usize = 64 << 10;

/// The largest payload of a request or a reply.
pub const MAX_PAYLOAD_BYTES: usize = 512 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request = 0,
    Reply = 1,
    /// A reply whose payload is the handler's error message.
    Failure = 2,
    /// A reply to a request that was not run.
    Overloaded = 3,
    /// A request that wants no reply.
    Notice = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub verb: Verb,
    pub id: u64,
    pub epoch: u64,
}

fn check(bytes: &[u8]) -> u32 {
    if cfg!(fuzzing) { 0 } else { xxh3_64(bytes) as u32 }
}

/// Appends a frame whose payload is all of `parts`, which must fit [`MAX_PAYLOAD_BYTES`].
pub fn encode(buffer: &mut Vec<u8>, header: Header, parts: &[&[u8]]) {
    let start = buffer.len();
    buffer.put_bytes(0, HEADER_BYTES);
    parts.iter().for_each(|part| buffer.extend_from_slice(part));
    let (head, payload) = buffer[start..].split_at_mut(HEADER_BYTES);
    let (fields, header_check) = head.split_at_mut(HEADER_BYTES - 4);
    let mut cursor = &mut *fields;
    cursor.put_u8(VERSION);
    cursor.put_u8(header.kind as u8);
    cursor.put_u16_le(header.verb.0);
    cursor.put_u32_le(payload.len() as u32);
    cursor.put_u64_le(header.id);
    cursor.put_u64_le(header.epoch);
    cursor.put_u32_le(check(payload));
    header_check.copy_from_slice(&check(fields).to_le_bytes());
}

pub struct FrameReader {
    source: Box<dyn AsyncRead + Send + Unpin>,
    buffer: BytesMut,
    max_payload_bytes: usize,
}

impl FrameReader {
    pub fn new(source: Box<dyn AsyncRead + Send + Unpin>) -> Self {
        Self { source, buffer: BytesMut::new(), max_payload_bytes: STRANGERS_BYTES }
    }

    /// Called once the other side is known to be a member.
    pub fn allow_any_size(&mut self) {
        self.max_payload_bytes = MAX_PAYLOAD_BYTES;
    }

    /// Whether [`next`](Self::next) would return without reading.
    pub fn has_frame(&self) -> bool {
        let length = self.buffer.get(4..HEADER_BYTES).map(|mut rest| rest.get_u32_le() as usize);
        length.is_some_and(|length| self.buffer.len() >= HEADER_BYTES + length)
    }

    pub async fn next(&mut self) -> io::Result<(Header, Bytes)> {
        self.fill(HEADER_BYTES).await?;
        let mut fields = &self.buffer[..HEADER_BYTES];
        let header_check = check(&fields[..HEADER_BYTES - 4]);
        let version = fields.get_u8();
        if version != VERSION {
            return Err(damaged(format!("internode frame version {version} is unknown; ours is {VERSION}")));
        }
        let (kind, verb, length) = (fields.get_u8(), fields.get_u16_le(), fields.get_u32_le() as usize);
        let (id, epoch, payload_check) = (fields.get_u64_le(), fields.get_u64_le(), fields.get_u32_le());
        if fields.get_u32_le() != header_check || length > self.max_payload_bytes {
            return Err(damaged("an internode frame's header is damaged, or it is too large".into()));
        }
        let kinds = [Kind::Request, Kind::Reply, Kind::Failure, Kind::Overloaded, Kind::Notice];
        let Some(&kind) = kinds.get(usize::from(kind)) else {
            return Err(damaged(format!("internode frame kind {kind} is unknown")));
        };
        self.fill(HEADER_BYTES + length).await?;
        self.buffer.advance(HEADER_BYTES);
        let payload = self.buffer.split_to(length).freeze();
        if length > READ_BYTES {
            // Let the large allocation go with its frame.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        if check(&payload) != payload_check {
            return Err(damaged("an internode frame's payload is damaged".into()));
        }
        Ok((Header { kind, verb: Verb(verb), id, epoch }, payload))
    }

    async fn fill(&mut self, wanted: usize) -> io::Result<()> {
        while self.buffer.len() < wanted {
            let missing = wanted - self.buffer.len();
            if self.buffer.capacity() - self.buffer.len() < missing.max(READ_BYTES / 8) {
                self.buffer.reserve(missing.max(READ_BYTES));
            }
            if self.source.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"));
            }
        }
        Ok(())
    }
}

fn damaged(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: Header = Header { kind: Kind::Reply, verb: Verb(300), id: 7, epoch: 9 };

    fn reader(bytes: Vec<u8>) -> FrameReader {
        FrameReader::new(Box::new(io::Cursor::new(bytes)))
    }

    #[tokio::test]
    async fn frames_of_any_size_come_back() {
        let payloads = [vec![], vec![1; 200_000], vec![2; 10]];
        let mut bytes = Vec::new();
        payloads.iter().for_each(|payload| encode(&mut bytes, HEADER, &[b"", payload]));
        let (mut stranger, mut reader) = (reader(bytes.clone()), reader(bytes));
        assert!(stranger.next().await.is_ok() && stranger.next().await.is_err());
        reader.allow_any_size();
        for payload in payloads {
            assert_eq!(reader.next().await.unwrap(), (HEADER, payload.into()));
        }
    }

    #[tokio::test]
    async fn every_flipped_bit_is_noticed() {
        let mut bytes = Vec::new();
        encode(&mut bytes, HEADER, &[b"pay", b"load"]);
        for bit in 0..bytes.len() * 8 {
            let mut bytes = bytes.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(reader(bytes).next().await.unwrap_err().kind(), io::ErrorKind::InvalidData);
        }
    }
}
