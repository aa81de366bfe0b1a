//! A range's first replica writes a segment, and has its metadata kept by enough nodes. Any
//! replica may also be asked to take a segment back into its trees.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use firn_cluster::Metadata;
use firn_lsm::DataSink;
use firn_model::NodeId;
use firn_model::catalog::{Member, ObjectId, Segment};
use futures::future::try_join_all;

use crate::chunks::{LocalChunks, NewChunk};
use crate::rpc::{Cut, Offers, ReadMetadata, Rpc, Stage, Unseal};
use crate::{Error, Result, Tiering};

impl Tiering {
    pub(crate) async fn on_cut(self: Arc<Self>, request: Cut) -> Result<Offers> {
        self.work_for(request.segment.id.operation, |this, metadata| async move {
            this.cut(&metadata, request).await
        })
        .await
    }

    async fn cut(&self, metadata: &Metadata, Cut { table, segment, purge }: Cut) -> Result<Offers> {
        // The new segment replaces the catalog's, so it must be built on exactly those.
        self.install(table).await?;
        let (_, descriptor) = metadata.table(table).ok_or(Error::Outdated)?;
        let mut sink = ChunkSink {
            chunks: &self.fetcher.chunks,
            home: self.cluster.id(),
            segment: segment.id,
            // Only a segment far over its size, as a huge partition makes it, is split.
            chunk_bytes: descriptor.options.sstable_bytes * 3 / 2,
            open: None,
            members: Vec::new(),
            length: 0,
        };
        let store = self.engine.table(table)?;
        let Some((component, mortality)) =
            store.write_segment(segment.tokens, segment.cold_up_to_micros, purge, &mut sink).await?
        else {
            return Ok(Offers::default());
        };
        sink.close()?;

        let segment = Segment {
            data_length: sink.length,
            metadata_length: component.len() as u64,
            mortality,
            ..segment
        };
        let stage = Stage { table, segment: segment.id, metadata: component };
        try_join_all(segment.keepers.iter().map(|keeper| stage.call(&self.cluster, *keeper))).await?;
        Ok(Offers { segment: Some(segment), members: sink.members })
    }

    /// The operation has had every installed segment subtracted, so no subtraction removes these rows again.
    pub(crate) async fn on_unseal(self: Arc<Self>, request: Unseal) -> Result<()> {
        self.work_for(request.operation, |this, _| async move {
            Ok(this.engine.table(request.table)?.unseal(request.segment).await?)
        })
        .await
    }

    pub(crate) async fn on_stage(self: Arc<Self>, request: Stage) -> Result<()> {
        let store = self.engine.table(request.table)?;
        Ok(self.io.threads.blocking(move || store.stage_segment(request.segment, &request.metadata)).await?)
    }

    pub(crate) async fn on_read_metadata(self: Arc<Self>, request: ReadMetadata) -> Result<Bytes> {
        let store = self.engine.table(request.table)?;
        Ok(self.io.threads.blocking(move || store.staged_metadata(request.segment)).await?)
    }
}

/// Stores a data component as chunks, which end where blocks do.
struct ChunkSink<'a> {
    chunks: &'a LocalChunks,
    home: NodeId,
    segment: ObjectId,
    chunk_bytes: u64,
    open: Option<NewChunk<'a>>,
    members: Vec<Member>,
    /// Of the closed chunks.
    length: u64,
}

impl ChunkSink<'_> {
    fn close(&mut self) -> io::Result<()> {
        if let Some(open) = self.open.take() {
            let (offset, chunk) = (self.length, open.finish(self.home)?);
            self.length += chunk.length;
            // Chunks of different nodes then have different columns, so any two stripes can be added up.
            let column = (self.home.0 % u64::from(firn_erasure::COLUMNS)) as u32;
            self.members.push(Member { chunk, column, segment: self.segment, offset });
        }
        Ok(())
    }
}

impl DataSink for ChunkSink<'_> {
    fn append(&mut self, blocks: &[u8]) -> io::Result<()> {
        if self.open.as_ref().is_some_and(|open| open.length() >= self.chunk_bytes) {
            self.close()?;
        }
        let id = ObjectId { sequence: self.segment.sequence + 1 + self.members.len() as u64, ..self.segment };
        match &mut self.open {
            Some(open) => open.append(blocks),
            None => self.open.insert(self.chunks.create(id)?).append(blocks),
        }
    }
}
