//! An immutable view of everything that a table holds. Whoever has one can read all of it.

use std::sync::Arc;

use firn_model::{PartitionKey, Token, TokenRange};

use crate::commitlog::Position;
use crate::memtable::{Batch, Memtable, MemtableCursor};
use crate::merge::{Cursor, Merge};
use crate::span::Span;
use crate::sstable::{Caching, RunCursor, SSTable};
use crate::{Repaired, SegmentRef};

/// Flushes write to level 0, where SSTables overlap. In each other level they do not.
pub(crate) const LAST_LEVEL: u32 = 6;

pub(crate) struct Version {
    /// Oldest first. The last takes the writes; the others wait for their flush.
    pub memtables: Vec<Arc<Memtable>>,
    pub stored: Arc<Stored>,
    /// The SSTables, and apart from them the segments, arranged in as few runs as possible.
    pub runs: Arc<[Vec<Arc<SSTable>>]>,
    /// Names these runs in the cache.
    pub runs_number: u64,
}

/// What the manifest lists.
#[derive(Clone, Default)]
pub(crate) struct Stored {
    /// The table's commit log records before this position are in the SSTables or segments.
    pub flushed: Position,
    pub sstables: Vec<Leveled>,
    /// In token order.
    pub segments: Vec<Installed>,
    /// Where rows may be missing, because a damaged file was set aside.
    pub missing_rows: Vec<TokenRange>,
    /// Where segments may be missing for that reason.
    pub missing_segments: Vec<TokenRange>,
    /// The last repair of each stretch of tokens that a proof has recorded.
    pub repaired: Vec<Repaired>,
}

#[derive(Clone)]
pub(crate) struct Leveled {
    pub level: u32,
    pub sstable: Arc<SSTable>,
}

#[derive(Clone)]
pub(crate) struct Installed {
    pub segment: SegmentRef,
    /// What it holds has been removed from the trees.
    pub subtracted: bool,
    pub sstable: Arc<SSTable>,
}

impl Stored {
    pub fn overlapping(&self, tokens: TokenRange) -> impl Iterator<Item = &Leveled> {
        self.sstables.iter().filter(move |leveled| leveled.sstable.tokens().overlaps(&tokens))
    }

    pub fn replace(&mut self, inputs: &[Arc<SSTable>], outputs: Vec<Leveled>) {
        self.sstables.retain(|leveled| !inputs.iter().any(|input| Arc::ptr_eq(input, &leveled.sstable)));
        self.sstables.extend(outputs);
    }

    /// `tokens` are ascending and disjoint.
    pub fn forget_repairs(&mut self, tokens: &[TokenRange]) {
        let rest = |old: Repaired| {
            old.tokens.without(tokens).into_iter().map(move |tokens| Repaired { tokens, ..old })
        };
        self.repaired = std::mem::take(&mut self.repaired).into_iter().flat_map(rest).collect();
    }

    pub fn runs(&self) -> Arc<[Vec<Arc<SSTable>>]> {
        let trees = into_runs(self.sstables.iter().map(|leveled| &leveled.sstable));
        trees.into_iter().chain(into_runs(self.segments.iter().map(|installed| &installed.sstable))).collect()
    }

    /// The trees' SSTables and the segments.
    pub fn all(&self) -> impl Iterator<Item = &Arc<SSTable>> {
        let segments = self.segments.iter().map(|installed| &installed.sstable);
        self.sstables.iter().map(|leveled| &leveled.sstable).chain(segments)
    }
}

pub(crate) fn into_runs<'a>(sstables: impl IntoIterator<Item = &'a Arc<SSTable>>) -> Vec<Vec<Arc<SSTable>>> {
    let mut sstables: Vec<_> = sstables.into_iter().cloned().collect();
    sstables.sort_by_key(|sstable| sstable.metadata.first_token);
    let mut runs: Vec<Vec<Arc<SSTable>>> = Vec::new();
    for sstable in sstables {
        let ends_before = |last: &Arc<SSTable>| last.metadata.last_token < sstable.metadata.first_token;
        match runs.iter_mut().find(|run| run.last().is_some_and(ends_before)) {
            Some(run) => run.push(sstable),
            None => runs.push(vec![sstable]),
        }
    }
    runs
}

/// Merges runs from front to back, past the cache.
pub(crate) fn merge_runs<'a>(runs: &'a [Vec<Arc<SSTable>>], spans: &'a [Span]) -> Merge<'a> {
    Merge::new(runs.iter().map(|run| Cursor::Run(RunCursor::new(run, spans, false, Caching::Bypass))), false)
}

/// How to read a version.
#[derive(Clone, Copy)]
pub(crate) struct Access {
    /// All spans lie in this token, so the filters can rule SSTables out.
    pub only: Option<Token>,
    pub reversed: bool,
    /// Without them, only what this replica holds by itself is read.
    pub segments: bool,
    pub caching: Caching,
    pub batch: Batch,
}

impl Access {
    pub const BULK: Self =
        Self { only: None, reversed: false, segments: true, caching: Caching::Bypass, batch: Batch::BULK };
}

impl Version {
    pub fn active(&self) -> &Arc<Memtable> {
        self.memtables.last().expect("a version has a memtable")
    }

    /// Everything in `spans`, which are in the order of the read.
    pub fn merge<'a>(&'a self, spans: &'a [Span], access: Access) -> Merge<'a> {
        Merge::new(
            self.memtable_cursors(spans, access).chain(self.run_cursors(spans, access)),
            access.reversed,
        )
    }

    pub fn memtable_cursors<'a>(
        &'a self,
        spans: &'a [Span],
        access: Access,
    ) -> impl Iterator<Item = Cursor<'a>> {
        let memtables = self.memtables.iter().filter(|memtable| memtable.bytes() > 0);
        memtables
            .map(move |it| Cursor::Memtable(MemtableCursor::new(it, spans, access.reversed, access.batch)))
    }

    pub fn run_cursors<'a>(&'a self, spans: &'a [Span], access: Access) -> impl Iterator<Item = Cursor<'a>> {
        let Access { only, reversed, segments, caching, .. } = access;
        let runs = self.runs.iter().filter(move |run| segments || run[0].file().is_some());
        let runs = runs.filter_map(move |run| match only {
            Some(token) => candidate(run, token).map(std::slice::from_ref),
            None => Some(&run[..]),
        });
        runs.map(move |run| Cursor::Run(RunCursor::new(run, spans, reversed, caching)))
    }

    /// No timestamp of that partition is lower than this, outside the `excluded` SSTables.
    pub fn oldest_timestamp_of(&self, partition: &PartitionKey, excluded: &[Arc<SSTable>]) -> i64 {
        let sstables = self.runs.iter().filter_map(|run| candidate(run, partition.token));
        let others = sstables.filter(|sstable| !excluded.iter().any(|input| Arc::ptr_eq(input, sstable)));
        let in_memory = self.memtables.iter().map(|memtable| memtable.oldest_timestamp_of(partition));
        others.map(|sstable| sstable.metadata.oldest_timestamp).chain(in_memory).min().unwrap_or(i64::MAX)
    }
}

/// The one SSTable of a run that may hold this token.
fn candidate(run: &[Arc<SSTable>], token: Token) -> Option<&Arc<SSTable>> {
    let sstable = run.get(run.partition_point(|sstable| sstable.metadata.last_token < token))?;
    sstable.metadata.may_contain(token).then_some(sstable)
}
