//! Copies a chunk: a parity to its node, a chunk to the cold store, or one back from there.

use std::sync::Arc;

use firn_model::catalog::{Chunk, ObjectId};
use futures::stream;

use super::ChunkReader;
use crate::rpc::{CopyChunk, FindOffloaded};
use crate::{Error, Result, Tiering};

impl Tiering {
    pub(crate) async fn on_copy(self: Arc<Self>, request: CopyChunk) -> Result<Chunk> {
        let operation = request.id.operation;
        self.work_for(operation, |this, metadata| async move {
            let CopyChunk { source, id, offload } = request;
            if !offload {
                return this.copy_to_disk(&source, id).await;
            }
            // Nodes of format 1 look for a chunk only under the old prefix.
            let is_fenced = metadata.format_version >= Chunk::FENCED_FORMAT;
            let copy = Chunk { id, home: this.cluster.id(), offloaded: true, is_fenced, ..source.clone() };
            this.copy_to_cold_store(&source, &copy).await.map(|()| copy)
        })
        .await
    }

    async fn copy_to_disk(&self, source: &Chunk, id: ObjectId) -> Result<Chunk> {
        let (mut reader, mut copy) =
            (ChunkReader::new(&self.fetcher, source), self.fetcher.chunks.create(id)?);
        while copy.length() < source.length {
            copy.append(&reader.next().await?)?;
        }
        Ok(copy.finish(self.cluster.id())?)
    }

    async fn copy_to_cold_store(&self, source: &Chunk, copy: &Chunk) -> Result<()> {
        let windows = || {
            stream::try_unfold(ChunkReader::new(&self.fetcher, source), |mut reader| async move {
                let window = reader.next().await?;
                Ok((!window.is_empty()).then_some((window, reader)))
            })
        };
        self.fetcher.cold_store()?.upload(copy, windows).await?;
        self.fetcher.counters.lock().chunk_bytes_moved += copy.length;
        Ok(())
    }

    pub(crate) async fn on_find_offloaded(
        self: Arc<Self>,
        FindOffloaded { chunk }: FindOffloaded,
    ) -> Result<()> {
        self.find_offloaded(&chunk).await
    }

    pub(super) async fn find_offloaded(&self, chunk: &Chunk) -> Result<()> {
        let length = self.fetcher.cold_store()?.length(chunk).await?;
        if length == chunk.length { Ok(()) } else { Err(Error::Damaged(chunk.id)) }
    }
}
