//! A node proves who it is.

use std::fs;

use firn::Endpoints;
use scylla::statement::Consistency::All;

use super::{insert, keys, stop_all};
use crate::damage::{copy_directory, files_below};
use crate::harness::{TestCluster, at, create_table, eventually, run};

#[tokio::test]
async fn a_copy_of_a_node_does_not_take_its_place_but_the_node_may_move() {
    let mut cluster = TestCluster::started(3).await;
    create_table(&cluster.session().await, 3).await;
    cluster.nodes[2].stop().await.unwrap();
    let mut copy = TestCluster::new(1);
    copy_directory(&cluster.nodes[2].directory, &copy.nodes[0].directory);
    copy.nodes[0].arguments = cluster.nodes[2].arguments.clone();
    cluster.start().await.unwrap();

    let refusal = copy.start().await.unwrap_err().to_string();
    assert!(refusal.contains("copy") && refusal.contains("empty"), "{refusal}");
    insert(&cluster.session().await, 0..5).await;

    cluster.nodes[2].stop().await.unwrap();
    let refusal = copy.start().await.unwrap_err().to_string();
    assert!(refusal.contains("is an older copy"), "{refusal}");
    cluster.nodes[2].endpoints = Endpoints::free(1).unwrap()[0];
    cluster.start().await.unwrap();
    cluster.until_sees_up(0, 3).await;
    assert_eq!(keys(&cluster.session().await, cluster.via(0, All, "SELECT k FROM ks.t")).await.len(), 5);
}

#[tokio::test]
async fn an_older_copy_of_a_folder_is_refused_and_rolls_no_counter_back() {
    let mut cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, "CREATE TABLE ks.c (k int PRIMARY KEY, n counter)").await;
    let add = async |cluster: &TestCluster, amount: i64| {
        cluster.until_sees_up(2, 3).await;
        let update = format!("UPDATE ks.c SET n = n + {amount} WHERE k = 0");
        run(&cluster.session().await, cluster.via(2, All, &update)).await;
    };
    add(&cluster, 1).await;
    cluster.nodes[2].stop().await.unwrap();
    let (folder, old) = (cluster.nodes[2].directory.clone(), cluster.directory.path().join("old"));
    copy_directory(&folder, &old);
    cluster.start().await.unwrap();
    add(&cluster, 100).await;
    cluster.nodes[2].stop().await.unwrap();
    fs::remove_dir_all(&folder).unwrap();
    fs::rename(&old, &folder).unwrap();

    let refusal = cluster.start().await.unwrap_err().to_string();
    assert!(
        ["is an older copy", "--replace", "accept_rollback"].iter().all(|it| refusal.contains(it)),
        "{refusal}"
    );
    cluster.nodes[2].arguments.push("--set=accept_rollback=true".into());
    cluster.start().await.unwrap();
    add(&cluster, 1).await;
    cluster.command(2, &["repair"]).await.unwrap();
    assert_eq!(keys(&cluster.session().await, at(All, "SELECT CAST(n AS int) FROM ks.c")).await, [102]);
}

#[tokio::test]
async fn a_wiped_first_seed_founds_no_second_cluster_beside_the_stores() {
    let mut cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    insert(&session, 0..5).await;
    cluster.command(0, &["settle"]).await.unwrap();
    stop_all(&mut cluster).await;
    fs::remove_dir_all(&cluster.nodes[0].directory).unwrap();

    cluster.nodes[0].spawn().unwrap();
    eventually("the seed says why it founds nothing", async || {
        assert!(!cluster.nodes[0].admin().is_ready(), "it serves a second cluster");
        fs::read_to_string(cluster.nodes[0].log_path())
            .unwrap()
            .contains("The cold store shows a cluster at these addresses")
    })
    .await;
    assert!(!files_below(&cluster.cold_directory, "metadata").is_empty());
    cluster.wipe(0);
    cluster.start().await.unwrap();
    assert_eq!(keys(&cluster.session().await, at(All, "SELECT k FROM ks.t")).await.len(), 5);
}

#[tokio::test]
async fn without_a_store_a_second_cluster_stops_when_the_first_answers() {
    let mut cluster = TestCluster::new(3);
    cluster.nodes.iter_mut().for_each(|node| node.arguments.retain(|it| !it.contains("cold_store")));
    cluster.start().await.unwrap();
    create_table(&cluster.session().await, 3).await;
    stop_all(&mut cluster).await;
    fs::remove_dir_all(&cluster.nodes[0].directory).unwrap();

    cluster.start_only(0..1).await;
    cluster.start_only(1..3).await;
    eventually("the second cluster stops", async || cluster.nodes[0].poll_exit().is_some()).await;
    let log = fs::read_to_string(cluster.nodes[0].log_path()).unwrap();
    assert!(log.contains("another cluster of the same name"), "{log}");
    cluster.wipe(0);
    cluster.start().await.unwrap();
    insert(&cluster.session().await, 0..5).await;
}
