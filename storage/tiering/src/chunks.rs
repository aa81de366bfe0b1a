//! The chunks on this node's disk. A chunk's file holds its bytes and nothing else.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use firn_io::{Disk, File, Io, OpenFiles};
use firn_model::NodeId;
use firn_model::catalog::{Chunk, ObjectId};

const OPEN_CHUNKS: usize = 256;
/// A job hashes or writes this much between two chances to give way.
pub(crate) const STEP_BYTES: usize = 128 << 10;

/// All methods but `read` block.
pub(crate) struct LocalChunks {
    disk: Arc<dyn Disk>,
    files: OpenFiles,
    directory: PathBuf,
}

impl LocalChunks {
    pub fn new(io: &Io, directory: PathBuf) -> Self {
        Self { disk: io.disk.clone(), files: OpenFiles::new(io, OPEN_CHUNKS), directory }
    }

    pub async fn read(&self, chunk: &Chunk, bytes: Range<u64>) -> io::Result<Bytes> {
        let length = bytes.end.min(chunk.length).saturating_sub(bytes.start);
        self.files.read(&self.directory.join(chunk.name()), bytes.start, length as usize).await
    }

    pub fn create(&self, id: ObjectId) -> io::Result<NewChunk<'_>> {
        self.disk.create_directory(&self.directory)?;
        let path = self.directory.join(format!("{id}.partial"));
        Ok(NewChunk {
            chunks: self,
            id,
            file: self.disk.create(&path)?,
            path,
            hash: Context::new(&SHA256),
            length: 0,
        })
    }

    /// Makes the next read open the chunk's file anew.
    pub fn close(&self, chunk: &Chunk) {
        self.files.close(&self.directory.join(chunk.name()));
    }

    /// Deletes the files, finished or not, whose id is garbage, and returns the ids of the rest.
    pub fn sweep(&self, is_garbage: impl Fn(ObjectId) -> bool) -> io::Result<BTreeSet<ObjectId>> {
        let mut kept = BTreeSet::new();
        for name in self.disk.list(&self.directory)? {
            match ObjectId::parse(&name) {
                Some(id) if is_garbage(id) => self.files.remove(&self.directory.join(name))?,
                id => kept.extend(id),
            }
        }
        Ok(kept)
    }
}

pub(crate) struct NewChunk<'a> {
    chunks: &'a LocalChunks,
    id: ObjectId,
    path: PathBuf,
    file: Arc<dyn File>,
    hash: Context,
    length: u64,
}

impl NewChunk<'_> {
    pub fn length(&self) -> u64 {
        self.length
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        for step in bytes.chunks(STEP_BYTES) {
            firn_io::give_way();
            self.file.write_at(self.length, step)?;
            self.hash.update(step);
            self.length += step.len() as u64;
        }
        Ok(())
    }

    /// Makes the chunk durable under its name.
    pub fn finish(self, home: NodeId) -> io::Result<Chunk> {
        let sha256 = Bytes::copy_from_slice(self.hash.finish().as_ref());
        let chunk =
            Chunk { id: self.id, sha256, length: self.length, home, offloaded: false, is_fenced: false };
        let LocalChunks { disk, directory, .. } = self.chunks;
        self.file.sync()?;
        disk.rename(&self.path, &directory.join(chunk.name()))?;
        disk.sync_directory(directory)?;
        Ok(chunk)
    }
}
