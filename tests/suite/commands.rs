//! The `firn` commands, as operators and scripts use them.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

use firn::Endpoints;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{PROGRAM, TestCluster, create_table, eventually, firn, run};

#[track_caller]
fn printed(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(output: Output, words: &str) {
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && message.contains(words), "{message}");
}

#[tokio::test]
async fn operator_commands_work_and_explain_their_failures() {
    let mut cluster = TestCluster::started(1).await;
    let session = cluster.session().await;
    create_table(&session, 1).await;
    run(&session, "INSERT INTO ks.t (k, v) VALUES (1, 1)").await;
    let admin = cluster.nodes[0].endpoints.admin;
    let host = format!("--host={admin}");

    let before = cluster.data_bytes();
    printed(firn(&["flush", &host, "ks", "t"]));
    assert!(cluster.data_bytes() > before);
    printed(firn(&["compact", &host]));
    printed(firn(&["settle", &host, "ks"]));
    assert_fails(firn(&["flush", &host, "nowhere"]), "keyspace nowhere does not exist");
    assert_fails(firn(&["compact", &host, "ks", "t", "a&b"]), "table ks.a&b does not exist");

    let status: Value = serde_json::from_str(&printed(firn(&["status", "--json", &host]))).unwrap();
    let node = &status["nodes"][0];
    assert_eq!(node["address"], admin.ip().to_string());
    assert_eq!((&node["up"], &node["state"]), (&true.into(), &"normal".into()));
    assert_eq!(
        (&status["tables"][0]["table"], &status["counters"]["degraded_reads"]),
        (&"t".into(), &0.into())
    );
    assert!(printed(firn(&["status", &host])).contains(node["host_id"].as_str().unwrap()));

    cluster.nodes[0].kill();
    assert_fails(firn(&["status", &host]), "no node listens on");
}

#[test]
fn completions_know_every_command() {
    for shell in ["bash", "zsh", "fish"] {
        let script = printed(firn(&["completions", shell]));
        assert!(["removenode", "snapshot", "cold-store"].iter().all(|word| script.contains(word)));
    }
}

#[test]
fn serve_refuses_bad_settings_before_it_touches_the_disk() {
    let directory = tempfile::tempdir().unwrap();
    let data = directory.path().join("node");
    let serve = |setting| firn(&["serve", "--data-dir", data.to_str().unwrap(), "--set", setting]);
    assert_fails(serve("comitlog_sync=batch"), "did you mean `commitlog_sync`?");
    assert_fails(serve("commitlog_sync"), "expected KEY=VALUE");
    assert!(!data.exists());
}

#[test]
fn the_demo_saves_disk_and_reads_every_row_with_two_nodes_dead() {
    let directory = tempfile::tempdir().unwrap();
    let demo = Command::new(PROGRAM).args(["demo", "--rows=2000"]).env("TMPDIR", directory.path()).output();
    let text = printed(demo.unwrap());
    assert!(text.contains("All 2,000 rows are correct") && !text.contains(" 0 reads rebuilt"), "{text}");
    let saved = text.split_once("% less").unwrap().0.rsplit(' ').next().unwrap();
    assert!((50..70).contains(&saved.parse::<i32>().unwrap()), "{text}");
    assert_eq!(std::fs::read_dir(directory.path()).unwrap().count(), 0);
}

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[tokio::test]
async fn the_nodes_of_the_cluster_command_end_with_it() {
    let directory = tempfile::tempdir().unwrap();
    let endpoints = Endpoints::free(1).unwrap()[0];
    for signal in [Signal::INT, Signal::KILL] {
        let mut command = Command::new(PROGRAM);
        command.args(["cluster", "--nodes=1", "--data-dir"]).arg(directory.path());
        command.arg(format!("--listen={}", endpoints.cql.ip()));
        command.arg(format!("--set=storage_port={}", endpoints.internode.port()));
        command.arg(format!("--set=native_transport_port={}", endpoints.cql.port()));
        command.arg(format!("--set=admin_port={}", endpoints.admin.port()));
        let mut parent = KilledOnDrop(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(parent.0.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().contains("The cluster is ready")));
        assert!(firn::AdminClient::new(endpoints.admin).is_ready());

        kill_process(Pid::from_child(&parent.0), signal).unwrap();
        assert_eq!(parent.0.wait().unwrap().success(), signal == Signal::INT);
        let lock = std::fs::File::open(directory.path().join("node1/lock")).unwrap();
        eventually("the node has let go of its directory", async || lock.try_lock().is_ok()).await;
    }
}
