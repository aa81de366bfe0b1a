//! Another `data_chunks` for a table that is sealed.

use std::collections::BTreeSet;

use scylla::statement::Consistency::One;

use super::rows::*;
use crate::harness::{TestCluster, eventually, short_or_full};

/// The names of each node's chunks.
fn chunks(cluster: &TestCluster) -> Vec<BTreeSet<std::ffi::OsString>> {
    let names = |node: &firn::LocalNode| {
        chunk_files(&node.directory).iter().map(|path| path.file_name().unwrap().to_owned()).collect()
    };
    cluster.nodes.iter().map(names).collect()
}

#[tokio::test]
async fn four_plus_two_becomes_six_plus_two_and_back_without_moving_a_data_chunk() {
    // Each of 96 ranges makes one chunk. Without a cold store the target keeps everything sealed.
    const DATA_CHUNKS: u64 = 96;
    let mut cluster = TestCluster::new(8);
    cluster
        .nodes
        .iter_mut()
        .for_each(|node| node.arguments.retain(|argument| !argument.contains("cold_store")));
    cluster.set("num_tokens", "12");
    cluster.set("tiering_interval", "200ms");
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.9}").await;
    let rows = write(&session, 0..short_or_full(3000, 20_000), 0).await;
    settle(&cluster).await;
    let (mut unmoved, narrow_bytes) = (chunks(&cluster), cluster.data_bytes());
    let code = |cluster: &TestCluster| {
        Vec::from_iter(table_status(cluster)["stripes"].as_object().unwrap().keys().cloned())
    };

    for (k, is_disturbed) in [(6, false), (4, false), (6, true)] {
        let (before, settled) = (counter(&cluster, "recode_chunks_read"), chunks(&cluster));
        set_tiering(&session, &format!("{{'saving_target': 0.9, 'data_chunks': {k}}}")).await;
        if is_disturbed {
            let is_under_way = async || chunks(&cluster) != settled || code(&cluster) != ["4+2"];
            eventually("the change is under way", is_under_way).await;
            [2, 5].into_iter().for_each(|node| cluster.nodes[node].kill());
            verify(&cluster.session().await, One, &rows).await;
            cluster.start().await.unwrap();
        }
        eventually("it is recoded in the background", async || code(&cluster) == [format!("{k}+2")]).await;
        settle(&cluster).await;
        assert_no_garbage(&cluster);

        // Both ways the bound is 8 chunks for every 12 data chunks.
        let (read, ratio) = (
            counter(&cluster, "recode_chunks_read").saturating_sub(before),
            cluster.data_bytes() as f64 / narrow_bytes as f64,
        );
        println!("to {k}+2: {read} chunks read for {DATA_CHUNKS}, and {ratio:.3} times the disk");
        assert!(is_disturbed || (read * 100 / (DATA_CHUNKS * 8 / 12)).abs_diff(100) <= 10, "{read}");
        assert!((ratio - if k == 6 { 8.0 / 9.0 } else { 1.0 }).abs() < 0.05, "{ratio}");
        unmoved
            .iter_mut()
            .zip(chunks(&cluster))
            .for_each(|(unmoved, now)| unmoved.retain(|name| now.contains(name)));
    }
    assert!(unmoved.iter().map(BTreeSet::len).sum::<usize>() >= DATA_CHUNKS as usize);
    [0, 7].into_iter().for_each(|node| cluster.nodes[node].kill());
    verify(&cluster.session().await, One, &rows).await;
}
