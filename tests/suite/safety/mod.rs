//! What operators really do to a database: clones, old disks, bad mounts and slips of the hand. The faults that need
//! a wrong clock or a slow store are in `simulation::safety`.

mod clones;
mod deletion;
mod identity;
mod loss;
mod recovery;
mod store;
mod trouble;

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;

use scylla::client::session::Session;
use scylla::statement::Consistency::All;
use scylla::statement::Statement;

use crate::damage::{copy_directory, files_below};
use crate::harness::{TestCluster, at, run};

/// The paths of the offloaded chunks.
pub fn objects(cluster: &TestCluster) -> BTreeSet<PathBuf> {
    files_below(&cluster.cold_directory, "chunk").into_iter().collect()
}

pub async fn stop_all(cluster: &mut TestCluster) {
    for node in cluster.nodes.iter_mut().filter(|node| node.pid().is_some()) {
        node.stop().await.unwrap();
    }
}

/// Copies the folders of a stopped cluster. The copy has its addresses, its programs and its cold store.
pub fn image_of(original: &TestCluster) -> TestCluster {
    let mut image = TestCluster::on(&Vec::from_iter(original.nodes.iter().map(|node| node.endpoints)));
    for (copy, node) in image.nodes.iter_mut().zip(&original.nodes) {
        copy_directory(&node.directory, &copy.directory);
        (copy.arguments, copy.program) = (node.arguments.clone(), node.program.clone());
    }
    image.cold_directory = original.cold_directory.clone();
    image
}

fn store_note(cluster: &TestCluster) -> String {
    cluster.status()["cold_store"]["note"].as_str().unwrap_or_default().into()
}

/// For the table of [`create_table`](crate::harness::create_table).
async fn insert(session: &Session, keys: Range<i32>) {
    for key in keys {
        run(session, at(All, &format!("INSERT INTO ks.t (k, v) VALUES ({key}, {key})"))).await;
    }
}

/// The first column of each row, in order.
async fn keys(session: &Session, statement: Statement) -> Vec<i32> {
    let rows = session.query_unpaged(statement, ()).await.unwrap().into_rows_result().unwrap();
    let mut keys = Vec::from_iter(rows.rows::<(i32,)>().unwrap().map(|row| row.unwrap().0));
    keys.sort();
    keys
}

fn replication(factors: &str) -> String {
    format!("replication = {{'class': 'NetworkTopologyStrategy', {factors}}}")
}
