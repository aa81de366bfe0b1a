//! What a node does for an operation. Every file that it makes carries the operation's id, is
//! durable before the reply, and is garbage unless the operation commits.

mod check;
mod combine;
mod copy;
mod cut;
mod rescue;

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use firn_cluster::{Lane, Metadata};
use firn_io::Priority;
use firn_model::catalog::{Chunk, Operation};

use crate::chunks::STEP_BYTES;
use crate::fetch::Fetcher;
use crate::rpc::ReadChunk;
use crate::{Error, Result, Tiering};

/// Whole chunks are moved and coded this much at a time.
const WINDOW_BYTES: u64 = 1 << 20;

impl Tiering {
    pub(crate) async fn on_read_chunk(self: Arc<Self>, request: ReadChunk) -> Result<Bytes> {
        Ok(self.fetcher.chunks.read(&request.chunk, request.start..request.end).await?)
    }

    /// Runs a job of an operation on a thread of its own, unless the operation has ended.
    async fn work_for<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        self: Arc<Self>,
        operation: u64,
        job: impl FnOnce(Arc<Self>, Arc<Metadata>) -> F,
    ) -> Result<T> {
        let metadata = self.cluster.catch_up(operation).await?;
        let open = metadata.catalog.operations().find(|open| open.id == operation).ok_or(Error::Outdated)?;
        let priority = priority_of(open);
        self.io.threads.job(priority, job(self.clone(), metadata)).await
    }
}

pub(crate) fn priority_of(operation: &Operation) -> Priority {
    if operation.is_background { Priority::Lowest } else { Priority::Low }
}

/// Reads a whole chunk from front to back, and checks it against its hash on the way.
struct ChunkReader<'a> {
    fetcher: &'a Fetcher,
    chunk: &'a Chunk,
    offset: u64,
    /// `None` if the caller checks the bytes in another way.
    hash: Option<Context>,
}

impl<'a> ChunkReader<'a> {
    fn new(fetcher: &'a Fetcher, chunk: &'a Chunk) -> Self {
        Self { fetcher, chunk, offset: 0, hash: Some(Context::new(&SHA256)) }
    }

    /// The next window, which is empty past the end. A damaged chunk fails at its last one.
    async fn next(&mut self) -> Result<Bytes> {
        let window =
            self.fetcher.read_chunk(self.chunk, self.offset..self.offset + WINDOW_BYTES, Lane::Bulk).await?;
        if self.chunk.home != self.fetcher.node() || self.chunk.offloaded {
            self.fetcher.counters.lock().chunk_bytes_moved += window.len() as u64;
        }
        for step in window.chunks(STEP_BYTES) {
            firn_io::give_way();
            self.hash.iter_mut().for_each(|hash| hash.update(step));
        }
        self.offset += window.len() as u64;
        let hash = self.hash.take_if(|_| self.offset == self.chunk.length);
        if hash.is_some_and(|hash| hash.finish().as_ref() != self.chunk.sha256) {
            self.fetcher.suspect(self.chunk.id);
            return Err(Error::Damaged(self.chunk.id));
        }
        Ok(window)
    }
}
