//! A table of incompressible rows whose values follow from their keys, and ways to check it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use firn::LocalCluster;
use firn_io::{Random, SeededRandom};
use firn_model::Token;
use futures::{StreamExt, TryStreamExt, stream};
use scylla::client::session::Session;
use scylla::statement::Consistency;
use serde_json::Value;

use crate::harness::{TestCluster, at, run};

const VALUE_BYTES: usize = 4096;
const IN_FLIGHT: usize = 32;

/// The version of each row that should be there.
pub type Versions = BTreeMap<i32, u32>;

pub fn value(key: i32, version: u32) -> Vec<u8> {
    let random = SeededRandom::new((key as u64) << 32 | u64::from(version));
    (0..VALUE_BYTES / 16).flat_map(|_| random.bytes_16()).collect()
}

/// Creates `ks.t` with three replicas where there are that many nodes, and the smallest segments.
pub async fn create(cluster: &TestCluster, tiering: &str) -> Session {
    let (session, factor) = (cluster.session().await, cluster.running().count().min(3));
    let replication = format!("{{'class': 'NetworkTopologyStrategy', 'datacenter1': {factor}}}");
    run(&session, format!("CREATE KEYSPACE ks WITH replication = {replication}")).await;
    let options = "compression = {'enabled': false} AND gc_grace_seconds = 0 AND \
                   compaction = {'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': 1}";
    run(
        &session,
        format!("CREATE TABLE ks.t (k int PRIMARY KEY, v blob) WITH {options} AND tiering = {tiering}"),
    )
    .await;
    session
}

pub async fn write(session: &Session, keys: impl Iterator<Item = i32> + Clone, version: u32) -> Versions {
    let insert =
        &session.prepare(at(Consistency::All, "INSERT INTO ks.t (k, v) VALUES (?, ?)")).await.unwrap();
    let write =
        |key| async move { drop(session.execute_unpaged(insert, (key, value(key, version))).await.unwrap()) };
    stream::iter(keys.clone()).for_each_concurrent(IN_FLIGHT, write).await;
    keys.map(|key| (key, version)).collect()
}

pub async fn scan(session: &Session, consistency: Consistency) -> BTreeMap<i32, Vec<u8>> {
    scan_table(session, "t", consistency).await
}

pub async fn scan_table(session: &Session, table: &str, consistency: Consistency) -> BTreeMap<i32, Vec<u8>> {
    let pages = session
        .query_iter(at(consistency, &format!("SELECT k, v FROM ks.{table}")).with_page_size(500), ())
        .await
        .unwrap();
    let rows: Vec<(i32, Vec<u8>)> =
        pages.rows_stream::<(i32, Vec<u8>)>().unwrap().try_collect().await.unwrap();
    let count = rows.len();
    let rows = BTreeMap::from_iter(rows);
    assert_eq!(rows.len(), count, "a row came twice");
    rows
}

/// Reads every row by key, and then by a scan.
pub async fn verify(session: &Session, consistency: Consistency, expected: &Versions) {
    let select = &session.prepare(at(consistency, "SELECT v FROM ks.t WHERE k = ?")).await.unwrap();
    let read = |(&key, &version): (&i32, &u32)| async move {
        let rows = session.execute_unpaged(select, (key,)).await.unwrap().into_rows_result().unwrap();
        assert!(rows.maybe_first_row::<(Vec<u8>,)>().unwrap() == Some((value(key, version),)), "row {key}");
    };
    stream::iter(expected).for_each_concurrent(IN_FLIGHT, read).await;
    let found = scan(session, consistency).await;
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()));
    assert!(found.iter().all(|(key, found)| *found == value(*key, expected[key])));
}

pub async fn settle(cluster: &TestCluster) {
    LocalCluster::run_on(cluster.running().take(1), "settle").await.unwrap();
}

/// Six nodes that cache nothing, with all of `rows` sealed.
pub async fn sealed_cluster(target: f64, rows: i32) -> (TestCluster, Versions) {
    let mut cluster = TestCluster::new(6);
    cluster.set("file_cache_size", "0B");
    cluster.start().await.unwrap();
    let rows = write(&create(&cluster, &format!("{{'saving_target': {target}}}")).await, 0..rows, 0).await;
    settle(&cluster).await;
    assert_eq!(table_status(&cluster)["replicated_bytes"], 0);
    (cluster, rows)
}

/// The keys among `keys` whose tokens lie within these shares of the ring.
pub fn keys_within(keys: std::ops::Range<i32>, shares: std::ops::Range<f64>) -> Vec<i32> {
    let share = |key: &i32| Token::of(&key.to_be_bytes()).0.abs_diff(i64::MIN) as f64 / u64::MAX as f64;
    keys.filter(|key| shares.contains(&share(key))).collect()
}

pub async fn set_tiering(session: &Session, tiering: &str) {
    run(session, format!("ALTER TABLE ks.t WITH tiering = {tiering}")).await;
}

pub fn table_status(cluster: &TestCluster) -> Value {
    cluster.status()["tables"].as_array().unwrap().iter().find(|table| table["table"] == "t").unwrap().clone()
}

pub fn counter(cluster: &TestCluster, name: &str) -> u64 {
    cluster.status()["counters"][name].as_u64().unwrap()
}

pub fn chunk_files(node_directory: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(node_directory.join("data/chunks"))
        .into_iter()
        .flatten()
        .map(|it| it.unwrap().path())
        .collect()
}

/// Fails unless the folders hold just what status accounts for, and the manifests.
pub fn assert_no_garbage(cluster: &TestCluster) {
    let status = table_status(cluster);
    let accounted: u64 = ["replicated_bytes", "sealed_bytes", "parity_bytes", "parity_log_bytes"]
        .map(|it| status[it].as_u64().unwrap())
        .iter()
        .sum();
    let (manifests, on_disk) = (
        4096 * cluster.running().count() as u64,
        cluster.running().map(|node| node.data_bytes()).sum::<u64>(),
    );
    assert!((accounted..accounted + manifests).contains(&on_disk), "{on_disk} on disk: {status}");
    assert_eq!(status["cold_bytes"], cluster.cold_bytes());
}
