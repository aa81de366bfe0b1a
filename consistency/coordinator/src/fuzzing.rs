//! This crate's file formats, and examples of them, for `tests/fuzz`.

use bytes::Bytes;
use firn_model::Mutation;

use crate::hints::files::{Batch, Hint};
use crate::repair::progress::{RangeProgress, Stored};

pub fn read_files(input: &[u8]) {
    let input = Bytes::copy_from_slice(input);
    Batch::from_file(&input)
        .iter()
        .flat_map(|batch| &batch.hints)
        .for_each(|hint| drop(Mutation::decode(&hint.mutation)));
    drop(Stored::from_file(&input));
}

pub fn files(mutations: Vec<Bytes>) -> Vec<Vec<u8>> {
    let hints = mutations.into_iter().map(|mutation| Hint { made_at_seconds: 1, mutation }).collect();
    vec![Batch { hints }.to_file(), Stored { ranges: vec![RangeProgress::default()] }.to_file()]
}
