//! Cuts the bytes from a client into requests.

use bytes::{Buf, BytesMut};
use cassandra_protocol::frame::Flags;

use super::compression::too_big;
use super::{Compression, HEADER_BYTES, RESPONSE_BIT, ReplyTo, request_body, segment};
use crate::{Error, Request, Version};

/// One frame from a client: a request, or the error to answer with.
#[derive(Debug)]
pub struct Frame {
    pub reply_to: ReplyTo,
    pub request: Result<Request, Error>,
    /// The client asks for a trace of this request.
    pub tracing: bool,
    /// The size of the body, uncompressed.
    pub body_bytes: usize,
}

#[derive(Debug)]
pub struct Decoder {
    max_body_bytes: usize,
    /// Fixed by `STARTUP`.
    version: Option<Version>,
    compression: Option<Compression>,
    /// In version 5, the payloads of segments that are not yet cut into frames.
    unpacked: BytesMut,
    /// How much more of an oversized body to throw away.
    skipping_bytes: usize,
    broken: bool,
}

impl Decoder {
    pub fn new(max_body_bytes: usize) -> Self {
        let unpacked = BytesMut::new();
        Self { max_body_bytes, version: None, compression: None, unpacked, skipping_bytes: 0, broken: false }
    }

    /// Applies what `STARTUP` agreed to all that follows it.
    pub fn start(&mut self, version: Version, compression: Option<Compression>) {
        self.version = Some(version);
        self.compression = compression;
    }

    pub fn set_max_body_bytes(&mut self, bytes: usize) {
        self.max_body_bytes = bytes;
    }

    /// After [`next`](Self::next) found no frame: whether part of one has arrived.
    pub fn is_inside_frame(&self, input: &[u8]) -> bool {
        !input.is_empty() || !self.unpacked.is_empty() || self.skipping_bytes > 0
    }

    /// After [`next`](Self::next) found no frame: the size of the body that is on its way, or 0.
    pub fn awaited_bytes(&self, input: &[u8]) -> usize {
        let partial = if self.version == Some(Version::V5) { &self.unpacked } else { input };
        partial.get(5..HEADER_BYTES).map_or(0, |mut length| length.get_u32() as usize)
    }

    /// Makes room for the whole body that is [on its way](Self::awaited_bytes). A buffer that grows by doubling would
    /// take four times as much in all.
    pub fn reserve_awaited(&mut self, input: &mut BytesMut, spare_bytes: usize) {
        let wanted = HEADER_BYTES + self.awaited_bytes(input) + spare_bytes;
        let partial = if self.version == Some(Version::V5) { &mut self.unpacked } else { input };
        partial.reserve(wanted.saturating_sub(partial.len()));
    }

    /// Throws away the frame whose body is [on its way](Self::awaited_bytes), and says where to send the reason.
    pub fn skip_awaited(&mut self, input: &mut BytesMut) -> Option<ReplyTo> {
        let length = self.awaited_bytes(input);
        let partial = if self.version == Some(Version::V5) { &mut self.unpacked } else { input };
        let version = self.version.or(Version::try_from(*partial.first()?).ok())?;
        let stream = partial.get(2..4)?.get_i16();
        self.skipping_bytes = (HEADER_BYTES + length).checked_sub(partial.len())?;
        *partial = BytesMut::new();
        Some(ReplyTo::new(version, stream))
    }

    /// Whether the start of the next frame can no longer be found. The last frame had the reason,
    /// and the connection should close once that is sent.
    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Takes the next frame from the front of `input`, if all of it has arrived.
    pub fn next(&mut self, input: &mut BytesMut) -> Option<Frame> {
        if self.broken {
            return None;
        }
        if self.version != Some(Version::V5) {
            return self.next_frame(input);
        }
        let mut unpacked = std::mem::take(&mut self.unpacked);
        let frame = loop {
            if let Some(frame) = self.next_frame(&mut unpacked) {
                break Some(frame);
            }
            match segment::decode(input, self.compression.is_some()) {
                Ok(Some(payload)) => unpacked.unsplit(payload),
                Ok(None) => break None,
                Err(error) => break Some(self.give_up(0, error)),
            }
        };
        self.unpacked = unpacked;
        frame
    }

    /// The error for a client that stopped sending in the middle of a frame, given the rest of its input.
    pub fn finish(&mut self, input: &[u8]) -> Option<Frame> {
        let in_segments = self.version == Some(Version::V5);
        let partial = if in_segments { &self.unpacked } else { input };
        if self.broken || (partial.is_empty() && input.is_empty()) {
            return None;
        }
        let stream = partial.get(2..4).map_or(0, |mut stream| stream.get_i16());
        let message = match partial.get(5..HEADER_BYTES).map(|mut length| length.get_u32()) {
            Some(length) => format!("after {} of its body's {length} bytes", partial.len() - HEADER_BYTES),
            None if in_segments => "inside a segment".to_owned(),
            None => format!("after {} of its header's {HEADER_BYTES} bytes", partial.len()),
        };
        Some(
            self.give_up(
                stream,
                Error::protocol(format!("The frame is truncated: the input ends {message}")),
            ),
        )
    }

    fn next_frame(&mut self, input: &mut BytesMut) -> Option<Frame> {
        let skipped = self.skipping_bytes.min(input.len());
        input.advance(skipped);
        self.skipping_bytes -= skipped;

        let version_byte = *input.first()?;
        let Ok(version) = Version::try_from(version_byte) else {
            let number = version_byte & !RESPONSE_BIT;
            // Before version 3 the stream was one byte.
            let stream =
                if number < 3 { i16::from(*input.get(2)? as i8) } else { input.get(2..4)?.get_i16() };
            // Drivers look for these words, and then try a lower version.
            let message = format!(
                "Invalid or unsupported protocol version ({number}); supported versions are (3/v3, 4/v4, 5/v5)"
            );
            let mut frame = self.give_up(stream, Error::protocol(message));
            if number < 3 && self.version.is_none() {
                frame.reply_to.version = Version::V3;
            }
            return Some(frame);
        };
        let mut header = input.get(1..HEADER_BYTES)?;
        let flags = Flags::from_bits_truncate(header.get_u8());
        let (stream, opcode, length) = (header.get_i16(), header.get_u8(), header.get_u32() as usize);
        let reply_to = ReplyTo::new(self.version.unwrap_or(version), stream);
        if length > self.max_body_bytes {
            input.advance(HEADER_BYTES);
            self.skipping_bytes = length;
            return Some(refusal(reply_to, too_big(length, self.max_body_bytes)));
        }
        if input.len() < HEADER_BYTES + length {
            return None;
        }
        input.advance(HEADER_BYTES);
        let mut body = input.split_to(length).freeze();

        if version_byte & RESPONSE_BIT != 0 {
            return Some(refusal(
                reply_to,
                Error::protocol("The frame is marked as a response, not a request"),
            ));
        }
        if version != reply_to.version {
            let (got, agreed) = (u8::from(version), u8::from(reply_to.version));
            let message =
                format!("The frame has version {got}, but this connection started with version {agreed}");
            return Some(refusal(reply_to, Error::protocol(message)));
        }
        if flags.contains(Flags::COMPRESSION) && version < Version::V5 && !body.is_empty() {
            let not_agreed = || Error::protocol("The frame is compressed, but STARTUP chose no compression");
            let compression = self.compression.ok_or_else(not_agreed);
            match compression.and_then(|compression| compression.decompress(&body, self.max_body_bytes)) {
                Ok(plain) => body = plain.into(),
                Err(error) => return Some(refusal(reply_to, error)),
            }
        }
        let request = request_body::decode(version, flags, opcode, &body);
        Some(Frame { reply_to, request, tracing: flags.contains(Flags::TRACING), body_bytes: body.len() })
    }

    fn give_up(&mut self, stream: i16, error: Error) -> Frame {
        self.broken = true;
        refusal(ReplyTo::new(self.version.unwrap_or(Version::V5), stream), error)
    }
}

fn refusal(reply_to: ReplyTo, error: Error) -> Frame {
    Frame { reply_to, request: Err(error), tracing: false, body_bytes: 0 }
}
