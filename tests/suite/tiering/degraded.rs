//! Sealed rows read back whichever nodes or chunks are lost, up to m, and fail clearly past that.

use std::os::unix::fs::FileExt;

use scylla::statement::Consistency::{One, Quorum};

use super::rows::*;
use crate::harness::{TestCluster, at, refusal};

async fn sealed_cluster(target: f64, rows: i32) -> (TestCluster, Versions) {
    let mut cluster = TestCluster::new(6);
    // Without a cache, every read needs its chunk.
    cluster.set("file_cache_size", "0B");
    cluster.start().await.unwrap();
    let rows = write(&create(&cluster, &format!("{{'saving_target': {target}}}")).await, 0..rows, 0).await;
    settle(&cluster).await;
    assert_eq!(table_status(&cluster)["replicated_bytes"], 0);
    (cluster, rows)
}

#[tokio::test]
async fn every_row_reads_back_after_any_two_nodes_are_killed() {
    let (mut cluster, rows) = sealed_cluster(0.6, 240).await;
    for first in 0..6 {
        cluster.nodes[first].kill();
        verify(&cluster.session().await, Quorum, &rows).await;
        for second in first + 1..6 {
            cluster.nodes[second].kill();
            let session = cluster.session().await;
            let before = ["degraded_reads", "degraded_bytes_read"].map(|name| counter(&cluster, name));
            let select = session.prepare(at(One, "SELECT v FROM ks.t WHERE k = ?")).await.unwrap();
            for key in 0..40 {
                session.execute_unpaged(&select, (key,)).await.unwrap();
            }
            let after = ["degraded_reads", "degraded_bytes_read"].map(|name| counter(&cluster, name));
            let (reads, bytes) = (after[0] - before[0], after[1] - before[1]);
            assert!(reads > 0 && bytes / reads < 128 << 10, "{reads} degraded reads moved {bytes} bytes");
            assert!(table_status(&cluster)["degraded_stripes"].as_u64().unwrap() > 0);
            verify(&session, One, &rows).await;
            cluster.nodes[second].start().await.unwrap();
        }
        cluster.start().await.unwrap();
    }
}

#[tokio::test]
async fn damaged_and_deleted_chunks_count_as_missing() {
    let (cluster, rows) = sealed_cluster(0.5, 400).await;
    let session = cluster.session().await;
    for path in chunk_files(&cluster.nodes[0].directory) {
        let file = std::fs::File::options().write(true).open(path).unwrap();
        (0..file.metadata().unwrap().len())
            .step_by(5000)
            .for_each(|offset| file.write_all_at(b"rot", offset).unwrap());
    }
    let truncate = |node: usize| {
        chunk_files(&cluster.nodes[node].directory)
            .iter()
            .for_each(|path| drop(std::fs::File::create(path).unwrap()));
    };
    truncate(1);
    verify(&session, One, &rows).await;

    (2..6).for_each(truncate);
    let (_, message) = refusal(&session, at(One, "SELECT k FROM ks.t")).await;
    assert!(message.contains("has lost too many chunks"), "{message}");
}
