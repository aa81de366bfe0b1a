//! Where a page ended. Clients hold this between requests, and may bring it to any node.
//!
//! ```text
//! version: u8 | rows left: u32 | rows from this partition: u32 | key | checksum: u32
//! ```
//!
//! The checksum also covers the table's id. A page never ends inside a group, so no aggregate has
//! any state here.

use bytes::Bytes;
use firn_model::Key;
use firn_model::codec::{Reader, checksum, put_key, take_key};
use firn_protocol::Error;

use crate::Result;
use crate::schema::Table;

const VERSION: u8 = 1;

pub(super) struct PagingState {
    /// The last row that was used, or the end of its partition if no more of that is wanted.
    pub after: Key,
    /// What is left of `LIMIT`.
    pub remaining: u32,
    /// What has been used of `PER PARTITION LIMIT`.
    pub in_partition: u32,
}

fn seal(table: &Table, body: &[u8]) -> [u8; 4] {
    checksum(&[table.id().as_bytes(), body].concat()).to_be_bytes()
}

pub(super) fn foreign_state() -> Error {
    Error::protocol("the paging state is damaged, or comes from another query")
}

impl PagingState {
    pub fn encode(&self, table: &Table) -> Bytes {
        let mut bytes = vec![VERSION];
        bytes.extend(self.remaining.to_be_bytes());
        bytes.extend(self.in_partition.to_be_bytes());
        put_key(&mut bytes, &self.after);
        bytes.extend(seal(table, &bytes));
        bytes.into()
    }

    pub fn decode(bytes: &Bytes, table: &Table) -> Result<Self> {
        let (body, _) = bytes
            .split_last_chunk()
            .filter(|(body, sum)| seal(table, body) == **sum)
            .ok_or_else(foreign_state)?;
        let body = bytes.slice_ref(body);
        let mut reader = Reader::new(&body);
        let version = reader.byte().map_err(|_| foreign_state())?;
        if version != VERSION {
            return Err(Error::protocol(format!(
                "the paging state has version {version}, which this node cannot read"
            )));
        }
        let mut read = || {
            let (remaining, in_partition) =
                (u32::from_be_bytes(reader.array().ok()?), u32::from_be_bytes(reader.array().ok()?));
            Some(Self { after: take_key(&mut reader).ok()?, remaining, in_partition })
        };
        read().filter(|state| state.remaining > 0).ok_or_else(foreign_state)
    }
}
