//! One node's use of the cold store for chunks.
//!
//! A failed request is never taken for a verdict on the whole store, nor a missing object for a verdict on that
//! object, until a probe has shown whether the store answers and is the one that this cluster has been using.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::Cluster;
use firn_config::Settings;
use firn_io::Io;
use firn_model::catalog::{Chunk, Stripe};
use futures::Stream;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use super::cache::ExtentCache;
use super::store::Kind;
use super::{ColdStore, StoreError, layout};
use crate::{Error, Result};

/// After a failed probe, clients' reads that need the store fail at once for this long.
const AWAY_FOR: Duration = Duration::from_secs(2);
/// Whoever waits for the store gives up after this share of `read_request_timeout`, so that a client hears why.
const PATIENCE_SHARE: f64 = 0.6;
/// A store without the cluster's mark is recognised by any one of this many chunks.
const SAMPLED_CHUNKS: usize = 16;

pub(crate) struct Cold {
    pub store: ColdStore,
    cluster: Arc<Cluster>,
    cluster_id: Uuid,
    /// The operating system caches a folder.
    pub cache: Option<ExtentCache>,
    patience: Duration,
    health: Mutex<Health>,
    /// Without what is read back to check a write.
    pub bytes_read: AtomicU64,
}

#[derive(Clone)]
enum Health {
    Good,
    /// A read has failed, perhaps only for its own object.
    Doubted,
    /// A probe has failed.
    Bad {
        at: Instant,
        error: StoreError,
    },
}

impl Cold {
    pub fn new(io: &Io, store: ColdStore, cluster: &Arc<Cluster>, settings: &Settings) -> Self {
        let is_cached = !matches!(store.kind, Kind::Folder) && settings.cold_cache_size > 0;
        Self {
            cache: is_cached
                .then(|| ExtentCache::new(io, settings.data_dir.join("cache"), settings.cold_cache_size)),
            store,
            cluster: cluster.clone(),
            cluster_id: cluster.metadata().cluster_id,
            patience: settings.read_request_timeout.mul_f64(PATIENCE_SHARE),
            health: Mutex::new(Health::Good),
            bytes_read: AtomicU64::new(0),
        }
    }

    /// For a read that a client waits for. `bytes` must lie within the chunk.
    pub async fn read_soon(&self, chunk: &Chunk, bytes: Range<u64>) -> Result<Bytes> {
        let fetch = |bytes| async move {
            let health = self.health.lock().clone();
            match health {
                Health::Good => {}
                Health::Bad { at, error } if at.elapsed() < AWAY_FOR => return Err(error.into()),
                Health::Bad { .. } | Health::Doubted => self.probe().await?,
            }
            self.read(chunk, bytes).await
        };
        let read = async {
            match &self.cache {
                Some(cache) => cache.read(chunk, bytes, fetch).await,
                None => fetch(bytes).await,
            }
        };
        let outcome =
            timeout(self.patience, Box::pin(read)).await.unwrap_or_else(|_| Err(self.silence().into()));
        if let Err(Error::ColdStore(StoreError::Away(_))) = &outcome {
            let mut health = self.health.lock();
            if let Health::Good = *health {
                *health = Health::Doubted;
            }
        }
        outcome
    }

    /// Past the cache, with every retry.
    pub async fn read(&self, chunk: &Chunk, bytes: Range<u64>) -> Result<Bytes> {
        let fetched = self.confirmed(self.store.backend.read(&self.path(chunk), Some(bytes)).await).await?;
        self.bytes_read.fetch_add(fetched.len() as u64, Ordering::Relaxed);
        Ok(fetched)
    }

    /// The length of the chunk's object.
    pub async fn length(&self, chunk: &Chunk) -> Result<u64> {
        self.confirmed(self.store.backend.length(&self.path(chunk)).await).await
    }

    /// Writes the chunk's object and reads it back. `contents` gives its bytes anew at each call.
    pub async fn upload<S: Stream<Item = Result<Bytes>>>(
        &self,
        chunk: &Chunk,
        contents: impl Fn() -> S,
    ) -> Result<()> {
        self.recognise().await?;
        self.store.write_checked(&self.path(chunk), chunk.length, &chunk.sha256, contents).await?;
        // A folder may have been unmounted meanwhile, and the object then lies on this node's own disk.
        self.recognise().await?;
        // Or it has been mounted again since, and hides the object.
        self.length(chunk).await.map(drop)
    }

    /// Makes this the store that the cluster recognises.
    pub async fn mark(&self) -> Result<()> {
        self.store.put(&layout::mark_path(self.cluster_id), self.cluster_id.to_string().into_bytes()).await
    }

    /// Fails soon unless the store answers and is recognised.
    pub async fn probe(&self) -> Result<()> {
        // If the caller gives up first, the store has been silent for as long as a client can wait.
        let mut verdict = Verdict { cold: self, started: Instant::now(), outcome: None };
        let outcome = timeout(self.patience, self.recognise()).await.unwrap_or_else(|_| Err(self.silence()));
        verdict.outcome = Some(outcome.clone());
        Ok(outcome?)
    }

    /// Fails unless the store holds something of this cluster, or the cluster has never put anything there.
    pub async fn recognise(&self) -> Result<(), StoreError> {
        let metadata = self.cluster.metadata();
        match self.store.backend.length(&layout::mark_path(self.cluster_id)).await {
            Err(StoreError::Missing(_)) => {}
            found => return found.map(drop),
        }
        let offloaded = metadata.catalog.stripes().flat_map(Stripe::chunks).filter(|chunk| chunk.offloaded);
        let sample: Vec<String> = offloaded.take(SAMPLED_CHUNKS).map(|chunk| self.path(chunk)).collect();
        if sample.is_empty() && !metadata.catalog.claims().has_seen_record() {
            return Ok(());
        }
        for path in sample {
            match self.store.backend.length(&path).await {
                Err(StoreError::Missing(_)) => {}
                found => return found.map(drop),
            }
        }
        Err(StoreError::Unrecognised(self.store.url.clone()))
    }

    /// Lets the loss of an object stand only if the store is the right one. In an empty folder all is missing.
    async fn confirmed<T>(&self, outcome: Result<T, StoreError>) -> Result<T> {
        if outcome.as_ref().is_err_and(StoreError::is_loss) {
            self.recognise().await?;
        }
        Ok(outcome?)
    }

    fn silence(&self) -> StoreError {
        StoreError::Away(format!("it did not answer within {:.1?}", self.patience))
    }

    fn path(&self, chunk: &Chunk) -> String {
        layout::chunk_path(self.cluster_id, chunk)
    }
}

/// Records how a probe ended, even if it was dropped before its end.
struct Verdict<'a> {
    cold: &'a Cold,
    started: Instant,
    outcome: Option<Result<(), StoreError>>,
}

impl Drop for Verdict<'_> {
    fn drop(&mut self) {
        let error = match self.outcome.take() {
            Some(Ok(())) => return *self.cold.health.lock() = Health::Good,
            Some(Err(error)) => error,
            None if self.started.elapsed() >= self.cold.patience / 2 => self.cold.silence(),
            None => return,
        };
        *self.cold.health.lock() = Health::Bad { at: Instant::now(), error };
    }
}
