//! Mutations, reads and pages.
//!
//! ```text
//! mutation       table | partition
//! partition      partition key | head entry: bytes, none if empty | count, (clustering: bytes, length: u32, row entry)...
//! table          id: 16 bytes | generation
//! partition key  token: i64 | bytes
//! key            partition key | 0 for the head, 1 and clustering: bytes for a row, 2 for the end
//! page           count, partition... | 0, or 1 and the key to resume after
//! read           table | 0 and a partition key, or 1 and two tokens | count, slice... | reversed |
//!                0, or 1 and an index id and a slice of terms | 0, or 1 and a key | max rows | max bytes | now
//! slice          start: bytes | 0, or 1 and end: bytes
//! ```

use bytes::Bytes;
use uuid::Uuid;

use super::entry::decode_head;
use super::entry::{put_row_entry, size_hint, take_flag};
use super::{DecodeError, Put, Reader, decode_row, encode_head};
use crate::{
    Key, Mutation, Page, Partition, PartitionKey, Place, Probe, Read, Scope, Slice, TableId, TableKey, Token,
    TokenRange,
};

impl Mutation {
    /// The form that replicas are sent and that the commit log holds.
    pub fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(32 + partition_size_hint(&self.partition));
        put_table(&mut out, self.table);
        put_partition(&mut out, &self.partition);
        out.into()
    }

    pub fn decode(bytes: &Bytes) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let mutation =
            Self { table: take_table(&mut reader)?, partition: take_partition(bytes, &mut reader)? };
        reader.finish().map(|()| mutation)
    }
}

/// An encoded mutation, split into entries that are still encoded.
pub struct MutationEntries {
    pub table: TableKey,
    pub partition: PartitionKey,
    pub entries: Vec<(Place, Bytes)>,
}

impl MutationEntries {
    pub fn split(bytes: &Bytes) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let (table, partition) = (take_table(&mut reader)?, take_partition_key(&mut reader)?);
        let head = reader.sized()?;
        let count = reader.count()?;
        let mut entries = Vec::with_capacity(count.min(1024) + usize::from(!head.is_empty()));
        if !head.is_empty() {
            entries.push((Place::Head, head));
        }
        for _ in 0..count {
            entries.push((Place::Row(reader.sized()?), take_row_entry(bytes, &mut reader)?));
        }
        reader.finish().map(|()| Self { table, partition, entries })
    }
}

impl Page {
    pub fn encode(&self) -> Bytes {
        self.encode_after(&[])
    }

    /// The prefix, and then the page.
    pub fn encode_after(&self, prefix: &[u8]) -> Bytes {
        let size_hint = self.partitions.iter().map(partition_size_hint).sum::<usize>();
        let mut out = Vec::with_capacity(prefix.len() + 8 + size_hint);
        out.extend_from_slice(prefix);
        out.put_varint(self.partitions.len() as u64);
        self.partitions.iter().for_each(|partition| put_partition(&mut out, partition));
        put_optional_key(&mut out, self.resume_after.as_ref());
        out.into()
    }

    pub fn decode(bytes: &Bytes) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let partitions = (0..reader.count()?).map(|_| take_partition(bytes, &mut reader));
        let page = Self {
            partitions: partitions.collect::<Result<_, _>>()?,
            resume_after: take_optional_key(&mut reader)?,
        };
        reader.finish().map(|()| page)
    }
}

impl Read {
    pub fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(128);
        put_table(&mut out, self.table);
        out.push(matches!(self.scope, Scope::Tokens(_)).into());
        match &self.scope {
            Scope::Partition(key) => put_partition_key(&mut out, key),
            Scope::Tokens(range) => {
                out.extend([range.start, range.end].iter().flat_map(|token| token.0.to_le_bytes()))
            }
        }
        out.put_varint(self.slices.len() as u64);
        for slice in &self.slices {
            put_slice(&mut out, slice);
        }
        out.push(self.reversed.into());
        out.push(self.probe.is_some().into());
        if let Some(probe) = &self.probe {
            out.put_varint(probe.index.into());
            put_slice(&mut out, &probe.terms);
        }
        put_optional_key(&mut out, self.after.as_ref());
        out.put_varint(self.max_rows.into());
        out.put_varint(self.max_bytes.into());
        out.put_signed(self.now_seconds);
        out.into()
    }

    pub fn decode(bytes: &Bytes) -> Result<Self, DecodeError> {
        let reader = &mut Reader::new(bytes);
        let read = Self {
            table: take_table(reader)?,
            scope: match take_flag(reader)? {
                false => Scope::Partition(take_partition_key(reader)?),
                true => Scope::Tokens(TokenRange::new(take_token(reader)?, take_token(reader)?)),
            },
            slices: (0..reader.count()?).map(|_| take_slice(reader)).collect::<Result<_, DecodeError>>()?,
            reversed: take_flag(reader)?,
            probe: match take_flag(reader)? {
                true => Some(Probe { index: reader.varint_32()?, terms: take_slice(reader)? }),
                false => None,
            },
            after: take_optional_key(reader)?,
            max_rows: reader.varint_32()?,
            max_bytes: reader.varint_32()?,
            now_seconds: reader.signed()?,
        };
        reader.clone().finish().map(|()| read)
    }
}

pub fn put_key(out: &mut Vec<u8>, key: &Key) {
    put_partition_key(out, &key.partition);
    match &key.place {
        Place::Head => out.push(0),
        Place::Row(clustering) => {
            out.push(1);
            out.put_sized(clustering);
        }
        Place::End => out.push(2),
    }
}

pub fn take_key(reader: &mut Reader) -> Result<Key, DecodeError> {
    let partition = take_partition_key(reader)?;
    let place = match reader.byte()? {
        0 => Place::Head,
        1 => Place::Row(reader.sized()?),
        2 => Place::End,
        _ => return Err(DecodeError::Malformed("a key has an unknown place")),
    };
    Ok(Key { partition, place })
}

fn put_slice(out: &mut Vec<u8>, slice: &Slice) {
    out.put_sized(&slice.start);
    out.push(slice.end.is_some().into());
    slice.end.iter().for_each(|end| out.put_sized(end));
}

fn take_slice(reader: &mut Reader) -> Result<Slice, DecodeError> {
    Ok(Slice { start: reader.sized()?, end: take_flag(reader)?.then(|| reader.sized()).transpose()? })
}

fn put_optional_key(out: &mut Vec<u8>, key: Option<&Key>) {
    out.push(key.is_some().into());
    key.inspect(|key| put_key(out, key));
}

fn take_optional_key(reader: &mut Reader) -> Result<Option<Key>, DecodeError> {
    take_flag(reader)?.then(|| take_key(reader)).transpose()
}

fn partition_size_hint(partition: &Partition) -> usize {
    let rows = partition.rows.iter().map(|(clustering, row)| clustering.len() + size_hint(row));
    16 + partition.key.bytes.len() + rows.sum::<usize>()
}

fn put_partition(out: &mut Vec<u8>, partition: &Partition) {
    put_partition_key(out, &partition.key);
    out.put_sized(&if partition.head.is_empty() { Vec::new() } else { encode_head(&partition.head) });
    out.put_varint(partition.rows.len() as u64);
    for (clustering, row) in &partition.rows {
        out.put_sized(clustering);
        // The length has a fixed width so that the row can be encoded in place.
        out.extend([0; 4]);
        let start = out.len();
        put_row_entry(out, row);
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }
}

fn take_partition(whole: &Bytes, reader: &mut Reader) -> Result<Partition, DecodeError> {
    let mut partition = Partition::new(take_partition_key(reader)?);
    let head = reader.sized()?;
    if !head.is_empty() {
        partition.head = decode_head(&head)?;
    }
    for _ in 0..reader.count()? {
        partition.rows.push((reader.sized()?, decode_row(&take_row_entry(whole, reader)?)?));
    }
    Ok(partition)
}

fn take_row_entry(whole: &Bytes, reader: &mut Reader) -> Result<Bytes, DecodeError> {
    let length = u32::from_le_bytes(reader.array()?);
    Ok(whole.slice_ref(reader.take(length as usize)?))
}

fn put_partition_key(out: &mut Vec<u8>, key: &PartitionKey) {
    out.extend(key.token.0.to_le_bytes());
    out.put_sized(&key.bytes);
}

fn take_partition_key(reader: &mut Reader) -> Result<PartitionKey, DecodeError> {
    Ok(PartitionKey { token: take_token(reader)?, bytes: reader.sized()? })
}

fn take_token(reader: &mut Reader) -> Result<Token, DecodeError> {
    Ok(Token(i64::from_le_bytes(reader.array()?)))
}

fn put_table(out: &mut Vec<u8>, table: TableKey) {
    out.extend(table.id.uuid().as_bytes());
    out.put_varint(table.generation);
}

fn take_table(reader: &mut Reader) -> Result<TableKey, DecodeError> {
    Ok(TableKey { id: TableId::new(Uuid::from_bytes(reader.array()?)), generation: reader.varint()? })
}
