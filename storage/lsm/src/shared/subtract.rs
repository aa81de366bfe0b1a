//! Exact subtraction of installed segments from a replica's own trees.
//!
//! The replica walks its entries beside the segment's list of (key, digest). An equal digest drops
//! the entry unread. Otherwise the replica reads the segment's version, and drops only what that
//! contains or shadows. So a cell that the sealing replica never received stays here, and is sent
//! there, to be sealed next time.
//!
//! ```text
//! digest page  more follow: u8 | (key | XXH3-128 of the entry: u128)...
//! ```

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use firn_io::Priority;
use firn_model::catalog::ObjectId;
use firn_model::codec::{Reader, put_key, take_key};
use firn_model::{
    DecodeError, Entry, Head, Key, Mutation, Partition, PartitionKey, Place, Token, TokenRange,
};
use futures::future::BoxFuture;
use xxhash_rust::xxh3::xxh3_128;

use crate::compaction::{Output, Shadowing};
use crate::merge::{Cursor, Merge, Merged};
use crate::span::Span;
use crate::sstable::{Arrival, Caching, RunCursor, SSTable};
use crate::version::{Installed, LAST_LEVEL, Leveled, into_runs, merge_runs};
use crate::{Result, SegmentRef, Table};

const PAGE_BYTES: usize = 256 << 10;
const FORWARD_BYTES: usize = 256 << 10;

/// The other replicas, as far as subtraction needs them.
pub trait SealedPeer: Send + Sync {
    /// [`Table::digests`], from a node that has the segment's data at hand.
    fn digests(&self, segment: ObjectId, after: Option<Key>) -> BoxFuture<'_, Result<DigestPage>>;
    /// Sends what a segment lacks to the replica that seals it.
    fn forward(&self, mutations: Vec<Mutation>) -> BoxFuture<'_, Result<()>>;
}

/// Some of a segment's keys in order, each with the digest of its entry.
pub struct DigestPage(pub Bytes);

impl DigestPage {
    fn decode(&self) -> Result<(VecDeque<(Key, u128)>, bool), DecodeError> {
        let mut reader = Reader::new(&self.0);
        let (mut digests, more) = (VecDeque::new(), reader.byte()? != 0);
        while !reader.is_empty() {
            digests.push_back((take_key(&mut reader)?, u128::from_le_bytes(reader.array()?)));
        }
        Ok((digests, more))
    }
}

impl Table {
    pub async fn digests(&self, segment: ObjectId, after: Option<Key>) -> Result<DigestPage> {
        let (runs, all) = ([vec![self.installed(segment)?.sstable]], Span::tokens(TokenRange::ALL));
        let spans = [if let Some(key) = &after { all.after(key) } else { all }];
        let (mut entries, mut page) = (merge_runs(&runs, &spans), vec![0]);
        while let Some(mut entry) = entries.next().await? {
            put_key(&mut page, &entry.key);
            page.extend(xxh3_128(entry.bytes()).to_le_bytes());
            if page.len() >= PAGE_BYTES {
                page[0] = 1;
                break;
            }
        }
        Ok(DigestPage(page.into()))
    }

    /// Subtracts the installed segments from the SSTables, where that has not been done. Flush first,
    /// or the memtables keep their copies.
    pub async fn subtract(self: &Arc<Self>, peer: Arc<dyn SealedPeer>, priority: Priority) -> Result<()> {
        let table = self.clone();
        let job = async move {
            loop {
                let _turn = table.compacting.lock().await;
                let group = table.next_group();
                if group.is_empty() {
                    return Ok(());
                }
                table.subtract_group(&group, &*peer).await?;
            }
        };
        self.shared.io.threads.job(priority, job).await
    }

    /// Neighbouring segments of one range, which are subtracted in one pass over its tree.
    fn next_group(&self) -> Vec<Installed> {
        let (version, setup) = (self.version.load(), self.setup.load());
        let mut group: Vec<Installed> = Vec::new();
        for next in version.stored.segments.iter().filter(|installed| !installed.subtracted) {
            let start = next.segment.tokens.start;
            if group
                .last()
                .is_some_and(|last| last.segment.tokens.end != start || setup.boundaries.contains(&start))
            {
                break;
            }
            group.push(next.clone());
        }
        group
    }

    async fn subtract_group(&self, group: &[Installed], peer: &dyn SealedPeer) -> Result<()> {
        let tokens =
            TokenRange::new(group[0].segment.tokens.start, group[group.len() - 1].segment.tokens.end);
        let overlapping: Vec<Leveled> = self.version.load().stored.overlapping(tokens).cloned().collect();
        let inputs: Vec<Arc<SSTable>> = overlapping.iter().map(|leveled| leveled.sstable.clone()).collect();

        // What lies outside the tokens stays in its level.
        let mut outputs = Vec::new();
        for leveled in &overlapping {
            for outside in
                [TokenRange::new(Token::MIN, tokens.start), TokenRange::new(tokens.end, Token::MAX)]
            {
                outputs.extend(self.clip(leveled, outside).await?);
            }
        }

        let runs = into_runs(&inputs);
        let mut output = Output::new(self, LAST_LEVEL, Arrival::of_all(&inputs));
        for installed in group {
            let spans = [Span::tokens(installed.segment.tokens)];
            let mut entries = Shadowing::new(self, merge_runs(&runs, &spans));
            let mut subtraction = Subtraction::new(self, installed, peer);
            while let Some(mut entry) = entries.next().await? {
                if subtraction.leaves_some_of(&mut entry).await? {
                    output.add(entry)?;
                }
            }
            subtraction.forward().await?;
        }
        outputs.extend(output.finish()?);
        // What is left out is in segments that the catalog has committed, and that are durably installed here.

        self.edit(None, |stored| {
            stored.replace(&inputs, outputs);
            for installed in &mut stored.segments {
                installed.subtracted |= group.iter().any(|done| done.segment.id == installed.segment.id);
            }
        })
    }
}

/// One segment being subtracted from an ascending stream of entries.
struct Subtraction<'a> {
    table: &'a Table,
    segment: SegmentRef,
    sstable: &'a Arc<SSTable>,
    peer: &'a dyn SealedPeer,
    digests: VecDeque<(Key, u128)>,
    last_listed: Option<Key>,
    more_listed: bool,
    /// The last partition whose head in the segment was looked up.
    head: Option<(PartitionKey, Head)>,
    missing: Vec<Mutation>,
    missing_bytes: usize,
}

impl<'a> Subtraction<'a> {
    fn new(table: &'a Table, installed: &'a Installed, peer: &'a dyn SealedPeer) -> Self {
        Self {
            table,
            segment: installed.segment,
            sstable: &installed.sstable,
            peer,
            digests: VecDeque::new(),
            last_listed: None,
            more_listed: true,
            head: None,
            missing: Vec::new(),
            missing_bytes: 0,
        }
    }

    /// Removes from the entry what the segment contains or shadows.
    async fn leaves_some_of(&mut self, merged: &mut Merged) -> Result<bool> {
        let key = merged.key.clone();
        match self.digest_of(&key).await? {
            Some(digest) if digest == xxh3_128(merged.bytes()) => return Ok(false),
            Some(_) => {
                if let Some(sealed) = self.look_up(&key).await? {
                    merged.entry()?.subtract(&sealed);
                }
            }
            None => {}
        }
        if let Place::Row(clustering) = &key.place
            && let covering @ Some(_) = self.head_of(&key.partition).await?.covering(clustering)
            && let Entry::Row(row) = merged.entry()?
        {
            row.apply_deletion(covering);
        }
        if merged.is_empty() {
            return Ok(false);
        }
        // Newer writes were left out of the segment on purpose.
        if merged.summary()?.oldest_timestamp <= self.segment.cold_up_to_micros {
            let size = merged.size;
            self.note_missing(key, merged.entry()?.clone(), size).await?;
        }
        Ok(true)
    }

    async fn digest_of(&mut self, key: &Key) -> Result<Option<u128>> {
        loop {
            while self.digests.pop_front_if(|(listed, _)| *listed < *key).is_some() {}
            if !self.digests.is_empty() || !self.more_listed {
                return Ok(self
                    .digests
                    .front()
                    .filter(|(listed, _)| listed == key)
                    .map(|(_, digest)| *digest));
            }
            (self.digests, self.more_listed) =
                self.peer.digests(self.segment.id, self.last_listed.take()).await?.decode()?;
            self.last_listed = self.digests.back().map(|(listed, _)| listed.clone());
        }
    }

    async fn head_of(&mut self, partition: &PartitionKey) -> Result<&Head> {
        if self.head.as_ref().is_none_or(|(last, _)| last != partition) {
            let head = match self.look_up(&partition.at(Place::Head)).await? {
                Some(Entry::Head(head)) => head,
                _ => Head::default(),
            };
            self.head = Some((partition.clone(), head));
        }
        Ok(&self.head.as_ref().expect("it was just set").1)
    }

    async fn look_up(&self, key: &Key) -> Result<Option<Entry>> {
        if !self.sstable.metadata.may_contain(key.partition.token) {
            return Ok(None);
        }
        let spans = [Span::only(key)];
        let cursor = RunCursor::new(std::slice::from_ref(self.sstable), &spans, false, Caching::Fill);
        let found = Merge::new([Cursor::Run(cursor)], false).next().await?;
        found.map(|merged| Ok(merged.into_parts()?.1)).transpose()
    }

    async fn note_missing(&mut self, key: Key, entry: Entry, size: usize) -> Result<()> {
        let mut partition = Partition::new(key.partition);
        match (key.place, entry) {
            (Place::Row(clustering), Entry::Row(row)) => partition.rows.push((clustering, row)),
            (_, Entry::Head(head)) => partition.head = head,
            (_, Entry::Row(_)) => unreachable!("a row's key has a clustering"),
        }
        self.missing.push(Mutation { table: self.table.key, partition });
        self.missing_bytes += size;
        if self.missing_bytes >= FORWARD_BYTES { self.forward().await } else { Ok(()) }
    }

    async fn forward(&mut self) -> Result<()> {
        if self.missing.is_empty() {
            return Ok(());
        }
        self.missing_bytes = 0;
        self.peer.forward(std::mem::take(&mut self.missing)).await
    }
}
