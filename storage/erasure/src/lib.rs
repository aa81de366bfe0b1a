//! One Reed-Solomon code for every k and m.
//!
//! The field is GF(2^8) with polynomial 0x11d. Parity `r` is the sum over the members of
//! `G[r][c] * member`, where `c` is the member's column and `G[r][c] = y / (r XOR y)`, `y = 8 + c`.
//! That is a Cauchy matrix with its columns scaled, so every square submatrix is invertible, and
//! row 0 is all ones: the first parity is a plain XOR.
//!
//! Unused columns, and the bytes past the end of a short member, count as zero. The code works
//! byte by byte, so any byte range of a stripe is itself a stripe. It is linear, so encoding,
//! decoding and updating are all one operation, [`combine`], with different weights.

mod kernel;

use reed_solomon_erasure::galois_8::{div, mul};

pub use kernel::{accumulate, combine, kernel_name};

pub const ROWS: u32 = 8;
pub const COLUMNS: u32 = 248;

/// Some bytes of a member, with its column, or of a parity, with its row.
#[derive(Clone, Copy, Debug)]
pub struct Shard<'a> {
    pub index: u32,
    pub bytes: &'a [u8],
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a row or column is repeated, or lies outside the code")]
    BadIndex,
    #[error("{lost} members are lost, and only {parities} parities are left")]
    TooFewParities { lost: usize, parities: usize },
}

/// The weight of a column in a row's parity.
pub fn weight(row: u32, column: u32) -> Result<u8, Error> {
    if row < ROWS && column < COLUMNS { Ok(coefficient(row, column)) } else { Err(Error::BadIndex) }
}

/// The members in the `lost` columns, from all the other members and as many parities as were lost.
/// Each comes out as long as the longest input, padded with zeros.
pub fn decode(lost: &[u32], members: &[Shard], parities: &[Shard]) -> Result<Vec<Vec<u8>>, Error> {
    let parities = &parities[..lost.len().min(parities.len())];
    let indexes = |shards: &[Shard]| shards.iter().map(|shard| shard.index).collect::<Vec<_>>();
    let weights = decoding_weights(lost, &indexes(members), &indexes(parities))?;
    Ok(combine(&weights, &members.iter().chain(parities).map(|shard| shard.bytes).collect::<Vec<_>>()))
}

/// For each of the `lost` columns, the weights that give it from the members in all the other
/// `columns`, followed by the parities of the first `lost.len()` of the `rows`.
pub fn decoding_weights(lost: &[u32], columns: &[u32], rows: &[u32]) -> Result<Vec<Vec<u8>>, Error> {
    check_indexes(lost.iter().chain(columns).copied(), COLUMNS)?;
    check_indexes(rows.iter().copied(), ROWS)?;
    let rows =
        rows.get(..lost.len()).ok_or(Error::TooFewParities { lost: lost.len(), parities: rows.len() })?;

    // One equation per parity: its lost terms equal its known terms plus the parity itself.
    // Elimination leaves each lost member alone on the left, and its weights on the right.
    let equation = |row: &u32| {
        let terms = lost.iter().chain(columns).map(|column| coefficient(*row, *column));
        terms.chain(rows.iter().map(|other| u8::from(other == row))).collect()
    };
    let mut equations: Vec<Vec<u8>> = rows.iter().map(equation).collect();
    for step in 0..lost.len() {
        // Every leading minor is a square submatrix, so no pivot is zero.
        let pivot: Vec<u8> = equations[step].iter().map(|&term| div(term, equations[step][step])).collect();
        for equation in &mut equations {
            let factor = equation[step];
            equation.iter_mut().zip(&pivot).for_each(|(term, &scaled)| *term ^= mul(factor, scaled));
        }
        equations[step] = pivot;
    }
    Ok(equations.iter().map(|equation| equation[lost.len()..].to_vec()).collect())
}

fn coefficient(row: u32, column: u32) -> u8 {
    let y = (ROWS + column) as u8;
    div(y, row as u8 ^ y)
}

fn check_indexes(mut indexes: impl Iterator<Item = u32>, limit: u32) -> Result<(), Error> {
    let mut seen = [false; 256];
    let valid = indexes.all(|index| index < limit && !std::mem::replace(&mut seen[index as usize], true));
    if valid { Ok(()) } else { Err(Error::BadIndex) }
}
