//! Partitions that are read often come from the cache, and are never stale.

use bytes::Bytes;
use firn_model::*;

use crate::node::{Node, TABLE, delete, key, put};

async fn with_cache() -> Node {
    let mut node = Node::new();
    node.options.block_cache_bytes = 8 << 20;
    node.started().await
}

/// The first read misses, the second fills the cache, and the third is served from it.
async fn expect(node: &Node, partition: &Partition) {
    for _ in 0..3 {
        assert_eq!(node.partition(&partition.key).await.unwrap(), std::slice::from_ref(partition));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hot_partition_shows_each_change_before_and_after_its_flush() {
    let (node, mut expected) = (with_cache().await, Partition::new(key(1)));
    for change in [put(1, 0, 1, "a"), put(1, 1, 2, "b"), put(1, 0, 3, "c"), delete(1, 4), put(1, 2, 5, "d")] {
        expected.merge(change.clone());
        node.write(change).await.unwrap();
        expect(&node, &expected).await;
        node.engine().flush(TABLE).await.unwrap();
        expect(&node, &expected).await;
    }
}

#[tokio::test(start_paused = true)]
async fn partitions_that_share_a_token_stay_apart() {
    let node = with_cache().await;
    let twins = [1, 2].map(|number| Partition {
        key: PartitionKey { token: Token(7), ..key(number) },
        ..put(number, number, 1, "value")
    });
    for twin in &twins {
        node.write(twin.clone()).await.unwrap();
    }
    node.engine().flush(TABLE).await.unwrap();
    for twin in &twins {
        expect(&node, twin).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_partition_is_read_whole() {
    let (node, mut wide) = (with_cache().await, put(1, 0, 1, &"x".repeat(100)));
    let row = wide.rows[0].1.clone();
    wide.rows = (0..100).map(|number| (Bytes::from(vec![number]), row.clone())).collect();
    node.write(wide.clone()).await.unwrap();
    node.engine().flush(TABLE).await.unwrap();
    expect(&node, &wide).await;
}

#[tokio::test(start_paused = true)]
async fn hot_rows_fit_in_a_cache_that_their_blocks_do_not() {
    let mut node = Node::new();
    (node.options.block_cache_bytes, node.options.memtable_bytes) = (1 << 20, 64 << 20);
    (node.options.commitlog_file_bytes, node.options.commitlog_total_bytes) = (32 << 20, 64 << 20);
    node.setup.descriptor.options = TableOptions::default();
    let (node, value) = (node.started().await, "x".repeat(1000));
    for number in 0..4000 {
        node.write(put(number, 0, 1, &value)).await.unwrap();
    }
    node.engine().flush(TABLE).await.unwrap();
    let (segment, metadata) = node.cut(TokenRange::ALL, i64::MAX).await.unwrap().unwrap();
    node.install(segment, &metadata).unwrap();
    let mut fetched = Vec::new();
    for _ in 0..12 {
        let before = node.chunks.bytes_read();
        for number in 0..150 {
            expect(&node, &put(number, 0, 1, &value)).await;
        }
        fetched.push(node.chunks.bytes_read() - before);
    }
    assert!(fetched[0] > 0 && fetched[11] == 0, "{fetched:?}");
}
