//! Hints, read repair and `firn repair`, on real processes.

use futures::{StreamExt, stream};
use scylla::client::session::Session;
use scylla::statement::Consistency::{All, Any, One, Quorum};

use crate::harness::{TestCluster, at, create_table, eventually, firn, run, short_or_full};

/// Counts at ONE, which is the node's own replica if it has one.
async fn count(cluster: &TestCluster, session: &Session, node: usize, table: &str) -> i64 {
    let count =
        session.query_unpaged(cluster.via(node, One, &format!("SELECT count(*) FROM ks.{table}")), ()).await;
    count.unwrap().into_rows_result().unwrap().single_row::<(i64,)>().unwrap().0
}

async fn without_healing(nodes: usize) -> TestCluster {
    let mut cluster = TestCluster::new(nodes);
    cluster.set("hinted_handoff_enabled", "false");
    cluster.set("background_repair_enabled", "false");
    cluster.start().await.unwrap();
    cluster
}

#[tokio::test]
async fn a_write_at_any_waits_as_a_hint_until_its_replica_is_back() {
    let mut cluster = TestCluster::started(2).await;
    let session = cluster.session().await;
    create_table(&session, 1).await;
    cluster.nodes[1].kill();
    for key in 0..20 {
        run(&session, cluster.via(0, Any, &format!("INSERT INTO ks.t (k) VALUES ({key})"))).await;
    }
    let hint_bytes = |cluster: &TestCluster| cluster.status()["nodes"][1]["hint_bytes"].as_u64().unwrap();
    assert!(hint_bytes(&cluster) > 0);
    cluster.nodes[0].kill();

    cluster.start().await.unwrap();
    eventually("the hints are delivered", async || hint_bytes(&cluster) == 0).await;
    assert_eq!(count(&cluster, &cluster.session().await, 0, "t").await, 20);
    assert_eq!(std::fs::read_dir(cluster.nodes[0].directory.join("hints")).unwrap().count(), 0);
}

#[tokio::test]
async fn a_read_repairs_the_replicas_that_it_asks_unless_the_table_says_not_to() {
    let mut cluster = without_healing(2).await;
    let session = cluster.session().await;
    create_table(&session, 2).await;
    run(&session, "CREATE TABLE ks.left_alone (k int PRIMARY KEY) WITH read_repair = 'NONE'").await;
    run(&session, "CREATE INDEX ON ks.t (v)").await;
    run(&session, at(All, "INSERT INTO ks.t (k, v) VALUES (0, 7)")).await;
    cluster.nodes[1].kill();
    for change in [
        "t (k, v) VALUES (0, 8)",
        "t (k, v) VALUES (1, 1)",
        "t (k, v) VALUES (2, 2)",
        "left_alone (k) VALUES (1)",
    ] {
        run(&session, cluster.via(0, One, &format!("INSERT INTO ks.{change}"))).await;
    }
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    let found = async |cql| {
        session
            .query_unpaged(cluster.via(1, Quorum, cql), ())
            .await
            .unwrap()
            .into_rows_result()
            .unwrap()
            .rows_num()
    };

    assert_eq!(found("SELECT * FROM ks.t WHERE v = 7").await, 0, "only the stale replica's index has it");
    assert_eq!(count(&cluster, &session, 1, "t").await, 1);
    assert_eq!(found("SELECT * FROM ks.t WHERE k = 1").await, 1);
    assert_eq!(count(&cluster, &session, 1, "t").await, 2);
    assert_eq!(found("SELECT * FROM ks.t").await, 3);
    assert_eq!(count(&cluster, &session, 1, "t").await, 3);
    assert_eq!(found("SELECT * FROM ks.left_alone WHERE k = 1").await, 1);
    assert_eq!(count(&cluster, &session, 1, "left_alone").await, 0);
}

#[tokio::test]
async fn repair_moves_what_differs_and_next_to_nothing_else() {
    const ROWS: i64 = 2000;
    let mut cluster = without_healing(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, "CREATE TABLE ks.wide (k bigint PRIMARY KEY, v text)").await;
    let insert = session.prepare(at(All, "INSERT INTO ks.wide (k, v) VALUES (?, ?)")).await.unwrap();
    let write = async |key| _ = session.execute_unpaged(&insert, (key, "x".repeat(1000))).await.unwrap();
    stream::iter(0..ROWS).for_each_concurrent(32, write).await;
    let host = format!("--host={}", cluster.nodes[0].endpoints.admin);
    let moved = |cluster: &TestCluster| cluster.status()["counters"]["repair_bytes_moved"].as_i64().unwrap();

    assert!(cluster.status()["tables"][1]["last_repaired"].is_null());
    assert!(firn(&["repair", &host]).status.success());
    assert!(cluster.status()["tables"][1]["last_repaired"].is_i64());
    let when_equal = moved(&cluster);
    assert!(when_equal > 0 && when_equal < ROWS * 1000 / 100, "{when_equal}");

    cluster.nodes[2].kill();
    for change in [
        "DELETE FROM ks.wide WHERE k = 0",
        "DELETE FROM ks.wide WHERE k = 1",
        "INSERT INTO ks.wide (k) VALUES (-1)",
    ] {
        run(&session, cluster.via(0, Quorum, change)).await;
    }
    let refused = firn(&["repair", &host]);
    assert!(String::from_utf8(refused.stderr).unwrap().contains("down") && !refused.status.success());
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    assert_eq!(count(&cluster, &session, 2, "wide").await, ROWS);
    assert!(firn(&["repair", &host, "ks", "wide"]).status.success());
    assert_eq!(count(&cluster, &session, 2, "wide").await, ROWS - 1);
    assert!(moved(&cluster) < ROWS * 1000 / 4, "{}", moved(&cluster));
}

#[tokio::test]
async fn a_node_that_was_down_through_many_writes_catches_up_by_hints_or_else_by_repair() {
    let writes: i32 = short_or_full(3000, 100_000);
    let catch_up = async |by_hints: bool| {
        let mut cluster = TestCluster::new(3);
        cluster.set("hinted_handoff_enabled", &by_hints.to_string());
        cluster.set("background_repair_enabled", &(!by_hints).to_string());
        cluster.start().await.unwrap();
        create_table(&cluster.session().await, 3).await;
        cluster.nodes[2].kill();
        let session = cluster.session().await;
        let insert = session.prepare(at(Quorum, "INSERT INTO ks.t (k, v) VALUES (?, ?)")).await.unwrap();
        let write = async |key| _ = session.execute_unpaged(&insert, (key, key)).await.unwrap();
        stream::iter(0..writes).for_each_concurrent(64, write).await;

        cluster.start().await.unwrap();
        let session = cluster.session().await;
        eventually("the node has every row", async || {
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
            count(&cluster, &session, 2, "t").await == i64::from(writes)
        })
        .await;
        assert_eq!(cluster.status()["counters"]["repaired_partitions"] == 0, by_hints);
    };
    tokio::join!(catch_up(true), catch_up(false));
}
