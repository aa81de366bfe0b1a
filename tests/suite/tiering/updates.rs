//! Writes and deletes above sealed data.

use scylla::statement::Consistency::{All, One};

use super::rows::*;
use crate::harness::{TestCluster, at, eventually, run};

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
    cluster.set("hinted_handoff_enabled", "false");
    cluster.set("background_repair_enabled", "false");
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

#[tokio::test]
async fn a_changed_member_updates_the_parities_by_its_delta_without_reading_the_cold_store() {
    let (mut cluster, mut rows) = sealed_cluster(0.55, 1200).await;
    let session = cluster.session().await;
    for (version, shares) in [(1, 0.01..0.03), (2, 0.01..0.03), (3, 0.51..0.53)] {
        let before = counter(&cluster, "parity_bytes_computed");
        rows.extend(write(&session, keys_within(0..1200, shares).into_iter(), version).await);
        settle(&cluster).await;
        assert!(counter(&cluster, "parity_bytes_computed") - before < 1 << 20);
        assert!(version > 1 || table_status(&cluster)["parity_log_bytes"].as_u64().unwrap() > 0);
        assert!(version > 1 || counter(&cluster, "cold_bytes_read") == 0);
        assert_no_garbage(&cluster);
        // Losing two data chunks of a stripe takes its logged parity.
        for pair in [[0, 1], [2, 3], [4, 5]].into_iter().filter(|_| version > 1) {
            pair.into_iter().for_each(|node| cluster.nodes[node].kill());
            assert!(
                scan(&cluster.session().await, One)
                    .await
                    .into_iter()
                    .eq(rows.iter().map(|(key, it)| (*key, value(*key, *it))))
            );
            cluster.start().await.unwrap();
        }
        eventually("the driver is connected", async || {
            session.query_unpaged(at(All, "SELECT k FROM ks.t LIMIT 1"), ()).await.is_ok()
        })
        .await;
        for node in 0..6 {
            cluster.until_sees_up(node, 6).await;
        }
    }
}

#[tokio::test]
async fn deleted_and_expired_rows_give_their_space_back() {
    let (cluster, rows) = sealed_cluster(0.6, 400).await;
    let (session, before) = (cluster.session().await, cluster.data_bytes() + cluster.cold_bytes());
    let grace = async || tokio::time::sleep(std::time::Duration::from_millis(2100)).await;
    for key in 0..200 {
        let delete = format!("DELETE FROM ks.t WHERE k = {key}");
        let expire = format!("INSERT INTO ks.t (k, v) VALUES ({key}, 0x00) USING TTL 1");
        run(&session, at(All, if key % 2 == 0 { &delete } else { &expire })).await;
    }
    grace().await;
    settle(&cluster).await;
    verify(&session, One, &rows.into_iter().skip(200).collect()).await;
    assert!(cluster.data_bytes() + cluster.cold_bytes() < before * 6 / 10);

    run(
        &session,
        at(
            All,
            &format!(
                "DELETE FROM ks.t WHERE k IN ({})",
                Vec::from_iter((200..400).map(|key| key.to_string())).join(",")
            ),
        ),
    )
    .await;
    grace().await;
    settle(&cluster).await;
    assert!(cluster.data_bytes() + cluster.cold_bytes() < before / 100, "{}", table_status(&cluster));
    verify(&session, All, &Versions::new()).await;
}
