//! The `scylla` crate and `firn bench` against real nodes.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use scylla::client::Compression;
use scylla::client::session::Session;
use scylla::response::PagingState;
use scylla::statement::Consistency;
use scylla::statement::batch::Batch;
use scylla::value::MaybeUnset;
use serde_json::Value;

use crate::harness::{TestCluster, at, create_table, firn, run};

async fn one<Row: for<'a, 'b> scylla::deserialize::row::DeserializeRow<'a, 'b>>(
    session: &Session,
    cql: &str,
) -> Row {
    let result = session.query_unpaged(at(Consistency::Quorum, cql), ()).await.unwrap();
    result.into_rows_result().unwrap().single_row().unwrap()
}

#[tokio::test]
async fn the_driver_sees_six_nodes_routes_by_token_and_pages_from_any_of_them() {
    let cluster = TestCluster::started(6).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    let state = session.get_cluster_state();
    let seen: BTreeSet<_> =
        state.get_nodes_info().iter().map(|node| (node.address.ip(), node.address.port())).collect();
    let started = cluster.nodes.iter().map(|node| (node.endpoints.cql.ip(), node.endpoints.cql.port()));
    assert_eq!(seen, started.collect());
    assert_eq!(state.get_keyspace("ks").unwrap().tables["t"].partition_key, ["k"]);

    let insert =
        session.prepare(at(Consistency::All, "INSERT INTO ks.t (v, k) VALUES (?, ?)")).await.unwrap();
    let (mut expected, mut coordinators) = (Vec::new(), BTreeSet::new());
    for key in 0..200 {
        let token = insert.calculate_token(&(-key, key)).unwrap().unwrap();
        let result = session.execute_unpaged(&insert, (-key, key)).await.unwrap();
        let coordinator = result.request_coordinator().node().host_id;
        assert!(
            state.get_token_endpoints("ks", "t", token).iter().any(|(node, _)| node.host_id == coordinator)
        );
        coordinators.insert(coordinator);
        expected.push((token.value(), key, -key));
    }
    assert_eq!(coordinators.len(), 6);

    let (mut rows, mut position) = (Vec::<(i64, i32, i32)>::new(), PagingState::start());
    for node in (0..6).cycle() {
        let select =
            cluster.via(node, Consistency::One, "SELECT token(k), k, v FROM ks.t").with_page_size(17);
        let (page, next) = session.query_single_page(select, (), position).await.unwrap();
        let page = page.into_rows_result().unwrap();
        assert_eq!(page.rows_num(), 17.min(200 - rows.len()));
        rows.extend(page.rows::<(i64, i32, i32)>().unwrap().map(Result::unwrap));
        let ControlFlow::Continue(next) = next.into_paging_control_flow() else { break };
        position = next;
    }
    expected.sort();
    assert_eq!(rows, expected);
}

#[tokio::test]
async fn compressed_sessions_carry_large_values_unset_values_and_batches() {
    let cluster = TestCluster::started(1).await;
    let plain = cluster.session().await;
    create_table(&plain, 1).await;
    run(&plain, "CREATE TABLE ks.big (k int PRIMARY KEY, v text)").await;
    for (key, compression) in [(1, Compression::Lz4), (2, Compression::Snappy)] {
        let session =
            cluster.session_builder().unwrap().compression(Some(compression)).build().await.unwrap();
        let insert = session.prepare("INSERT INTO ks.big (k, v) VALUES (?, ?)").await.unwrap();
        let value = "snow ".repeat(600_000);
        session.execute_unpaged(&insert, (key, &value)).await.unwrap();
        let mut batch = Batch::default();
        batch.append_statement(insert);
        batch.append_statement("UPDATE ks.t SET v = ? WHERE k = 0");
        session.batch(&batch, ((key, MaybeUnset::<&str>::Unset), (key,))).await.unwrap();
        assert!(
            one::<(String,)>(&session, &format!("SELECT v FROM ks.big WHERE k = {key}")).await == (value,)
        );
        assert_eq!(one::<(i32,)>(&session, "SELECT v FROM ks.t WHERE k = 0").await, (key,));
    }
}

#[tokio::test]
async fn a_prepared_condition_gets_columns_that_depend_on_its_outcome() {
    let cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    let mut insert = session.prepare("INSERT INTO ks.t (k, v) VALUES (1, ?) IF NOT EXISTS").await.unwrap();
    insert.set_use_cached_result_metadata(true);
    let answer = async |value: i32| {
        session.execute_unpaged(&insert, (value,)).await.unwrap().into_rows_result().unwrap()
    };
    assert_eq!(answer(2).await.single_row::<(bool,)>().unwrap(), (true,));
    assert_eq!(answer(3).await.single_row::<(bool, i32, i32)>().unwrap(), (false, 1, 2));
}

#[tokio::test]
async fn a_traced_request_can_be_looked_up() {
    let cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    let mut statement =
        session.prepare(at(Consistency::LocalOne, "SELECT key FROM system.local")).await.unwrap();
    statement.set_tracing(true);
    let id = session.execute_unpaged(&statement, ()).await.unwrap().tracing_id().unwrap();
    let trace = session.get_tracing_info(&id).await.unwrap();
    let parameters = trace.parameters.unwrap();
    assert_eq!(parameters["query"], "SELECT key FROM system.local");
    assert_eq!(parameters["consistency_level"], "LOCAL_ONE");
    assert!(trace.duration.is_some() && trace.started_at.is_some());
    let elapsed: Vec<_> = trace.events.iter().map(|event| event.source_elapsed).collect();
    assert_eq!(elapsed, [Some(0), trace.duration]);
}

#[tokio::test]
async fn size_estimates_cover_the_ring_once_and_add_up_to_the_table() {
    let cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 2).await;
    let insert =
        session.prepare(at(Consistency::All, "INSERT INTO ks.t (k, v) VALUES (?, 0)")).await.unwrap();
    for key in 0..600 {
        session.execute_unpaged(&insert, (key,)).await.unwrap();
    }
    cluster.on_all("flush").await;
    cluster.on_all("compact").await;
    let select = "SELECT range_start, range_end, partitions_count, mean_partition_size FROM system.size_estimates \
                  WHERE keyspace_name = 'ks' AND table_name = 't'";
    let (mut ranges, mut partitions) = (Vec::new(), 0);
    for node in 0..3 {
        let result = session.query_unpaged(cluster.via(node, Consistency::One, select), ()).await.unwrap();
        for row in result.into_rows_result().unwrap().rows::<(&str, &str, i64, i64)>().unwrap() {
            let (start, end, count, mean_bytes) = row.unwrap();
            assert_eq!(count > 0, mean_bytes > 0);
            ranges.push((start.parse::<i64>().unwrap(), end.parse::<i64>().unwrap()));
            partitions += count;
        }
    }
    ranges.sort();
    assert!(
        ranges.iter().zip(ranges.iter().cycle().skip(1)).all(|(range, next)| range.1 == next.0),
        "{ranges:?}"
    );
    assert!((450..=750).contains(&partitions), "{partitions}");
}

#[tokio::test]
async fn bench_runs_every_workload_and_notices_a_wrong_value() {
    let cluster = TestCluster::started(3).await;
    let host = cluster.nodes[0].endpoints.cql.to_string();
    let bench =
        |more: &[&str]| firn(&[&["bench", "--host", &host, "--rows=300", "--in-flight=8"], more].concat());
    let output = bench(&["--json", "--workloads=load,a,b,c,d,e,f,series", "--operations=100"]);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let reports: Value = serde_json::from_slice(&output.stdout).unwrap();
    let counts: Vec<_> =
        reports["workloads"].as_array().unwrap().iter().map(|report| &report["operations"]).collect();
    assert_eq!(counts, [300, 100, 100, 100, 100, 100, 100, 100]);

    // No server keeps up with this rate, so the last operation has been due for nearly the whole run.
    let paced = |rate| {
        let output = bench(&["--json", "--workloads=c", "--operations=200", rate]);
        let report = serde_json::from_slice::<Value>(&output.stdout).unwrap()["workloads"][0].take();
        (report["seconds"].as_f64().unwrap(), report["latency_micros"]["read"]["max"].as_f64().unwrap() / 1e6)
    };
    let (seconds, slowest) = paced("--rate=1000000000");
    assert!(slowest > seconds / 2.0, "{slowest} of {seconds}");
    assert!(paced("--rate=400").0 >= 199.0 / 400.0);

    let session = cluster.session().await;
    let everything = at(Consistency::All, "SELECT y_id FROM firn_bench.usertable");
    let spoil = at(Consistency::All, "UPDATE firn_bench.usertable SET field7 = 'wrong' WHERE y_id = ?");
    let keys = session.query_unpaged(everything, ()).await.unwrap().into_rows_result().unwrap();
    for key in keys.rows::<(&str,)>().unwrap() {
        session.query_unpaged(spoil.clone(), key.unwrap()).await.unwrap();
    }
    let output = bench(&["--workloads=c", "--operations=10"]);
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("field7"));
}
