//! Founding, joining and coming back.

use std::collections::BTreeSet;

use scylla::errors::DbError;
use scylla::statement::Consistency::{All, One, Quorum};

use crate::harness::{TestCluster, at, create_table, refusal, run};

#[tokio::test]
async fn six_nodes_started_at_once_share_the_ring_evenly() {
    let cluster = TestCluster::started(6).await;
    for node in &cluster.nodes {
        let status = node.admin().status().unwrap();
        let nodes = status["nodes"].as_array().unwrap();
        assert_eq!(nodes.iter().filter(|node| node["up"] == true).count(), 6, "{status}");
        assert!(
            nodes.iter().all(|node| (node["owns"].as_f64().unwrap() - 1.0 / 6.0).abs() < 1e-6),
            "{status}"
        );
    }
    let status = cluster.status();
    assert_eq!(
        status["nodes"].as_array().unwrap().iter().filter(|node| node["raft"] == "learner").count(),
        1
    );
    assert_eq!(cluster.session().await.get_cluster_state().get_nodes_info().len(), 6);
}

#[tokio::test]
async fn replicas_are_where_the_driver_expects_them() {
    let mut cluster = TestCluster::new(5);
    for (node, (datacenter, rack)) in
        cluster.nodes.iter_mut().zip([("a", 1), ("a", 1), ("a", 2), ("a", 1), ("b", 1)])
    {
        node.arguments.extend([format!("--datacenter={datacenter}"), format!("--rack={rack}")]);
    }
    cluster.start().await.unwrap();
    let session = cluster.session().await;
    let keyspaces = [
        ("simple", "'class': 'SimpleStrategy', 'replication_factor': 2"),
        ("few", "'class': 'NetworkTopologyStrategy', 'a': 2, 'b': 1"),
        ("many", "'class': 'NetworkTopologyStrategy', 'a': 3"),
    ];
    for (keyspace, replication) in keyspaces {
        run(&session, format!("CREATE KEYSPACE {keyspace} WITH replication = {{{replication}}}")).await;
        run(&session, format!("CREATE TABLE {keyspace}.t (k int PRIMARY KEY)")).await;
    }
    let state = session.get_cluster_state();

    // A read at ALL fails exactly when a replica is down.
    cluster.nodes[1].kill();
    cluster.until_sees_up(0, 4).await;
    let mut outcomes = BTreeSet::new();
    for ((keyspace, _), key) in keyspaces.iter().flat_map(|keyspace| (0..40).map(move |key| (keyspace, key)))
    {
        let replicas = state.get_endpoints(keyspace, "t", &(key,)).unwrap();
        let dead = cluster.nodes[1].endpoints.cql;
        let lost = replicas
            .iter()
            .any(|(node, _)| (node.address.ip(), node.address.port()) == (dead.ip(), dead.port()));
        let read = cluster.via(0, All, &format!("SELECT * FROM {keyspace}.t WHERE k = {key}"));
        assert_eq!(session.query_unpaged(read, ()).await.is_err(), lost, "key {key} of {keyspace}");
        outcomes.insert((keyspace, lost));
    }
    assert_eq!(outcomes.len(), 6);
}

#[tokio::test]
async fn a_node_that_is_not_who_it_claims_is_refused() {
    let mut cluster = TestCluster::new(3);
    cluster.nodes[0].start().await.unwrap();
    cluster.nodes[1].start().await.unwrap();
    let assert_refused = async |node: &mut firn::LocalNode, argument: &str, words: &str| {
        node.arguments.push(argument.into());
        let error = node.start().await.unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        node.arguments.pop();
    };
    assert_refused(&mut cluster.nodes[2], "--set=cluster_name=Other", "its cluster_name is 'Test Cluster'")
        .await;
    cluster.nodes[2].directory = cluster.nodes[0].directory.clone();
    assert_refused(&mut cluster.nodes[2], "--rack=rack1", "another node is using the data directory").await;

    let node = &mut cluster.nodes[1];
    node.kill();
    assert_refused(node, "--rack=elsewhere", "rack is set to 'elsewhere'").await;
    assert_refused(node, "--set=cluster_name=Other", "cluster_name is set to 'Other'").await;
    std::fs::write(node.directory.join("data/table"), "rows").unwrap();
    std::fs::remove_dir_all(node.directory.join("meta")).unwrap();
    assert_refused(node, "--rack=rack1", "meta/ describes no node").await;
    std::fs::remove_dir_all(&node.directory).unwrap();
    assert_refused(node, "--rack=rack1", "start with --replace").await;
    assert_refused(node, "--replace=127.0.0.1:1", "no such node").await;
    let (own, other) = (node.endpoints.internode, cluster.nodes[0].endpoints.internode);
    assert_refused(&mut cluster.nodes[1], &format!("--replace={other}"), "it is up").await;
    cluster.nodes[1].arguments.push(format!("--replace={own}"));
    assert_refused(&mut cluster.nodes[1], "--rack=elsewhere", "--rack rack1").await;
}

#[tokio::test]
async fn a_node_comes_back_with_the_schema_it_missed_even_at_a_new_address() {
    let mut cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, at(All, "INSERT INTO ks.t (k, v) VALUES (1, 1)")).await;
    // The founder is the Raft leader, so this also takes an election.
    cluster.nodes[0].kill();
    run(&session, cluster.via(1, One, "TRUNCATE ks.t")).await;
    run(&session, cluster.via(2, One, "CREATE TABLE ks.later (k int PRIMARY KEY)")).await;

    cluster.nodes[0].endpoints = firn::Endpoints::free(1).unwrap()[0];
    cluster.nodes[0].start().await.unwrap();
    let session = cluster.session().await;
    run(&session, cluster.via(0, All, "INSERT INTO ks.later (k) VALUES (1)")).await;
    let rows = session.query_unpaged(cluster.via(1, All, "SELECT * FROM ks.t"), ()).await.unwrap();
    assert_eq!(rows.into_rows_result().unwrap().rows_num(), 0);
}

#[tokio::test]
async fn without_a_raft_quorum_data_is_served_and_schema_changes_are_refused() {
    let mut cluster = TestCluster::started(3).await;
    let session = cluster.session().await;
    create_table(&session, 3).await;
    run(&session, at(All, "INSERT INTO ks.t (k, v) VALUES (1, 10)")).await;
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes[2].start().await.unwrap();

    let session = cluster.session().await;
    run(&session, at(One, "INSERT INTO ks.t (k, v) VALUES (2, 20)")).await;
    let rows =
        session.query_unpaged(at(One, "SELECT v FROM ks.t"), ()).await.unwrap().into_rows_result().unwrap();
    assert_eq!(
        BTreeSet::from_iter(rows.rows::<(i32,)>().unwrap().map(|row| row.unwrap().0)),
        [10, 20].into()
    );
    let (error, message) = refusal(&session, cluster.via(2, One, "DROP TABLE ks.t")).await;
    assert_eq!(error, DbError::Unavailable { consistency: Quorum, required: 2, alive: 1 }, "{message}");

    cluster.nodes[1].start().await.unwrap();
    run(&session, cluster.via(2, One, "DROP TABLE ks.t")).await;
}
