//! A read of one page, and how the pages of several replicas become one.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::{Head, Key, Partition, PartitionKey, Place, Probe, Row, Slice, TableKey, TokenRange};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Partition(PartitionKey),
    Tokens(TokenRange),
}

impl Scope {
    pub fn tokens(&self) -> TokenRange {
        match self {
            Self::Partition(key) => TokenRange::spanning(key.token, key.token),
            Self::Tokens(tokens) => *tokens,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read {
    pub table: TableKey,
    pub scope: Scope,
    /// The rows wanted of each partition: ascending and disjoint, also in a reversed read. With
    /// none, only heads are read.
    pub slices: Vec<Slice>,
    /// Rows in descending order. Only for [`Scope::Partition`].
    pub reversed: bool,
    /// Only for [`Scope::Tokens`].
    pub probe: Option<Probe>,
    /// Skips all up to and including this key, in the read's order. A read that resumes inside a
    /// partition still gets its head.
    pub after: Option<Key>,
    /// The page ends once it has this many live rows...
    pub max_rows: u32,
    /// ...or about this many bytes, tombstones included.
    pub max_bytes: u32,
    /// The time by which rows are counted as live.
    pub now_seconds: i64,
}

impl Read {
    pub const DEFAULT_MAX_BYTES: u32 = 1 << 20;
    /// A smaller row or head counts as this large, since decoded it takes many times its bytes.
    pub const MIN_ROW_BYTES: usize = 128;

    /// Everything in `scope`, a page of the default size at a time.
    pub fn new(table: TableKey, scope: Scope, now_seconds: i64) -> Self {
        let (max_rows, max_bytes) = (u32::MAX, Self::DEFAULT_MAX_BYTES);
        Self {
            table,
            scope,
            slices: vec![Slice::ALL],
            reversed: false,
            probe: None,
            after: None,
            max_rows,
            max_bytes,
            now_seconds,
        }
    }

    /// Turns to the next page, given where the last one [ended](Page::resume_after). False if there is none.
    pub fn turn_page(&mut self, resume_after: Option<Key>) -> bool {
        self.after = resume_after;
        self.after.is_some()
    }

    /// Compares two keys by the order in which this read meets them.
    pub fn compare(&self, left: &Key, right: &Key) -> Ordering {
        left.partition.cmp(&right.partition).then_with(|| match (&left.place, &right.place) {
            (Place::Row(left), Place::Row(right)) if self.reversed => right.cmp(left),
            (left, right) => left.cmp(right),
        })
    }
}

/// Part of a read's answer, with its tombstones, so that it can be merged with another replica's.
///
/// A page may hold fewer live rows than were asked for, or none, and still not be the last. The
/// caller reads on from `resume_after` until it has enough.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// In order, and none of them empty.
    pub partitions: Vec<Partition>,
    /// The page is complete up to and including this key, which is a row or the end of a
    /// partition. `None` means that it is complete to the end of the read's scope.
    pub resume_after: Option<Key>,
}

impl Page {
    /// Merges replicas' answers to one read. The result stops where the shortest stops: past that
    /// point the others may lack a tombstone or a row that it has.
    pub fn reconcile(read: &Read, mut pages: Vec<Self>) -> Self {
        if pages.len() <= 1 {
            return pages.pop().unwrap_or_default();
        }
        let ends = pages.iter().filter_map(|page| page.resume_after.as_ref());
        let resume_after = ends.min_by(|left, right| read.compare(left, right)).cloned();

        let mut versions: Vec<Partition> = pages.into_iter().flat_map(|page| page.partitions).collect();
        versions.retain(|version| resume_after.as_ref().is_none_or(|end| version.key <= end.partition));
        versions.sort_by(|left, right| left.key.cmp(&right.key));
        let mut partitions: Vec<Partition> = Vec::new();
        for version in versions {
            match partitions.last_mut() {
                Some(last) if *last == version => {}
                Some(last) if last.key == version.key => {
                    last.merge(version);
                    if read.reversed {
                        last.rows.reverse();
                    }
                }
                _ => partitions.push(version),
            }
        }

        if let (Some(Key { partition, place: Place::Row(end) }), Some(last)) =
            (&resume_after, partitions.last_mut())
            && last.key == *partition
        {
            last.rows
                .retain(|(clustering, _)| if read.reversed { clustering >= end } else { clustering <= end });
            partitions.pop_if(|last| last.is_empty());
        }
        Self { partitions, resume_after }
    }
}

/// Collects a replica's heads and rows, in the read's order, until the page is full.
pub struct PageBuilder {
    page: Page,
    rows_left: u32,
    bytes_left: usize,
    now_seconds: i64,
}

impl PageBuilder {
    pub fn new(read: &Read) -> Self {
        let (rows_left, bytes_left) = (read.max_rows.max(1), read.max_bytes.max(1) as usize);
        Self { page: Page::default(), rows_left, bytes_left, now_seconds: read.now_seconds }
    }

    /// Once this is true, push no more.
    pub fn is_full(&self) -> bool {
        self.page.resume_after.is_some()
    }

    /// Adds a partition's head, which takes `size` bytes.
    pub fn push_head(&mut self, key: &PartitionKey, head: Head, size: usize) {
        if let Some(partition) = self.enter(key) {
            partition.head = head;
            self.bytes_left = self.bytes_left.saturating_sub(size.max(Read::MIN_ROW_BYTES));
        }
    }

    /// Adds a row, which takes `size` bytes, less whatever the partition's head deletes.
    pub fn push_row(&mut self, key: &PartitionKey, clustering: Bytes, mut row: Row, size: usize) {
        let (now_seconds, bytes_left) =
            (self.now_seconds, self.bytes_left.saturating_sub(size.max(Read::MIN_ROW_BYTES)));
        let rows_left = self.rows_left;
        let Some(partition) = self.enter(key) else { return };
        row.apply_deletion(partition.head.covering(&clustering));
        let rows_left = rows_left - u32::from(row.is_live(now_seconds));
        let end = (rows_left == 0 || bytes_left == 0).then(|| key.at(Place::Row(clustering.clone())));
        if !row.is_empty() {
            partition.rows.push((clustering, row));
        }
        (self.rows_left, self.bytes_left, self.page.resume_after) = (rows_left, bytes_left, end);
    }

    pub fn finish(mut self) -> Page {
        self.page.partitions.retain(|partition| !partition.is_empty());
        self.page
    }

    /// The partition to add to. A head never ends a page, since a resumed read meets it again; the
    /// page ends instead when the next partition begins.
    fn enter(&mut self, key: &PartitionKey) -> Option<&mut Partition> {
        match self.page.partitions.last() {
            Some(last) if last.key == *key => {}
            Some(last) if self.bytes_left == 0 => {
                self.page.resume_after = Some(last.key.at(Place::End));
                return None;
            }
            _ => self.page.partitions.push(Partition::new(key.clone())),
        }
        self.page.partitions.last_mut()
    }
}
