//! `firn serve --replace`.

use scylla::statement::Consistency::{One, Quorum};

use super::rows::*;

#[tokio::test]
async fn two_wiped_nodes_are_replaced_and_then_any_two_others_may_die() {
    let (mut cluster, mut rows) = sealed_cluster(0.55, 600).await;
    let session = cluster.session().await;
    rows.extend(write(&session, keys_within(0..600, 0.01..0.03).into_iter(), 1).await);
    settle(&cluster).await;
    assert!(table_status(&cluster)["parity_log_bytes"].as_u64().unwrap() > 0);
    rows.extend(write(&session, 550..700, 2).await);

    // First one after the other, with the second still dead, and then two at once.
    for (pair, is_together, others) in [([0, 1], false, [2, 3]), ([3, 4], true, [2, 5])] {
        pair.into_iter().for_each(|node| cluster.wipe(node));
        if !is_together {
            cluster.nodes[pair[0]].start().await.unwrap();
        }
        cluster.start().await.unwrap();
        let status = cluster.status();
        assert!(status["nodes"].as_array().unwrap().iter().all(|node| node["state"] == "normal"), "{status}");
        assert_eq!(table_status(&cluster)["degraded_stripes"], 0);
        verify(&cluster.session().await, Quorum, &rows).await;

        others.into_iter().for_each(|node| cluster.nodes[node].kill());
        verify(&cluster.session().await, One, &rows).await;
        cluster.start().await.unwrap();
    }
    settle(&cluster).await;
    assert_no_garbage(&cluster);
}
