//! One engine with one table, and a shared level that is a map in memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use firn_io::{Io, Priority, SimulatedClock, SimulatedDisk};
use firn_lsm::*;
use firn_model::catalog::ObjectId;
use firn_model::*;
use futures::future::BoxFuture;

pub const TABLE: TableKey = TableKey { id: TableId::NIL, generation: 1 };

#[derive(Default)]
pub struct Chunks(pub Mutex<BTreeMap<ObjectId, Bytes>>, AtomicU64);

impl Chunks {
    pub fn bytes_read(&self) -> u64 {
        self.1.load(Ordering::Relaxed)
    }
}

impl SharedLevel for Chunks {
    fn read<'a>(
        &'a self,
        _: TableKey,
        id: ObjectId,
        bytes: Range<u64>,
        verify: Verify<'a>,
    ) -> BoxFuture<'a, Result<Bytes>> {
        Box::pin(async move {
            tokio::task::yield_now().await;
            let data = self.0.lock().unwrap().get(&id).cloned().ok_or(Error::Retired(id))?;
            let data = data.slice(bytes.start as usize..bytes.end as usize);
            self.1.fetch_add(data.len() as u64, Ordering::Relaxed);
            if verify(bytes.start, &data) { Ok(data) } else { Err(Error::Unavailable("damaged".into())) }
        })
    }
}

struct Collected(Vec<u8>);

impl DataSink for Collected {
    fn append(&mut self, blocks: &[u8]) -> io::Result<()> {
        self.0.extend(blocks);
        Ok(())
    }
}

struct Peer {
    table: Arc<Table>,
    forwarded: Mutex<Vec<Mutation>>,
}

impl SealedPeer for Peer {
    fn digests(&self, segment: ObjectId, after: Option<Key>) -> BoxFuture<'_, Result<DigestPage>> {
        Box::pin(self.table.digests(segment, after))
    }

    fn forward(&self, mutations: Vec<Mutation>) -> BoxFuture<'_, Result<()>> {
        self.forwarded.lock().unwrap().extend(mutations);
        Box::pin(async { Ok(()) })
    }
}

pub struct Node {
    pub disk: SimulatedDisk,
    pub clock: Arc<SimulatedClock>,
    pub options: Options,
    pub setup: TableSetup,
    pub chunks: Arc<Chunks>,
    pub purges_segments: bool,
    engine: Option<Arc<Engine>>,
}

impl Node {
    /// Everything is tiny, so that a few hundred writes fill blocks, files and levels.
    pub fn new() -> Self {
        let mut options = TableOptions { sstable_bytes: 1024, ..TableOptions::default() };
        options.compression.block_bytes = 256;
        let descriptor = TableDescriptor { key: TABLE, name: "t".into(), options };
        Self {
            disk: SimulatedDisk::new(),
            clock: Arc::new(SimulatedClock::starting_at(0)),
            options: Options {
                commitlog_sync: CommitLogSync::Batch,
                commitlog_file_bytes: 2048,
                commitlog_total_bytes: 16 << 10,
                memtable_bytes: 16 << 10,
                block_cache_bytes: 32 << 10,
                min_free_bytes: 0,
            },
            setup: TableSetup { descriptor, boundaries: vec![Token(0)], ..TableSetup::default() },
            chunks: Arc::default(),
            purges_segments: false,
            engine: None,
        }
    }

    pub async fn started(mut self) -> Self {
        self.restart().await.unwrap();
        self
    }

    /// Kills the process, if one runs, and starts another.
    pub async fn restart(&mut self) -> Result<()> {
        self.disk.kill_process();
        self.engine = None;
        let io = Io { clock: self.clock.clone(), ..Io::simulated(0, &self.disk) };
        let engine = Engine::open(io, Path::new("/node"), self.options.clone()).await?;
        engine.set_shared_level(self.chunks.clone());
        self.engine = Some(engine);
        self.configure();
        self.fence(&[]);
        Ok(())
    }

    pub fn configure(&self) {
        self.engine().configure(1, vec![self.setup.clone()]);
    }

    pub fn engine(&self) -> &Arc<Engine> {
        self.engine.as_ref().unwrap()
    }

    pub fn table(&self) -> Arc<Table> {
        self.engine().table(TABLE).unwrap()
    }

    pub fn files(&self, ending: &str) -> Vec<(PathBuf, u64)> {
        self.disk
            .files(Path::new("/node"))
            .into_iter()
            .filter(|(path, _)| path.to_str().unwrap().ends_with(ending))
            .collect()
    }

    pub fn flip(&self, path: &Path, offset: u64) {
        let file = self.disk.mount().open(path).unwrap();
        let mut byte = [0];
        file.read_at(offset, &mut byte).unwrap();
        file.write_at(offset, &[byte[0] ^ 0x10]).unwrap();
    }

    pub async fn write(&self, partition: Partition) -> Result<()> {
        self.engine().write(&Mutation { table: TABLE, partition }.encode()).await
    }

    pub async fn partition(&self, key: &PartitionKey) -> Result<Vec<Partition>> {
        Ok(self.engine().read(&Read::new(TABLE, Scope::Partition(key.clone()), 0)).await?.partitions)
    }

    pub async fn everything(&self) -> Result<Vec<Partition>> {
        let read = Read { max_bytes: u32::MAX, ..Read::new(TABLE, Scope::Tokens(TokenRange::ALL), 0) };
        Ok(self.engine().read(&read).await?.partitions)
    }

    pub fn fence(&self, offered: &[TokenRange]) {
        let installed = self.table().installed_segments().into_iter().map(|(segment, _)| segment.tokens);
        self.table().set_fence(installed.chain(offered.iter().copied()).collect());
    }

    /// Writes a segment into the shared level, and returns it with its metadata.
    pub async fn cut(
        &self,
        tokens: TokenRange,
        cold_up_to_micros: i64,
    ) -> Result<Option<(SegmentRef, Bytes)>> {
        self.fence(&[tokens]);
        let mut data = Collected(Vec::new());
        let metadata =
            self.table().write_segment(tokens, cold_up_to_micros, self.purges_segments, &mut data).await?;
        let mut chunks = self.chunks.0.lock().unwrap();
        let id = ObjectId {
            operation: chunks.last_key_value().map_or(1, |(last, _)| last.operation + 1),
            sequence: 0,
        };
        chunks.insert(id, data.0.into());
        Ok(metadata.map(|(metadata, _)| (SegmentRef { id, tokens, cold_up_to_micros }, metadata)))
    }

    /// Installs a segment in place of any with the same tokens.
    pub fn install(&self, segment: SegmentRef, metadata: &Bytes) -> Result<()> {
        self.fence(&[segment.tokens]);
        self.table().stage_segment(segment.id, metadata)?;
        let others = self
            .table()
            .installed_segments()
            .into_iter()
            .map(|it| it.0)
            .filter(|it| it.tokens != segment.tokens);
        self.table().install_segments(&others.chain([segment]).collect::<Vec<_>>())
    }

    /// Returns what the replica would send to the one that seals.
    pub async fn subtract(&self) -> Result<Vec<Mutation>> {
        let peer = Arc::new(Peer { table: self.table(), forwarded: Mutex::default() });
        self.engine().flush(TABLE).await?;
        self.table().subtract(peer.clone(), Priority::Low).await?;
        Ok(std::mem::take(&mut peer.forwarded.lock().unwrap()))
    }
}

pub fn key(number: u32) -> PartitionKey {
    PartitionKey::new(number.to_be_bytes().to_vec().into())
}

/// One cell in the only row of a partition.
pub fn put(number: u32, column: u32, timestamp: i64, value: &str) -> Partition {
    let cell = Cell::live(ColumnId(column), timestamp, Bytes::copy_from_slice(value.as_bytes()), None);
    Partition { rows: vec![(Bytes::new(), Row::new(None, None, vec![cell]))], ..Partition::new(key(number)) }
}

/// A partition tombstone made at time 0.
pub fn delete(number: u32, timestamp: i64) -> Partition {
    let mut partition = Partition::new(key(number));
    partition.head.deletion = Some(Deletion { timestamp, deleted_at_seconds: 0 });
    partition
}
