//! Writes and deletes above sealed data.

use scylla::statement::Consistency::{All, One};

use super::rows::*;
use crate::harness::{TestCluster, at, run};

#[tokio::test]
async fn overwrites_and_deletes_above_segments_give_the_right_answers_and_are_sealed_in_turn() {
    let mut cluster = TestCluster::started(6).await;
    let session = create(&cluster, "{'saving_target': 0.6}").await;
    let mut rows = write(&session, 0..600, 0).await;
    settle(&cluster).await;
    for version in 1..3 {
        rows.extend(write(&session, (version as i32..900).step_by(3), version).await);
        for key in (version as i32..600).step_by(20) {
            run(&session, at(All, &format!("DELETE FROM ks.t WHERE k = {key}"))).await;
            rows.remove(&key);
        }
        // With no grace period, a compaction that ignored the segments would bring the rows back.
        tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
        cluster.on_all("compact").await;
        verify(&session, One, &rows).await;
        settle(&cluster).await;
        assert_eq!(table_status(&cluster)["replicated_bytes"], 0);
        assert_no_garbage(&cluster);
    }

    set_tiering(&session, "{'saving_target': 0.6, 'data_chunks': 3, 'parity_chunks': 3}").await;
    settle(&cluster).await;
    assert_eq!(Vec::from_iter(table_status(&cluster)["stripes"].as_object().unwrap().keys()), ["3+3"]);
    [1, 4].into_iter().for_each(|node| cluster.nodes[node].kill());
    verify(&cluster.session().await, One, &rows).await;
}

#[tokio::test]
async fn cells_that_the_first_replica_missed_survive_sealing() {
    let mut cluster = TestCluster::new(3);
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.6}").await;
    run(&session, "ALTER TABLE ks.t ADD missed int").await;
    // Node 0 is the first replica of a third of these rows.
    cluster.nodes[0].kill();
    for key in 0..60 {
        run(&session, cluster.via(1, One, &format!("UPDATE ks.t SET missed = {key} WHERE k = {key}"))).await;
    }
    cluster.start().await.unwrap();
    cluster.until_sees_up(1, 3).await;
    let session = cluster.session().await;
    write(&session, 0..60, 0).await;

    for survivor in [1, 0] {
        settle(&cluster).await;
        let count =
            session.query_unpaged(cluster.via(survivor, One, "SELECT count(missed) FROM ks.t"), ()).await;
        assert_eq!(count.unwrap().into_rows_result().unwrap().single_row::<(i64,)>().unwrap(), (60,));
    }
    assert_eq!(table_status(&cluster)["replicated_bytes"], 0, "the second round seals them");
}
