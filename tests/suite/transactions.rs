//! Conditional writes, counters and logged batches from many clients at once, on real processes.

use futures::future::join_all;
use scylla::client::session::Session;
use scylla::errors::DbError;
use scylla::statement::Consistency::{All, One, Quorum, Serial};
use scylla::statement::Statement;
use scylla::value::{Counter, Row};

use crate::harness::{TestCluster, at, create_table, refusal, run};

const CLIENTS: usize = 6;

async fn first_row(session: &Session, statement: Statement) -> Row {
    session.query_unpaged(statement, ()).await.unwrap().into_rows_result().unwrap().first_row().unwrap()
}

#[tokio::test]
async fn contending_conditional_writes_each_learn_their_true_outcome() {
    const INCREMENTS: usize = 8;
    let mut cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, at(Quorum, "INSERT INTO ks.t (k, v) VALUES (1, 0) IF NOT EXISTS")).await;
    let increment = async |client: usize| {
        let (mut expected, mut left) = (0, INCREMENTS);
        while left > 0 {
            let update = format!("UPDATE ks.t SET v = {} WHERE k = 1 IF v = {expected}", expected + 1);
            match &first_row(&session, cluster.via(client % 3, Quorum, &update)).await.columns[..] {
                [Some(applied), ..] if applied.as_boolean().unwrap() => {
                    (expected, left) = (expected + 1, left - 1)
                }
                [_, Some(present)] => expected = present.as_int().unwrap(),
                other => panic!("{other:?}"),
            }
        }
    };
    join_all((0..CLIENTS).map(increment)).await;

    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes[1].start().await.unwrap();
    cluster.nodes[2].start().await.unwrap();
    let session = cluster.session().await;
    let value = first_row(&session, at(Serial, "SELECT v FROM ks.t WHERE k = 1")).await.columns.remove(0);
    assert_eq!(value.unwrap().as_int(), Some((CLIENTS * INCREMENTS) as i32));

    let (error, _) = refusal(&session, cluster.via(1, All, "DELETE FROM ks.t WHERE k = 1 IF EXISTS")).await;
    assert_eq!(error, DbError::Unavailable { consistency: All, required: 3, alive: 2 });
    assert_eq!(refusal(&session, at(Serial, "SELECT * FROM ks.t")).await.0, DbError::Invalid);
}

#[tokio::test]
async fn counters_and_batches_add_up_through_every_node() {
    const STEPS: usize = 20;
    let mut cluster = TestCluster::started(4).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, "CREATE TABLE ks.hits (k int, c int, total counter STATIC, n counter, PRIMARY KEY (k, c))")
        .await;
    let work = async |client: usize| {
        for step in 0..STEPS {
            let node = (client + step) % 4;
            run(
                &session,
                cluster.via(
                    node,
                    Quorum,
                    "UPDATE ks.hits SET n = n - 2, total = total + 1 WHERE k = 1 AND c = 1",
                ),
            )
            .await;
            let key = 2 * (client * STEPS + step);
            let inserts =
                format!("INSERT INTO ks.t (k) VALUES ({key}); INSERT INTO ks.t (k) VALUES ({});", key + 1);
            run(&session, cluster.via(node, Quorum, &format!("BEGIN BATCH {inserts} APPLY BATCH"))).await;
        }
    };
    join_all((0..CLIENTS).map(work)).await;

    cluster.nodes[0].kill();
    let total = (CLIENTS * STEPS) as i64;
    let counted =
        session.query_unpaged(cluster.via(1, Quorum, "SELECT total, n FROM ks.hits"), ()).await.unwrap();
    let counted: (Counter, Counter) = counted.into_rows_result().unwrap().single_row().unwrap();
    assert_eq!(counted, (Counter(total), Counter(-2 * total)));
    let rows =
        first_row(&session, cluster.via(1, Quorum, "SELECT count(*) FROM ks.t")).await.columns.remove(0);
    assert_eq!(rows.unwrap().as_bigint(), Some(2 * total));

    run(&session, cluster.via(1, One, "TRUNCATE ks.hits")).await;
    run(&session, cluster.via(2, Quorum, "UPDATE ks.hits SET n = n + 5 WHERE k = 1 AND c = 1")).await;
    let value = first_row(&session, cluster.via(3, Quorum, "SELECT n FROM ks.hits")).await.columns.remove(0);
    assert_eq!(value.unwrap().as_counter(), Some(Counter(5)));
}
