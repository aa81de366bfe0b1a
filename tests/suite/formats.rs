//! What earlier versions stored still opens, whole.
//!
//! Each archive in `tests/fixtures` holds the folders of five nodes that were killed at work, their cold store, and
//! questions with the answers that they gave. `FIRN_FIXTURE=NAME` adds one that this version writes.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;

use firn::Endpoints;
use firn_config::Settings;
use scylla::client::session::Session;
use scylla::statement::Consistency::{self, All, One, Quorum, Serial};

use crate::harness::{TestCluster, at, eventually, refusal, run};
use crate::tiering::rows::{settle, table_status};

const NODES: usize = 5;
/// It misses a write, for which the first node keeps a hint.
const ABSENT: usize = 4;
const ANSWERS: &str = "answers.json";

/// The rows of each question, as JSON.
type Answers = BTreeMap<String, Vec<String>>;

const SCHEMA: &str = "
    CREATE KEYSPACE ks WITH replication = {'class': 'NetworkTopologyStrategy', 'datacenter1': 3};
    CREATE KEYSPACE wide WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 5};
    CREATE TABLE ks.t (k int PRIMARY KEY, v text) WITH compression = {'enabled': false} AND tiering = {'saving_target': 0.5};
    CREATE TYPE ks.place (city text, zip int);
    CREATE TABLE ks.rich (p int, c decimal, d frozen<tuple<text, timeuuid, double>>, s text STATIC, l list<varint>,
        m map<text, int>, span duration, e set<inet>, u place, x vector<float, 2>, gone int, PRIMARY KEY (p, c, d))
        WITH CLUSTERING ORDER BY (c DESC, d ASC) AND gc_grace_seconds = 2000000000
        AND compression = {'class': 'ZstdCompressor'};
    CREATE INDEX ON ks.rich (KEYS(m));
    CREATE TABLE ks.counts (k int PRIMARY KEY, n counter);
    CREATE TABLE ks.locks (k int PRIMARY KEY, v text);
    CREATE TABLE wide.coded (k int PRIMARY KEY, v text) WITH atomic = {};
    CREATE TABLE wide.hinted (k int PRIMARY KEY) WITH gc_grace_seconds = 2000000000;
    CREATE ROLE reader WITH LOGIN = true AND PASSWORD = 'of the fixture';
    GRANT SELECT ON KEYSPACE ks TO reader";

/// `#` is 1 in those that are flushed, and 2 in those that stay in the commit log.
const WRITES: &str = "
    INSERT INTO ks.rich (p, c, d, s, l, m, span, e, u, x, gone) VALUES (#, 1.50, ('a', 50554d6e-29bb-11e5-b345-feff819cdc9f, -0.5),
        's', [3, -100000000000000000000], {'a': 1}, 2mo1h, {'::1'}, {city: 'x'}, [1.5, 2], 9) USING TIMESTAMP 77;
    INSERT INTO ks.rich (p, c, d, m) VALUES (#, 2, ('b'), {'b': 2}) USING TTL 350000000;
    INSERT INTO ks.rich (p, c, d) VALUES (#, 3, ('c'));
    DELETE FROM ks.rich WHERE p = # AND c > 2;
    DELETE l[0] FROM ks.rich WHERE p = # AND c = 1.5 AND d = ('a', 50554d6e-29bb-11e5-b345-feff819cdc9f, -0.5);
    UPDATE ks.counts SET n = n + 5 WHERE k = 0;
    INSERT INTO ks.locks (k, v) VALUES (#, 'held') IF NOT EXISTS;
    INSERT INTO wide.coded (k, v) VALUES (#, 'a value in five elements');
    DELETE FROM ks.t WHERE k = #";

const SEALED: &str = "SELECT JSON * FROM ks.t";
const RICH: &str = "SELECT JSON p, c, d, s, l, m, span, e, u, x, WRITETIME(s) FROM ks.rich";
const QUESTIONS: [(Consistency, &str); 7] = [
    (One, "SELECT JSON * FROM wide.hinted"),
    (All, SEALED),
    (All, RICH),
    (All, "SELECT JSON p FROM ks.rich WHERE m CONTAINS KEY 'a'"),
    (All, "SELECT JSON * FROM ks.counts"),
    (Serial, "SELECT JSON * FROM ks.locks WHERE k = 2"),
    (All, "SELECT JSON * FROM wide.coded"),
];

/// Its addresses are part of what is stored.
fn cluster() -> TestCluster {
    let mut cluster =
        TestCluster::on(&Endpoints::consecutive(Ipv4Addr::new(127, 15, 0, 1), NODES, &Settings::default()));
    for (key, value) in [
        ("num_tokens", "8"),
        ("parity_updates", "logged"),
        ("background_repair_enabled", "false"),
        ("file_cache_size", "0B"),
        ("authenticator", "PasswordAuthenticator"),
        ("authorizer", "CassandraAuthorizer"),
    ] {
        cluster.set(key, value);
    }
    cluster
}

async fn superuser(cluster: &TestCluster) -> Session {
    cluster.session_as("cassandra", "cassandra").await
}

async fn ask(
    cluster: &TestCluster,
    session: &Session,
    node: usize,
    level: Consistency,
    cql: &str,
) -> Vec<String> {
    let result = session.query_unpaged(cluster.via(node, level, cql), ()).await.unwrap();
    result.into_rows_result().unwrap().rows::<(String,)>().unwrap().map(|row| row.unwrap().0).collect()
}

fn tar(arguments: &[&Path]) {
    assert!(Command::new("tar").args(arguments).status().unwrap().success());
}

async fn write_fixture(archive: &Path) {
    let mut cluster = cluster();
    cluster.start().await.unwrap();
    let session = superuser(&cluster).await;
    let run_all = async |statements: &str| {
        for cql in statements.split(';') {
            run(&session, at(All, cql)).await;
        }
    };
    let insert =
        |key: i32, text: &str| format!("INSERT INTO ks.t (k, v) VALUES ({key}, '{}')", text.repeat(200));
    run_all(SCHEMA).await;
    for key in 0..400 {
        run_all(&insert(key, &format!("{key:05}"))).await;
    }
    run_all(&WRITES.replace('#', "1")).await;
    settle(&cluster).await;
    run_all(&insert(7, "newer")).await;
    settle(&cluster).await;
    cluster.on_all("repair").await;
    run_all(&WRITES.replace('#', "2")).await;
    run_all("ALTER TABLE ks.rich DROP gone").await;
    cluster.command(0, &["snapshot", "--tag=kept", "ks", "rich"]).await.unwrap();
    let status = table_status(&cluster);
    assert!(["parity_log_bytes", "cold_bytes"].iter().all(|it| status[it] != 0), "{status}");

    let mut answers = Answers::new();
    for (level, cql) in &QUESTIONS[1..] {
        answers.insert(cql.to_string(), ask(&cluster, &session, 0, *level, cql).await);
    }
    cluster.nodes[ABSENT].kill();
    cluster.until_sees_up(0, NODES - 1).await;
    run(&session, cluster.via(0, Quorum, "INSERT INTO wide.hinted (k) VALUES (1)")).await;
    answers.insert(QUESTIONS[0].1.into(), ask(&cluster, &session, 0, Quorum, QUESTIONS[0].1).await);
    assert!(answers.values().all(|rows| !rows.is_empty()));
    let hints = || std::fs::read_dir(cluster.nodes[0].directory.join("hints")).into_iter().flatten();
    eventually("the hint is stored", async || hints().any(|it| it.unwrap().metadata().unwrap().len() > 40))
        .await;

    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes.iter().for_each(|node| std::fs::remove_file(node.log_path()).unwrap());
    let folder = cluster.directory.path();
    std::fs::write(folder.join(ANSWERS), serde_json::to_vec_pretty(&answers).unwrap()).unwrap();
    tar(&["-czf".as_ref(), archive, "-C".as_ref(), folder, ".".as_ref()]);
}

async fn open_fixture(archive: &Path) {
    let mut cluster = cluster();
    tar(&["-xzf".as_ref(), archive, "-C".as_ref(), cluster.directory.path()]);
    let answers = std::fs::read(cluster.directory.path().join(ANSWERS)).unwrap();
    let answers: Answers = serde_json::from_slice(&answers).unwrap();
    cluster.start().await.unwrap();
    eventually("the hint is delivered", async || cluster.status()["nodes"][ABSENT]["hint_bytes"] == 0).await;
    let session = superuser(&cluster).await;
    for (level, cql) in QUESTIONS {
        assert_eq!(ask(&cluster, &session, ABSENT, level, cql).await, answers[cql], "{cql}");
    }

    run(&session, "DROP TABLE ks.rich").await;
    cluster.command(0, &["restore", "--tag=kept"]).await.unwrap();
    let reader = cluster.session_as("reader", "of the fixture").await;
    refusal(&reader, "SELECT * FROM wide.coded").await;
    assert_eq!(ask(&cluster, &reader, 0, Quorum, RICH).await, answers[RICH]);

    // Two neighbours hold data chunks of any stripe, and losing them takes both its parities.
    for first in 0..NODES {
        [first, (first + 1) % NODES].into_iter().for_each(|node| cluster.nodes[node].kill());
        let (session, survivor) = (superuser(&cluster).await, (first + 2) % NODES);
        assert!(ask(&cluster, &session, survivor, One, SEALED).await == answers[SEALED]);
        cluster.start().await.unwrap();
    }
}

#[tokio::test]
async fn every_stored_cluster_opens_and_answers_as_it_did() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures");
    if let Ok(name) = std::env::var("FIRN_FIXTURE") {
        let archive = fixtures.join(format!("{name}.tar.gz"));
        assert!(!archive.exists(), "a fixture is never written again");
        write_fixture(&archive).await;
    }
    let archives: Vec<PathBuf> = std::fs::read_dir(fixtures).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(!archives.is_empty());
    for archive in archives {
        println!("opening {}", archive.display());
        open_fixture(&archive).await;
    }
}
