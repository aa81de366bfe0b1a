//! A store of objects whose writes are checked.

use std::pin::pin;
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256, digest};
use bytes::Bytes;
use firn_model::catalog::Chunk;
use futures::{Stream, TryStreamExt, stream};
use uuid::Uuid;

use super::backend::{Backend, MemoryStore};
use super::{StoreError, layout};
use crate::chunks::STEP_BYTES;
use crate::{Error, Result};

const WRITE_ATTEMPTS: usize = 3;
/// An object is written and read back this much at a time.
const WINDOW_BYTES: usize = 8 << 20;

/// Where the objects lie. Clones share it.
#[derive(Clone)]
pub struct ColdStore {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) kind: Kind,
    /// It holds no credentials, since those are options.
    pub(super) url: String,
}

#[derive(Clone)]
pub(super) enum Kind {
    Folder,
    Bucket,
    Memory(MemoryStore),
}

impl ColdStore {
    pub(super) fn new(url: &str, kind: Kind, backend: Arc<dyn Backend>) -> Self {
        Self { backend, kind, url: url.into() }
    }

    /// The objects and faults of a store that lies in memory.
    pub fn memory(&self) -> Option<&MemoryStore> {
        if let Kind::Memory(memory) = &self.kind { Some(memory) } else { None }
    }

    /// Where an offloaded chunk of a cluster lies.
    pub fn path_of(cluster: Uuid, chunk: &Chunk) -> String {
        layout::chunk_path(cluster, chunk)
    }

    /// The names of a cluster's chunks.
    pub async fn objects(&self, cluster: Uuid) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for directory in layout::chunk_directories(cluster) {
            names.extend(self.list(&directory).await?);
        }
        Ok(names)
    }

    /// One of those objects, whole; empty if it is missing.
    pub async fn object(&self, cluster: Uuid, name: &str) -> Result<Bytes> {
        for directory in layout::chunk_directories(cluster) {
            if let Some(contents) = self.get(&format!("{directory}/{name}")).await? {
                return Ok(contents);
            }
        }
        Ok(Bytes::new())
    }

    /// `None` if there is no such object.
    pub async fn get(&self, path: &str) -> Result<Option<Bytes>> {
        match self.backend.read(path, None).await {
            Err(StoreError::Missing(_)) => Ok(None),
            read => Ok(Some(read?)),
        }
    }

    /// On return the object is durable, and has been read back.
    pub async fn put(&self, path: &str, contents: Vec<u8>) -> Result<()> {
        let (sha256, contents) = (digest(&SHA256, &contents), Bytes::from(contents));
        let windows = || {
            stream::iter(Vec::from_iter(contents.chunks(WINDOW_BYTES).map(|it| Ok(contents.slice_ref(it)))))
        };
        self.write_checked(path, contents.len() as u64, sha256.as_ref(), windows).await
    }

    pub(crate) async fn list(&self, directory: &str) -> Result<Vec<String>> {
        Ok(self.backend.list(directory).await?)
    }

    pub(crate) async fn delete(&self, path: &str) -> Result<()> {
        Ok(self.backend.delete(path).await?)
    }

    /// Writes an object, and reads it back against its hash. After any failure it is written anew from its first
    /// byte, so `contents` may be called several times.
    pub(super) async fn write_checked<S: Stream<Item = Result<Bytes>>>(
        &self,
        path: &str,
        length: u64,
        sha256: &[u8],
        contents: impl Fn() -> S,
    ) -> Result<()> {
        let mut attempts = 1;
        loop {
            let checked = async {
                self.write(path, length, contents()).await?;
                self.read_back(path, length, sha256).await
            };
            match checked.await {
                Err(Error::ColdStore(error))
                    if attempts < WRITE_ATTEMPTS && self.is_worth_rewriting(&error) =>
                {
                    tracing::warn!("{path} will be written anew: {error}");
                    attempts += 1;
                }
                outcome => return outcome,
            }
        }
    }

    /// A bucket's client has repeated a failed request already.
    fn is_worth_rewriting(&self, error: &StoreError) -> bool {
        error.is_loss() || matches!(error, StoreError::Away(_)) && !matches!(self.kind, Kind::Bucket)
    }

    async fn write(
        &self,
        path: &str,
        length: u64,
        contents: impl Stream<Item = Result<Bytes>>,
    ) -> Result<()> {
        let (mut upload, mut contents) = (self.backend.upload(path, length).await?, pin!(contents));
        let written = async {
            while let Some(bytes) = contents.try_next().await? {
                upload.append(bytes).await?;
            }
            Ok(upload.finish().await?)
        };
        let written = written.await;
        if written.is_err() {
            // The sweep cannot see the parts of an upload to a bucket.
            let _ = upload.abort().await;
        }
        written
    }

    async fn read_back(&self, path: &str, length: u64, sha256: &[u8]) -> Result<()> {
        let mut hash = Context::new(&SHA256);
        for start in (0..length).step_by(WINDOW_BYTES) {
            let window =
                self.backend.read(path, Some(start..length.min(start + WINDOW_BYTES as u64))).await?;
            for step in window.chunks(STEP_BYTES) {
                firn_io::give_way();
                hash.update(step);
            }
        }
        let is_whole = hash.finish().as_ref() == sha256 && self.backend.length(path).await? == length;
        if is_whole { Ok(()) } else { Err(StoreError::Damaged(path.into()).into()) }
    }
}
