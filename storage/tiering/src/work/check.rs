//! A chunk's home checks it against its hash.

use std::io::ErrorKind;
use std::sync::Arc;

use firn_io::Priority;
use firn_model::catalog::Chunk;

use super::ChunkReader;
use crate::rpc::Check;
use crate::{Error, Result, Tiering};

impl Tiering {
    /// Whether the chunk is whole. An error says nothing about it: the cold store may just be away.
    pub(crate) async fn on_check(self: Arc<Self>, Check { chunk }: Check) -> Result<bool> {
        self.io
            .threads
            .job(Priority::Low, async move {
                match self.read_through(&chunk).await {
                    Ok(()) => Ok(true),
                    Err(Error::Damaged(_)) => Ok(false),
                    Err(Error::ColdStore(error)) if error.is_loss() => Ok(false),
                    Err(Error::Io(error)) if is_loss(&error) => Ok(false),
                    Err(error) => Err(error),
                }
            })
            .await
    }

    async fn read_through(&self, chunk: &Chunk) -> Result<()> {
        self.fetcher.chunks.close(chunk);
        if chunk.offloaded {
            self.find_offloaded(chunk).await?;
        }
        let mut reader = ChunkReader::new(&self.fetcher, chunk);
        while !reader.next().await?.is_empty() {}
        Ok(())
    }
}

fn is_loss(error: &std::io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) || firn_io::is_media_error(error)
}
