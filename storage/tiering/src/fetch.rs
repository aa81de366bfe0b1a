//! Reads sealed bytes: from this node's disk, the holder's, or the cold store, and else by decoding.
//!
//! The code works byte by byte, so a degraded read fetches only the wanted byte range of the other
//! chunks. Whatever fails its check counts as missing.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Cluster, Lane, Metadata};
use firn_erasure::Shard;
use firn_lsm::{SharedLevel, Verify};
use firn_model::catalog::{Chunk, Member, ObjectId, Stripe};
use firn_model::{NodeId, TableKey};
use futures::future::{BoxFuture, Either, select, try_join};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::chunks::LocalChunks;
use crate::cold::Cold;
use crate::rpc::{ReadChunk, Rpc};
use crate::{Counters, Error, Result};

/// A source that has not answered by now gets a rival. It may be a node that hangs.
const HEDGE_AFTER: Duration = Duration::from_millis(500);
/// How many choices of chunks are tried when one of them is silently damaged.
const MAX_CHOICES: usize = 1024;
const MAX_SUSPECTS: usize = 100_000;

pub(crate) struct Fetcher {
    cluster: Arc<Cluster>,
    pub chunks: LocalChunks,
    pub cold_store: Option<Cold>,
    pub counters: Mutex<Counters>,
    /// Chunks that could not be read here, until the leader asks.
    pub suspects: Mutex<BTreeSet<ObjectId>>,
}

/// A chunk of a stripe as an input to decoding.
#[derive(Clone, Copy)]
struct Source<'a> {
    chunk: &'a Chunk,
    log: Option<&'a Chunk>,
    is_parity: bool,
    index: u32,
}

impl SharedLevel for Fetcher {
    fn read<'a>(
        &'a self,
        table: TableKey,
        segment: ObjectId,
        bytes: Range<u64>,
        verify: Verify<'a>,
    ) -> BoxFuture<'a, firn_lsm::Result<Bytes>> {
        Box::pin(async move {
            loop {
                let metadata = self.cluster.metadata();
                match self.read_segment(&metadata, table, segment, bytes.clone(), verify).await {
                    // The chunks may have moved since.
                    Err(_) if self.refresh(&metadata).await => {}
                    Err(Error::Lost { stripe, cause }) => {
                        // A node that is behind looks for chunks that have rightly been deleted.
                        let silent = self.cluster.spread(metadata.epoch).await;
                        if self.refresh(&metadata).await {
                            continue;
                        }
                        let voters = self.cluster.voters();
                        if voters.iter().filter(|voter| !silent.contains(voter)).count() * 2 > voters.len() {
                            return Err(Error::Lost { stripe, cause }.into());
                        }
                        let cause = format!("{cause}; this node is cut off, and they may have moved");
                        return Err(Error::OutOfReach { stripe, cause }.into());
                    }
                    result => return Ok(result?),
                }
            }
        })
    }
}

impl Fetcher {
    pub fn new(cluster: &Arc<Cluster>, chunks: LocalChunks, cold_store: Option<Cold>) -> Self {
        Self {
            cluster: cluster.clone(),
            chunks,
            cold_store,
            counters: Mutex::default(),
            suspects: Mutex::default(),
        }
    }

    pub fn node(&self) -> NodeId {
        self.cluster.id()
    }

    pub fn cold_store(&self) -> Result<&Cold> {
        self.cold_store.as_ref().ok_or(Error::NoColdStore)
    }

    pub fn suspect(&self, chunk: ObjectId) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MAX_SUSPECTS && suspects.insert(chunk) {
            self.retain_cached(|cached| cached != chunk);
        }
    }

    pub fn retain_cached(&self, keep: impl Fn(ObjectId) -> bool) {
        self.cold_store.iter().flat_map(|cold| &cold.cache).for_each(|cache| cache.retain(&keep));
    }

    pub fn counters(&self) -> Counters {
        let cold_bytes_read =
            self.cold_store.as_ref().map_or(0, |cold| cold.bytes_read.load(Ordering::Relaxed));
        Counters { cold_bytes_read, ..*self.counters.lock() }
    }

    /// The part of `bytes` that the chunk has, from where it lies, unchecked.
    pub async fn read_chunk(&self, chunk: &Chunk, bytes: Range<u64>, lane: Lane) -> Result<Bytes> {
        self.fetch(chunk, bytes, lane).await.inspect_err(|error| {
            if !error.is_absence() {
                self.suspect(chunk.id);
            }
        })
    }

    /// A member, or a parity with its log applied.
    async fn read_source(&self, source: Source<'_>, bytes: Range<u64>) -> Result<Bytes> {
        let read = |chunk| self.read_chunk(chunk, bytes.clone(), Lane::Requests);
        let Some(log) = source.log else { return read(source.chunk).await };
        let (base, log) = try_join(read(source.chunk), read(log)).await?;
        self.counters.lock().degraded_bytes_read += base.len().min(log.len()) as u64;
        Ok(firn_erasure::combine(&[vec![1, 1]], &[&base, &log]).swap_remove(0).into())
    }

    async fn fetch(&self, chunk: &Chunk, bytes: Range<u64>, lane: Lane) -> Result<Bytes> {
        let (start, end) = (bytes.start, bytes.end.min(chunk.length));
        let fetched = if start >= end {
            return Ok(Bytes::new());
        } else if chunk.offloaded && lane == Lane::Bulk {
            Box::pin(self.cold_store()?.read(chunk, start..end)).await?
        } else if chunk.offloaded {
            Box::pin(self.cold_store()?.read_soon(chunk, start..end)).await?
        } else if chunk.home == self.cluster.id() {
            self.chunks.read(chunk, start..end).await?
        } else {
            ReadChunk { chunk: chunk.clone(), start, end }.call_on(&self.cluster, chunk.home, lane).await?
        };
        if fetched.len() as u64 == end - start { Ok(fetched) } else { Err(Error::Damaged(chunk.id)) }
    }

    /// Whether there is newer metadata now than `used`.
    async fn refresh(&self, used: &Metadata) -> bool {
        let up = used.nodes.keys().filter(|node| self.cluster.is_up(**node));
        let newest =
            up.map(|node| self.cluster.epoch_of(*node)).fold(self.cluster.metadata().epoch, u64::max);
        newest > used.epoch && self.cluster.catch_up(newest).await.is_ok()
    }

    async fn read_segment(
        &self,
        metadata: &Metadata,
        table: TableKey,
        segment: ObjectId,
        bytes: Range<u64>,
        verify: Verify<'_>,
    ) -> Result<Bytes> {
        let catalog = metadata.catalog.table(table).filter(|catalog| catalog.segment(segment).is_some());
        let members = catalog.ok_or(firn_lsm::Error::Retired(segment))?.members(segment);
        let reached = |(_, member): &(&Stripe, &Member)| {
            member.offset < bytes.end && bytes.start < member.offset + member.chunk.length
        };
        let mut parts = Vec::new();
        // Chunks end where blocks do, so each part can be checked alone.
        for (stripe, member) in members.filter(reached).collect::<Vec<_>>() {
            let within = bytes.start.saturating_sub(member.offset)
                ..(bytes.end - member.offset).min(member.chunk.length);
            let is_right = |part: &[u8]| verify(member.offset + within.start, part);
            parts.push(self.read_member(metadata, stripe, member, within.clone(), &is_right).await?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    async fn read_member(
        &self,
        metadata: &Metadata,
        stripe: &Stripe,
        member: &Member,
        bytes: Range<u64>,
        is_right: &(dyn Fn(&[u8]) -> bool + Sync),
    ) -> Result<Bytes> {
        let direct = async {
            let fetched = self.read_chunk(&member.chunk, bytes.clone(), Lane::Requests).await?;
            if is_right(&fetched) {
                return Ok(fetched);
            }
            self.suspect(member.chunk.id);
            Err(Error::Damaged(member.chunk.id))
        };
        let mut direct = std::pin::pin!(direct);
        // Most reads end here, without a timer.
        let first = match direct.as_mut().now_or_never() {
            Some(result) => Some(result),
            None => timeout(HEDGE_AFTER, direct.as_mut()).await.ok(),
        };
        let holder_is_ahead = || {
            self.cluster.is_up(member.chunk.home) && self.cluster.epoch_of(member.chunk.home) > metadata.epoch
        };
        let decoded = || self.decode(stripe, member, bytes.clone(), is_right).boxed();
        let (direct, decoded) = match first {
            Some(Ok(fetched)) => return Ok(fetched),
            Some(Err(error)) if holder_is_ahead() && self.refresh(metadata).await => return Err(error),
            Some(Err(error)) => (error, decoded().await),
            None => match select(direct, decoded()).await {
                Either::Left((Ok(fetched), _)) | Either::Right((Ok(fetched), _)) => return Ok(fetched),
                Either::Left((Err(error), decoding)) => (error, decoding.await),
                Either::Right((decoded, direct)) => match direct.await {
                    Ok(fetched) => return Ok(fetched),
                    Err(error) => (error, decoded),
                },
            },
        };
        // Whichever failed last, the error names the stripe. A chunk that is only out of reach is not lost.
        decoded.map_err(|error| match direct.is_absence() {
            true => Error::OutOfReach { stripe: stripe.id, cause: direct.to_string() },
            false => error,
        })
    }

    async fn decode(
        &self,
        stripe: &Stripe,
        wanted: &Member,
        bytes: Range<u64>,
        is_right: &(dyn Fn(&[u8]) -> bool + Sync),
    ) -> Result<Bytes> {
        // A member that ends before the range is known to be zero there.
        let involved: Vec<&Member> =
            stripe.members.iter().filter(|it| it.chunk.length > bytes.start).collect();
        let others = involved.iter().filter(|member| member.column != wanted.column);
        let mut sources: Vec<_> = others
            .map(|it| Source { chunk: &it.chunk, log: None, is_parity: false, index: it.column })
            .collect();
        sources.extend(stripe.parities.iter().map(|it| Source {
            chunk: &it.chunk,
            log: it.log.as_ref(),
            is_parity: true,
            index: it.row,
        }));
        sources.sort_by_key(|source| (source.chunk.offloaded, source.is_parity));

        let (mut unasked, mut asked) = (sources.into_iter(), FuturesUnordered::new());
        let (mut fetched, mut cause) = (Vec::new(), "it has no other chunks".to_owned());
        let (mut enough, mut absence) = (involved.len(), None);
        loop {
            while fetched.len() + asked.len() < enough
                && let Some(source) = unasked.next()
            {
                asked.push(self.read_source(source, bytes.clone()).map(move |part| (source, part)));
            }
            match timeout(HEDGE_AFTER, asked.next()).await {
                Err(_) => enough += 1,
                Ok(None) => {
                    let stripe = stripe.id;
                    return Err(absence
                        .map_or(Error::Lost { stripe, cause }, |cause| Error::OutOfReach { stripe, cause }));
                }
                Ok(Some((_, Err(error)))) if error.is_absence() => absence = Some(error.to_string()),
                Ok(Some((_, Err(error)))) => cause = error.to_string(),
                Ok(Some((source, Ok(part)))) => {
                    self.counters.lock().degraded_bytes_read += part.len() as u64;
                    fetched.push((source, part));
                    if fetched.len() < involved.len() {
                        continue;
                    }
                    let length = (bytes.end - bytes.start) as usize;
                    if let Some(decoded) =
                        decode_checked(&involved, wanted.column, &fetched, length, is_right)?
                    {
                        self.counters.lock().degraded_reads += 1;
                        return Ok(decoded);
                    }
                    (enough, cause) =
                        (enough.max(fetched.len() + 1), "what they decode to is damaged".to_owned());
                }
            }
        }
    }
}

/// Tries the choices of `involved.len()` fetched parts that include the last, until one decodes right.
fn decode_checked(
    involved: &[&Member],
    wanted: u32,
    fetched: &[(Source, Bytes)],
    length: usize,
    is_right: &dyn Fn(&[u8]) -> bool,
) -> Result<Option<Bytes>> {
    for left_out in choices(fetched.len() - 1, fetched.len() - involved.len()).take(MAX_CHOICES) {
        let shards = |of_parities: bool| {
            let used = fetched.iter().enumerate().filter(|(position, _)| !left_out.contains(position));
            let used = used.filter(|(_, (source, _))| source.is_parity == of_parities);
            used.map(|(_, (source, bytes))| Shard { index: source.index, bytes }).collect::<Vec<_>>()
        };
        let (members, parities) = (shards(false), shards(true));
        let columns = involved.iter().map(|member| member.column);
        let others =
            columns.filter(|&column| column != wanted && members.iter().all(|known| known.index != column));
        let lost: Vec<u32> = [wanted].into_iter().chain(others).collect();
        let mut decoded = firn_erasure::decode(&lost, &members, &parities)?.swap_remove(0);
        decoded.truncate(length);
        if is_right(&decoded) {
            return Ok(Some(decoded.into()));
        }
    }
    Ok(None)
}

/// Every way to choose `count` of `0..total`, each ascending.
fn choices(total: usize, count: usize) -> impl Iterator<Item = Vec<usize>> {
    std::iter::successors(Some((0..count).collect()), move |last: &Vec<usize>| {
        let moved = (0..count).rev().find(|&position| last[position] < total - count + position)?;
        Some(last[..moved].iter().copied().chain(last[moved] + 1..).take(count).collect())
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn choices_are_all_subsets_of_that_size() {
        let all: Vec<_> = super::choices(4, 2).collect();
        assert_eq!(all, [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]);
        assert_eq!(super::choices(3, 0).collect::<Vec<_>>(), [[0; 0]]);
    }
}
