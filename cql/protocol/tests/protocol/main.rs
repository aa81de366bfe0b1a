//! The codec, against bytes written out from the protocol's specification and against another crate's codec.

mod requests;
mod responses;

use bytes::BufMut;

/// Builds a body field by field.
#[derive(Clone, Default)]
struct Body(Vec<u8>);

impl Body {
    fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.put_slice(bytes);
        self
    }

    fn short(self, value: u16) -> Self {
        self.raw(&value.to_be_bytes())
    }

    fn int(self, value: i32) -> Self {
        self.raw(&value.to_be_bytes())
    }

    fn string(self, text: &str) -> Self {
        self.short(text.len() as u16).raw(text.as_bytes())
    }

    fn long_string(self, text: &str) -> Self {
        self.int(text.len() as i32).raw(text.as_bytes())
    }

    /// A frame on stream 7.
    fn frame(&self, version: u8, flags: u8, opcode: u8) -> Vec<u8> {
        body().raw(&[version, flags, 0, 7, opcode]).int(self.0.len() as i32).raw(&self.0).0
    }
}

fn body() -> Body {
    Body::default()
}
