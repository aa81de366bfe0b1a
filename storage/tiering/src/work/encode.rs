//! A stripe's leader parity node computes its parities.

use std::sync::Arc;

use firn_erasure::Shard;
use futures::future::try_join_all;

use super::ChunkReader;
use crate::rpc::{Chunks, Encode};
use crate::{Error, Result, Tiering};

impl Tiering {
    pub(crate) async fn on_encode(self: Arc<Self>, request: Encode) -> Result<Chunks> {
        let operation = request.parities.first().ok_or(Error::Outdated)?.operation;
        self.work_for(operation, |this, _| async move { this.encode(request).await }).await
    }

    async fn encode(&self, Encode { members, parities }: Encode) -> Result<Chunks> {
        let fetcher = &*self.fetcher;
        let rows: Vec<u32> = (0..parities.len() as u32).collect();
        let mut readers: Vec<_> =
            members.iter().map(|member| ChunkReader::new(fetcher, &member.chunk)).collect();
        let mut outputs =
            parities.iter().map(|id| fetcher.chunks.create(*id)).collect::<Result<Vec<_>, _>>()?;
        loop {
            let windows = try_join_all(readers.iter_mut().map(ChunkReader::next)).await?;
            if windows.iter().all(|window| window.is_empty()) {
                break;
            }
            let shards: Vec<_> =
                members.iter().zip(&windows).map(|(it, bytes)| Shard { index: it.column, bytes }).collect();
            for (output, parity) in outputs.iter_mut().zip(firn_erasure::encode(&shards, &rows)?) {
                output.append(&parity)?;
                fetcher.counters.lock().parity_bytes_computed += parity.len() as u64;
            }
        }
        let chunks = outputs.into_iter().map(|output| output.finish(self.cluster.id()));
        Ok(Chunks { chunks: chunks.collect::<Result<_, _>>()? })
    }
}
