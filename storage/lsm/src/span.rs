//! Intervals of keys, which is all that cursors know of a read.

use bytes::Bytes;
use firn_model::{Key, PartitionKey, Place, Slice, Token, TokenRange};

/// The keys from `start` up to but not including `end`.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub start: Key,
    /// `None` reaches the end of the table.
    pub end: Option<Key>,
}

impl Span {
    pub fn tokens(range: TokenRange) -> Self {
        let after =
            |token: Token| Some(PartitionKey::first_of(Token(token.0.checked_add(1)?)).at(Place::Head));
        match after(range.start) {
            Some(start) => Self { start, end: after(range.end) },
            None => Self::rows(&PartitionKey::first_of(range.start), &Slice::EMPTY),
        }
    }

    pub fn head(partition: &PartitionKey) -> Self {
        Self { start: partition.at(Place::Head), end: Some(partition.at(Place::Row(Bytes::new()))) }
    }

    pub fn rows(partition: &PartitionKey, slice: &Slice) -> Self {
        let end = partition.at(slice.end.clone().map_or(Place::End, Place::Row));
        Self { start: partition.at(Place::Row(slice.start.clone())), end: Some(end) }
    }

    /// That key alone.
    pub fn only(key: &Key) -> Self {
        Self { start: key.clone(), end: Some(successor(key)) }
    }

    /// The part that lies after `key`.
    pub fn after(self, key: &Key) -> Self {
        Self { start: self.start.max(successor(key)), end: self.end }
    }

    /// The part that lies before `key`.
    pub fn before(self, key: &Key) -> Self {
        Self { end: Some(self.end.filter(|end| end < key).unwrap_or_else(|| key.clone())), start: self.start }
    }

    /// The part that lies at or before `key`.
    pub fn through(self, key: &Key) -> Self {
        self.before(&successor(key))
    }

    pub fn intersect(self, other: &Self) -> Self {
        let part = if let Some(end) = &other.end { self.before(end) } else { self };
        Self { start: part.start.max(other.start.clone()), end: part.end }
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.start <= *key && self.end.as_ref().is_none_or(|end| key < end)
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    /// No key of the span has a token outside these two.
    pub fn first_and_last_token(&self) -> (Token, Token) {
        let last = match &self.end {
            None => Token::MAX,
            Some(Key { partition, place: Place::Head }) if partition.bytes.is_empty() => {
                Token(partition.token.0.saturating_sub(1))
            }
            Some(end) => end.partition.token,
        };
        (self.start.partition.token, last)
    }
}

/// The first key after `key` at which something could be stored.
fn successor(key: &Key) -> Key {
    key.partition.at(match &key.place {
        Place::Head => Place::Row(Bytes::new()),
        Place::Row(clustering) => Place::Row(Slice::after_row(clustering).start),
        Place::End => Place::End,
    })
}
