//! A bounded cache on the node's disk, of the parts of cold chunks that reads have needed.
//!
//! A request to the store costs far more than its bytes, so whole extents are fetched. Nothing here is
//! durable, and whoever reads checks the bytes.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use firn_io::{Io, OpenFiles};
use firn_model::catalog::{Chunk, ObjectId};
use futures::future::try_join_all;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{OptionsBuilder, UnitWeighter};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use crate::Result;

const EXTENT_BYTES: u64 = 256 << 10;
const OPEN_EXTENTS: usize = 128;

pub(crate) struct ExtentCache {
    io: Io,
    directory: PathBuf,
    files: Arc<OpenFiles>,
    /// By chunk and index.
    extents: Cache<(ObjectId, u64), Arc<Extent>, UnitWeighter, Xxh3DefaultBuilder>,
    last_number: AtomicU64,
}

/// Owns a file.
struct Extent {
    files: Arc<OpenFiles>,
    path: PathBuf,
}

impl Drop for Extent {
    fn drop(&mut self) {
        // The next start removes a file that stays behind.
        let _ = self.files.remove(&self.path);
    }
}

impl ExtentCache {
    /// Empties the directory.
    pub fn new(io: &Io, directory: PathBuf, bytes: u64) -> Self {
        let _ = io.disk.remove_directory(&directory);
        let capacity = bytes / EXTENT_BYTES;
        let mut options = OptionsBuilder::new();
        options.shards(1).estimated_items_capacity(capacity.min(1 << 12) as usize).weight_capacity(capacity);
        let options = options.build().expect("both capacities are set");
        Self {
            io: io.clone(),
            directory,
            files: Arc::new(OpenFiles::new(io, OPEN_EXTENTS)),
            extents: Cache::with_options(
                options,
                UnitWeighter,
                Xxh3DefaultBuilder::new(),
                DefaultLifecycle::default(),
            ),
            last_number: AtomicU64::new(0),
        }
    }

    /// Reads of one extent share one call of `fetch`.
    pub async fn read<F: Future<Output = Result<Bytes>>>(
        &self,
        chunk: &Chunk,
        bytes: Range<u64>,
        fetch: impl Fn(Range<u64>) -> F,
    ) -> Result<Bytes> {
        let (bytes, fetch) = (&bytes, &fetch);
        let read = |index: u64| async move {
            let (name, extent) =
                ((chunk.id, index), index * EXTENT_BYTES..chunk.length.min((index + 1) * EXTENT_BYTES));
            let wanted = bytes.start.max(extent.start)..bytes.end.min(extent.end);
            let (offset, length) = (wanted.start - extent.start, (wanted.end - wanted.start) as usize);
            match self.extents.get_value_or_guard_async(&name).await {
                Ok(cached) => match self.files.read(&cached.path, offset, length).await {
                    Ok(part) => Ok(part),
                    Err(_) => {
                        self.extents.remove(&name);
                        fetch(wanted).await
                    }
                },
                Err(vacancy) => {
                    let whole = fetch(extent).await?;
                    if let Ok(stored) = self.store(whole.clone()).await {
                        let _ = vacancy.insert(stored);
                    }
                    Ok(whole.slice(offset as usize..offset as usize + length))
                }
            }
        };
        let mut parts =
            try_join_all((bytes.start / EXTENT_BYTES..bytes.end.div_ceil(EXTENT_BYTES)).map(read)).await?;
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    pub fn retain(&self, keep: impl Fn(ObjectId) -> bool) {
        self.extents.retain(|(chunk, _), _| keep(*chunk));
    }

    async fn store(&self, bytes: Bytes) -> io::Result<Arc<Extent>> {
        let path = self.directory.join(self.last_number.fetch_add(1, Ordering::Relaxed).to_string());
        let (disk, directory, extent) =
            (self.io.disk.clone(), self.directory.clone(), Extent { files: self.files.clone(), path });
        let write = move || {
            let file = disk
                .create(&extent.path)
                .or_else(|_| disk.create_directory(&directory).and_then(|()| disk.create(&extent.path)))?;
            file.write_at(0, &bytes).map(|()| Arc::new(extent))
        };
        self.io.threads.blocking(write).await
    }
}
