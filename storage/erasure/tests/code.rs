//! The code against its definition, and against every loss that it promises to survive.

use firn_erasure::{Error, Shard, combine, decode, kernel_name, weight};
use rand::rngs::StdRng;
use rand::seq::index::sample;
use rand::{Rng, SeedableRng};
use reed_solomon_erasure::galois_8::{div, mul};

/// Members of uneven lengths around the vector widths, in random columns.
fn random_members(random: &mut StdRng, count: usize) -> Vec<(u32, Vec<u8>)> {
    let columns = sample(random, 248, count).into_vec();
    let mut bytes = || (0..random.random_range(0..300)).map(|_| random.random()).collect();
    columns.into_iter().map(|column| (column as u32, bytes())).collect()
}

fn shards<'a>(chunks: impl IntoIterator<Item = &'a (u32, Vec<u8>)>) -> Vec<Shard<'a>> {
    chunks.into_iter().map(|(index, bytes)| Shard { index: *index, bytes }).collect()
}

fn encode(members: &[Shard], rows: &[u32]) -> Result<Vec<Vec<u8>>, Error> {
    let weights = rows.iter().map(|row| members.iter().map(|member| weight(*row, member.index)).collect());
    Ok(combine(
        &weights.collect::<Result<Vec<_>, _>>()?,
        &Vec::from_iter(members.iter().map(|member| member.bytes)),
    ))
}

#[test]
fn more_inputs_than_the_kernel_takes_are_summed_in_parts() {
    let inputs = [&[1, 2][..]; 257];
    assert_eq!(combine(&[vec![1; 257], vec![2; 257]], &inputs), [[1, 2], [2, 4]]);
}

#[test]
fn the_vector_kernel_agrees_with_the_reference_arithmetic() {
    let mut random = StdRng::seed_from_u64(1);
    for count in [1, 2, 3, 4, 7, 16, 248] {
        let members = random_members(&mut random, count);
        let parities = encode(&shards(&members), &[0, 1, 2, 3, 4, 5, 6, 7]).unwrap();
        for (row, parity) in parities.iter().enumerate() {
            let mut expected = vec![0; members.iter().map(|(_, bytes)| bytes.len()).max().unwrap()];
            for (column, bytes) in &members {
                let y = 8 + *column as u8;
                expected
                    .iter_mut()
                    .zip(bytes)
                    .for_each(|(sum, &byte)| *sum ^= mul(div(y, row as u8 ^ y), byte));
            }
            assert_eq!(*parity, expected, "row {row} of {count} members");
        }
    }
}

/// Stored parities depend on these values for ever.
#[test]
fn the_matrix_is_fixed() {
    let members = [(0, vec![1, 0, 0x80]), (1, vec![0, 1, 0x80])];
    assert_eq!(encode(&shards(&members), &[0, 1]).unwrap(), [vec![1, 1, 0], vec![156, 172, 37]]);
}

#[test]
fn every_loss_of_up_to_m_chunks_decodes_and_no_larger_one() {
    let mut random = StdRng::seed_from_u64(2);
    for (k, m) in [(1, 0), (1, 2), (2, 1), (3, 3), (4, 2), (6, 2), (6, 3), (10, 4), (2, 8)] {
        let members = random_members(&mut random, k);
        let rows: Vec<u32> = (0..m as u32).collect();
        let parities: Vec<_> = rows.iter().copied().zip(encode(&shards(&members), &rows).unwrap()).collect();
        for losses in (0u32..1 << (k + m)).filter(|losses| losses.count_ones() as usize <= m + 1) {
            let is_lost = |position: &usize| losses >> position & 1 == 1;
            let lost: Vec<_> = (0..k).filter(is_lost).map(|position| &members[position]).collect();
            let kept =
                shards((0..k).filter(|position| !is_lost(position)).map(|position| &members[position]));
            let left = shards((0..m).filter(|row| !is_lost(&(k + row))).map(|row| &parities[row]));
            let decoded = decode(&lost.iter().map(|member| member.0).collect::<Vec<_>>(), &kept, &left);
            if losses.count_ones() as usize > m {
                assert_eq!(decoded, Err(Error::TooFewParities { lost: lost.len(), parities: left.len() }));
                continue;
            }
            let decoded = decoded.unwrap();
            assert_eq!(decoded.len(), lost.len());
            for ((_, original), decoded) in lost.into_iter().zip(decoded) {
                let (bytes, padding) = decoded.split_at(original.len());
                assert_eq!(bytes, original, "{k}+{m} with losses {losses:b}");
                assert!(padding.iter().all(|&byte| byte == 0));
            }
        }
    }
}

#[test]
fn indexes_outside_the_code_are_refused() {
    assert_eq!(encode(&shards(&[(248, vec![1])]), &[0]), Err(Error::BadIndex));
    assert_eq!(encode(&shards(&[(0, vec![1])]), &[8]), Err(Error::BadIndex));
    assert_eq!(decode(&[3], &shards(&[(3, vec![1])]), &shards(&[(0, vec![1])])), Err(Error::BadIndex));
}

#[test]
fn coding_runs_on_vector_instructions_where_there_are_any() {
    #[cfg(target_arch = "x86_64")]
    let has_vectors = is_x86_feature_detected!("ssse3");
    #[cfg(not(target_arch = "x86_64"))]
    let has_vectors = cfg!(target_arch = "aarch64");
    assert_eq!(!kernel_name().contains("scalar"), has_vectors, "{}", kernel_name());
}
