//! The file `meta/raft.redb`, which holds a node's identity, its Raft log and its metadata.
//!
//! redb stores raw bytes. Each value is a record:
//!
//! ```text
//! version (1 byte) | XXH3 of the message (8 bytes, little-endian) | protobuf message
//! ```
//!
//! The version is 1, but for the checkpoint, which has the cluster's format. That keeps an older release from
//! opening a directory that it would misread.
//!
//! Every call blocks, and every write is fsynced before it returns.

use std::io;
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::Arc;

use firn_io::{Disk, DiskLock, File};
use prost::Message;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use xxhash_rust::xxh3::xxh3_64;

use crate::format::NEWEST_FORMAT;
use crate::metadata::Metadata;

const RECORD_VERSION: u8 = 1;
const CACHE_BYTES: usize = 4 << 20;

pub type Table = TableDefinition<'static, u64, &'static [u8]>;

/// Raft entries, by index.
pub const LOG: Table = TableDefinition::new("log");
/// Committed proposals, by epoch.
pub const JOURNAL: Table = TableDefinition::new("journal");
const SINGLES: Table = TableDefinition::new("singles");

/// The records of which there is only one.
#[derive(Clone, Copy)]
pub enum Single {
    Identity = 1,
    Vote = 2,
    Purged = 3,
    Applied = 4,
    SnapshotMeta = 5,
    Checkpoint = 6,
    Starts = 7,
    /// Present from `firn recover` until the next start.
    RecoveryAsked = 8,
}

pub struct Store {
    database: Database,
    _lock: DiskLock,
}

impl Store {
    /// Locks the data directory, and opens or creates the file.
    pub fn open(disk: &dyn Disk, data_dir: &Path) -> io::Result<Self> {
        let directory = data_dir.join("meta");
        disk.create_directory(&directory)?;
        let lock = disk.lock(&data_dir.join("lock"))?;
        let path = directory.join("raft.redb");
        let open = |file| {
            let mut builder = Database::builder();
            builder.set_cache_size(CACHE_BYTES).create_with_backend(Backend(file)).map_err(failed)
        };
        match disk.open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            file => return Ok(Self { database: open(file?)?, _lock: lock }),
        }
        // redb cannot open a file whose creation was cut short, so the file is named only when whole.
        let temporary = path.with_added_extension("tmp");
        let store = Self { database: open(disk.create(&temporary)?)?, _lock: lock };
        store.write(|batch| {
            [LOG, JOURNAL, SINGLES].into_iter().try_for_each(|table| batch.remove(table, ..))
        })?;
        disk.rename(&temporary, &path)?;
        disk.sync_directory(&directory)?;
        Ok(store)
    }

    pub fn get<M: Message + Default>(&self, single: Single) -> io::Result<Option<M>> {
        Ok(self.range(SINGLES, single as u64..=single as u64)?.pop())
    }

    pub fn range<M: Message + Default>(
        &self,
        table: Table,
        keys: impl RangeBounds<u64>,
    ) -> io::Result<Vec<M>> {
        let table = self.database.begin_read().map_err(failed)?.open_table(table).map_err(failed)?;
        table.range(keys).map_err(failed)?.map(|entry| decode(entry.map_err(failed)?.1.value())).collect()
    }

    pub fn last<M: Message + Default>(&self, table: Table) -> io::Result<Option<M>> {
        let table = self.database.begin_read().map_err(failed)?.open_table(table).map_err(failed)?;
        table.last().map_err(failed)?.map(|(_, record)| decode(record.value())).transpose()
    }

    /// Makes all of the changes durable, or none.
    pub fn write(&self, changes: impl FnOnce(&Batch) -> io::Result<()>) -> io::Result<()> {
        let batch = Batch(self.database.begin_write().map_err(failed)?);
        changes(&batch)?;
        batch.0.commit().map_err(failed)
    }
}

pub struct Batch(WriteTransaction);

impl Batch {
    pub fn set(&self, single: Single, message: &impl Message) -> io::Result<()> {
        self.insert(SINGLES, single as u64, message)
    }

    pub fn unset(&self, single: Single) -> io::Result<()> {
        self.remove(SINGLES, single as u64..=single as u64)
    }

    pub fn set_checkpoint(&self, metadata: &Metadata) -> io::Result<()> {
        // Metadata from before the founding has no format yet.
        let version = RECORD_VERSION.max(metadata.format_version as u8);
        self.put(SINGLES, Single::Checkpoint as u64, version, &metadata.to_bytes())
    }

    pub fn insert(&self, table: Table, key: u64, message: &impl Message) -> io::Result<()> {
        self.put(table, key, RECORD_VERSION, message)
    }

    fn put(&self, table: Table, key: u64, version: u8, message: &impl Message) -> io::Result<()> {
        let message = message.encode_to_vec();
        let record = [&[version][..], &xxh3_64(&message).to_le_bytes(), &message].concat();
        self.0.open_table(table).map_err(failed)?.insert(key, record.as_slice()).map(drop).map_err(failed)
    }

    pub fn remove(&self, table: Table, keys: impl RangeBounds<u64>) -> io::Result<()> {
        let mut table = self.0.open_table(table).map_err(failed)?;
        let entries = table.range(keys).map_err(failed)?;
        let keys: Result<Vec<u64>, _> = entries.map(|entry| entry.map(|(key, _)| key.value())).collect();
        keys.map_err(failed)?.into_iter().try_for_each(|key| table.remove(key).map(drop)).map_err(failed)
    }
}

fn decode<M: Message + Default>(record: &[u8]) -> io::Result<M> {
    match record.split_first_chunk::<9>() {
        Some(([version, ..], _)) if u32::from(*version) > NEWEST_FORMAT => {
            Err(invalid(format!("metadata record version {version} is unknown; ours is {NEWEST_FORMAT}")))
        }
        Some(([1..=u8::MAX, check @ ..], message)) if *check == xxh3_64(message).to_le_bytes() => {
            Ok(M::decode(message)?)
        }
        _ => Err(invalid("a metadata record is damaged")),
    }
}

pub fn invalid(message: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.to_string())
}

fn failed(error: impl Into<redb::Error>) -> io::Error {
    io::Error::other(error.into().to_string())
}

struct Backend(Arc<dyn File>);

impl std::fmt::Debug for Backend {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("raft.redb")
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }

    fn set_len(&self, size: u64) -> io::Result<()> {
        with_room(|| self.0.set_size(size))
    }

    fn sync_data(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        with_room(|| self.0.write_at(offset, data))
    }
}

/// One failure would end the database. So on a full disk the metadata waits, while the node serves what it has.
fn with_room(write: impl Fn() -> io::Result<()>) -> io::Result<()> {
    loop {
        match write() {
            Err(error) if firn_io::is_out_of_space(&error) => {
                tracing::warn!("the metadata waits for room on the disk")
            }
            outcome => return outcome,
        }
        std::thread::sleep(std::time::Duration::from_secs(2));
    }
}
