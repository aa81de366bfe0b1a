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
