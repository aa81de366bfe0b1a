//! Snapshots, and restoring them.

use std::cell::{Cell, RefCell};

use futures::future::join_all;
use scylla::client::session::Session;
use scylla::statement::Consistency::{One, Quorum};
use scylla::value::Row;

use crate::harness::{TestCluster, at, create_table, eventually, firn, refusal, run, short_or_full};
use crate::tiering::rows::*;

async fn answer(session: &Session, cql: &str) -> Vec<Row> {
    let rows = session.query_unpaged(at(Quorum, cql), ()).await.unwrap().into_rows_result().unwrap();
    rows.rows::<Row>().unwrap().map(Result::unwrap).collect()
}

fn tags(cluster: &TestCluster) -> Vec<String> {
    let listed = firn(&["listsnapshots", &format!("--host={}", cluster.nodes[0].endpoints.admin)]).stdout;
    String::from_utf8(listed)
        .unwrap()
        .lines()
        .skip(1)
        .map(|line| line.split(' ').next().unwrap().into())
        .collect()
}

const OTHER_TABLES: &str = "
    CREATE TYPE ks.place (city text, zip int);
    CREATE TABLE ks.rich (p int, c decimal, s text STATIC, l list<int>, m map<text, int>, u place, gone int, PRIMARY KEY (p, c))
        WITH CLUSTERING ORDER BY (c DESC);
    CREATE INDEX ON ks.rich (KEYS(m));
    INSERT INTO ks.rich (p, c, s, l, m, u, gone) VALUES (1, 1.50, 's', [3, 1], {'a': 1}, {city: 'x'}, 9) USING TIMESTAMP 77;
    INSERT INTO ks.rich (p, c, m) VALUES (1, 2, {'b': 2}) USING TTL 100000;
    INSERT INTO ks.rich (p, c) VALUES (1, 3);
    INSERT INTO ks.rich (p, s) VALUES (2, 'alone');
    DELETE FROM ks.rich WHERE p = 1 AND c > 2;
    ALTER TABLE ks.rich DROP gone;
    CREATE TABLE ks.counts (k int PRIMARY KEY, n counter);
    UPDATE ks.counts SET n = n + 5 WHERE k = 1;
    CREATE TABLE ks.locks (k int PRIMARY KEY, v text) WITH atomic = {};
    INSERT INTO ks.locks (k, v) VALUES (1, 'held');
    CREATE TABLE ks.hot (k int PRIMARY KEY, v blob)";

const QUESTIONS: [&str; 5] = [
    "DESCRIBE KEYSPACE ks",
    "SELECT p, toJson(c), s, l, m, u, WRITETIME(s), WRITETIME(m) FROM ks.rich",
    "SELECT p FROM ks.rich WHERE m CONTAINS KEY 'b'",
    "SELECT * FROM ks.counts",
    "SELECT * FROM ks.locks",
];

#[tokio::test]
async fn a_snapshot_of_six_nodes_under_load_is_restored_into_three() {
    let (old, rows) = sealed_cluster(0.8, short_or_full(1200, 20_000)).await;
    assert!(old.cold_bytes() > 0);
    let session = old.session().await;
    for cql in OTHER_TABLES.split(';') {
        run(&session, at(Quorum, cql)).await;
    }
    let expected = join_all(QUESTIONS.map(|cql| answer(&session, cql))).await;
    let folder = tempfile::tempdir().unwrap();
    let place = folder.path().to_str().unwrap();

    let insert = session.prepare(at(One, "INSERT INTO ks.hot (k, v) VALUES (?, ?)")).await.unwrap();
    let (next, acknowledged, stop) = (Cell::new(0), RefCell::new(Vec::new()), Cell::new(false));
    let load = async |_| {
        while !stop.get() {
            let key = next.replace(next.get() + 1);
            session.execute_unpaged(&insert, (key, value(key, 0))).await.unwrap();
            acknowledged.borrow_mut().push(key);
        }
    };
    let snapshot = async {
        eventually("the load is on", async || acknowledged.borrow().len() > 100).await;
        let before = acknowledged.borrow().clone();
        old.command(2, &["snapshot", "--to", place]).await.unwrap();
        stop.set(true);
        before
    };
    let (before, _) = tokio::join!(snapshot, join_all((0..2).map(load)));
    assert!(
        old.command(0, &["snapshot", "--to", place]).await.unwrap_err().contains("holds a snapshot already")
    );
    drop((session, old));

    let new = TestCluster::started(3).await;
    new.command(1, &["restore", "--from", place]).await.unwrap();
    assert!(new.command(0, &["restore", "--from", place]).await.unwrap_err().contains("--merge"));
    new.command(0, &["restore", "--from", place, "--merge", "ks", "counts", "rich"]).await.unwrap();
    let session = new.session().await;
    verify(&session, One, &rows).await;
    let hot = scan_table(&session, "hot", One).await;
    assert!(before.iter().all(|key| hot.get(key) == Some(&value(*key, 0))));
    assert_eq!(join_all(QUESTIONS.map(|cql| answer(&session, cql))).await, expected);
    let ttl = answer(&session, "SELECT TTL(m['b']) FROM ks.rich WHERE p = 1 AND c = 2").await;
    assert!((90_000..=100_000).contains(&ttl[0].columns[0].as_ref().unwrap().as_int().unwrap()));
    for node in 0..3 {
        run(&session, new.via(node, Quorum, "UPDATE ks.counts SET n = n + 1 WHERE k = 1")).await;
    }
    assert_eq!(
        answer(&session, "SELECT n FROM ks.counts").await[0].columns[0]
            .as_ref()
            .unwrap()
            .as_counter()
            .unwrap()
            .0,
        8
    );
}

#[tokio::test]
async fn drop_and_truncate_keep_a_snapshot_unless_told_not_to() {
    let mut cluster = TestCluster::started(1).await;
    let session = cluster.session().await;
    create_table(&session, 1).await;
    run(&session, "TRUNCATE ks.t").await;
    assert_eq!(tags(&cluster), [""; 0], "an empty table needs none");
    run(&session, "INSERT INTO ks.t (k, v) VALUES (1, 2)").await;
    let rows = answer(&session, "SELECT k, v FROM ks.t").await;

    // The last comes back into a new table, whose columns have other ids.
    let recreate = "DROP TABLE ks.t; CREATE TABLE ks.t (k int PRIMARY KEY, a text, v int)";
    for statements in ["TRUNCATE ks.t", "DROP TABLE ks.t", "DROP KEYSPACE ks", recreate] {
        for cql in statements.split(';') {
            run(&session, cql).await;
        }
        let [tag] = &tags(&cluster)[..] else { panic!("{statements} left {:?}", tags(&cluster)) };
        cluster.command(0, &["restore", "--tag", tag]).await.unwrap();
        assert_eq!(answer(&session, "SELECT k, v FROM ks.t").await, rows);
        cluster.command(0, &["clearsnapshot", "--tag", tag]).await.unwrap();
    }

    let folder = cluster.nodes[0].directory.join("snapshots");
    std::fs::remove_dir(&folder).unwrap();
    std::fs::write(&folder, "in the way").unwrap();
    assert!(refusal(&session, "DROP TABLE ks.t").await.1.contains("allow_auto_snapshot = false"));
    assert_eq!(answer(&session, "SELECT k, v FROM ks.t").await, rows);
    for cql in [
        "ALTER TABLE ks.t WITH allow_auto_snapshot = false",
        "TRUNCATE ks.t",
        "ALTER TABLE ks.t WITH allow_auto_snapshot = true",
    ] {
        run(&session, cql).await;
    }
    std::fs::remove_file(&folder).unwrap();

    run(&session, "INSERT INTO ks.t (k, v) VALUES (1, 2)").await;
    cluster.command(0, &["snapshot", "--tag=kept"]).await.unwrap();
    run(&session, "TRUNCATE ks.t").await;
    assert_eq!(tags(&cluster).len(), 2);
    cluster.nodes[0].kill();
    cluster.set("auto_snapshot_ttl", "1s");
    cluster.set("auto_snapshot", "false");
    cluster.start().await.unwrap();
    eventually("the automatic one expires", async || tags(&cluster) == ["kept"]).await;
    cluster.command(0, &["restore", "--tag=kept"]).await.unwrap();
    run(&cluster.session().await, "DROP TABLE ks.t").await;
    assert_eq!(tags(&cluster), ["kept"]);
}

#[tokio::test]
async fn a_damaged_or_mixed_up_snapshot_is_refused_by_name() {
    let cluster = TestCluster::started(1).await;
    let session = cluster.session().await;
    create_table(&session, 1).await;
    run(&session, "INSERT INTO ks.t (k, v) VALUES (1, 2)").await;
    let mut parts = Vec::new();
    for tag in ["a", "b"] {
        cluster.command(0, &["snapshot", "--tag", tag]).await.unwrap();
        let files = std::fs::read_dir(cluster.nodes[0].directory.join("snapshots").join(tag)).unwrap();
        parts.extend(files.map(|file| file.unwrap().path()).filter(|path| path.extension().is_some()));
    }
    let fails = async |arguments: &[&str], words: &str| {
        let message = cluster.command(0, arguments).await.unwrap_err();
        assert!(message.contains(words), "{message}");
    };
    let restore = ["restore", "--tag=a", "--merge"];
    std::fs::copy(&parts[1], &parts[0]).unwrap();
    fails(&restore, "belongs to another snapshot").await;
    std::fs::write(&parts[0], &std::fs::read(&parts[1]).unwrap()[..20]).unwrap();
    fails(&restore, "checksum").await;
    std::fs::remove_file(&parts[0]).unwrap();
    fails(&restore, "-0.part: it is missing").await;
    fails(&["restore", "--tag=c"], "holds no finished snapshot").await;
    fails(&["restore", "--tag=b", "ks", "other"], "has no table ks.other").await;
    fails(&["snapshot", "--tag=../up"], "a tag has").await;
    fails(&["clearsnapshot", "--tag=.."], "has no snapshot").await;
}
