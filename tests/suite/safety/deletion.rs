//! Only `DROP` and `TRUNCATE` remove a table's last copies, and what was deleted stays deleted.

use std::time::Duration;

use scylla::client::session::Session;
use scylla::statement::Consistency::{All, One, Quorum};
use tokio::time::sleep;

use super::{insert, keys, replication};
use crate::damage::{files_below, rot};
use crate::harness::{TestCluster, at, create_table, eventually, refusal, run};

const KEYS: &str = "SELECT k FROM ks.t";
const GRACE: Duration = Duration::from_millis(2500);

/// Three nodes that do not heal by themselves, each with the rows 0 to 59 in an SSTable.
async fn with_short_grace() -> (TestCluster, Session) {
    let mut cluster = TestCluster::new(3);
    for (key, value) in [
        ("hinted_handoff_enabled", "false"),
        ("background_repair_enabled", "false"),
        ("write_request_timeout", "8s"),
        ("file_cache_size", "0B"),
    ] {
        cluster.set(key, value);
    }
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, "ALTER TABLE ks.t WITH gc_grace_seconds = 1").await;
    insert(&session, 0..60).await;
    cluster.on_all("flush").await;
    (cluster, session)
}

async fn delete_half(cluster: &TestCluster, session: &Session, level: scylla::statement::Consistency) {
    for key in 0..30 {
        run(session, cluster.via(0, level, &format!("DELETE FROM ks.t WHERE k = {key}"))).await;
    }
}

async fn set_factor(cluster: &TestCluster, session: &Session, factor: u32) {
    run(session, format!("ALTER KEYSPACE ks WITH {}", replication(&format!("'datacenter1': {factor}"))))
        .await;
    eventually("the ranges have moved", async || cluster.status()["moving"] == false).await;
}

#[tokio::test]
async fn no_replication_may_leave_a_keyspace_without_replicas() {
    let cluster = TestCluster::started(1).await;
    let session = cluster.session().await;
    create_table(&session, 1).await;
    insert(&session, 0..10).await;
    let simple = "replication = {'class': 'SimpleStrategy', 'replication_factor': 0}".to_owned();
    for none in [replication("'datacenter1': 0"), simple] {
        let (_, message) = refusal(&session, format!("ALTER KEYSPACE ks WITH {none}")).await;
        assert!(message.contains("without any replica") && message.contains("DROP KEYSPACE"), "{message}");
    }
    assert_eq!(keys(&session, at(One, KEYS)).await.len(), 10);
}

#[tokio::test]
async fn a_keyspace_without_replicas_can_be_dropped() {
    let cluster = TestCluster::started(1).await;
    let session = cluster.session().await;
    create_table(&session, 0).await;
    run(&session, "DROP KEYSPACE ks").await;
    create_table(&session, 1).await;
}

#[tokio::test]
async fn no_row_returns_with_a_node_that_was_away_for_longer_than_the_grace() {
    let (mut cluster, session) = with_short_grace().await;
    cluster.nodes[2].stop().await.unwrap();
    delete_half(&cluster, &session, Quorum).await;
    sleep(GRACE).await;
    cluster.on_all("compact").await;
    cluster.start().await.unwrap();
    cluster.until_sees_up(0, 3).await;
    assert_eq!(keys(&session, cluster.via(0, All, KEYS)).await, Vec::from_iter(30..60));

    // Now that it is back, they can go.
    run(
        &session,
        cluster.via(
            0,
            All,
            &format!(
                "DELETE FROM ks.t WHERE k IN ({})",
                Vec::from_iter((30..60).map(|key| key.to_string())).join(",")
            ),
        ),
    )
    .await;
    eventually("the tombstones are purged", async || {
        sleep(GRACE).await;
        cluster.on_all("compact").await;
        cluster.status()["tables"][0]["replicated_bytes"] == 0
    })
    .await;
}

#[tokio::test]
async fn no_row_returns_when_the_factor_goes_down_and_up_again() {
    let (cluster, session) = with_short_grace().await;
    // The nodes that lose a range keep its rows in their memtables, where no cleanup finds them.
    insert(&session, 0..60).await;
    set_factor(&cluster, &session, 1).await;
    delete_half(&cluster, &session, All).await;
    sleep(GRACE).await;
    cluster.command(0, &["compact"]).await.unwrap();
    set_factor(&cluster, &session, 3).await;
    assert_eq!(keys(&session, at(All, KEYS)).await, Vec::from_iter(30..60));
}

#[tokio::test]
async fn no_row_returns_when_scrub_drops_tombstones_that_the_others_have_purged() {
    let (cluster, session) = with_short_grace().await;
    let sstables = || files_below(&cluster.nodes[2].directory.join("data"), "sstable");
    let of_rows = sstables();
    delete_half(&cluster, &session, All).await;
    cluster.on_all("flush").await;
    let of_tombstones = Vec::from_iter(sstables().into_iter().filter(|path| !of_rows.contains(path)));
    sleep(GRACE).await;
    for node in 0..2 {
        cluster.command(node, &["compact"]).await.unwrap();
    }
    // The node may have purged them by itself meanwhile, together with their rows.
    of_tombstones.iter().filter(|path| path.exists()).for_each(|path| rot(path, 100));
    cluster.command(0, &["scrub"]).await.unwrap();
    assert_eq!(keys(&session, at(All, KEYS)).await, Vec::from_iter(30..60));
}

#[tokio::test]
async fn an_atomic_table_outlives_rot_on_one_node_after_another() {
    let mut cluster = TestCluster::new(5);
    cluster.set("file_cache_size", "0B");
    cluster.set("write_request_timeout", "8s");
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    run(&session, format!("CREATE KEYSPACE ks WITH {}", replication("'datacenter1': 5"))).await;
    let atomic = "atomic = {'failures': 1, 'concurrent_writes': 1}";
    run(&session, format!("CREATE TABLE ks.t (k int PRIMARY KEY, v int) WITH {atomic}")).await;
    insert(&session, 0..60).await;
    for node in &cluster.nodes {
        cluster.on_all("flush").await;
        files_below(&node.directory.join("data"), "sstable").iter().for_each(|path| rot(path, 100));
        cluster.command(0, &["scrub"]).await.unwrap();
        cluster.on_all("repair").await;
    }
    assert_eq!(keys(&session, at(Quorum, "SELECT v FROM ks.t")).await, Vec::from_iter(0..60));
}
