//! Reads of immutable files through a bounded set of open handles.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::UnitWeighter;
use quick_cache::unsync::{Cache, DefaultLifecycle};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use super::buffers::Buffers;
use super::{Disk, File};
use crate::{Io, Threads};

type Handles = Cache<OsString, Arc<dyn File>, UnitWeighter, Xxh3DefaultBuilder>;

pub struct OpenFiles {
    disk: Arc<dyn Disk>,
    threads: Threads,
    handles: Mutex<Handles>,
    buffers: Arc<Buffers>,
}

impl OpenFiles {
    pub fn new(io: &Io, capacity: usize) -> Self {
        let hasher = Xxh3DefaultBuilder::new();
        let handles =
            Cache::with(capacity, capacity as u64, UnitWeighter, hasher, DefaultLifecycle::default());
        Self {
            disk: io.disk.clone(),
            threads: io.threads,
            handles: Mutex::new(handles),
            buffers: Arc::default(),
        }
    }

    /// Reads on the calling task if the operating system has the bytes, and elsewhere if not. Whoever keeps
    /// them for long should copy them, since their buffer may be twice as large.
    pub async fn read(&self, path: &Path, offset: u64, length: usize) -> io::Result<Bytes> {
        let known = self.handles.lock().get(path.as_os_str()).cloned();
        let file = match known {
            Some(file) => file,
            None => {
                // Opened under the lock, so that `remove` cannot leave a deleted file open.
                let mut handles = self.handles.lock();
                let file = self.disk.open(path)?;
                handles.insert(path.into(), file.clone());
                file
            }
        };
        let mut buffer = self.buffers.take(length);
        if file.read_cached_at(offset, buffer.as_mut()) {
            return Ok(Bytes::from_owner(buffer));
        }
        self.threads
            .blocking(move || file.read_at(offset, buffer.as_mut()).map(|()| Bytes::from_owner(buffer)))
            .await
    }

    /// Deletes a file and closes its handle, which gives the space back.
    pub fn remove(&self, path: &Path) -> io::Result<()> {
        let removed = self.disk.remove(path);
        self.close(path);
        removed
    }

    /// Makes the next read open the file anew, and so notice if it has gone.
    pub fn close(&self, path: &Path) {
        let handle = self.handles.lock().remove(path.as_os_str());
        drop(handle);
    }
}
