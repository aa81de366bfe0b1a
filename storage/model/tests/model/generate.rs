//! Small random partitions, from few enough choices that versions collide and tie.

use bytes::Bytes;
use firn_model::*;
use proptest::collection::{btree_map, vec};
use proptest::option::{of, weighted};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub fn key(byte: u8) -> PartitionKey {
    PartitionKey::new(vec![byte].into())
}

fn bytes() -> impl Strategy<Value = Bytes> {
    vec(prop_oneof![Just(0), Just(1), Just(255)], 0..3).prop_map(Bytes::from)
}

fn deletion() -> impl Strategy<Value = Deletion> {
    (0..5i64, 0..2i64).prop_map(|(timestamp, deleted_at_seconds)| Deletion { timestamp, deleted_at_seconds })
}

fn expiry() -> impl Strategy<Value = Option<Expiry>> {
    weighted(0.3, (0..2i64, 1..3u32).prop_map(|(now, ttl)| Expiry::new(now, ttl)))
}

fn cell() -> impl Strategy<Value = Cell> {
    let value = prop_oneof![
        3 => (expiry(), bytes()).prop_map(|(expiry, bytes)| Value::Live { expiry, bytes }),
        1 => (0..2i64).prop_map(|deleted_at_seconds| Value::Tombstone { deleted_at_seconds }),
        1 => (-1..2i64).prop_map(Value::Counter),
    ];
    // Column 2 is a collection, where a cell without a path is always its tombstone.
    prop_oneof![
        4 => (0..3u32, bytes(), 0..6i64, value).prop_map(|(column, path, timestamp, value)| {
            Cell { column: ColumnId(column), path: (column == 2).then_some(path), timestamp, value }
        }),
        1 => deletion().prop_map(|deletion| Cell::tombstone(ColumnId(2), deletion)),
    ]
}

fn row() -> impl Strategy<Value = Row> {
    let liveness = (0..6i64, expiry()).prop_map(|(timestamp, expiry)| Liveness { timestamp, expiry });
    (of(liveness), weighted(0.2, deletion()), vec(cell(), 0..5))
        .prop_map(|(liveness, deletion, cells)| Row::new(liveness, deletion, cells))
}

pub fn slice() -> impl Strategy<Value = Slice> {
    (bytes(), weighted(0.8, bytes())).prop_map(|(start, end)| Slice { start, end })
}

pub fn partition(key: PartitionKey) -> impl Strategy<Value = Partition> {
    let parts =
        (weighted(0.2, deletion()), vec((slice(), deletion()), 0..3), row(), vec((bytes(), row()), 0..5));
    parts.prop_map(move |(deletion, ranges, static_row, rows)| {
        let mut head = Head { deletion, static_row, ..Head::default() };
        ranges.into_iter().for_each(|(slice, deletion)| head.ranges.add(slice, deletion));
        merged(Partition::new(key.clone()), Partition { key: key.clone(), head, rows })
    })
}

pub fn atomic_partition() -> impl Strategy<Value = Partition> {
    let tag = || (0..3u64, 0..2u64).prop_map(|(number, writer)| Tag { number, writer });
    let share = || (0..2u8, of(0..9u32), bytes());
    let cell = move |column| {
        let parts = (tag(), of(0..2i64), btree_map(tag(), share(), 0..3));
        parts.prop_map(move |(floor, retired_at_seconds, mut shares)| {
            let element = |(tag, (slot, value_length, bytes))| Element { tag, slot, value_length, bytes };
            let elements = shares.split_off(&floor).into_iter().map(element).collect();
            Cell::atomic(ColumnId(column), Register { floor, retired_at_seconds, elements })
        })
    };
    [cell(0), cell(1), cell(2)].prop_map(|cells| Partition {
        rows: vec![(Bytes::new(), Row::new(None, None, cells.into()))],
        ..Partition::new(key(0))
    })
}

pub fn merged(mut left: Partition, right: Partition) -> Partition {
    left.merge(right);
    left
}
