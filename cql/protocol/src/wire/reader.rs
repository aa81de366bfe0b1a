//! Reads the protocol's basic types from a frame's body, checking every length first.

use bytes::Bytes;

use crate::{Consistency, Error};

pub(super) struct Reader<'a> {
    body: &'a Bytes,
    rest: &'a [u8],
}

/// Each method takes the name of the field, for the error if the body ends in it.
impl<'a> Reader<'a> {
    pub fn new(body: &'a Bytes) -> Self {
        Self { body, rest: body }
    }

    fn take(&mut self, length: usize, field: &str) -> Result<&'a [u8], Error> {
        self.rest.split_off(..length).ok_or_else(|| self.truncated(length, field))
    }

    fn array<const LENGTH: usize>(&mut self, field: &str) -> Result<[u8; LENGTH], Error> {
        let (array, rest) = self.rest.split_first_chunk().ok_or_else(|| self.truncated(LENGTH, field))?;
        self.rest = rest;
        Ok(*array)
    }

    #[cold]
    fn truncated(&self, length: usize, field: &str) -> Error {
        let left = self.rest.len();
        Error::protocol(format!("The frame is truncated: {field} needs {length} bytes, and {left} are left"))
    }

    pub fn byte(&mut self, field: &str) -> Result<u8, Error> {
        self.array(field).map(u8::from_be_bytes)
    }

    pub fn short(&mut self, field: &str) -> Result<u16, Error> {
        self.array(field).map(u16::from_be_bytes)
    }

    pub fn int(&mut self, field: &str) -> Result<i32, Error> {
        self.array(field).map(i32::from_be_bytes)
    }

    pub fn long(&mut self, field: &str) -> Result<i64, Error> {
        self.array(field).map(i64::from_be_bytes)
    }

    pub fn consistency(&mut self, field: &str) -> Result<Consistency, Error> {
        let code = self.short(field)?;
        Consistency::try_from(code as i16)
            .map_err(|_| Error::protocol(format!("Unknown code {code} for {field}")))
    }

    pub fn string(&mut self, field: &str) -> Result<String, Error> {
        let length = self.short(field)?;
        self.text(length.into(), field)
    }

    pub fn long_string(&mut self, field: &str) -> Result<String, Error> {
        let length = self.int(field)?;
        let negative = |_| Error::protocol(format!("The length of {field} is negative: {length}"));
        self.text(length.try_into().map_err(negative)?, field)
    }

    fn text(&mut self, length: usize, field: &str) -> Result<String, Error> {
        let text = str::from_utf8(self.take(length, field)?);
        text.map(str::to_owned)
            .map_err(|error| Error::protocol(format!("Cannot read {field} as UTF-8: {error}")))
    }

    /// The next bytes, shared with the body.
    pub fn slice(&mut self, length: usize, field: &str) -> Result<Bytes, Error> {
        self.take(length, field).map(|slice| self.body.slice_ref(slice))
    }

    pub fn short_bytes(&mut self, field: &str) -> Result<Bytes, Error> {
        let length = self.short(field)?;
        self.slice(length.into(), field)
    }

    /// A negative length stands for null.
    pub fn bytes(&mut self, field: &str) -> Result<Option<Bytes>, Error> {
        usize::try_from(self.int(field)?).ok().map(|length| self.slice(length, field)).transpose()
    }

    /// A count and as many items, each of at least two bytes.
    pub fn list<T>(
        &mut self,
        field: &str,
        mut item: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let count = usize::from(self.short(field)?);
        let mut items = Vec::with_capacity(count.min(self.rest.len() / 2));
        for _ in 0..count {
            items.push(item(self)?);
        }
        Ok(items)
    }
}
