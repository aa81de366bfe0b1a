//! Intervals of rows within a partition.

use bytes::Bytes;

/// The rows whose clustering bytes are at least `start` and less than `end`.
///
/// Clustering columns are encoded prefix-free, so a bound on the first few columns is a byte prefix.
/// Build CQL's bounds by intersecting [`from_prefix`](Self::from_prefix), [`after_prefix`](Self::after_prefix),
/// [`before_prefix`](Self::before_prefix) and [`through_prefix`](Self::through_prefix).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slice {
    pub start: Bytes,
    /// `None` reaches the end of the partition.
    pub end: Option<Bytes>,
}

impl Slice {
    pub const ALL: Self = Self { start: Bytes::new(), end: None };
    pub const EMPTY: Self = Self { start: Bytes::new(), end: Some(Bytes::new()) };

    /// Rows that start with `prefix`. A whole clustering key gives that one row.
    pub fn prefix(prefix: Bytes) -> Self {
        Self { end: successor(&prefix), start: prefix }
    }

    /// Rows that start with `prefix`, and all later ones.
    pub fn from_prefix(prefix: Bytes) -> Self {
        Self { start: prefix, end: None }
    }

    /// Rows after all that start with `prefix`.
    pub fn after_prefix(prefix: &[u8]) -> Self {
        successor(prefix).map_or(Self::EMPTY, Self::from_prefix)
    }

    /// Rows before all that start with `prefix`.
    pub fn before_prefix(prefix: Bytes) -> Self {
        Self { start: Bytes::new(), end: Some(prefix) }
    }

    /// Rows that start with `prefix`, and all earlier ones.
    pub fn through_prefix(prefix: &[u8]) -> Self {
        Self { start: Bytes::new(), end: successor(prefix) }
    }

    /// Rows after the one with exactly these bytes.
    pub fn after_row(clustering: &[u8]) -> Self {
        Self::from_prefix([clustering, &[0]].concat().into())
    }

    pub fn is_empty(&self) -> bool {
        self.ends_before(&self.start)
    }

    /// Whether the whole slice lies before this row.
    pub fn ends_before(&self, clustering: &[u8]) -> bool {
        self.end.as_deref().is_some_and(|end| end <= clustering)
    }

    pub fn contains(&self, clustering: &[u8]) -> bool {
        &self.start[..] <= clustering && !self.ends_before(clustering)
    }

    /// The rows in both, which may be none.
    pub fn intersect(&self, other: &Self) -> Self {
        let end = match (&self.end, &other.end) {
            (Some(ours), Some(theirs)) => Some(ours.min(theirs)),
            (ours, theirs) => ours.as_ref().or(theirs.as_ref()),
        };
        Self { start: (&self.start).max(&other.start).clone(), end: end.cloned() }
    }
}

/// The first bytes that sort after everything that starts with `prefix`, if there are any.
fn successor(prefix: &[u8]) -> Option<Bytes> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut bytes = prefix[..=last].to_vec();
    bytes[last] += 1;
    Some(bytes.into())
}
