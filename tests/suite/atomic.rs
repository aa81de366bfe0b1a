//! Atomic tables through a real driver.

use firn_io::{Random, SeededRandom};
use futures::{StreamExt, TryStreamExt, stream};
use scylla::client::session::Session;
use scylla::errors::DbError;
use scylla::statement::Consistency::{All, Any, One, Serial};

use crate::harness::{TestCluster, at, refusal, run, short_or_full};
use crate::tiering::rows::settle;

async fn create_keyspace(session: &Session, name: &str, replicas: usize) {
    run(session, format!("CREATE KEYSPACE {name} WITH replication = {{'class': 'SimpleStrategy', 'replication_factor': {replicas}}}")).await;
}

#[tokio::test]
async fn plain_cql_works_with_f_replicas_down_and_fails_with_more() {
    let mut cluster = TestCluster::started(5).await;
    let session = cluster.session().await;
    create_keyspace(&session, "ks", 5).await;
    for protocol in ["treas", "oreas"] {
        let columns = "k int, c int, a text, b frozen<list<int>>, PRIMARY KEY (k, c)";
        run(
            &session,
            format!("CREATE TABLE ks.{protocol} ({columns}) WITH atomic = {{'protocol': '{protocol}'}}"),
        )
        .await;
    }
    type Row = (i32, i32, Option<String>, Option<Vec<i32>>);
    let select = async |session: &Session, cql: String| -> Vec<Row> {
        let pages = session.query_iter(at(Serial, &cql).with_page_size(2), ()).await.unwrap();
        pages.rows_stream().unwrap().try_collect().await.unwrap()
    };
    cluster.nodes[4].kill();
    let session = cluster.session().await;
    for table in ["ks.treas", "ks.oreas"] {
        for (level, cql) in [
            (All, "INSERT INTO T (k, c, a, b) VALUES (1, 1, 'one', [1])"),
            (Any, "INSERT INTO T (k, c) VALUES (1, 2)"),
            (Serial, "UPDATE T SET a = '' WHERE k = 1 AND c = 3"),
            (One, "INSERT INTO T JSON '{\"k\": 1, \"c\": 4, \"a\": \"four\", \"b\": [4]}'"),
            (One, "DELETE FROM T WHERE k = 1 AND c = 4"),
            (One, "UPDATE T SET a = 'gone' WHERE k = 1 AND c = 5"),
            (One, "DELETE a FROM T WHERE k = 1 AND c = 5"),
            (One, "UPDATE T SET b = [2, 3] WHERE k = 1 AND c = 1"),
            (One, "INSERT INTO T (k, c, a) VALUES (2, 1, 'other')"),
        ] {
            // A timestamp that falls would lose every write but the first in an ordinary table.
            let mut statement = at(level, &cql.replace(" T ", &format!(" {table} ")));
            statement.set_timestamp(Some(-(cql.len() as i64)));
            run(&session, statement).await;
        }
        let mut expected: Vec<Row> = vec![
            (1, 1, Some("one".into()), Some(vec![2, 3])),
            (1, 2, None, None),
            (1, 3, Some(String::new()), None),
        ];
        assert_eq!(select(&session, format!("SELECT * FROM {table} WHERE k = 1")).await, expected);
        expected.reverse();
        assert_eq!(
            select(&session, format!("SELECT * FROM {table} WHERE k = 1 ORDER BY c DESC")).await,
            expected
        );
        assert_eq!(select(&session, format!("SELECT * FROM {table}")).await.len(), 4);
    }

    cluster.nodes[3].kill();
    cluster.until_sees_up(0, 3).await;
    for cql in [
        "SELECT * FROM ks.oreas WHERE k = 1",
        "SELECT * FROM ks.treas",
        "UPDATE ks.treas SET a = 'no' WHERE k = 2 AND c = 1",
    ] {
        let (error, message) = refusal(&session, cluster.via(0, One, cql)).await;
        assert!(matches!(error, DbError::Unavailable { required: 4, alive: 3, .. }), "{message}");
    }
    // The node that missed everything now counts.
    cluster.nodes[4].start().await.unwrap();
    let rows = select(&cluster.session().await, "SELECT * FROM ks.treas WHERE k = 2".into()).await;
    assert_eq!(rows, [(2, 1, Some("other".into()), None)]);

    create_keyspace(&session, "wide", 7).await;
    let (_, message) =
        refusal(&session, cluster.via(0, One, "CREATE TABLE wide.t (k int PRIMARY KEY) WITH atomic = {}"))
            .await;
    assert!(message.contains("a node for each of its 7 replicas"), "{message}");
}

#[tokio::test]
async fn the_disk_holds_one_element_on_each_replica_however_often_a_key_is_written() {
    let cluster = TestCluster::started(9).await;
    let (session, random) = (cluster.session().await, SeededRandom::new(1));
    // The bytes that a new table takes after each of some numbers of writes to every key.
    let measure =
        async |name: &str, replicas: usize, options: &str, keys: i32, value_bytes: usize, passes: &[u32]| {
            create_keyspace(&session, name, replicas).await;
            run(&session, format!("CREATE TABLE {name}.t (k int PRIMARY KEY, v blob) {options}")).await;
            let insert = session
                .prepare(at(All, &format!("INSERT INTO {name}.t (k, v) VALUES (?, ?)")))
                .await
                .unwrap();
            let value = || Vec::from_iter((0..value_bytes / 16).flat_map(|_| random.bytes_16()));
            let mut sizes = Vec::new();
            for &passes in passes {
                for pass in 0..passes {
                    let write =
                        async |key| _ = session.execute_unpaged(&insert, (key, value())).await.unwrap();
                    stream::iter(0..keys).for_each_concurrent(32, write).await;
                    if pass == passes / 2 {
                        cluster.on_all("flush").await;
                    }
                }
                settle(&cluster).await;
                sizes.push(cluster.data_bytes() as f64 / (keys as usize * value_bytes) as f64);
            }
            run(&session, format!("DROP KEYSPACE {name}")).await;
            crate::harness::eventually("its files are gone", async || cluster.data_bytes() == 0).await;
            println!("{name}: {sizes:.3?} copies");
            sizes
        };
    let atomic = |f, delta| {
        format!("WITH atomic = {{'protocol': 'oreas', 'failures': {f}, 'concurrent_writes': {delta}}}")
    };
    let (keys, overwrites) = short_or_full((200, 2), (2000, 20));
    for (n, f, delta, needed) in [(5, 1, 1, 2.0), (7, 1, 1, 3.0), (9, 2, 3, 2.0)] {
        let copies = measure(&format!("n{n}"), n, &atomic(f, delta), keys, 4096, &[1, overwrites]).await;
        assert!(
            copies.iter().all(|copies| (1.0..1.15).contains(&(copies * needed / n as f64))),
            "{copies:?}"
        );
    }
    let coded = measure("coded", 5, &atomic(1, 1), 5 * keys, 64, &[1]).await;
    assert!(coded < measure("plain", 5, "", 5 * keys, 64, &[1]).await);
}
