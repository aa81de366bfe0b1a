//! What is read often is replicated, and the rest makes up for it.

use futures::{StreamExt, stream};
use scylla::statement::Consistency::One;

use super::rows::*;
use crate::harness::at;

#[tokio::test]
async fn a_hot_tenth_of_the_ring_comes_back_and_the_target_is_still_met() {
    let (mut cluster, rows) = sealed_cluster(0.6, 1200).await;
    let hot = keys_within(0..1200, 0.3..0.4);
    let read_hot = async |session: scylla::client::session::Session, times| {
        let (session, select) =
            (&session, &session.prepare(at(One, "SELECT k FROM ks.t WHERE k = ?")).await.unwrap());
        let read = |key| async move { drop(session.execute_unpaged(select, (key,)).await.unwrap()) };
        stream::iter(hot.repeat(times)).for_each_concurrent(16, read).await;
    };
    // Enough to stand out even if the counts are halved meanwhile.
    read_hot(cluster.session().await, 25).await;
    settle(&cluster).await;

    let status = table_status(&cluster);
    let replicated_rows = status["replicated_bytes"].as_u64().unwrap() as usize / 3 / 4096;
    assert!((hot.len() * 8 / 10..hot.len() * 17 / 10).contains(&replicated_rows), "{status}");
    assert!((status["saving"].as_f64().unwrap() - 0.6).abs() < 0.03, "{status}");
    verify(&cluster.session().await, One, &rows).await;

    // The middle of the tenth needs no chunk at all.
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster
        .nodes
        .iter()
        .flat_map(|node| chunk_files(&node.directory))
        .for_each(|path| std::fs::remove_file(path).unwrap());
    std::fs::remove_dir_all(&cluster.cold_directory).unwrap();
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    for key in keys_within(0..1200, 0.32..0.38) {
        let found = session.query_unpaged(at(One, "SELECT v FROM ks.t WHERE k = ?"), (key,)).await.unwrap();
        assert!(found.into_rows_result().unwrap().single_row::<(Vec<u8>,)>().unwrap().0 == value(key, 0));
    }
}
