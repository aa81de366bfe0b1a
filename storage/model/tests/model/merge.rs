//! The merge is a join, subtraction is its exact inverse, and ties break as in Cassandra.

use bytes::Bytes;
use firn_model::*;
use proptest::prelude::*;

use crate::generate::{atomic_partition, key, merged, partition, seeded, slice};

fn check_laws(a: Partition, b: Partition, c: Partition) {
    let ab = merged(a.clone(), b.clone());
    assert_eq!(ab, merged(b.clone(), a.clone()), "commutative");
    assert_eq!(merged(ab.clone(), c.clone()), merged(a.clone(), merged(b.clone(), c)), "associative");
    assert_eq!(merged(a.clone(), a.clone()), a, "idempotent");

    let rest = subtracted(a.clone(), &b);
    assert_eq!(merged(rest, b), ab, "subtraction loses nothing");
    assert!(subtracted(a, &ab).is_empty(), "subtraction leaves nothing that the other holds");
}

fn subtracted(mut ours: Partition, theirs: &Partition) -> Partition {
    ours.head.subtract(&theirs.head);
    ours.rows.retain_mut(|(clustering, row)| {
        row.apply_deletion(theirs.head.covering(clustering));
        theirs
            .rows
            .iter()
            .filter(|(other, _)| other == clustering)
            .for_each(|(_, other)| row.subtract(other));
        !row.is_empty()
    });
    ours
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn partitions_keep_the_laws(a in partition(key(0)), b in partition(key(0)), c in partition(key(0))) {
        check_laws(a, b, c);
    }

    #[test]
    fn atomic_registers_keep_the_laws(a in atomic_partition(), b in atomic_partition(), c in atomic_partition()) {
        check_laws(a, b, c);
    }

    #[test]
    fn range_tombstones_cover_what_their_slices_do(slices in proptest::collection::vec((slice(), 0..4i64), 0..6), probe in slice()) {
        let deletion = |timestamp| Deletion { timestamp, deleted_at_seconds: 0 };
        let mut ranges = RangeTombstones::default();
        slices.iter().for_each(|(slice, timestamp)| ranges.add(slice.clone(), deletion(*timestamp)));
        let covering = slices.iter().filter(|(slice, _)| slice.contains(&probe.start));
        assert_eq!(ranges.covering(&probe.start), covering.map(|(_, timestamp)| deletion(*timestamp)).max());
    }
}

#[test]
fn ties_break_as_in_cassandra() {
    let live = |bytes: &'static [u8], expiry| Cell::live(ColumnId(0), 7, Bytes::from(bytes), expiry);
    let tombstone =
        |deleted_at_seconds| Cell::tombstone(ColumnId(0), Deletion { timestamp: 7, deleted_at_seconds });
    let weakest_first = [
        live(b"a", None),
        live(b"\xff", None),
        live(b"z", Some(Expiry::new(0, 100))),
        live(b"b", Some(Expiry::new(100, 100))),
        live(b"a", Some(Expiry::new(150, 50))),
        tombstone(1),
        tombstone(2),
        Cell { timestamp: 8, ..live(b"", None) },
    ];
    for pair in weakest_first.windows(2) {
        assert_eq!(Row::new(None, None, pair.to_vec()).cells(), &pair[1..]);
    }
    let deletion = Deletion { timestamp: 7, deleted_at_seconds: 0 };
    assert_eq!(Row::new(None, Some(deletion), vec![live(b"a", None)]).cells(), []);
}

/// The tokens are those that Cassandra's Python driver gives for the same blobs.
#[test]
fn tokens_are_cassandras() {
    let tail_with_high_bits: Vec<u8> = (0..31).map(|index| 0xe0 + index).collect();
    assert_eq!(Token::of(&1i32.to_be_bytes()), Token(-4069959284402364209));
    assert_eq!(Token::of(&tail_with_high_bits), Token(-7291870741502709738));
}
