//! What each consistency level gives, and says, when replicas are dead, frozen or behind.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use futures::future::join_all;
use rustix::process::Signal;
use scylla::client::session::Session;
use scylla::errors::{DbError, WriteType};
use scylla::statement::Consistency::{self, All, EachQuorum, LocalOne, LocalQuorum, One, Quorum, Three, Two};
use scylla::statement::Statement;

use crate::harness::{TestCluster, at, create_table, refusal, run};

const INSERT: &str = "INSERT INTO ks.t (k, v) VALUES (1, 1)";
const SELECT: &str = "SELECT k, v FROM ks.t WHERE k = 1";
const SCAN: &str = "SELECT k, v FROM ks.t";

async fn rows(session: &Session, statement: Statement) -> BTreeMap<i32, i32> {
    let pages = session.query_iter(statement.with_page_size(7), ()).await.unwrap();
    let rows: Vec<(i32, i32)> = pages.rows_stream::<(i32, i32)>().unwrap().try_collect().await.unwrap();
    let unique = BTreeMap::from_iter(rows.iter().copied());
    assert_eq!(unique.len(), rows.len(), "a row came twice");
    unique
}

async fn insert(session: &Session, consistency: Consistency, rows: &BTreeMap<i32, i32>) {
    let insert =
        |(k, v)| run(session, at(consistency, &format!("INSERT INTO ks.t (k, v) VALUES ({k}, {v})")));
    join_all(rows.iter().map(insert)).await;
}

#[tokio::test]
async fn rows_written_at_all_survive_the_death_of_nodes() {
    let mut cluster = TestCluster::started(6).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    let expected = BTreeMap::from_iter((0..200).map(|key| (key, -key)));
    insert(&session, All, &expected).await;

    for (victim, consistency) in [(0, Quorum), (1, One)] {
        cluster.nodes[victim].kill();
        for (key, value) in &expected {
            let read = cluster.via(2 + *key as usize % 4, consistency, &format!("{SCAN} WHERE k = {key}"));
            assert_eq!(rows(&session, read).await, [(*key, *value)].into());
        }
        assert_eq!(rows(&session, cluster.via(5, consistency, SCAN)).await, expected);
    }
}

#[tokio::test]
async fn a_quorum_merges_replicas_that_missed_writes_and_deletes() {
    let mut cluster = TestCluster::new(3);
    cluster.set("hinted_handoff_enabled", "false");
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    create_table(&session, 3).await;
    let mut expected = BTreeMap::from_iter((0..100).map(|key| (key, 0)));
    insert(&session, All, &expected).await;
    cluster.on_all("flush").await;

    cluster.nodes[2].kill();
    for key in 0..120 {
        let change = if key % 4 == 0 {
            expected.insert(key, 1);
            format!("UPDATE ks.t SET v = 1 WHERE k = {key}")
        } else {
            expected.remove(&key);
            format!("DELETE FROM ks.t WHERE k = {key}")
        };
        run(&session, cluster.via(0, Quorum, &change)).await;
    }
    cluster.nodes[2].start().await.unwrap();
    cluster.nodes[0].kill();
    assert_eq!(rows(&cluster.session().await, cluster.via(2, Quorum, SCAN)).await, expected);
}

#[tokio::test]
async fn too_few_replicas_give_unavailable_with_cassandras_counts() {
    let mut cluster = TestCluster::new(4);
    cluster.nodes[3].arguments.push("--datacenter=far".into());
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    let replication = "{'class': 'NetworkTopologyStrategy', 'datacenter1': 3, 'far': 1}";
    run(&session, format!("CREATE KEYSPACE ks WITH replication = {replication}")).await;
    run(&session, "CREATE TABLE ks.t (k int PRIMARY KEY, v int)").await;
    let check = async |cluster: &TestCluster, consistency, shortfall: Option<(i32, i32)>| {
        for cql in [INSERT, SELECT, SCAN] {
            let statement = cluster.via(0, consistency, cql);
            match shortfall {
                None => run(&session, statement).await,
                Some((required, alive)) => {
                    let expected = DbError::Unavailable { consistency, required, alive };
                    assert_eq!(refusal(&session, statement).await.0, expected, "{cql}");
                }
            }
        }
    };
    for consistency in [One, Two, Three, Quorum, All, LocalOne, LocalQuorum, EachQuorum] {
        check(&cluster, consistency, None).await;
    }

    cluster.nodes[1].kill();
    cluster.nodes[2].kill();
    cluster.until_sees_up(0, 2).await;
    for (consistency, shortfall) in [
        (One, None),
        (Two, None),
        (LocalOne, None),
        (Three, Some((3, 2))),
        (Quorum, Some((3, 2))),
        (All, Some((4, 2))),
        (LocalQuorum, Some((2, 1))),
        (EachQuorum, Some((2, 1))),
    ] {
        check(&cluster, consistency, shortfall).await;
    }
}

#[tokio::test]
async fn a_frozen_replica_gives_timeouts_then_counts_as_down_then_returns() {
    let mut cluster = TestCluster::new(3);
    cluster.set("write_request_timeout", "2s");
    cluster.set("read_request_timeout", "2s");
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    create_table(&session, 3).await;

    cluster.nodes[1].signal(Signal::STOP).unwrap();
    // The quorum reads may ask the frozen node first, and must then turn to the other.
    let (write, read, ..) = tokio::join!(
        refusal(&session, cluster.via(0, All, INSERT)),
        refusal(&session, cluster.via(0, All, SELECT)),
        run(&session, cluster.via(0, Quorum, SCAN)),
        run(&session, cluster.via(2, Quorum, SCAN)),
    );
    let (consistency, received, required) = (All, 2, 3);
    assert_eq!(
        write.0,
        DbError::WriteTimeout { consistency, received, required, write_type: WriteType::Simple }
    );
    assert_eq!(read.0, DbError::ReadTimeout { consistency, received, required, data_present: true });

    cluster.until_sees_up(0, 2).await;
    let (error, _) = refusal(&session, cluster.via(0, All, INSERT)).await;
    assert_eq!(error, DbError::Unavailable { consistency, required, alive: 2 });
    cluster.nodes[1].signal(Signal::CONT).unwrap();
    cluster.until_sees_up(0, 3).await;
}
