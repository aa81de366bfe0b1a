//! From a released binary to this build. `tests/upgrade/run` builds that binary, and names it in `FIRN_RELEASED`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use firn_io::SeededRandom;
use futures::future::join_all;
use scylla::statement::Consistency::{All, Quorum};
use serde_json::Value;
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::harness::{PROGRAM, TestCluster, eventually, http, run};
use crate::safety::{image_of, objects, stop_all};
use crate::tiering::rows::{Versions, create, settle, verify, write};
use crate::workload::driver::Driver;
use crate::workload::{CLIENTS, Client, EVERY_KIND, Workload};

const NODES: usize = 6;
const HOLD: &str = "--set=hold_formats=true";

fn released() -> PathBuf {
    std::env::var_os("FIRN_RELEASED").expect("FIRN_RELEASED should name a released binary").into()
}

/// A cluster of the released binary, with rows in `ks.t` that are sealed and partly offloaded.
async fn released_cluster(nodes: usize) -> (TestCluster, Versions) {
    let mut cluster = TestCluster::new(nodes);
    cluster.nodes.iter_mut().for_each(|node| node.program = released());
    for (key, value) in [("write_request_timeout", "4s"), ("file_cache_size", "0B"), ("num_tokens", "4")] {
        cluster.set(key, value);
    }
    cluster.start().await.unwrap();
    let rows = write(&create(&cluster, "{'saving_target': 0.9}").await, 0..300, 0).await;
    settle(&cluster).await;
    assert!(cluster.cold_bytes() > 0);
    (cluster, rows)
}

/// A release that does not say has format 1.
fn format_version(cluster: &TestCluster) -> u64 {
    cluster.status()["format_version"].as_u64().unwrap_or(1)
}

fn leader(cluster: &TestCluster) -> Option<usize> {
    let status = cluster.status();
    let leader = status["nodes"].as_array().unwrap().iter().find(|node| node["raft"] == "leader")?.clone();
    let address = format!("{}:{}", leader["address"].as_str().unwrap(), leader["storage_port"]);
    cluster.nodes.iter().position(|node| node.endpoints.internode.to_string() == address)
}

/// Restarts one node as docs/upgrades.md says.
async fn restart(cluster: &mut TestCluster, node: usize, program: &Path, holds_formats: bool) {
    cluster.command(node, &["drain"]).await.unwrap();
    eventually("the node has ended", async || cluster.nodes[node].poll_exit().is_some()).await;
    let restarted = &mut cluster.nodes[node];
    restarted.program = program.into();
    restarted.arguments.retain(|argument| argument != HOLD);
    restarted.arguments.extend(holds_formats.then(|| HOLD.into()));
    cluster.start().await.unwrap();
    for observer in 0..cluster.nodes.len() {
        cluster.until_sees_up(observer, cluster.nodes.len()).await;
    }
}

/// Changes the schema through an old and a new node, and waits until all nodes have one epoch. No two may ever differ
/// at the same epoch.
async fn assert_equal_metadata(cluster: &TestCluster, driver: &mut Driver, step: usize) {
    for node in 0..NODES {
        driver
            .insist(node, Quorum, &format!("ALTER TABLE ks.t WITH comment = 'step {step} through {node}'"))
            .await;
    }
    driver
        .insist(
            step % NODES,
            Quorum,
            &format!("CREATE TABLE IF NOT EXISTS ks.step_{step} (k int PRIMARY KEY)"),
        )
        .await;
    let Some(new) = cluster.nodes.iter().find(|node| node.program == Path::new(PROGRAM)) else { return };
    eventually("all nodes have the same metadata", async || {
        let answer = http(
            TcpStream::connect(new.endpoints.admin).await.unwrap(),
            "GET /api/metadata",
            "Host: localhost\r\n",
        )
        .await;
        let answer: Value = serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
        let mut hashes = BTreeMap::new();
        for node in answer["nodes"].as_array().unwrap() {
            assert_eq!(
                *hashes.entry(node["epoch"].as_u64()).or_insert(&node["hash"]),
                &node["hash"],
                "{answer}"
            );
        }
        hashes.len() == 1 && !hashes.contains_key(&None)
    })
    .await;
}

/// What the clients and the checks need throughout a roll.
struct Roll<'a> {
    cluster: &'a mut TestCluster,
    driver: Driver,
    sealed: &'a Versions,
    steps: usize,
    /// Whether the leader ran this build, at each check of a mixed cluster.
    leaders: Vec<bool>,
}

impl Roll<'_> {
    async fn step(&mut self, node: usize, program: &Path, holds_formats: bool) {
        restart(self.cluster, node, program, holds_formats).await;
        self.steps += 1;
        assert_equal_metadata(self.cluster, &mut self.driver, self.steps).await;
        verify(&self.cluster.session().await, Quorum, self.sealed).await;
        let is_new = |node: usize| self.cluster.nodes[node].program == Path::new(PROGRAM);
        if (1..NODES).any(|node| is_new(node) != is_new(0)) {
            self.leaders.extend(leader(self.cluster).map(is_new));
        }
    }

    /// Restarts all nodes, the leader last. The leader is therefore of the earlier binary until the end.
    async fn all(&mut self, program: &Path, holds_formats: bool) {
        let mut left = Vec::from_iter(0..NODES);
        while !left.is_empty() {
            let leader = leader(self.cluster);
            let node = left.remove(left.iter().position(|node| Some(*node) != leader).unwrap_or(0));
            self.step(node, program, holds_formats).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs a released binary; tests/upgrade/run builds one"]
async fn six_nodes_roll_forward_back_and_forward_again_under_every_kind_of_traffic() {
    let (mut cluster, sealed) = released_cluster(NODES).await;
    let (mut driver, old_format) = (Driver::connect(&cluster).await, format_version(&cluster));
    let (workload, random) = (Workload::new(EVERY_KIND, NODES), SeededRandom::new(1));
    workload
        .create(&mut driver, "'datacenter1': 3", "{'saving_target': 0.6, 'cold_after_seconds': 1}", 5)
        .await;

    let mut roll = Roll {
        cluster: &mut cluster,
        driver: driver.clone(),
        sealed: &sealed,
        steps: 0,
        leaders: Vec::new(),
    };
    let rolling = async {
        eventually("the clients have done some of everything", async || workload.has_done_everything()).await;
        roll.all(PROGRAM.as_ref(), true).await;
        sleep(Duration::from_secs(3)).await;
        assert_eq!(format_version(roll.cluster), old_format);
        if old_format == 1 {
            let refusal = roll.cluster.command(0, &["upgradesstables"]).await.unwrap_err();
            assert!(
                refusal
                    .contains(&format!("{} has hold_formats set", roll.cluster.nodes[3].endpoints.internode)),
                "{refusal}"
            );
        }
        roll.all(&released(), false).await;
        assert!(roll.leaders.contains(&true) && roll.leaders.contains(&false), "{:?}", roll.leaders);

        roll.all(PROGRAM.as_ref(), false).await;
        let newest = u64::from(firn_cluster::NEWEST_FORMAT);
        eventually("the format has risen", async || format_version(roll.cluster) == newest).await;
        roll.cluster.command(0, &["upgradesstables"]).await.unwrap();
        assert_eq!(roll.cluster.status()["cold_store"]["unfenced_objects"], 0);
        roll.step(0, PROGRAM.as_ref(), false).await;
        workload.stop.set(true);
    };
    tokio::join!(
        rolling,
        join_all((0..CLIENTS).map(|number| workload.work(number, driver.clone(), &random)))
    );

    workload.check(&mut Driver::connect(&cluster).await).await;
    assert_eq!(workload.violations.take(), [""; 0]);
    verify(&cluster.session().await, All, &sealed).await;
    assert!(
        cluster.status()["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .all(|it| it["version"] == env!("CARGO_PKG_VERSION"))
    );

    // There is no way back now, and the attempt harms nothing.
    if old_format < format_version(&cluster) {
        cluster.nodes[1].stop().await.unwrap();
        cluster.nodes[1].program = released();
        let refusal = cluster.start().await.unwrap_err().to_string();
        assert!(refusal.contains("needs a newer Firn") || refusal.contains("is unknown"), "{refusal}");
        cluster.nodes[1].program = PROGRAM.into();
        cluster.start().await.unwrap();
        verify(&cluster.session().await, Quorum, &sealed).await;
    }
}

#[tokio::test]
#[ignore = "needs a released binary; tests/upgrade/run builds one"]
async fn an_old_image_on_the_old_binary_takes_nothing_from_the_upgraded_original() {
    let (mut original, mut rows) = released_cluster(3).await;
    stop_all(&mut original).await;
    let mut image = image_of(&original);
    original.start().await.unwrap();
    for holds_formats in [true, false] {
        for node in 0..3 {
            restart(&mut original, node, PROGRAM.as_ref(), holds_formats).await;
        }
    }
    eventually("the objects are moved", async || original.command(0, &["upgradesstables"]).await.is_ok())
        .await;
    rows.extend(write(&original.session().await, 300..400, 0).await);
    settle(&original).await;
    stop_all(&mut original).await;

    let before = objects(&original);
    image.start().await.unwrap();
    let session = image.session().await;
    for number in 0..60 {
        run(&session, format!("ALTER TABLE ks.t WITH comment = '{number}'")).await;
    }
    run(&session, "DROP TABLE ks.t").await;
    sleep(Duration::from_secs(5)).await;
    stop_all(&mut image).await;
    println!("the image has deleted {} of {} objects", before.len() - objects(&original).len(), before.len());

    original.start().await.unwrap();
    verify(&original.session().await, All, &rows).await;
    original.command(0, &["scrub"]).await.unwrap();
}
