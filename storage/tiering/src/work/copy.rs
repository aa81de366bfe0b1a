//! Copies a chunk: a parity to its node, a chunk to the cold store, or one back from there.

use std::sync::Arc;

use firn_model::catalog::Chunk;

use super::ChunkReader;
use crate::rpc::{CopyChunk, FindOffloaded};
use crate::{Error, Result, Tiering};

impl Tiering {
    pub(crate) async fn on_copy(self: Arc<Self>, request: CopyChunk) -> Result<Chunk> {
        self.work_for(request.id.operation, |this, _| async move { this.copy(request).await }).await
    }

    async fn copy(&self, CopyChunk { source, id, offload }: CopyChunk) -> Result<Chunk> {
        let mut reader = ChunkReader::new(&self.fetcher, &source);
        if !offload {
            let mut copy = self.fetcher.chunks.create(id)?;
            while copy.length() < source.length {
                copy.append(&reader.next().await?)?;
            }
            return Ok(copy.finish(self.cluster.id())?);
        }
        let copy = Chunk { id, home: self.cluster.id(), offloaded: true, ..source.clone() };
        let store = self.fetcher.cold_store()?;
        let mut writer = store.create(&copy).await?;
        let written = async {
            while reader.offset < source.length {
                writer.write(reader.next().await?).await?;
            }
            store.finish(&mut writer).await
        };
        if let Err(error) = written.await {
            // The sweep cannot see the parts of an upload.
            let _ = writer.abort().await;
            return Err(error);
        }
        self.fetcher.counters.lock().chunk_bytes_moved += copy.length;
        Ok(copy)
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
