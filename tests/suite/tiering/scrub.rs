//! Damaged chunks and SSTables never change an answer, and are mended.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::PathBuf;

use firn::LocalCluster;
use scylla::statement::Consistency::{All, One, Quorum};

use super::rows::*;
use crate::damage::{damage, files_below};
use crate::harness::{TestCluster, at, eventually, refusal, run};

/// The hashes in the names of all chunks, wherever they lie.
fn hashes(cluster: &TestCluster) -> BTreeSet<String> {
    let local = cluster.nodes.iter().flat_map(|node| chunk_files(&node.directory));
    let files = local.chain(files_below(&cluster.cold_directory, "chunk"));
    files.map(|path| path.to_str().unwrap().rsplit('-').next().unwrap().to_owned()).collect()
}

async fn scrub(cluster: &TestCluster) -> Result<(), String> {
    LocalCluster::run_on(cluster.running().take(1), "scrub").await.map_err(|error| error.to_string())
}

#[tokio::test]
async fn up_to_m_damaged_chunks_of_a_stripe_are_read_around_and_rebuilt() {
    let (cluster, rows) = sealed_cluster(0.56, 400).await;
    let (session, before) = (cluster.session().await, hashes(&cluster));
    damage([0, 1].into_iter().flat_map(|node| chunk_files(&cluster.nodes[node].directory)));
    verify(&session, One, &rows).await;
    scrub(&cluster).await.unwrap();
    settle(&cluster).await;

    // Only one parity of each stripe is in the cold store.
    damage(
        chunk_files(&cluster.nodes[2].directory)
            .into_iter()
            .chain(files_below(&cluster.cold_directory, "chunk")),
    );
    scrub(&cluster).await.unwrap();
    settle(&cluster).await;
    assert_eq!(hashes(&cluster), before);
    assert_no_garbage(&cluster);
    let degraded = counter(&cluster, "degraded_reads");
    verify(&session, One, &rows).await;
    assert_eq!(counter(&cluster, "degraded_reads"), degraded);

    for path in (0..4).flat_map(|node| chunk_files(&cluster.nodes[node].directory)) {
        File::create(path).unwrap();
    }
    let (_, message) = refusal(&session, at(One, "SELECT k FROM ks.t")).await;
    assert!(message.contains("has lost too many chunks"), "{message}");
    assert!(scrub(&cluster).await.unwrap_err().contains("has lost too many chunks"));
    let mut readable = 0;
    for key in 0..60 {
        if let Ok(found) = session.query_unpaged(at(One, "SELECT v FROM ks.t WHERE k = ?"), (key,)).await {
            assert!(found.into_rows_result().unwrap().single_row::<(Vec<u8>,)>().unwrap().0 == value(key, 0));
            readable += 1;
        }
    }
    assert!((1..60).contains(&readable), "{readable} rows read");
}

#[tokio::test]
async fn chunks_that_vanish_are_rebuilt_unasked() {
    let (mut cluster, _) = sealed_cluster(0.5, 200).await;
    let before = hashes(&cluster);
    cluster.nodes[3].kill();
    fs::remove_dir_all(cluster.nodes[3].directory.join("data/chunks")).unwrap();
    cluster.start().await.unwrap();
    eventually("every chunk is back", async || hashes(&cluster) == before).await;
}

#[tokio::test]
async fn chunks_that_come_back_count_again_unasked() {
    let (cluster, rows) = sealed_cluster(0.9, 100).await;
    let hidden = |path: &PathBuf| path.with_extension("hidden");
    let objects = files_below(&cluster.cold_directory, "chunk");
    objects.iter().for_each(|path| fs::rename(path, hidden(path)).unwrap());
    assert!(scrub(&cluster).await.unwrap_err().contains("has lost too many chunks"));
    objects.iter().for_each(|path| _ = fs::rename(hidden(path), path));
    eventually("no stripe is degraded", async || {
        cluster.running().all(|node| node.admin().status().unwrap()["tables"][0]["degraded_stripes"] == 0)
    })
    .await;
    verify(&cluster.session().await, One, &rows).await;
}

#[tokio::test]
async fn a_damaged_sstable_is_mended_from_the_other_replicas() {
    let mut cluster = TestCluster::started(2).await;
    let session = create(&cluster, "{}").await;
    let rows = write(&session, 0..200, 0).await;
    cluster.on_all("flush").await;
    damage(files_below(&cluster.nodes[0].directory.join("data"), "sstable"));
    scrub(&cluster).await.unwrap();
    verify(&session, All, &rows).await;
    cluster.nodes[1].kill();
    verify(&cluster.session().await, One, &rows).await;

    damage(files_below(&cluster.nodes[0].directory.join("data"), "sstable").into_iter().take(1));
    let error = cluster.nodes[0].admin().run("scrub", &[]).unwrap_err().to_string();
    assert!(error.contains("cannot be mended now"), "{error}");
}

#[tokio::test]
async fn scrub_mends_what_only_the_next_start_would_read() {
    let (mut cluster, mut rows) = sealed_cluster(0.5, 100).await;
    let session = cluster.session().await;
    rows.extend(write(&session, 100..140, 0).await);
    cluster.on_all("flush").await;
    let data = cluster.nodes[0].directory.join("data");
    let segments = files_below(&data, "segment");
    let manifest = segments[0].with_file_name("manifest");
    for path in files_below(&data, "sstable").into_iter().chain(segments).chain([manifest]) {
        let mut bytes = fs::read(&path).unwrap();
        *bytes.iter_mut().nth_back(12).unwrap() ^= 1;
        fs::write(path, bytes).unwrap();
    }
    scrub(&cluster).await.unwrap();
    cluster.nodes[0].kill();
    cluster.start().await.unwrap();
    cluster.until_sees_up(0, 6).await;
    verify(&cluster.session().await, Quorum, &rows).await;
}

#[tokio::test]
async fn damaged_paxos_state_is_mended_from_the_other_replicas() {
    let mut cluster = TestCluster::new(3);
    cluster.set("write_request_timeout", "10s");
    cluster.start().await.unwrap();
    let session = create(&cluster, "{}").await;
    for key in 0..20 {
        run(&session, at(All, &format!("INSERT INTO ks.t (k, v) VALUES ({key}, 0x01) IF NOT EXISTS"))).await;
    }
    // Draining flushes the private tables too.
    cluster.command(0, &["drain"]).await.unwrap();
    eventually("the node stops", async || cluster.nodes[0].poll_exit().is_some()).await;
    cluster.start().await.unwrap();
    let data = cluster.nodes[0].directory.join("data");
    let folders =
        |paths: &[PathBuf]| BTreeSet::from_iter(paths.iter().map(|path| path.parent().unwrap().to_owned()));
    let sstables = files_below(&data, "sstable");
    assert_eq!(folders(&sstables).len(), 2, "the rows and their Paxos state");
    sstables.iter().for_each(|path| fs::remove_file(path).unwrap());
    cluster.until_sees_up(0, 3).await;
    scrub(&cluster).await.unwrap();
    assert_eq!(folders(&files_below(&data, "sstable")), folders(&sstables));

    [0, 1].into_iter().for_each(|node| cluster.nodes[node].kill());
    cluster.nodes[0].start().await.unwrap();
    cluster.until_sees_up(0, 2).await;
    let session = cluster.session().await;
    for key in 0..20 {
        let update = cluster.via(0, Quorum, &format!("UPDATE ks.t SET v = 0x02 WHERE k = {key} IF v = 0x01"));
        let answer = session.query_unpaged(update, ()).await.unwrap().into_rows_result().unwrap();
        assert_eq!(answer.single_row::<(bool,)>().unwrap(), (true,));
    }
}
