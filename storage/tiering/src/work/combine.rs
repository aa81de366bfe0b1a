//! Makes chunks as weighted sums of others. That is encoding, a delta, an update of a parity or its
//! log, a fold, and the rebuilding of a lost chunk.

use std::sync::Arc;

use firn_model::catalog::Chunk;
use futures::future::try_join_all;

use super::{ChunkReader, WINDOW_BYTES};
use crate::rpc::{Chunks, Combine, Sum};
use crate::{Error, Result, Tiering};

impl Tiering {
    pub(crate) async fn on_combine(self: Arc<Self>, request: Combine) -> Result<Chunks> {
        let Combine { inputs, sums } = &request;
        if sums.len() > firn_erasure::ROWS as usize
            || sums.iter().any(|sum| sum.weights.len() != inputs.len())
        {
            return Err(firn_erasure::Error::BadIndex.into());
        }
        let operation = sums.first().ok_or(Error::Outdated)?.id.operation;
        self.work_for(operation, |this, _| async move { this.combine(request).await }).await
    }

    async fn combine(&self, Combine { inputs, sums }: Combine) -> Result<Chunks> {
        let fetcher = &*self.fetcher;
        let weights: Vec<Vec<u8>> = sums.iter().map(|sum| sum.weights.clone()).collect();
        let mut readers: Vec<_> = inputs.iter().map(|chunk| ChunkReader::new(fetcher, chunk)).collect();
        if sums.iter().all(|sum| sum.sha256.is_some()) {
            readers.iter_mut().for_each(|reader| reader.hash = None);
        }
        let mut outputs =
            sums.iter().map(|sum| fetcher.chunks.create(sum.id)).collect::<Result<Vec<_>, _>>()?;
        // The inputs are read to their ends whatever the outputs' lengths, so that each is checked.
        let end = inputs
            .iter()
            .map(|chunk| chunk.length)
            .chain(sums.iter().map(|sum| sum.length))
            .max()
            .unwrap_or(0);
        for _ in 0..end.div_ceil(WINDOW_BYTES) {
            let windows = try_join_all(readers.iter_mut().map(ChunkReader::next)).await?;
            let windows: Vec<&[u8]> = windows.iter().map(|window| &window[..]).collect();
            for ((output, sum), mut bytes) in
                outputs.iter_mut().zip(&sums).zip(firn_erasure::combine(&weights, &windows))
            {
                bytes.resize((sum.length - output.length()).min(WINDOW_BYTES) as usize, 0);
                output.append(&bytes)?;
            }
        }
        fetcher.counters.lock().parity_bytes_computed +=
            sums.iter().filter(|sum| sum.is_parity).map(|sum| sum.length).sum::<u64>();
        let chunks = outputs
            .into_iter()
            .map(|output| output.finish(self.cluster.id()))
            .collect::<Result<Vec<_>, _>>()?;
        let is_wrong =
            |(chunk, sum): &(&Chunk, &Sum)| sum.sha256.as_ref().is_some_and(|hash| *hash != chunk.sha256);
        if let Some((wrong, _)) = chunks.iter().zip(&sums).find(is_wrong) {
            inputs.iter().for_each(|input| fetcher.suspect(input.id));
            return Err(Error::Damaged(wrong.id));
        }
        Ok(Chunks { chunks })
    }
}
