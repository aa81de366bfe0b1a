//! Clusters of real processes, each in a temporary folder and on addresses of its own.
//!
//! [`TestCluster`] is a [`LocalCluster`], so a test can `kill`, `stop`, `start` and `signal` its `nodes`,
//! `set` their settings and measure their folders. A test that fails prints the nodes' logs.

use std::ops::{Deref, DerefMut};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use firn::{Endpoints, LocalCluster};
use scylla::client::execution_profile::ExecutionProfile;
use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;
use scylla::errors::{DbError, ExecutionError, RequestAttemptError};
use scylla::policies::load_balancing::{NodeIdentifier, SingleTargetLoadBalancingPolicy};
use scylla::policies::retry::FallthroughRetryPolicy;
use scylla::statement::{Consistency, Statement};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_firn-under-test");

/// How long anything may take before a test calls it stuck. Tests share a small machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

const LOG_LINES_SHOWN: usize = 40;

pub struct TestCluster {
    cluster: LocalCluster,
    /// After `cluster`, so that the processes end before their files go.
    pub directory: TempDir,
}

impl TestCluster {
    /// Starts nothing yet, so that settings can be changed first.
    pub fn new(nodes: usize) -> Self {
        Self::on(&Endpoints::free(nodes).unwrap())
    }

    pub fn on(endpoints: &[Endpoints]) -> Self {
        Self::of(Path::new(PROGRAM), tempfile::tempdir().unwrap(), endpoints)
    }

    /// One node with 1 GiB of memory. The cap must hold from its first instruction, or the allocator has reserved
    /// all of that already, and nothing is left for a new thread.
    pub fn capped() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let [launcher, program] = ["capped", "firn"].map(|name| directory.path().join(name));
        symlink(concat!(env!("CARGO_MANIFEST_DIR"), "/suite/capped"), &launcher).unwrap();
        symlink(PROGRAM, program).unwrap();
        Self::of(&launcher, directory, &Endpoints::free(1).unwrap())
    }

    fn of(program: &Path, directory: TempDir, endpoints: &[Endpoints]) -> Self {
        let mut cluster = LocalCluster::new(program, directory.path(), endpoints).unwrap();
        for timeout in
            ["read_request_timeout", "range_request_timeout", "write_request_timeout", "request_timeout"]
        {
            cluster.set(timeout, "60s");
        }
        Self { cluster, directory }
    }

    pub async fn started(nodes: usize) -> Self {
        let mut cluster = Self::new(nodes);
        cluster.start().await.unwrap();
        cluster
    }

    /// A driver with its default policies, and patient timeouts.
    pub async fn session(&self) -> Session {
        self.patient_builder().build().await.unwrap()
    }

    pub async fn session_as(&self, role: &str, password: &str) -> Session {
        self.patient_builder().user(role, password).build().await.unwrap()
    }

    fn patient_builder(&self) -> SessionBuilder {
        let profile = ExecutionProfile::builder().request_timeout(Some(PATIENCE)).build();
        let builder = self.session_builder().unwrap().connection_timeout(PATIENCE);
        builder.default_execution_profile_handle(profile.into_handle())
    }

    /// A statement that goes to one coordinator, and is never retried.
    pub fn via(&self, node: usize, consistency: Consistency, cql: &str) -> Statement {
        to_node(self.nodes[node].endpoints.cql, consistency, cql)
    }

    /// What `firn status --json` prints, from the first node that runs.
    pub fn status(&self) -> Value {
        self.running().next().unwrap().admin().status().unwrap()
    }

    /// Runs `flush` or `compact` on every node that runs.
    pub async fn on_all(&self, operation: &'static str) {
        LocalCluster::run_on(self.running(), operation).await.unwrap();
    }

    /// Kills a node and deletes all its data. Its next start takes its old place.
    pub fn wipe(&mut self, node: usize) {
        let node = &mut self.nodes[node];
        node.kill();
        std::fs::remove_dir_all(&node.directory).unwrap();
        node.arguments.retain(|argument| !argument.starts_with("--replace"));
        node.arguments.push(format!("--replace={}", node.endpoints.internode));
    }

    /// Starts some nodes at once, and waits until they serve.
    pub async fn start_only(&mut self, nodes: std::ops::Range<usize>) {
        let starts = self.nodes[nodes].iter_mut().map(|node| node.start());
        futures::future::try_join_all(starts).await.unwrap();
    }

    /// Runs a `firn` command against a node, while other tasks go on. Gives its error, if it fails.
    pub async fn command(&self, node: usize, arguments: &[&str]) -> Result<(), String> {
        let mut command = tokio::process::Command::new(PROGRAM);
        let output = command
            .args(arguments)
            .arg(format!("--host={}", self.nodes[node].endpoints.admin))
            .kill_on_drop(true)
            .output();
        let output = tokio::time::timeout(PATIENCE, output).await.expect("the command is stuck").unwrap();
        if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stderr).unwrap()) }
    }

    /// Waits until `node` sees this many nodes as up.
    pub async fn until_sees_up(&self, node: usize, count: usize) {
        eventually(&format!("node {node} sees {count} nodes up"), async || {
            let status = self.nodes[node].admin().status().unwrap();
            status["nodes"].as_array().unwrap().iter().filter(|node| node["up"] == true).count() == count
        })
        .await;
    }
}

impl Deref for TestCluster {
    type Target = LocalCluster;

    fn deref(&self) -> &LocalCluster {
        &self.cluster
    }
}

impl DerefMut for TestCluster {
    fn deref_mut(&mut self) -> &mut LocalCluster {
        &mut self.cluster
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        for node in self.nodes.iter().filter(|_| std::thread::panicking()) {
            let log = std::fs::read_to_string(node.log_path()).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let last = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("--- the log of {}\n{last}", node.endpoints.internode);
        }
    }
}

/// The second value in a campaign, and else the first.
pub fn short_or_full<T>(short: T, full: T) -> T {
    if std::env::var_os("FIRN_CAMPAIGN").is_some() { full } else { short }
}

pub fn at(consistency: Consistency, cql: &str) -> Statement {
    let mut statement = Statement::new(cql);
    statement.set_consistency(consistency);
    statement
}

/// As [`TestCluster::via`].
pub fn to_node(address: std::net::SocketAddr, consistency: Consistency, cql: &str) -> Statement {
    let mut statement = at(consistency, cql);
    statement.set_load_balancing_policy(Some(SingleTargetLoadBalancingPolicy::new(
        NodeIdentifier::NodeAddress(address),
        None,
    )));
    statement.set_retry_policy(Some(std::sync::Arc::new(FallthroughRetryPolicy)));
    statement
}

/// Runs a statement that must succeed.
pub async fn run(session: &Session, statement: impl Into<Statement>) {
    let statement = statement.into();
    let cql = statement.contents.clone();
    session.query_unpaged(statement, ()).await.unwrap_or_else(|error| panic!("{cql}: {error}"));
}

/// Runs a statement that the server must refuse.
pub async fn refusal(session: &Session, statement: impl Into<Statement>) -> (DbError, String) {
    match session.query_unpaged(statement, ()).await {
        Err(ExecutionError::LastAttemptError(RequestAttemptError::DbError(error, message))) => {
            (error, message)
        }
        other => panic!("expected an error from the server, got {other:?}"),
    }
}

/// Creates the keyspace `ks`, and in it the table `t (k int PRIMARY KEY, v int)`.
pub async fn create_table(session: &Session, replication_factor: u32) {
    let replication = format!("{{'class': 'NetworkTopologyStrategy', 'datacenter1': {replication_factor}}}");
    run(session, format!("CREATE KEYSPACE ks WITH replication = {replication}")).await;
    run(session, "CREATE TABLE ks.t (k int PRIMARY KEY, v int)").await;
}

pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        sleep(Duration::from_millis(50)).await;
    }
}

/// Runs a `firn` command to its end.
pub fn firn(arguments: &[&str]) -> Output {
    Command::new(PROGRAM).args(arguments).output().unwrap()
}

/// Sends one request to an admin port, and gives the whole answer. `headers` each end in CRLF.
pub async fn http(mut stream: impl AsyncRead + AsyncWrite + Unpin, request: &str, headers: &str) -> String {
    stream
        .write_all(format!("{request} HTTP/1.1\r\nConnection: close\r\n{headers}\r\n").as_bytes())
        .await
        .unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}
