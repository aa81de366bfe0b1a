//! Builds a row of a system table from Rust values.

use std::net::IpAddr;

use bytes::Bytes;
use firn_types::composite::{pack_elements, pack_entries};
use uuid::Uuid;

use crate::SystemRow;
use crate::schema::OptionMap;

/// A column that is never given is null.
#[derive(Default)]
pub struct Row(pub(super) SystemRow);

impl Row {
    pub fn bytes(mut self, column: &'static str, value: impl AsRef<[u8]>) -> Self {
        self.0.push((column, Bytes::copy_from_slice(value.as_ref())));
        self
    }

    pub fn text(self, column: &'static str, value: &str) -> Self {
        self.bytes(column, value)
    }

    pub fn text_or_null(self, column: &'static str, value: Option<&str>) -> Self {
        value.into_iter().fold(self, |row, value| row.text(column, value))
    }

    pub fn int(self, column: &'static str, value: i32) -> Self {
        self.bytes(column, value.to_be_bytes())
    }

    pub fn bigint(self, column: &'static str, value: i64) -> Self {
        self.bytes(column, value.to_be_bytes())
    }

    pub fn double(self, column: &'static str, value: f64) -> Self {
        self.bytes(column, value.to_be_bytes())
    }

    pub fn boolean(self, column: &'static str, value: bool) -> Self {
        self.bytes(column, [u8::from(value)])
    }

    pub fn uuid(self, column: &'static str, value: Uuid) -> Self {
        self.bytes(column, value)
    }

    pub fn inet(self, column: &'static str, value: IpAddr) -> Self {
        match value {
            IpAddr::V4(address) => self.bytes(column, address.octets()),
            IpAddr::V6(address) => self.bytes(column, address.octets()),
        }
    }

    pub fn list(self, column: &'static str, texts: impl IntoIterator<Item = String>) -> Self {
        self.bytes(column, pack_elements(&texts.into_iter().collect::<Vec<_>>()))
    }

    pub fn set(self, column: &'static str, texts: impl IntoIterator<Item = String>) -> Self {
        self.list(column, texts.into_iter().collect::<std::collections::BTreeSet<_>>())
    }

    pub fn map(self, column: &'static str, map: &OptionMap) -> Self {
        self.bytes(column, pack_entries(&map.iter().collect::<Vec<_>>()))
    }

    /// Adds what `add` adds only if `condition` holds.
    pub fn when(self, condition: bool, add: impl FnOnce(Self) -> Self) -> Self {
        if condition { add(self) } else { self }
    }
}
