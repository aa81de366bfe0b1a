//! Paging over replicas that disagree gives what one replica with all their data would.

use firn_model::*;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::generate::{key, partition, seeded, slice};

fn read_all(replicas: &[MemoryTable], mut read: Read) -> Vec<Partition> {
    let mut all: Vec<Partition> = Vec::new();
    loop {
        let pages = replicas.iter().map(|replica| Page::decode(&replica.read(&read).encode()).unwrap());
        let page = Page::reconcile(&read, pages.collect());
        for partition in page.partitions.into_iter().map(|partition| partition.into_live(read.now_seconds)) {
            match all.last_mut() {
                Some(last) if last.key == partition.key => last.rows.extend(partition.rows),
                _ => all.push(partition),
            }
        }
        let Some(end) = page.resume_after else { break };
        assert!(read.after.as_ref().is_none_or(|last| read.compare(last, &end).is_lt()), "no progress");
        read.after = Some(end);
    }
    all.retain(|partition| !partition.is_empty());
    all
}

#[test]
fn a_page_of_tiny_rows_is_bounded_by_their_number() {
    let row = Row::new(Some(Liveness { timestamp: 1, expiry: None }), None, Vec::new());
    let rows = (0..10_000u16).map(|number| (number.to_be_bytes().to_vec().into(), row.clone())).collect();
    let mut table = MemoryTable::default();
    table.apply(Partition { rows, ..Partition::new(key(0)) });
    let page = table.read(&Read::new(TableKey::default(), Scope::Partition(key(0)), 1));
    assert!((8000..=8192).contains(&page.partitions[0].rows.len()) && page.resume_after.is_some());
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_page_size_gives_the_same_rows(
        writes in vec((0..3usize, (0..3u8).prop_flat_map(|byte| partition(key(byte)))), 0..8),
        (slice, shape, max_rows, max_bytes) in (slice(), 0..3, 1..4u32, 1..800u32),
    ) {
        let (mut replicas, mut whole) = (vec![MemoryTable::default(); 3], MemoryTable::default());
        for (replica, write) in writes {
            replicas[replica].apply(write.clone());
            whole.apply(write);
        }
        let scope = if shape == 0 { Scope::Tokens(TokenRange::ALL) } else { Scope::Partition(key(0)) };
        let read = Read { slices: vec![slice], reversed: shape == 2, ..Read::new(TableKey::default(), scope, 1) };
        let paged = Read { max_rows, max_bytes, ..read.clone() };
        assert_eq!(Read::decode(&paged.encode()).as_ref(), Ok(&paged));
        assert_eq!(read_all(&replicas, paged), read_all(&[whole], read));
    }
}
