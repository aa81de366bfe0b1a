//! Gathers responses in one buffer, so that all that are ready go out in one write.

use bytes::BufMut;
use cassandra_protocol::frame::Flags;

use super::response_body::{self, put_strings};
use super::segment::{self, MAX_PAYLOAD_BYTES};
use super::{Compression, HEADER_BYTES, RESPONSE_BIT, ReplyTo};
use crate::{Error, Response, Version};

/// A smaller body is not worth the time to compress.
const MIN_COMPRESSED_BYTES: usize = 512;

/// The protocol's limit. Drivers refuse a longer body, and close the connection.
const MAX_BODY_BYTES: usize = 256 << 20;

/// A buffer that grew past this is freed once it is sent.
const KEPT_BUFFER_BYTES: usize = 256 << 10;

#[derive(Debug, Default)]
pub struct Encoder {
    compression: Option<Compression>,
    in_segments: bool,
    /// In version 5, whole frames that wait to fill a segment; before it, room to compress in.
    staged: Vec<u8>,
    output: Vec<u8>,
    sent_bytes: usize,
}

impl Encoder {
    /// Applies what `STARTUP` agreed to all that is pushed from now on.
    pub fn start(&mut self, version: Version, compression: Option<Compression>) {
        self.compression = compression;
        self.in_segments = version >= Version::V5;
    }

    pub fn push(&mut self, to: &ReplyTo, response: &Response) {
        if self.in_segments {
            let earlier_bytes = self.staged.len();
            encode_frame(to, response, &mut self.staged);
            if self.staged.len() > MAX_PAYLOAD_BYTES {
                self.pack(earlier_bytes);
            }
            if self.staged.len() > MAX_PAYLOAD_BYTES {
                self.pack(self.staged.len());
            }
        } else {
            let start = self.output.len();
            encode_frame(to, response, &mut self.output);
            self.compress_frame(start);
        }
    }

    /// The bytes that wait to be sent.
    pub fn pending(&mut self) -> &[u8] {
        self.pack(self.staged.len());
        &self.output[self.sent_bytes..]
    }

    pub fn pending_bytes(&self) -> usize {
        self.staged.len() + self.output.len() - self.sent_bytes
    }

    /// Forgets the first `bytes` of what is pending.
    pub fn mark_sent(&mut self, bytes: usize) {
        self.sent_bytes += bytes;
        // Moving the rest only when it is the smaller part keeps the work linear.
        if self.sent_bytes * 2 >= self.output.len() {
            self.output.drain(..self.sent_bytes);
            self.sent_bytes = 0;
        }
        if self.output.is_empty() {
            self.output.shrink_to(KEPT_BUFFER_BYTES);
            self.staged.shrink_to(KEPT_BUFFER_BYTES);
        }
    }

    /// Moves the first `bytes` that are staged into segments. They are whole frames that fit one
    /// segment, or else a single frame.
    fn pack(&mut self, bytes: usize) {
        // Growing by steps would leave the allocator with as much again in freed buffers.
        self.output.reserve(bytes + bytes / 1024);
        for payload in self.staged[..bytes].chunks(MAX_PAYLOAD_BYTES) {
            segment::encode(
                payload,
                bytes <= MAX_PAYLOAD_BYTES,
                self.compression.is_some(),
                &mut self.output,
            );
        }
        self.staged.drain(..bytes);
    }

    /// Compresses the body of the last frame, which begins at `start`, if that makes it smaller.
    fn compress_frame(&mut self, start: usize) {
        let body = &self.output[start + HEADER_BYTES..];
        let Some(compression) = self.compression.filter(|_| body.len() >= MIN_COMPRESSED_BYTES) else {
            return;
        };
        if compression.compress(body, &mut self.staged).is_some() && self.staged.len() < body.len() {
            self.output.truncate(start + HEADER_BYTES);
            self.output.extend_from_slice(&self.staged);
            self.output[start + 1] |= Flags::COMPRESSION.bits();
            (&mut self.output[start + 5..]).put_u32(self.staged.len() as u32);
        }
        self.staged.clear();
    }
}

fn encode_frame(to: &ReplyTo, response: &Response, output: &mut Vec<u8>) {
    let start = output.len();
    output.extend_from_slice(&[0; HEADER_BYTES]);
    let mut flags = Flags::empty();
    if let Some(trace) = to.trace {
        flags |= Flags::TRACING;
        output.put_slice(trace.as_bytes());
    }
    if let Response::Result(outcome) = response
        && !outcome.warnings.is_empty()
        && to.version >= Version::V4
    {
        flags |= Flags::WARNING;
        put_strings(output, &outcome.warnings);
    }
    let opcode = response_body::encode(to, response, output);
    let length = output.len() - start - HEADER_BYTES;
    if length > MAX_BODY_BYTES {
        output.truncate(start);
        let message =
            format!("The result has {length} bytes, over the limit of {MAX_BODY_BYTES}: use smaller pages");
        return encode_frame(to, &Response::Error(Error::invalid(message)), output);
    }
    let mut header = &mut output[start..];
    header.put_u8(u8::from(to.version) | RESPONSE_BIT);
    header.put_u8(flags.bits());
    header.put_i16(to.stream);
    header.put_u8(opcode.into());
    header.put_u32(length as u32);
}
