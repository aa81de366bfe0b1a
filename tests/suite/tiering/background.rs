//! Sealing by itself while writes go on, and crashes in the middle of it.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures::future::join_all;
use scylla::statement::Consistency::{One, Quorum};

use super::rows::*;
use crate::harness::{TestCluster, at, eventually};

const WRITERS: usize = 4;

#[tokio::test]
async fn data_is_sealed_once_it_is_cold_and_not_before() {
    let mut cluster = TestCluster::new(1);
    cluster.set("tiering_interval", "50ms");
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.5}").await;
    let rows = write(&session, 0..200, 0).await;
    cluster.on_all("compact").await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(table_status(&cluster)["sealed_bytes"], 0, "by default data is cold after an hour");

    set_tiering(&session, "{'saving_target': 0.5, 'cold_after_seconds': 1}").await;
    eventually("half is offloaded", async || table_status(&cluster)["saving"].as_f64().unwrap() > 0.35).await;
    verify(&session, One, &rows).await;
}

#[tokio::test]
async fn killing_every_node_while_it_seals_under_load_loses_no_acknowledged_write() {
    let mut cluster = TestCluster::new(6);
    cluster.set("tiering_interval", "50ms");
    // A settle spares the objects from before the cluster's last start.
    cluster.set("cold_delete_after", "0s");
    cluster.start().await.unwrap();
    let mut session = create(&cluster, "{'saving_target': 0.6, 'cold_after_seconds': 0}").await;
    let (next_key, acknowledged) = (Cell::new(0), RefCell::new(Versions::new()));
    for round in 0..4 {
        let insert = session.prepare(at(Quorum, "INSERT INTO ks.t (k, v) VALUES (?, ?)")).await.unwrap();
        let write_until_refused = async || loop {
            let key = next_key.replace(next_key.get() + 1);
            if session.execute_unpaged(&insert, (key, value(key, 0))).await.is_err() {
                return;
            }
            acknowledged.borrow_mut().insert(key, 0);
            tokio::time::sleep(Duration::from_millis(20)).await;
        };
        let kill = async {
            // No command is given: stripes appear, and are replaced, while the writes go on.
            let sealed = |cluster: &TestCluster| table_status(cluster)["sealed_bytes"].as_u64().unwrap();
            let before = sealed(&cluster);
            eventually("more is sealed", async || sealed(&cluster) > before).await;
            // Then the kill lands while the next operation makes its chunks.
            let files = |cluster: &TestCluster| {
                Vec::from_iter(cluster.nodes.iter().flat_map(|node| chunk_files(&node.directory)))
            };
            let before = files(&cluster);
            eventually("a chunk is made", async || files(&cluster).iter().any(|file| !before.contains(file)))
                .await;
            tokio::time::sleep(Duration::from_millis(round * 150)).await;
            cluster.nodes.iter_mut().for_each(|node| node.kill());
        };
        tokio::join!(join_all((0..WRITERS).map(|_| write_until_refused())), kill);

        cluster.start().await.unwrap();
        session = cluster.session().await;
        let found = scan(&session, Quorum).await;
        assert!(found.iter().all(|(key, found)| *found == value(*key, 0)));
        let lost =
            Vec::from_iter(acknowledged.borrow().keys().copied().filter(|key| !found.contains_key(key)));
        assert!(lost.is_empty(), "round {round} lost {lost:?}");
    }
    set_tiering(&session, "{'saving_target': 0.6}").await;
    settle(&cluster).await;
    assert_no_garbage(&cluster);
}
