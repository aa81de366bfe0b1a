//! Byte forms round-trip, stay as they are, and fail cleanly when damaged.

use bytes::Bytes;
use firn_model::codec::{Format, encode_row};
use firn_model::*;
use proptest::prelude::*;

use crate::generate::{atomic_partition, key, partition, seeded};

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn mutations_round_trip_and_survive_damage(
        partition in prop_oneof![4 => partition(key(1)), 1 => atomic_partition()],
        (at, byte) in (any::<prop::sample::Index>(), any::<u8>()),
    ) {
        let mutation = Mutation { table: TableKey { generation: 300, ..TableKey::default() }, partition };
        let encoded = mutation.encode();
        assert_eq!(Mutation::decode(&encoded), Ok(mutation));

        let at = at.index(encoded.len());
        assert!(Mutation::decode(&encoded.slice(..at)).is_err());
        let mut damaged = encoded.to_vec();
        damaged[at] = byte;
        if let Ok(other) = Mutation::decode(&damaged.into()) {
            assert!(Mutation::decode(&other.encode()).is_ok());
        }
    }
}

#[test]
fn extreme_timestamps_round_trip() {
    let cells = [i64::MIN, i64::MAX]
        .into_iter()
        .zip(0..)
        .map(|(at, id)| Cell::live(ColumnId(id), at, Bytes::new(), None));
    let row = Row::new(None, None, cells.collect());
    assert_eq!(codec::decode_row(&encode_row(&row).into()), Ok(row));
}

#[test]
fn a_row_has_the_documented_bytes() {
    let cells = vec![
        Cell::live(ColumnId(1), 5, Bytes::from("hi"), None),
        Cell::tombstone(ColumnId(2), Deletion { timestamp: 3, deleted_at_seconds: 9 })
            .with_path(Bytes::from("p")),
    ];
    let row = Row::new(Some(Liveness { timestamp: 4, expiry: None }), None, cells);
    let expected = [&[1, 10, 2][..], &[1, 1, 2], &[0, 1, 2, b'h', b'i'], &[2 | 8 | 16, 2, 1, b'p', 2, 18]];
    assert_eq!(encode_row(&row), expected.concat());
}

#[test]
fn an_envelope_notices_any_changed_byte_and_names_a_newer_version() {
    let format = Format { name: "test file", magic: *b"TEST", version: 1 };
    let wrapped = format.wrap(b"body");
    assert_eq!(format.unwrap(&wrapped.clone().into()), Ok(Bytes::from("body")));
    for at in 0..wrapped.len() {
        let mut damaged = wrapped.clone();
        damaged[at] ^= 1;
        assert!(format.unwrap(&damaged.into()).is_err());
    }
    let newer = Format { version: 2, ..format }.wrap(b"body");
    assert!(
        format.unwrap(&newer.into()).unwrap_err().to_string().starts_with("test file version 2 is unknown")
    );
}
