//! Prints the megabytes of data per second that one thread encodes with 4+2, and then decodes with two chunks lost.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "it measures real time")]

use std::hint::black_box;
use std::time::Instant;

use firn_erasure::{Shard, combine, decode, weight};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// As much of each chunk as a node codes at a time.
const LENGTH: usize = 1 << 20;
const TURNS: usize = 1000;

fn report(work: impl Fn() -> Vec<Vec<u8>>) {
    let start = Instant::now();
    (0..TURNS).for_each(|_| drop(black_box(work())));
    println!("{:.0}", (TURNS * 4 * LENGTH) as f64 / start.elapsed().as_secs_f64() / 1e6);
}

fn main() {
    let (mut random, mut data) = (SmallRng::seed_from_u64(1), vec![vec![0_u8; LENGTH]; 4]);
    data.iter_mut().for_each(|chunk| random.fill(&mut chunk[..]));
    let inputs = Vec::from_iter(data.iter().map(Vec::as_slice));
    let weights = [0, 1].map(|row| Vec::from_iter((0..4).map(|column| weight(row, column).unwrap())));
    let parities = combine(&weights, &inputs);
    let members = [2, 3].map(|index| Shard { index, bytes: inputs[index as usize] });
    let parities = [0, 1].map(|index| Shard { index, bytes: &parities[index as usize] });
    assert!(decode(&[0, 1], &members, &parities).unwrap() == data[..2]);

    report(|| combine(&weights, black_box(&inputs)));
    report(|| decode(&[0, 1], black_box(&members), &parities).unwrap());
}
