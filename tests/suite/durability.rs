//! Acknowledged writes outlive their processes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use futures::TryStreamExt;
use futures::future::join_all;
use scylla::statement::Consistency::{One, Quorum};

use crate::harness::{TestCluster, at, create_table, eventually, run};

const WRITERS: usize = 16;
const WRITES_PER_ROUND: usize = 1500;

#[tokio::test]
async fn killing_every_node_under_load_loses_no_acknowledged_write() {
    let mut cluster = TestCluster::new(3);
    // Small, so that the kills land among flushes, compactions and new commit log files.
    cluster.set("memtable_heap_space", "1MiB");
    cluster.set("commitlog_segment_size", "1MiB");
    cluster.start().await.unwrap();
    let mut session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, "CREATE TABLE ks.wide (k int PRIMARY KEY, v text)").await;

    let (next_key, acknowledged) = (Cell::new(0), RefCell::new(BTreeSet::new()));
    let value = |key: i32| format!("{key:08}").repeat(128);
    for round in 1..=3 {
        let insert = session.prepare(at(Quorum, "INSERT INTO ks.wide (k, v) VALUES (?, ?)")).await.unwrap();
        let write_until_refused = async || {
            loop {
                let key = next_key.replace(next_key.get() + 1);
                if session.execute_unpaged(&insert, (key, value(key))).await.is_err() {
                    return;
                }
                acknowledged.borrow_mut().insert(key);
            }
        };
        let kill = async {
            eventually("enough is written", async || acknowledged.borrow().len() >= round * WRITES_PER_ROUND)
                .await;
            cluster.nodes.iter_mut().for_each(|node| node.kill());
        };
        tokio::join!(join_all((0..WRITERS).map(|_| write_until_refused())), kill);

        cluster.start().await.unwrap();
        session = cluster.session().await;
        let pages = session.query_iter(at(Quorum, "SELECT k, v FROM ks.wide"), ()).await.unwrap();
        let rows: Vec<(i32, String)> =
            pages.rows_stream::<(i32, String)>().unwrap().try_collect().await.unwrap();
        assert!(rows.iter().all(|(key, found)| *found == value(*key)));
        let found = BTreeSet::from_iter(rows.into_iter().map(|(key, _)| key));
        let lost = Vec::from_iter(acknowledged.borrow().difference(&found).copied());
        assert!(lost.is_empty(), "round {round} lost {lost:?}");
    }
}

#[tokio::test]
async fn sigterm_stops_a_node_cleanly_in_every_sync_mode() {
    let mut cluster = TestCluster::started(1).await;
    create_table(&cluster.session().await, 1).await;
    for (earlier, mode) in ["periodic", "group", "batch"].into_iter().enumerate() {
        assert!(cluster.nodes[0].stop().await.unwrap().success());
        cluster.set("commitlog_sync", mode);
        cluster.start().await.unwrap();
        let session = cluster.session().await;
        run(&session, at(One, &format!("INSERT INTO ks.t (k, v) VALUES ({earlier}, 0)"))).await;
        let rows = session.query_unpaged(at(One, "SELECT * FROM ks.t"), ()).await.unwrap();
        assert_eq!(rows.into_rows_result().unwrap().rows_num(), earlier + 1);
    }
}

#[tokio::test]
async fn a_rolling_restart_fails_no_request() {
    let mut cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    let write = session.prepare(at(Quorum, "UPDATE ks.t SET v = ? WHERE k = ?")).await.unwrap();
    let read = session.prepare(at(Quorum, "SELECT v FROM ks.t WHERE k = ?")).await.unwrap();
    let stop = Cell::new(false);
    let work = async |worker: i32| {
        for version in (0..).take_while(|_| !stop.get()) {
            let key = worker + 4 * (version % 10);
            session.execute_unpaged(&write, (version, key)).await.unwrap();
            let found = session.execute_unpaged(&read, (key,)).await.unwrap().into_rows_result().unwrap();
            assert_eq!(found.single_row::<(i32,)>().unwrap().0, version);
        }
    };
    let restart = async {
        for node in 0..3 {
            if node == 1 {
                cluster.command(node, &["drain"]).await.unwrap();
                eventually("it has ended", async || {
                    cluster.nodes[node].poll_exit().is_some_and(|it| it.success())
                })
                .await;
                assert_eq!(
                    std::fs::read_dir(cluster.nodes[node].directory.join("commitlog")).unwrap().count(),
                    0
                );
            } else {
                assert!(cluster.nodes[node].stop().await.unwrap().success());
            }
            cluster.nodes[node].start().await.unwrap();
            let is_back = async || {
                session.query_unpaged(cluster.via(node, Quorum, "SELECT v FROM ks.t"), ()).await.is_ok()
            };
            eventually("the driver uses it again", is_back).await;
        }
        stop.set(true);
    };
    tokio::join!(restart, join_all((0..4).map(work)));
}
