//! Writes and deletes above sealed data.

use firn_io::{Random, SeededRandom};
use futures::{StreamExt, stream};
use scylla::statement::Consistency::{All, One};

use super::rows::*;
use crate::harness::{TestCluster, at, eventually, run, short_or_full};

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

#[tokio::test]
async fn round_after_round_of_changes_the_saving_holds_and_the_answers_are_those_of_a_plain_table() {
    let (mut cluster, random) = (TestCluster::started(6).await, SeededRandom::new(1));
    let (rounds, keys) = short_or_full((3, 800), (10, 6000));
    let session = create(&cluster, "{'saving_target': 0.6}").await;
    run(&session, "CREATE TABLE ks.plain (k int PRIMARY KEY, v blob) WITH gc_grace_seconds = 0").await;
    // A change is a value with its time to live, or a delete.
    let apply = async |cluster: &TestCluster, changes: Vec<(i32, Option<(u32, i32)>)>| {
        let session = &cluster.session().await;
        for table in ["t", "plain"] {
            let insert = &session
                .prepare(at(All, &format!("INSERT INTO ks.{table} (k, v) VALUES (?, ?) USING TTL ?")))
                .await
                .unwrap();
            let delete =
                &session.prepare(at(All, &format!("DELETE FROM ks.{table} WHERE k = ?"))).await.unwrap();
            let change = async |&(key, change): &(i32, Option<(u32, i32)>)| match change {
                Some((version, ttl)) => {
                    drop(session.execute_unpaged(insert, (key, value(key, version), ttl)).await.unwrap())
                }
                None => drop(session.execute_unpaged(delete, (key,)).await.unwrap()),
            };
            stream::iter(&changes).for_each_concurrent(32, change).await;
        }
        tokio::time::sleep(std::time::Duration::from_millis(2100)).await;
        settle(cluster).await;
    };
    apply(&cluster, (0..keys).map(|key| (key, Some((0, 0)))).collect()).await;
    let before = cluster.data_bytes() + cluster.cold_bytes();

    for round in 1..=rounds {
        // Some rounds touch a few segments, and some all.
        let width = [0.1, 1.0, 0.4][round as usize % 3];
        let start = (1.0 - width) * random.below(100) as f64 / 100.0;
        let change = |key| {
            Some((
                key,
                *[Some((round, 0)), Some((round, 0)), None, Some((round, 1))]
                    .get(random.below(10) as usize)?,
            ))
        };
        apply(&cluster, keys_within(0..keys, start..start + width).into_iter().filter_map(change).collect())
            .await;
        let status = table_status(&cluster);
        assert!((status["saving"].as_f64().unwrap() - 0.6).abs() <= 0.03, "round {round}: {status}");

        [round, round + 1 + round / 6].into_iter().for_each(|node| cluster.nodes[node as usize % 6].kill());
        let session = cluster.session().await;
        assert!(
            scan_table(&session, "t", One).await == scan_table(&session, "plain", One).await,
            "round {round}"
        );
        cluster.start().await.unwrap();
    }
    apply(&cluster, (0..keys).map(|key| (key, None)).collect()).await;
    let left = cluster.data_bytes() + cluster.cold_bytes();
    assert!(left * 100 < before, "{left} of {before} bytes are left: {}", table_status(&cluster));
}
