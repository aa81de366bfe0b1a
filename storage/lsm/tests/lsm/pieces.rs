//! A partition is read without the rest of its block, and is as whole and as well checked.

use std::collections::BTreeMap;

use bytes::Bytes;
use firn_model::*;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::node::{Node, TABLE, delete, key, put};

async fn with_blocks_of(codec: Codec) -> Node {
    let mut node = Node::new();
    (node.options.block_cache_bytes, node.options.memtable_bytes) = (8 << 20, 64 << 20);
    (node.options.commitlog_file_bytes, node.options.commitlog_total_bytes) = (32 << 20, 64 << 20);
    (node.setup.descriptor.options, node.setup.boundaries) = (TableOptions::default(), Vec::new());
    node.setup.descriptor.options.compression.set_codec(codec);
    node.started().await
}

#[tokio::test(start_paused = true)]
async fn partitions_of_any_size_are_read_whole() {
    for seed in 0..6 {
        let mut random = StdRng::seed_from_u64(seed);
        let node = with_blocks_of(if seed % 3 == 0 { Codec::Lz4 } else { Codec::None }).await;
        // Two partitions share each token.
        let twin = |number: u32| PartitionKey { token: key(number / 2).token, ..key(number) };
        let mut expected = BTreeMap::new();
        for timestamp in 1..=600 {
            let (number, value) = (random.random_range(0..200), "x".repeat(random.random_range(0..900)));
            let row = put(number, random.random_range(0..3), timestamp, &value).rows.remove(0).1;
            let mut change = Partition { key: twin(number), ..delete(number, 0) };
            change.head.deletion.take_if(|_| random.random_bool(0.8));
            let rows = if random.random_bool(0.05) { 30 } else { random.random_range(1..3) };
            change.rows = (0..rows).map(|place| (Bytes::from(vec![place]), row.clone())).collect();
            expected.entry(number).or_insert_with(|| Partition::new(twin(number))).merge(change.clone());
            node.write(change).await.unwrap();
            if timestamp % 200 == 0 {
                node.engine().flush(TABLE).await.unwrap();
            }
        }
        for number in (0..3).flat_map(|_| 0..220) {
            let found = node.partition(&twin(number)).await.unwrap();
            assert_eq!(found, expected.get(&number).cloned().as_slice(), "seed {seed}, partition {number}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn damage_to_a_piece_fails_the_read_of_that_piece_alone() {
    let node = with_blocks_of(Codec::None).await;
    let rows = Vec::from_iter((0..9).map(|number| put(number, 0, 1, &number.to_string().repeat(1000))));
    for row in &rows {
        node.write(row.clone()).await.unwrap();
    }
    node.engine().flush(TABLE).await.unwrap();
    assert_eq!(node.partition(&key(0)).await.unwrap(), rows[..1]);

    let (path, _) = node.files(".sstable").remove(0);
    let offset = node.disk.inspect_durable(&path, |file| file.windows(100).position(|it| it == [b'4'; 100]));
    node.flip(&path, offset.flatten().unwrap() as u64);
    for (number, row) in rows.iter().enumerate() {
        match node.partition(&row.key).await {
            Ok(found) => assert!(number != 4 && found == std::slice::from_ref(row), "{number}"),
            Err(error) => {
                assert!(number == 4 && error.to_string().contains(path.to_str().unwrap()), "{error}")
            }
        }
    }
}
