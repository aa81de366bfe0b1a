//! One Reed-Solomon code for every k and m.
//!
//! The field is GF(2^8) with polynomial 0x11d. Parity `r` is the sum over the members of
//! `G[r][c] * member`, where `c` is the member's column and `G[r][c] = y / (r XOR y)`, `y = 8 + c`.
//! That is a Cauchy matrix with its columns scaled, so every square submatrix is invertible, and
//! row 0 is all ones: the first parity is a plain XOR.
//!
//! Unused columns, and the bytes past the end of a short member, count as zero. The code works
//! byte by byte, so any byte range of a stripe is itself a stripe.

mod kernel;

use reed_solomon_erasure::galois_8::{div, mul};

pub use kernel::kernel_name;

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

/// The parities with these rows, each as long as the longest member.
pub fn encode(members: &[Shard], rows: &[u32]) -> Result<Vec<Vec<u8>>, Error> {
    check_indexes(members.iter().map(|member| member.index), COLUMNS)?;
    check_indexes(rows.iter().copied(), ROWS)?;
    let weights = |&row| members.iter().map(|member| coefficient(row, member.index)).collect();
    let inputs: Vec<_> = members.iter().map(|member| member.bytes).collect();
    Ok(kernel::combine(&rows.iter().map(weights).collect::<Vec<_>>(), &inputs))
}

/// The members in the `lost` columns, from all the other members and as many parities as were lost.
/// Each comes out as long as the longest input, padded with zeros.
pub fn decode(lost: &[u32], members: &[Shard], parities: &[Shard]) -> Result<Vec<Vec<u8>>, Error> {
    check_indexes(members.iter().map(|member| member.index).chain(lost.iter().copied()), COLUMNS)?;
    check_indexes(parities.iter().map(|parity| parity.index), ROWS)?;
    let too_few = Error::TooFewParities { lost: lost.len(), parities: parities.len() };
    let parities = parities.get(..lost.len()).ok_or(too_few)?;

    // One equation per parity: its lost terms equal its known terms plus the parity itself.
    // Elimination leaves each lost member alone on the left, and its weights on the right.
    let equation = |(position, parity): (usize, &Shard)| {
        let columns = lost.iter().copied().chain(members.iter().map(|member| member.index));
        let terms = columns.map(|column| coefficient(parity.index, column));
        terms.chain((0..parities.len()).map(|other| u8::from(other == position))).collect()
    };
    let mut equations: Vec<Vec<u8>> = parities.iter().enumerate().map(equation).collect();
    for step in 0..lost.len() {
        // Every leading minor is a square submatrix, so no pivot is zero.
        let pivot: Vec<u8> = equations[step].iter().map(|&term| div(term, equations[step][step])).collect();
        for equation in &mut equations {
            let factor = equation[step];
            equation.iter_mut().zip(&pivot).for_each(|(term, &scaled)| *term ^= mul(factor, scaled));
        }
        equations[step] = pivot;
    }
    let weights: Vec<_> = equations.iter().map(|equation| equation[lost.len()..].to_vec()).collect();
    let inputs: Vec<_> = members.iter().chain(parities).map(|shard| shard.bytes).collect();
    Ok(kernel::combine(&weights, &inputs))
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
