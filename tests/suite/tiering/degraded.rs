//! Sealed rows read back whichever m nodes are lost.

use scylla::statement::Consistency::{One, Quorum};

use super::rows::*;
use crate::harness::at;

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
async fn with_the_xor_parities_on_the_nodes_neither_one_failure_nor_repair_reads_the_cold_store() {
    let (mut cluster, rows) = sealed_cluster(0.55, 600).await;
    assert!(cluster.cold_bytes() > 0);
    for down in 0..6 {
        cluster.nodes[down].kill();
        verify(&cluster.session().await, One, &rows).await;
        assert!(counter(&cluster, "degraded_reads") > 0);
        assert_eq!(counter(&cluster, "cold_bytes_read"), 0);
        cluster.start().await.unwrap();
    }

    // With the data in the cold store too, reading any of it would show.
    set_tiering(&cluster.session().await, "{'saving_target': 0.95}").await;
    settle(&cluster).await;
    cluster.on_all("repair").await;
    assert!(table_status(&cluster)["last_repaired"].is_i64());
    assert!(
        counter(&cluster, "cold_bytes_read") == 0
            && counter(&cluster, "repair_bytes_moved") < 600 * 4096 / 100
    );
}
