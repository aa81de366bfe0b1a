//! Memory, the commit log and the trees stay within their bounds, and dead data goes away.

use std::time::Duration;

use firn_lsm::Error;
use firn_model::*;

use crate::node::{Node, TABLE, delete, put};

#[tokio::test(start_paused = true)]
async fn a_long_load_keeps_memory_log_and_levels_bounded() {
    let node = Node::new().started().await;
    for number in 0..3000 {
        node.write(put(
            number % 1000,
            0,
            number.into(),
            &format!("{:x}", Token::of(&number.to_be_bytes()).0),
        ))
        .await
        .unwrap();
        assert!(node.table().usage().memtable_bytes < node.options.memtable_bytes + 1024);
        assert!(node.files(".log").len() <= 10);
    }
    tokio::time::sleep(Duration::from_secs(20)).await;
    let leveled = node.table().usage().tree_bytes;
    node.engine().compact(TABLE).await.unwrap();
    assert!(leveled < node.table().usage().tree_bytes * 3 / 2, "overwritten rows are merged away unasked");
    assert_eq!(node.files(".log"), []);
}

#[tokio::test(start_paused = true)]
async fn overwrites_of_one_row_do_not_grow_the_log_for_ever() {
    let node = Node::new().started().await;
    for timestamp in 0..2000 {
        node.write(put(1, 0, timestamp, "value")).await.unwrap();
    }
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert!(
        node.files(".log").iter().map(|(_, size)| size).sum::<u64>()
            <= node.options.commitlog_total_bytes + 2048
    );
}

#[tokio::test(start_paused = true)]
async fn tiny_flushes_leave_a_large_tree_alone_for_an_hour() {
    let mut node = Node::new();
    node.setup.descriptor.options.sstable_bytes = 1 << 20;
    node.setup.descriptor.options.compression.codec = Codec::None as i32;
    node.setup.boundaries.clear();
    let node = node.started().await;
    for number in 0..100 {
        node.write(put(number, 0, 1, &"value".repeat(200))).await.unwrap();
    }
    node.engine().compact(TABLE).await.unwrap();
    let [large] = &node.files(".sstable")[..] else { panic!("one tree is one SSTable") };

    // The pauses are too short for the table to count as quiet.
    for minute in (0..80).step_by(4) {
        node.write(put(1, 0, 2 + minute, "newer")).await.unwrap();
        node.engine().flush(TABLE).await.unwrap();
        node.table().finish_upkeep().await.unwrap();
        assert!(node.table().usage().sstables <= 4);
        assert_eq!(node.files(".sstable").contains(large), minute < 60, "after {minute} minutes");
        assert!(node.everything().await.unwrap().contains(&put(1, 0, 2 + minute, "newer")));
        tokio::time::sleep(Duration::from_secs(240)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn sstables_are_cut_at_range_boundaries() {
    let mut node = Node::new();
    node.setup.boundaries = vec![Token(i64::MIN / 2), Token(0), Token(i64::MAX / 2)];
    let node = node.started().await;
    for number in 0..20 {
        node.write(put(number, 0, 1, "value")).await.unwrap();
    }
    node.engine().flush(TABLE).await.unwrap();
    assert_eq!(node.table().usage().sstables, 4);
}

#[tokio::test(start_paused = true)]
async fn tombstones_go_after_their_grace_and_not_before() {
    let mut node = Node::new();
    node.setup.descriptor.options.gc_grace_seconds = 100;
    let node = node.started().await;
    node.write(put(1, 0, 1, "value")).await.unwrap();
    node.engine().flush(TABLE).await.unwrap();
    node.write(delete(1, 2)).await.unwrap();
    node.engine().compact(TABLE).await.unwrap();
    assert_eq!(node.everything().await.unwrap(), [delete(1, 2)]);

    tokio::time::sleep(Duration::from_secs(102)).await;
    node.engine().compact(TABLE).await.unwrap();
    assert_eq!((node.everything().await.unwrap(), node.files(".sstable")), (vec![], vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_table_dies_only_with_metadata_that_is_new_enough_to_know_it() {
    let node = Node::new().started().await;
    assert_eq!(node.disk.files("/node".as_ref()), [], "an idle table has no file");
    let newer = TableKey { generation: 5, ..TABLE };
    let write = Mutation { table: newer, partition: put(1, 0, 1, "value") }.encode();
    node.engine().write(&write).await.unwrap();
    node.engine().flush(newer).await.unwrap();

    node.engine().configure(4, Vec::new());
    assert!(node.engine().holds_data());
    node.engine().configure(5, Vec::new());
    assert!(matches!(node.engine().write(&write).await, Err(Error::TableGone(_))));
    node.engine().remove_dropped().await.unwrap();
    assert_eq!(node.disk.files("/node".as_ref()), []);
}

#[tokio::test(start_paused = true)]
async fn every_codec_shrinks_what_can_be_compressed() {
    for codec in [Codec::None, Codec::Lz4, Codec::Snappy, Codec::Zstd, Codec::Deflate] {
        let mut node = Node::new();
        node.setup.descriptor.options.compression =
            Compression { codec: codec as i32, ..Compression::default() };
        let node = node.started().await;
        for number in 0..50 {
            node.write(put(number, 0, 1, &"value".repeat(200))).await.unwrap();
        }
        node.engine().compact(TABLE).await.unwrap();
        assert_eq!(node.table().usage().tree_bytes < 25_000, codec != Codec::None, "{codec:?}");
    }
}
