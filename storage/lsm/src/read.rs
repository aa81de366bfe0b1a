//! Answers a [`Read`] with one page.

use std::sync::Arc;
use std::time::Duration;

use firn_model::{Entry, Key, Page, PageBuilder, Place, Read, Scope, Slice, Token};
use tokio::time::Instant;

use crate::memtable::Batch;
use crate::merge::{Cursor, Merge};
use crate::span::Span;
use crate::sstable::Caching;
use crate::version::{Access, Version};
use crate::{Error, Result, Table, hot};

/// How long a read waits for the successor of a replaced segment to be installed.
const INSTALL_PATIENCE: Duration = Duration::from_secs(5);
/// A scan steps over this many unwanted rows of a partition before it seeks past them instead.
const ROWS_BEFORE_SEEK: usize = 32;
const MIN_BATCH_ENTRIES: usize = 4;
/// A read that goes on from an earlier page, and asks for this many rows, leaves the block cache alone.
const LONG_SCAN_ROWS: u32 = 100;

impl Table {
    pub(crate) async fn read(&self, read: &Read) -> Result<Page> {
        self.count(read);
        self.admit_read(read.scope.tokens()).await?;
        self.on_newest_version(|version| async move {
            match &read.probe {
                Some(probe) => Box::pin(self.read_probed(&version, read, probe)).await,
                None => read_version(&version, read, true).await,
            }
        })
        .await
    }

    /// Runs a read, and again if a segment has been replaced under it.
    pub(crate) async fn on_newest_version<T, F: Future<Output = Result<T>>>(
        &self,
        read: impl Fn(Arc<Version>) -> F,
    ) -> Result<T> {
        let mut deadline = None;
        loop {
            let version = self.version.load_full();
            let found = read(version.clone()).await;
            // The files of a dropped table vanish under its readers.
            self.check_alive()?;
            let Err(Error::Retired(_)) = found else { return found };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + INSTALL_PATIENCE);
            if Box::pin(tokio::time::timeout_at(deadline, self.edited_since(&version))).await.is_err() {
                return found;
            }
        }
    }

    pub(crate) fn count(&self, read: &Read) {
        if let Scope::Partition(key) = &read.scope {
            self.read_counts.count(key.token);
        }
    }

    async fn edited_since(&self, version: &Version) {
        let edited = self.edited.notified();
        if Arc::ptr_eq(&self.version.load().stored, &version.stored) {
            edited.await;
        }
    }
}

pub(crate) async fn read_version(version: &Version, read: &Read, segments: bool) -> Result<Page> {
    let only = if let Scope::Partition(key) = &read.scope { Some(key.token) } else { None };
    if read.reversed && only.is_none() {
        return Err(Error::Invalid("only a single partition can be read in reverse".into()));
    }
    let mut access = Access { segments, ..access_for(read, only) };
    let mut page = PageBuilder::new(read);
    let mut spans = spans_after(read, read.after.as_ref());
    let mut hot = match &read.scope {
        Scope::Partition(key) if segments && is_whole(read) => {
            access.caching = Caching::Partition(key.token);
            hot::stored(version, key, &spans[0], access).await?
        }
        _ => None,
    };
    loop {
        let merge = match hot.take() {
            Some(stored) => {
                Merge::new(version.memtable_cursors(&spans, access).chain([Cursor::Block(stored)]), false)
            }
            None => version.merge(&spans, access),
        };
        let Some(skip_to) = fill(&mut page, merge, access, &read.slices).await? else {
            return Ok(page.finish());
        };
        spans = spans_after(read, Some(&skip_to));
    }
}

/// Whether it takes each partition from its start, and leaves no row out.
fn is_whole(read: &Read) -> bool {
    read.after.is_none() && !read.reversed && read.slices == [Slice::ALL]
}

pub(crate) fn access_for(read: &Read, only: Option<Token>) -> Access {
    // One batch of a memtable covers the page, head included.
    let entries = (read.max_rows as usize).saturating_add(1).max(MIN_BATCH_ENTRIES);
    let is_long_scan = read.after.is_some() && read.max_rows >= LONG_SCAN_ROWS;
    Access {
        only,
        reversed: read.reversed,
        segments: true,
        caching: if is_long_scan { Caching::Bypass } else { Caching::Fill },
        batch: Batch { entries, bytes: read.max_bytes as usize },
    }
}

/// Fills the page, or stops early and names a key after which to go on.
pub(crate) async fn fill(
    page: &mut PageBuilder,
    mut merge: Merge<'_>,
    access: Access,
    slices: &[Slice],
) -> Result<Option<Key>> {
    let mut passed_rows = 0;
    while !page.is_full()
        && let Some(merged) = merge.next().await?
    {
        // The spans of a scan cannot leave out the unwanted rows of each partition.
        if let (None, Place::Row(clustering)) = (access.only, &merged.key.place) {
            let slice = slices.get(slices.partition_point(|slice| slice.ends_before(clustering)));
            passed_rows = if slice.is_none() { passed_rows + 1 } else { 0 };
            if passed_rows > ROWS_BEFORE_SEEK {
                return Ok(Some(merged.key.partition.at(Place::End)));
            } else if !slice.is_some_and(|slice| slice.contains(clustering)) {
                continue;
            }
        }
        let size = merged.size;
        match merged.into_parts()? {
            (Key { partition, place: Place::Row(clustering) }, Entry::Row(row)) => {
                page.push_row(&partition, clustering, row, size);
            }
            (key, Entry::Head(head)) => {
                passed_rows = 0;
                page.push_head(&key.partition, head, size);
            }
            (_, Entry::Row(_)) => unreachable!("a row's key has a clustering"),
        }
    }
    Ok(None)
}

/// What is left of a read after a key, in the read's order.
pub(crate) fn spans_after(read: &Read, after: Option<&Key>) -> Vec<Span> {
    match (&read.scope, after) {
        (Scope::Tokens(tokens), None) => vec![Span::tokens(*tokens)],
        (Scope::Tokens(tokens), Some(after)) => {
            let inside = after.place != Place::End && tokens.contains(after.partition.token);
            let head = inside.then(|| Span::head(&after.partition));
            head.into_iter().chain([Span::tokens(*tokens).after(after)]).collect()
        }
        (Scope::Partition(key), Some(after)) if key.at(Place::End) <= *after => Vec::new(),
        (Scope::Partition(key), None) if is_whole(read) => {
            vec![Span { start: key.at(Place::Head), end: Some(key.at(Place::End)) }]
        }
        (Scope::Partition(key), after) => {
            let after_row = after.filter(|after| after.partition == *key && after.place != Place::Head);
            let rows = read.slices.iter().map(|slice| match after_row {
                Some(after) if read.reversed => Span::rows(key, slice).before(after),
                Some(after) => Span::rows(key, slice).after(after),
                None => Span::rows(key, slice),
            });
            let mut spans: Vec<_> = [Span::head(key)].into_iter().chain(rows).collect();
            if read.reversed {
                spans[1..].reverse();
            }
            spans
        }
    }
}
