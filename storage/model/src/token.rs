//! Positions on the ring, as Cassandra's `Murmur3Partitioner` computes them.

use std::fmt;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct Token(#[prost(sfixed64, tag = "1")] pub i64);

impl Token {
    /// Before every key: no key has this token.
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    /// The token of a partition key in its routing form.
    pub fn of(key: &[u8]) -> Self {
        match murmur3(key) as i64 {
            i64::MIN => Self::MAX,
            hash => Self(hash),
        }
    }
}

impl fmt::Display for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The tokens after `start`, up to and including `end`. It never wraps: the range that crosses the
/// end of the ring is two of these.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct TokenRange {
    #[prost(message, required, tag = "1")]
    pub start: Token,
    #[prost(message, required, tag = "2")]
    pub end: Token,
}

impl TokenRange {
    pub const ALL: Self = Self { start: Token::MIN, end: Token::MAX };

    pub fn new(start: Token, end: Token) -> Self {
        Self { start, end }
    }

    /// The smallest range that holds both tokens.
    pub fn spanning(first: Token, last: Token) -> Self {
        Self { start: Token(first.0.saturating_sub(1)), end: last }
    }

    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    /// How many tokens it holds.
    pub fn width(&self) -> u64 {
        if self.is_empty() { 0 } else { self.end.0.abs_diff(self.start.0) }
    }

    pub fn contains(&self, token: Token) -> bool {
        self.start < token && token <= self.end
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The tokens in both, which may be none.
    pub fn intersect(&self, other: &Self) -> Self {
        Self { start: self.start.max(other.start), end: self.end.min(other.end) }
    }

    /// The same tokens as ascending ranges, of which none touches another.
    pub fn joined(ranges: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut ranges = Vec::from_iter(ranges);
        ranges.sort();
        ranges.dedup_by(|later, kept| {
            let touches = later.start <= kept.end;
            if touches {
                kept.end = kept.end.max(later.end);
            }
            touches
        });
        ranges
    }

    /// What is left of it without `others`, which are ascending and disjoint.
    pub fn without(mut self, others: &[Self]) -> Vec<Self> {
        let mut left = Vec::new();
        for other in others {
            if other.overlaps(&self) {
                left.push(Self::new(self.start, other.start));
                self.start = other.end;
            }
        }
        left.push(self);
        left.retain(|range| !range.is_empty());
        left
    }

    /// The token that lies `part / whole` of the way through it.
    pub fn along(&self, part: u64, whole: u64) -> Token {
        let distance = u128::from(self.width()) * u128::from(part) / u128::from(whole);
        Token(self.start.0.saturating_add_unsigned(distance as u64))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        !self.intersect(other).is_empty()
    }
}

impl fmt::Display for TokenRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "({}, {}]", self.start, self.end)
    }
}

/// The first half of the 128-bit x64 MurmurHash3 with seed 0. Cassandra reads the last, partial
/// block as signed bytes, so the usual implementations disagree with it.
fn murmur3(data: &[u8]) -> u64 {
    const C1: u64 = 0x87c3_7b91_1142_53d5;
    const C2: u64 = 0x4cf5_ad43_2745_937f;
    let mix_low = |word: u64| word.wrapping_mul(C1).rotate_left(31).wrapping_mul(C2);
    let mix_high = |word: u64| word.wrapping_mul(C2).rotate_left(33).wrapping_mul(C1);
    let finish = |mut hash: u64| {
        hash = (hash ^ hash >> 33).wrapping_mul(0xff51_afd7_ed55_8ccd);
        hash = (hash ^ hash >> 33).wrapping_mul(0xc4ce_b9fe_1a85_ec53);
        hash ^ hash >> 33
    };

    let (mut low, mut high) = (0u64, 0u64);
    let (blocks, tail) = data.as_chunks::<16>();
    for block in blocks {
        let words = u128::from_le_bytes(*block);
        low ^= mix_low(words as u64);
        low = low.rotate_left(27).wrapping_add(high).wrapping_mul(5).wrapping_add(0x52dc_e729);
        high ^= mix_high((words >> 64) as u64);
        high = high.rotate_left(31).wrapping_add(low).wrapping_mul(5).wrapping_add(0x3849_5ab5);
    }
    let mut words = [0u64; 2];
    for (index, &byte) in tail.iter().enumerate() {
        words[index / 8] ^= (byte as i8 as u64) << (index % 8 * 8);
    }
    low ^= mix_low(words[0]) ^ data.len() as u64;
    high ^= mix_high(words[1]) ^ data.len() as u64;
    low = low.wrapping_add(high);
    high = high.wrapping_add(low);
    finish(low).wrapping_add(finish(high))
}
