//! The disk that is saved, measured on the folders.

use scylla::statement::Consistency::{All, One};

use super::rows::*;
use crate::harness::{TestCluster, eventually, run};

/// Settles at a target, and checks the saving against the same table without tiering.
async fn meet(
    cluster: &TestCluster,
    session: &scylla::client::session::Session,
    plain_bytes: u64,
    target: f64,
) {
    set_tiering(session, &format!("{{'saving_target': {target}}}")).await;
    settle(cluster).await;
    let (saving, status) = (1.0 - cluster.data_bytes() as f64 / plain_bytes as f64, table_status(cluster));
    assert!((saving - target).abs() < 0.03, "{saving} was saved: {status}");
    assert!((saving - status["saving"].as_f64().unwrap()).abs() < 0.01, "{saving} was saved: {status}");
    assert!(status["note"].is_null(), "{status}");
    assert_no_garbage(cluster);
}

#[tokio::test]
async fn six_nodes_meet_each_target_and_give_all_space_back_at_a_drop() {
    let cluster = TestCluster::started(6).await;
    let session = create(&cluster, "{}").await;
    let rows = write(&session, 0..6000, 0).await;
    settle(&cluster).await;
    let plain_bytes = cluster.data_bytes();

    meet(&cluster, &session, plain_bytes, 0.3).await;
    assert_eq!(cluster.cold_bytes(), 0, "sealing comes before offloading");
    // The background sees the new target first. It must not offload the sealed data for want of rows that are cold.
    set_tiering(&session, "{'saving_target': 0.6}").await;
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    meet(&cluster, &session, plain_bytes, 0.6).await;
    assert!(
        cluster.data_bytes() + cluster.cold_bytes() < plain_bytes * 55 / 100,
        "{}",
        table_status(&cluster)
    );
    assert!(table_status(&cluster)["stripes"]["4+2"].as_u64().unwrap() >= 6);
    verify(&session, One, &rows).await;
    assert_eq!(counter(&cluster, "cold_bytes_read"), 0, "parities are offloaded before data");

    meet(&cluster, &session, plain_bytes, 0.9).await;
    verify(&session, All, &rows).await;
    assert!(counter(&cluster, "cold_bytes_read") > 0);
    meet(&cluster, &session, plain_bytes, 0.55).await;

    meet(&cluster, &session, plain_bytes, 0.2).await;
    meet(&cluster, &session, plain_bytes, 0.0).await;
    assert_eq!((cluster.cold_bytes(), table_status(&cluster)["sealed_bytes"].as_u64()), (0, Some(0)));
    verify(&session, One, &rows).await;

    meet(&cluster, &session, plain_bytes, 0.6).await;
    run(&session, "DROP TABLE ks.t").await;
    eventually("the nodes are swept", async || cluster.data_bytes() == 0).await;
    assert!(cluster.cold_bytes() > 0, "objects wait for cold_delete_after");
    settle(&cluster).await;
    assert_eq!(cluster.cold_bytes(), 0);
}

#[tokio::test]
async fn small_clusters_save_through_the_cold_store() {
    for (nodes, code) in [(1, "1+0"), (3, "1+2")] {
        let mut cluster = TestCluster::started(nodes).await;
        let session = create(&cluster, "{}").await;
        let rows = write(&session, 0..2400 / nodes as i32, 0).await;
        settle(&cluster).await;
        meet(&cluster, &session, cluster.data_bytes(), 0.75).await;
        assert!(table_status(&cluster)["stripes"][code].is_u64());
        cluster.nodes[1..].iter_mut().for_each(|node| node.kill());
        verify(&cluster.session().await, One, &rows).await;
    }
}

#[tokio::test]
async fn without_a_cold_store_status_says_why_the_target_is_missed() {
    let mut cluster = TestCluster::new(1);
    cluster.nodes[0].arguments.retain(|argument| !argument.contains("cold_store"));
    cluster.set("default_saving_target", "0.5");
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'cold_after_seconds': 0}").await;
    write(&session, 0..10, 0).await;
    settle(&cluster).await;
    let status = table_status(&cluster);
    assert_eq!((status["saving_target"].as_f64(), status["sealed_bytes"].as_u64()), (Some(0.5), Some(0)));
    assert!(status["note"].as_str().unwrap().contains("set cold_store"), "{status}");
}

#[tokio::test]
async fn a_folder_that_other_nodes_cannot_see_is_not_trusted() {
    let mut cluster = TestCluster::new(2);
    for node in &mut cluster.nodes {
        node.arguments.push(format!("--set=cold_store=file://{}/private", node.directory.display()));
    }
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.9, 'cold_after_seconds': 0}").await;
    let rows = write(&session, 0..50, 0).await;
    let is_explained = async || {
        table_status(&cluster)["note"].as_str().is_some_and(|note| note.contains("cold store failed"))
    };
    eventually("status names the cold store", is_explained).await;
    assert_eq!(table_status(&cluster)["cold_bytes"], 0);
    verify(&session, All, &rows).await;
}
