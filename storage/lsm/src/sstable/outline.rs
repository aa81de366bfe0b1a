//! Where the partitions of an uncompressed block lie, so that a read of one need not fetch the others.
//!
//! An outline is about a fortieth of its block, and lives only in the cache. Its checksums are taken from a block
//! that was found intact, so a piece is checked as well as the whole would be.

use std::ops::Range;
use std::sync::Arc;

use firn_model::Token;
use firn_model::codec::checksum;

/// A piece ends at the first change of token from this length on.
const MIN_PIECE_BYTES: u32 = 768;

#[derive(Clone)]
pub(crate) struct Outline(Arc<[Piece]>);

/// Consecutive entries. No other piece of the block has one of their tokens.
struct Piece {
    last_token: Token,
    end: u32,
    checksum: u32,
}

impl Outline {
    /// Takes each entry's token, and where in `entries` it ends. `None` if they make a single piece.
    pub(super) fn new(entries: &[u8], ends: impl Iterator<Item = (Token, u32)>) -> Option<Self> {
        let (mut pieces, mut start) = (Vec::with_capacity(entries.len() / MIN_PIECE_BYTES as usize + 1), 0);
        let mut ends = ends.peekable();
        while let Some((last_token, end)) = ends.next() {
            if ends.peek().is_none_or(|(next, _)| *next != last_token && end - start >= MIN_PIECE_BYTES) {
                pieces.push(Piece {
                    last_token,
                    end,
                    checksum: checksum(&entries[start as usize..end as usize]),
                });
                start = end;
            }
        }
        (pieces.len() > 1).then(|| Self(pieces.into()))
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Which bytes of the entries hold all that the block has of this token, and their checksum.
    pub(super) fn piece_of(&self, token: Token) -> (Range<u32>, u32) {
        let index = self.0[..self.0.len() - 1].iter().filter(|piece| piece.last_token < token).count();
        let start = self.0[..index].last().map_or(0, |previous| previous.end);
        (start..self.0[index].end, self.0[index].checksum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_holds_every_entry_of_its_tokens() {
        let entries = Vec::from_iter((0..4000).map(|index| (index % 251) as u8));
        let outline = |ends: &[(i64, u32)]| Outline::new(&entries, ends.iter().map(|it| (Token(it.0), it.1)));
        let found =
            outline(&[(10, 100), (20, 1000), (20, 2000), (30, 3000), (40, 3100), (50, 3200)]).unwrap();
        let expected = [(5, 0..2000), (20, 0..2000), (21, 2000..3000), (40, 3000..3200), (60, 3000..3200)];
        for (token, bytes) in expected {
            let sum = checksum(&entries[bytes.start as usize..bytes.end as usize]);
            assert_eq!(found.piece_of(Token(token)), (bytes, sum));
        }
        assert!(outline(&[(10, 2000), (10, 4000)]).is_none());
    }
}
