//! Damaged chunks and SSTables never change an answer, and are mended.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use firn::LocalCluster;
use scylla::statement::Consistency::{All, One};

use super::rows::*;
use crate::harness::{TestCluster, at, eventually, refusal};

/// Flips bits, truncates or deletes, in turn.
fn damage(paths: impl IntoIterator<Item = PathBuf>) {
    for (turn, path) in paths.into_iter().enumerate() {
        let file = File::options().write(true).open(&path).unwrap();
        let length = file.metadata().unwrap().len();
        match turn % 3 {
            0 => (100..length * 9 / 10)
                .step_by(30_000)
                .for_each(|offset| file.write_all_at(b"rot", offset).unwrap()),
            1 => file.set_len(length / 2).unwrap(),
            _ => fs::remove_file(path).unwrap(),
        }
    }
}

fn files_below(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let folders = fs::read_dir(directory).unwrap().map(|folder| folder.unwrap().path());
    let files = folders.flat_map(|folder| fs::read_dir(folder).unwrap()).map(|file| file.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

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
