//! A cold store that is not mounted, is lost, or lacks one object.

use std::fs;

use scylla::statement::Consistency::{All, One};

use super::{objects, store_note};
use crate::harness::{TestCluster, eventually, refusal};
use crate::tiering::rows::*;

#[tokio::test]
async fn an_empty_folder_in_place_of_the_mount_is_not_trusted() {
    let (cluster, mut rows) = sealed_cluster(0.9, 150).await;
    let (session, mounted) = (cluster.session().await, cluster.directory.path().join("mounted"));
    fs::rename(&cluster.cold_directory, &mounted).unwrap();
    fs::create_dir(&cluster.cold_directory).unwrap();

    let (_, message) = refusal(&session, "SELECT k, v FROM ks.t").await;
    assert!(message.contains("mount it"), "{message}");
    assert!(cluster.command(0, &["scrub"]).await.unwrap_err().contains("mount it"));
    assert!(cluster.command(0, &["claim-store"]).await.unwrap_err().contains("--empty"));
    // Nothing counts as lost, so this gives nothing up.
    let _ = cluster.command(0, &["accept-loss", "--yes"]).await;
    rows.extend(write(&session, 150..200, 0).await);
    assert!(cluster.command(0, &["settle"]).await.is_err());
    assert_eq!(
        fs::read_dir(&cluster.cold_directory).unwrap().count(),
        0,
        "nothing is written beneath a mount"
    );

    fs::remove_dir(&cluster.cold_directory).unwrap();
    fs::rename(&mounted, &cluster.cold_directory).unwrap();
    settle(&cluster).await;
    verify(&session, All, &rows).await;
}

#[tokio::test]
async fn a_store_that_is_lost_for_good_is_replaced_by_an_empty_one() {
    let (cluster, rows) = sealed_cluster(0.56, 400).await;
    assert!(cluster.cold_bytes() > 0);
    fs::rename(&cluster.cold_directory, cluster.directory.path().join("lost")).unwrap();
    assert!(cluster.command(0, &["scrub"]).await.unwrap_err().contains("claim-store --empty"));
    cluster.command(0, &["claim-store", "--empty"]).await.unwrap();
    cluster.command(0, &["scrub"]).await.unwrap();
    settle(&cluster).await;
    assert_eq!(
        (table_status(&cluster)["spare_nodes"].as_u64(), store_note(&cluster).as_str()),
        (Some(2), "")
    );
    assert_no_garbage(&cluster);
    verify(&cluster.session().await, All, &rows).await;
}

#[tokio::test]
async fn one_missing_object_harms_no_read_and_holds_up_no_other_chunk() {
    let (cluster, rows) = sealed_cluster(0.97, 300).await;
    let (session, before) = (cluster.session().await, objects(&cluster));
    // Any stripe can bear the loss of two.
    let lost = [before.first().unwrap(), before.last().unwrap()];
    lost.iter().for_each(|path| fs::remove_file(path).unwrap());
    verify(&session, One, &rows).await;
    cluster.command(0, &["scrub"]).await.unwrap();
    eventually("no stripe is degraded", async || table_status(&cluster)["degraded_stripes"] == 0).await;
    settle(&cluster).await;
    assert_no_garbage(&cluster);
}

#[tokio::test]
async fn objects_go_by_themselves_once_the_delay_has_passed() {
    let mut cluster = TestCluster::new(1);
    cluster.set("cold_delete_after", "3s");
    cluster.start().await.unwrap();
    let session = create(&cluster, "{'saving_target': 0.9}").await;
    write(&session, 0..100, 0).await;
    settle(&cluster).await;
    assert!(cluster.cold_bytes() > 0);
    let dropped_at = std::time::Instant::now();
    crate::harness::run(&session, "DROP TABLE ks.t").await;
    eventually("the objects are gone", async || cluster.cold_bytes() == 0).await;
    assert!(dropped_at.elapsed().as_secs() >= 3);
}
