//! The cold store: one object per offloaded chunk, under a prefix that is the cluster's id.
//!
//! An object needs no atomic write: its name is new, and nothing refers to it until it is whole.

mod cache;
mod open;

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use firn_config::Settings;
use firn_io::Io;
use firn_model::catalog::{Chunk, ObjectId};
use futures::TryStreamExt;
use opendal::{ErrorKind, Operator, Writer};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use self::cache::ExtentCache;
use crate::{Error, Result};

/// After a failure, whatever needs the store fails at once for this long.
const AWAY_FOR: Duration = Duration::from_secs(2);
/// Whoever waits for the store gives up after this share of `read_request_timeout`, so that a client hears why.
const PATIENCE_SHARE: f64 = 0.6;
/// A smaller chunk is sent in one request, and so leaves no unfinished upload after a crash.
const PART_BYTES: usize = 64 << 20;

/// Where the objects lie. Clones share it.
#[derive(Clone)]
pub struct ColdStore {
    operator: Operator,
    /// The root of a store that is a folder. opendal syncs its files but not their directory.
    folder: Option<PathBuf>,
}

impl ColdStore {
    /// The names of a cluster's objects.
    pub async fn objects(&self, cluster: Uuid) -> Result<Vec<String>> {
        let entries = self.operator.lister(&format!("{cluster}/")).await?;
        let files = entries.try_filter(|entry| std::future::ready(!entry.path().ends_with('/')));
        Ok(files.map_ok(|entry| entry.name().to_owned()).try_collect().await?)
    }

    /// One of those objects, whole; empty if it is missing.
    pub async fn object(&self, cluster: Uuid, name: &str) -> Result<Bytes> {
        Ok(self.get(&format!("{cluster}/{name}")).await?.unwrap_or_default())
    }

    /// `None` if there is no such object.
    pub async fn get(&self, path: &str) -> Result<Option<Bytes>> {
        match self.operator.read(path).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => Ok(Some(read?.to_bytes())),
        }
    }

    /// It is durable on return, unless the store is a folder.
    pub async fn put(&self, path: &str, contents: Vec<u8>) -> Result<()> {
        Ok(self.operator.write(path, contents).await.map(drop)?)
    }
}

/// One node's use of the cold store.
pub(crate) struct Cold {
    io: Io,
    store: ColdStore,
    cluster: Uuid,
    /// The operating system caches a folder.
    pub cache: Option<ExtentCache>,
    patience: Duration,
    /// When the store last failed, and how.
    failure: Mutex<Option<(Instant, String)>>,
    pub bytes_read: AtomicU64,
}

impl Cold {
    pub fn new(io: &Io, store: ColdStore, cluster: Uuid, settings: &Settings) -> Self {
        let is_cached = store.folder.is_none() && settings.cold_cache_size > 0;
        Self {
            io: io.clone(),
            cache: is_cached
                .then(|| ExtentCache::new(io, settings.data_dir.join("cache"), settings.cold_cache_size)),
            store,
            cluster,
            patience: settings.read_request_timeout.mul_f64(PATIENCE_SHARE),
            failure: Mutex::default(),
            bytes_read: AtomicU64::new(0),
        }
    }

    /// For a read that a client waits for. `bytes` must lie within the chunk.
    pub async fn read_soon(&self, chunk: &Chunk, bytes: Range<u64>) -> Result<Bytes> {
        let fetch = |bytes| self.promptly(self.read(chunk, bytes));
        match &self.cache {
            Some(cache) => self.in_time(cache.read(chunk, bytes, fetch)).await,
            None => fetch(bytes).await,
        }
    }

    /// Past the cache, with every retry.
    pub async fn read(&self, chunk: &Chunk, bytes: Range<u64>) -> Result<Bytes> {
        let length = bytes.end - bytes.start;
        let fetched = self.store.operator.read_with(&self.path(chunk)).range(bytes).await?.to_bytes();
        self.bytes_read.fetch_add(fetched.len() as u64, Ordering::Relaxed);
        if fetched.len() as u64 == length { Ok(fetched) } else { Err(Error::Damaged(chunk.id)) }
    }

    /// Fails soon if the store does not answer, so that no long work begins which could only wait for it.
    pub async fn probe(&self) -> Result<()> {
        self.promptly(async {
            Ok(self.store.operator.exists(&format!("{}/probe", self.cluster)).await.map(drop)?)
        })
        .await
    }

    async fn promptly<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        if let Some((_, cause)) = self.failure.lock().as_ref().filter(|(at, _)| at.elapsed() < AWAY_FOR) {
            return Err(Error::ColdStoreAway(cause.clone()));
        }
        self.in_time(request).await
    }

    async fn in_time<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let cause = match timeout(self.patience, Box::pin(request)).await {
            Ok(Err(Error::ColdStore(error))) if is_about_the_store(&error) => error.to_string(),
            Ok(outcome) => return outcome,
            Err(_) => format!("it did not answer within {:.1?}", self.patience),
        };
        *self.failure.lock() = Some((Instant::now(), cause.clone()));
        Err(Error::ColdStoreAway(cause))
    }

    /// The length of the chunk's object.
    pub async fn length(&self, chunk: &Chunk) -> Result<u64> {
        Ok(self.store.operator.stat(&self.path(chunk)).await?.content_length())
    }

    /// Starts an object, which [`finish`](Self::finish) makes durable. Both may block.
    pub async fn create(&self, chunk: &Chunk) -> Result<Writer> {
        let (operator, path) = (&self.store.operator, self.path(chunk));
        let Some(root) = &self.store.folder else {
            return Ok(operator.writer_with(&path).chunk(PART_BYTES).await?);
        };
        self.io.disk.create_directory(&root.join(self.cluster.to_string()))?;
        Ok(operator.writer(&path).await?)
    }

    pub async fn finish(&self, writer: &mut Writer) -> Result<()> {
        writer.close().await?;
        if let Some(root) = &self.store.folder {
            self.io.disk.sync_directory(&root.join(self.cluster.to_string()))?;
        }
        Ok(())
    }

    /// Deletes this cluster's objects whose id is garbage, and returns the ids of the rest.
    pub async fn sweep(&self, is_garbage: impl Fn(ObjectId) -> bool) -> Result<BTreeSet<ObjectId>> {
        self.probe().await?;
        let (mut kept, mut garbage) = (BTreeSet::new(), Vec::new());
        for name in self.store.objects(self.cluster).await? {
            match ObjectId::parse(&name) {
                Some(id) if is_garbage(id) => garbage.push(format!("{}/{name}", self.cluster)),
                id => kept.extend(id),
            }
        }
        Ok(self.store.operator.delete_iter(garbage).await.map(|()| kept)?)
    }

    fn path(&self, chunk: &Chunk) -> String {
        format!("{}/{}", self.cluster, chunk.name())
    }
}

/// Whether the error says nothing about the object that was asked for.
pub(crate) fn is_about_the_store(error: &opendal::Error) -> bool {
    error.is_temporary()
        || error.is_persistent()
        || matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::ConfigInvalid)
}
