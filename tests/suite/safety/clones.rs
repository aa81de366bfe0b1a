//! Copies of a cluster's folders, started with the same cold store.

use std::time::Duration;

use firn::Endpoints;
use scylla::statement::Consistency::All;
use tokio::time::sleep;

use super::{image_of, objects, stop_all, store_note};
use crate::harness::{TestCluster, eventually, run};
use crate::tiering::rows::{Versions, create, settle, verify, write};

async fn offloaded() -> (TestCluster, Versions) {
    let mut cluster = TestCluster::new(3);
    cluster.set("file_cache_size", "0B");
    cluster.start().await.unwrap();
    let rows = write(&create(&cluster, "{'saving_target': 0.95}").await, 0..150, 0).await;
    settle(&cluster).await;
    assert!(cluster.cold_bytes() > 0);
    (cluster, rows)
}

#[tokio::test]
async fn a_clone_that_runs_while_the_original_is_stopped_takes_nothing_from_it() {
    let (mut original, mut rows) = offloaded().await;
    stop_all(&mut original).await;
    let (mut clone, before) = (image_of(&original), objects(&original));
    clone.start().await.unwrap();
    let session = clone.session().await;
    verify(&session, All, &rows).await;
    run(&session, "DROP TABLE ks.t").await;
    settle(&clone).await;
    sleep(Duration::from_secs(3)).await;
    assert_eq!(objects(&original), before);
    stop_all(&mut clone).await;

    // The original finds a claim that it has not made, and neither offloads nor deletes until it is named.
    original.start().await.unwrap();
    eventually("the original sees its rival", async || store_note(&original).contains("firn claim-store"))
        .await;
    let session = original.session().await;
    rows.extend(write(&session, 0..150, 1).await);
    let refusal = original.command(0, &["settle"]).await.unwrap_err();
    assert!(
        refusal.contains("two clusters with one id") && refusal.contains("firn claim-store"),
        "{refusal}"
    );
    assert_eq!(objects(&original), before);
    verify(&session, All, &rows).await;

    original.command(1, &["claim-store"]).await.unwrap();
    settle(&original).await;
    assert!(objects(&original).len() > before.len() && store_note(&original).is_empty());
    stop_all(&mut original).await;

    // The clone has lost for good, and cannot even hold the original up again.
    let before = objects(&original);
    clone.set("cold_delete_after", "0s");
    clone.start().await.unwrap();
    eventually("the clone knows", async || store_note(&clone).contains("has been given to the cluster"))
        .await;
    stop_all(&mut clone).await;
    assert_eq!(objects(&original), before);
    original.start().await.unwrap();
    settle(&original).await;
    verify(&original.session().await, All, &rows).await;
}

#[tokio::test]
async fn an_old_image_learns_that_it_is_behind_and_deletes_nothing() {
    let (mut original, mut rows) = offloaded().await;
    stop_all(&mut original).await;
    let mut image = image_of(&original);
    original.start().await.unwrap();
    rows.extend(write(&original.session().await, 0..200, 1).await);
    settle(&original).await;
    stop_all(&mut original).await;

    let before = objects(&original);
    image.set("cold_delete_after", "0s");
    image.start().await.unwrap();
    let session = image.session().await;
    // Its epochs pass those of the original's new objects, which its catalog does not list.
    for number in 0..40 {
        run(&session, format!("ALTER TABLE ks.t WITH comment = '{number}'")).await;
    }
    run(&session, "DROP TABLE ks.t").await;
    assert!(image.command(0, &["settle"]).await.unwrap_err().contains("two clusters with one id"));
    stop_all(&mut image).await;
    assert_eq!(objects(&original), before);
    original.start().await.unwrap();
    verify(&original.session().await, All, &rows).await;
}

#[tokio::test]
async fn a_clone_that_can_reach_the_running_original_does_not_start() {
    let (mut original, rows) = offloaded().await;
    stop_all(&mut original).await;
    let mut clone = image_of(&original);
    original.start().await.unwrap();
    for (node, endpoints) in clone.nodes.iter_mut().zip(Endpoints::free(3).unwrap()) {
        node.endpoints = endpoints;
        let refusal = node.start().await.unwrap_err().to_string();
        assert!(refusal.contains("copy"), "{refusal}");
    }
    verify(&original.session().await, All, &rows).await;
}
