//! Tables that belong to one node. They are not in the metadata, and are neither replicated nor sealed.
//!
//! Each partition holds one record: a single cell in a single row.

use bytes::Bytes;
use firn_lsm::TableSetup;
use firn_model::{
    Cell, ColumnId, Expiry, Mutation, Partition, PartitionKey, Row, TableDescriptor, TableId, TableKey,
    TableOptions, Value,
};
use uuid::Uuid;

/// Logged batches that are not known to be complete.
pub fn batch_log() -> TableKey {
    TableKey { id: TableId::new(Uuid::new_v3(&Uuid::nil(), b"firn batch log")), generation: 0 }
}

/// The Paxos state of a table's partitions. It ends with the table's generation.
pub fn paxos_state(table: TableKey) -> TableKey {
    TableKey { id: TableId::new(Uuid::new_v3(&table.id.uuid(), b"firn paxos state")), ..table }
}

pub fn setup(key: TableKey, name: String) -> TableSetup {
    let options = TableOptions { gc_grace_seconds: 0, ..TableOptions::default() };
    TableSetup { descriptor: TableDescriptor { key, name, options }, ..TableSetup::default() }
}

/// The encoded mutation that stores a record.
pub fn put(
    table: TableKey,
    key: PartitionKey,
    timestamp: i64,
    record: Bytes,
    expiry: Option<Expiry>,
) -> Bytes {
    let row = Row::new(None, None, vec![Cell::live(ColumnId(0), timestamp, record, expiry)]);
    Mutation { table, partition: Partition { rows: vec![(Bytes::new(), row)], ..Partition::new(key) } }
        .encode()
}

/// A partition's timestamp, and its record unless that is deleted.
pub fn get(partition: &Partition) -> Option<(i64, Option<Bytes>)> {
    let cell = partition.rows.first()?.1.cells().first()?;
    Some((
        cell.timestamp,
        if let Value::Live { bytes, .. } = &cell.value { Some(bytes.clone()) } else { None },
    ))
}
