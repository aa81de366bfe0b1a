//! Random mutations and reads over a small key space, in which a few partitions are wide.

use bytes::Bytes;
use firn_model::*;
use rand::Rng;
use rand::rngs::StdRng;

use crate::node::{TABLE, key};

fn partition_key(random: &mut StdRng) -> PartitionKey {
    let partitions = if random.random() { 2 } else { 40 };
    let mut key = key(random.random_range(0..partitions));
    if random.random_ratio(1, 20) {
        // The ends of the ring, and different keys that share a token.
        key.token = [Token(i64::MIN + 1), Token(0), Token::MAX][random.random_range(0..3)];
    }
    key
}

fn clustering(random: &mut StdRng) -> Bytes {
    (0..random.random_range(0..=2))
        .map(|_| [0, 1, 2, 3, 4, 5, 6, 7, 8, 255][random.random_range(0..10)])
        .collect()
}

fn slice(random: &mut StdRng) -> Slice {
    match random.random_range(0..3) {
        0 => Slice::prefix(clustering(random)),
        _ => Slice { start: clustering(random), end: random.random_bool(0.8).then(|| clustering(random)) },
    }
}

pub fn mutation(random: &mut StdRng, timestamp: i64, now_seconds: i64) -> Partition {
    let deletion = Deletion { timestamp, deleted_at_seconds: now_seconds };
    let expiry = random.random_bool(0.1).then(|| Expiry::new(now_seconds, random.random_range(1..20)));
    let row = |random: &mut StdRng| {
        let cell = |random: &mut StdRng| match random.random_range(0..12) {
            0 => Cell::tombstone(ColumnId(random.random_range(0..4)), deletion),
            1 => Cell::live(ColumnId(3), timestamp, Bytes::new(), expiry).with_path(clustering(random)),
            _ => {
                let value = vec![random.random(); random.random_range(0..80)];
                Cell::live(ColumnId(random.random_range(0..3)), timestamp, value.into(), expiry)
            }
        };
        let cells = (0..random.random_range(1..4)).map(|_| cell(random)).collect();
        Row::new(random.random_bool(0.5).then_some(Liveness { timestamp, expiry }), None, cells)
    };
    let mut change = Partition::new(partition_key(random));
    match random.random_range(0..100) {
        0 => change.head.deletion = Some(deletion),
        1..4 => change.head.ranges.add(slice(random), deletion),
        4..10 => change.head.static_row = row(random),
        10..18 => change.rows.push((clustering(random), Row::new(None, Some(deletion), Vec::new()))),
        _ => change.rows.extend((0..random.random_range(1..4)).map(|_| (clustering(random), row(random)))),
    }
    let mut sorted = Partition::new(change.key.clone());
    sorted.merge(change);
    sorted
}

pub fn read(random: &mut StdRng, now_seconds: i64) -> Read {
    let (first, second) = (partition_key(random), partition_key(random));
    let scope = match random.random_range(0..4) {
        0 => Scope::Tokens(TokenRange::ALL),
        1 => Scope::Tokens(TokenRange::new(first.token.min(second.token), first.token.max(second.token))),
        _ => Scope::Partition(first),
    };
    let middle = clustering(random);
    let two = [
        slice(random).intersect(&Slice::before_prefix(middle.clone())),
        slice(random).intersect(&Slice::from_prefix(middle)),
    ];
    let slices = if random.random() {
        vec![Slice::ALL]
    } else {
        two.into_iter().filter(|it| !it.is_empty()).collect()
    };
    Read {
        reversed: matches!(scope, Scope::Partition(_)) && random.random(),
        slices,
        max_rows: [1, 3, 20, 1000][random.random_range(0..4)],
        max_bytes: [1, 400, 100_000][random.random_range(0..3)],
        ..Read::new(TABLE, scope, now_seconds)
    }
}

/// Follows a read through all its pages, and returns what a client would see.
pub async fn live_rows(mut read: Read, mut page_of: impl AsyncFnMut(&Read) -> Page) -> Vec<Partition> {
    let mut all: Vec<Partition> = Vec::new();
    loop {
        let page = page_of(&read).await;
        let live: Vec<_> = page.partitions.into_iter().map(|it| it.into_live(read.now_seconds)).collect();
        assert!(live.iter().map(|partition| partition.rows.len()).sum::<usize>() <= read.max_rows as usize);
        for partition in live.into_iter().filter(|partition| !partition.is_empty()) {
            match all.last_mut() {
                Some(last) if last.key == partition.key => {
                    assert_eq!(last.head, partition.head, "a resumed page repeats the head");
                    last.rows.extend(partition.rows);
                }
                _ => all.push(partition),
            }
        }
        let Some(end) = page.resume_after else { return all };
        assert!(read.after.as_ref().is_none_or(|last| read.compare(last, &end).is_lt()), "no progress");
        read.after = Some(end);
    }
}
