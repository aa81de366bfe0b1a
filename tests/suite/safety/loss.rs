//! One loss stays one loss, and there is always a way on.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;

use firn_model::Token;
use scylla::client::session::Session;
use scylla::statement::Consistency::{All, LocalOne, One};

use super::replication;
use crate::damage::{files_below, rot};
use crate::harness::{TestCluster, eventually, firn, run};
use crate::tiering::rows::*;

/// Three nodes in `datacenter1`, and the rest in `far`, with 200 rows that are sealed in both.
async fn in_two_datacenters(far_nodes: usize, far_factor: usize) -> (TestCluster, Session, Versions) {
    let mut cluster = TestCluster::new(3 + far_nodes);
    cluster.set("file_cache_size", "0B");
    cluster.set("num_tokens", "4");
    cluster.nodes[3..].iter_mut().for_each(|node| node.arguments.push("--set=datacenter=far".into()));
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.5}").await;
    set_factors(&cluster, &session, &format!("'datacenter1': 3, 'far': {far_factor}")).await;
    let rows = write(&session, 0..200, 0).await;
    settle(&cluster).await;
    (cluster, session, rows)
}

async fn set_factors(cluster: &TestCluster, session: &Session, factors: &str) {
    run(session, format!("ALTER KEYSPACE ks WITH {}", replication(factors))).await;
    eventually("the ranges have moved", async || cluster.status()["moving"] == false).await;
}

async fn remove(cluster: &TestCluster, node: usize) -> Result<(), String> {
    cluster.command(0, &["removenode", &cluster.nodes[node].endpoints.internode.to_string()]).await
}

async fn keys_at(cluster: &TestCluster, node: usize) -> Vec<i32> {
    super::keys(&cluster.session().await, cluster.via(node, LocalOne, "SELECT k FROM ks.t")).await
}

fn accept_loss(cluster: &TestCluster, flags: &[&str]) -> String {
    let host = format!("--host={}", cluster.nodes[0].endpoints.admin);
    let output = firn(&[&["accept-loss", &host], flags].concat());
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The keys whose tokens a listing names.
fn listed(listing: &str, keys: Range<i32>) -> BTreeSet<i32> {
    let rows = listing.lines().filter(|line| line.starts_with("ks.t"));
    let ranges = Vec::from_iter(
        rows.map(|row| Vec::<i64>::from_iter(row.split_whitespace().skip(2).map(|it| it.parse().unwrap()))),
    );
    let token = |key: &i32| Token::of(&key.to_be_bytes()).0;
    keys.filter(|key| ranges.iter().any(|range| range[0] < token(key) && token(key) <= range[1])).collect()
}

#[tokio::test]
async fn a_stripe_that_is_lost_in_one_datacenter_is_refilled_from_the_other() {
    let (mut cluster, session, rows) = in_two_datacenters(3, 1).await;

    assert!(cluster.nodes[3..].iter().all(|node| !chunk_files(&node.directory).is_empty()));
    cluster.wipe(3);
    tokio::time::timeout(crate::harness::PATIENCE, cluster.start()).await.unwrap().unwrap();
    eventually("no stripe is degraded", async || table_status(&cluster)["degraded_stripes"] == 0).await;
    settle(&cluster).await;
    assert_eq!(table_status(&cluster)["spare_nodes"], 3);

    cluster.nodes[4].kill();
    cluster.until_sees_up(0, 5).await;
    remove(&cluster, 4).await.unwrap();
    cluster.command(0, &["repair"]).await.unwrap();
    assert!(accept_loss(&cluster, &[]).starts_with("Nothing"));
    verify(&session, All, &rows).await;
    cluster.nodes[..3].iter_mut().for_each(|node| node.kill());
    assert_eq!(keys_at(&cluster, 3).await, Vec::from_iter(0..200));
}

#[tokio::test]
async fn a_dead_datacenter_with_sealed_data_is_removed() {
    let (mut cluster, session, rows) = in_two_datacenters(2, 2).await;
    cluster.nodes[3..].iter_mut().for_each(|node| node.kill());
    cluster.until_sees_up(0, 3).await;
    assert!(remove(&cluster, 3).await.unwrap_err().contains("ALTER KEYSPACE"));
    run(&session, format!("ALTER KEYSPACE ks WITH {}", replication("'datacenter1': 3"))).await;
    for node in 3..5 {
        remove(&cluster, node).await.unwrap();
    }
    settle(&cluster).await;
    assert_eq!(cluster.status()["nodes"].as_array().unwrap().len(), 3);
    assert_no_garbage(&cluster);
    verify(&session, All, &rows).await;
}

#[tokio::test]
async fn what_has_no_copy_left_is_named_and_given_up_only_on_request() {
    let mut cluster = TestCluster::new(3);
    cluster.set("file_cache_size", "0B");
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.3}").await;
    set_factors(&cluster, &session, "'datacenter1': 1").await;
    write(&session, 0..300, 0).await;
    settle(&cluster).await;
    assert_eq!(table_status(&cluster)["spare_nodes"], 0);
    cluster.command(0, &["snapshot", "--tag=before", "ks"]).await.unwrap();

    cluster.nodes[2].kill();
    cluster.until_sees_up(0, 2).await;
    assert!(accept_loss(&cluster, &["--yes"]).starts_with("Nothing"), "a node that is down has lost nothing");
    cluster.wipe(2);
    cluster.nodes[2].spawn().unwrap();
    eventually("status names the way on", async || {
        table_status(&cluster)["note"].to_string().contains("accept-loss")
    })
    .await;
    let lost = listed(&accept_loss(&cluster, &[]), 0..300);
    assert!((1..150).contains(&lost.len()) && !cluster.nodes[2].admin().is_ready(), "{lost:?}");

    assert_eq!(listed(&accept_loss(&cluster, &["ks", "t", "--yes"]), 0..300), lost);
    eventually("the replacement serves", async || cluster.nodes[2].admin().is_ready()).await;
    assert_eq!(keys_at(&cluster, 0).await, Vec::from_iter((0..300).filter(|key| !lost.contains(key))));
    for command in ["repair", "scrub", "settle"] {
        cluster.command(0, &[command]).await.unwrap();
    }
    cluster.command(0, &["restore", "--tag=before", "--merge"]).await.unwrap();
    assert_eq!(keys_at(&cluster, 0).await, Vec::from_iter(0..300));
}

#[tokio::test]
async fn accepting_a_loss_keeps_every_block_that_can_still_be_read() {
    let mut cluster = TestCluster::new(1);
    cluster.set("file_cache_size", "0B");
    cluster.set("num_tokens", "1");
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.9}").await;
    write(&session, 0..200, 0).await;
    settle(&cluster).await;
    write(&session, 200..400, 0).await;
    cluster.on_all("flush").await;
    let (chunks, sstables) = (
        files_below(&cluster.cold_directory, "chunk"),
        files_below(&cluster.nodes[0].directory.join("data"), "sstable"),
    );
    let largest = |paths: Vec<std::path::PathBuf>| {
        paths.into_iter().max_by_key(|path| fs::metadata(path).unwrap().len()).unwrap()
    };
    [largest(chunks), largest(sstables)].iter().for_each(|path| rot(path, 500));

    assert!(cluster.command(0, &["scrub"]).await.unwrap_err().contains("accept-loss"));
    let lost = listed(&accept_loss(&cluster, &["--yes"]), 0..400);
    let found = scan(&session, One).await;
    assert!((380..399).contains(&found.len()), "{} rows", found.len());
    assert!((0..400).all(|key| found.get(&key).map_or(lost.contains(&key), |it| *it == value(key, 0))));
    cluster.command(0, &["scrub"]).await.unwrap();
}

#[tokio::test]
async fn a_node_starts_over_a_damaged_manifest_or_segment_index_and_is_refilled() {
    let mut cluster = TestCluster::started(3).await;
    let session = create(&cluster, "{'saving_target': 0.5}").await;
    let mut rows = write(&session, 0..100, 0).await;
    settle(&cluster).await;
    rows.extend(write(&session, 100..150, 0).await);
    let data = cluster.nodes[2].directory.join("data");
    for name in ["segment", "manifest"] {
        cluster.on_all("flush").await;
        cluster.nodes[2].stop().await.unwrap();
        let index = files_below(&data, "segment").remove(0);
        let damaged = if name == "manifest" { index.with_file_name(name) } else { index };
        rot(&damaged, 500);
        cluster.start().await.unwrap();
        assert!(damaged.with_added_extension("damaged").exists());
        verify(&cluster.session().await, One, &rows).await;
        eventually("the node is refilled", async || cluster.command(2, &["scrub"]).await.is_ok()).await;
    }
    cluster.nodes[..2].iter_mut().for_each(|node| node.kill());
    assert_eq!(keys_at(&cluster, 2).await, Vec::from_iter(0..150));
}

#[tokio::test]
async fn status_says_how_many_more_nodes_and_racks_may_fail() {
    let mut cluster = TestCluster::new(6);
    cluster
        .nodes
        .iter_mut()
        .enumerate()
        .for_each(|(at, node)| node.arguments.push(format!("--set=rack=r{}", at % 3)));
    cluster.start().await.unwrap();
    let session = create(&cluster, "{}").await;
    write(&session, 0..400, 0).await;
    let spare = |cluster: &TestCluster| {
        ["spare_nodes", "spare_racks"].map(|it| table_status(cluster)[it].as_u64().unwrap())
    };
    assert_eq!(spare(&cluster), [2, 2]);
    set_tiering(&session, "{'saving_target': 0.48}").await;
    settle(&cluster).await;
    assert_eq!(spare(&cluster), [2, 1]);
    for (node, up, expected) in [(5, 5, [1, 0]), (2, 4, [0, 0])] {
        cluster.nodes[node].kill();
        cluster.until_sees_up(0, up).await;
        assert_eq!(spare(&cluster), expected);
    }
}
