//! Growing and shrinking a cluster that holds data.

use std::cell::{Cell, RefCell};

use firn_io::{Random, SeededRandom};
use futures::future::join_all;
use scylla::client::session::Session;
use scylla::statement::Consistency::{All, LocalOne, One, Quorum};

use crate::harness::{TestCluster, at, eventually, run, short_or_full};
use crate::tiering::rows::*;

/// `racks` names the rack of each node. The first six are started, and get sealed and offloaded rows.
async fn sealed_six_of(racks: &[u32], rows: i32) -> (TestCluster, Session, Versions) {
    let mut cluster = TestCluster::new(racks.len());
    cluster.set("file_cache_size", "0B");
    cluster.set("tiering_interval", "300ms");
    // Chunks move whole, so disks can be even only if each node has many. More ranges make smaller ones.
    cluster.set("num_tokens", if racks.len() == 9 { short_or_full("16", "4") } else { "4" });
    cluster
        .nodes
        .iter_mut()
        .zip(racks)
        .for_each(|(node, rack)| node.arguments.push(format!("--rack={rack}")));
    cluster.start_only(0..6).await;
    let session = create(&cluster, "{'saving_target': 0.55}").await;
    let rows = write(&session, 0..rows, 0).await;
    settle(&cluster).await;
    assert!(cluster.cold_bytes() > 0);
    (cluster, session, rows)
}

async fn decommission(cluster: &mut TestCluster, node: usize) {
    cluster.command(node, &["decommission"]).await.unwrap();
    eventually("the node stops", async || {
        cluster.nodes[node].poll_exit().inspect(|status| assert!(status.success())).is_some()
    })
    .await;
}

async fn until_nothing_moves(cluster: &TestCluster) {
    eventually("nothing moves", async || {
        cluster.running().all(|node| node.admin().status().unwrap()["moving"] == false)
    })
    .await;
}

fn assert_even_disks(cluster: &TestCluster) {
    let disks = Vec::from_iter(cluster.running().map(|node| node.data_bytes() as f64));
    let shares =
        Vec::from_iter(disks.iter().map(|disk| disk * disks.len() as f64 / disks.iter().sum::<f64>()));
    println!("the disks of {} nodes, as shares of the mean: {shares:.2?}", disks.len());
    assert!(shares.iter().all(|share| (share - 1.0).abs() <= 0.2), "{shares:?}");
}

#[tokio::test]
async fn six_nodes_grow_to_nine_and_shrink_to_six_while_no_request_fails() {
    const WORKERS: i32 = 4;
    let sealed = short_or_full(2400, 20_000);
    let (mut cluster, session, rows) = sealed_six_of(&[0; 9], sealed).await;
    run(&session, "CREATE TABLE ks.hot (k int PRIMARY KEY, v blob)").await;
    let (hot, stop, random) = (RefCell::new(Versions::new()), Cell::new(false), SeededRandom::new(1));
    let insert = session.prepare(at(Quorum, "INSERT INTO ks.hot (k, v) VALUES (?, ?)")).await.unwrap();
    let select = |table| session.prepare(at(Quorum, &format!("SELECT v FROM ks.{table} WHERE k = ?")));
    let (read_hot, read_sealed) = (select("hot").await.unwrap(), select("t").await.unwrap());
    let read = async |statement, key: i32| {
        let found = session.execute_unpaged(statement, (key,)).await.unwrap().into_rows_result().unwrap();
        found.maybe_first_row::<(Vec<u8>,)>().unwrap().map(|row| row.0)
    };
    for key in 0..sealed / 6 {
        session.execute_unpaged(&insert, (key, value(key, 0))).await.unwrap();
        hot.borrow_mut().insert(key, 0);
    }
    let work = async |worker: i32| {
        while !stop.get() {
            let key = random.below((sealed / 6 / WORKERS) as u64) as i32 * WORKERS + worker;
            let version = hot.borrow()[&key];
            assert!(read(&read_hot, key).await == Some(value(key, version)), "hot row {key}");
            session.execute_unpaged(&insert, (key, value(key, version + 1))).await.unwrap();
            hot.borrow_mut().insert(key, version + 1);
            let key = random.below(sealed as u64) as i32;
            assert!(read(&read_sealed, key).await == Some(value(key, 0)), "sealed row {key}");
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    let scale = async {
        let computed = |cluster: &TestCluster| counter(cluster, "parity_bytes_computed");
        let moved = |cluster: &TestCluster| {
            counter(cluster, "chunk_bytes_moved") + counter(cluster, "bytes_streamed")
        };
        settle(&cluster).await;
        let before = computed(&cluster);
        for nodes in [6..7, 7..9] {
            let moved_before = moved(&cluster);
            cluster.start_only(nodes.clone()).await;
            settle(&cluster).await;
            let (moved, held) = (
                moved(&cluster) - moved_before,
                nodes.map(|node| cluster.nodes[node].data_bytes()).sum::<u64>(),
            );
            println!("the join moved {:.2} times what the new nodes hold", moved as f64 / held as f64);
            assert!(
                moved * 10 <= held * 13,
                "{moved} bytes were moved for {held}: {}",
                cluster.status()["counters"]
            );
        }
        assert_eq!(computed(&cluster), before);
        assert_even_disks(&cluster);
        // The founder, which leads Raft, is among those that go. A node takes its counts with it.
        for node in [0, 7, 3] {
            let before = computed(&cluster);
            decommission(&mut cluster, node).await;
            let left = computed(&cluster);
            settle(&cluster).await;
            assert!(left <= before && computed(&cluster) == left);
        }
        assert_even_disks(&cluster);
        stop.set(true);
    };
    tokio::join!(scale, join_all((0..WORKERS).map(work)));

    let refusal = cluster.command(1, &["decommission"]).await.unwrap_err();
    assert!(
        refusal.contains("ALTER TABLE ks.t WITH tiering = {'saving_target': 0.55, 'data_chunks': 3"),
        "{refusal}"
    );
    assert!(cluster.nodes[0].start().await.unwrap_err().to_string().contains("no member"));
    [6, 8].into_iter().for_each(|node| cluster.nodes[node].kill());
    let session = cluster.session().await;
    verify(&session, One, &rows).await;
    assert!(
        scan_table(&session, "hot", One)
            .await
            .into_iter()
            .eq(hot.take().into_iter().map(|(key, it)| (key, value(key, it))))
    );
}

#[tokio::test]
async fn a_whole_rack_may_be_lost_before_during_and_after_scaling() {
    for racks in [[0, 1, 2, 3, 4, 5, 1, 2], [0, 1, 2, 0, 1, 2, 1, 2]] {
        let (mut cluster, _, rows) = sealed_six_of(&racks, 300).await;
        let lose = async |cluster: &mut TestCluster, rack: u32| {
            let lost = Vec::from_iter(
                (0..8).filter(|node| racks[*node] == rack && cluster.nodes[*node].pid().is_some()),
            );
            lost.iter().for_each(|node| cluster.nodes[*node].kill());
            assert!(
                scan(&cluster.session().await, Quorum)
                    .await
                    .into_iter()
                    .eq(rows.keys().map(|key| (*key, value(*key, 0))))
            );
            lost.iter().for_each(|node| cluster.nodes[*node].spawn().unwrap());
            eventually("the rack is back", async || cluster.running().all(|node| node.admin().is_ready()))
                .await;
        };
        lose(&mut cluster, 0).await;
        for joiner in [6, 7] {
            // Until it is up, it is itself a lost replica of the ranges that it gains.
            cluster.nodes[joiner].spawn().unwrap();
            for node in 0..joiner {
                cluster.until_sees_up(node, joiner + 1).await;
            }
            lose(&mut cluster, 0).await;
        }
        settle(&cluster).await;
        for rack in [1, 2] {
            lose(&mut cluster, rack).await;
        }
        decommission(&mut cluster, 1).await;
        settle(&cluster).await;
        assert_eq!(Vec::from_iter(table_status(&cluster)["stripes"].as_object().unwrap().keys()), ["4+2"]);
        lose(&mut cluster, 2).await;
    }
}

#[tokio::test]
async fn a_join_waits_for_a_replica_that_is_down_and_costs_no_quorum_meanwhile() {
    let mut cluster = TestCluster::new(4);
    cluster.start_only(0..3).await;
    let session = create(&cluster, "{'saving_target': 0}").await;
    let rows = write(&session, 0..50, 0).await;
    cluster.nodes[2].kill();
    for node in [0, 1] {
        cluster.until_sees_up(node, 2).await;
    }
    cluster.nodes[3].spawn().unwrap();
    let log = || std::fs::read_to_string(cluster.nodes[3].log_path()).unwrap();
    eventually("the join waits", async || log().contains("is down, and holds ranges that would move")).await;
    verify(&cluster.session().await, Quorum, &rows).await;

    cluster.nodes[2].start().await.unwrap();
    eventually("the join ends", async || cluster.nodes[3].admin().is_ready()).await;
    verify(&cluster.session().await, All, &rows).await;
}

#[tokio::test]
async fn a_dead_node_is_removed_once_its_tables_fit_the_rest() {
    let (mut cluster, session, mut rows) = sealed_six_of(&[0; 6], 600).await;
    run(&session, "CREATE INDEX ON ks.t (v)").await;
    rows.extend(write(&session, 550..700, 1).await);
    let id = cluster.status()["nodes"][5]["host_id"].as_str().unwrap().to_owned();
    assert!(cluster.command(0, &["removenode", &id]).await.unwrap_err().contains("is up"));
    cluster.nodes[5].kill();
    cluster.until_sees_up(0, 5).await;
    let refusal = cluster.command(0, &["removenode", &id]).await.unwrap_err();
    run(&session, cluster.via(0, One, refusal.split_once("first run ").unwrap().1)).await;
    cluster.command(0, &["removenode", &id]).await.unwrap();
    settle(&cluster).await;
    assert_eq!(Vec::from_iter(table_status(&cluster)["stripes"].as_object().unwrap().keys()), ["3+2"]);
    assert!(cluster.nodes[5].start().await.unwrap_err().to_string().contains("no member"));

    // The segments that the new ranges cut through are rewritten too.
    let session = cluster.session().await;
    rows.extend(write(&session, (0..700).step_by(40), 2).await);
    settle(&cluster).await;
    verify(&session, All, &rows).await;
    [1, 2].into_iter().for_each(|node| cluster.nodes[node].kill());
    let session = cluster.session().await;
    verify(&session, One, &rows).await;
    for (key, version) in rows.into_iter().step_by(70) {
        let found =
            session.query_unpaged(at(One, "SELECT k FROM ks.t WHERE v = ?"), (value(key, version),)).await;
        assert_eq!(found.unwrap().into_rows_result().unwrap().single_row::<(i32,)>().unwrap(), (key,));
    }
}

#[tokio::test]
async fn a_new_datacenter_gets_its_data_by_itself_and_the_old_one_can_then_go() {
    let mut cluster = TestCluster::new(4);
    cluster.nodes[2..].iter_mut().for_each(|node| node.arguments.push("--datacenter=new".into()));
    cluster.start_only(0..2).await;
    let session = create(&cluster, "{'saving_target': 0.6}").await;
    let replicate = async |cluster: &TestCluster, factors: &str| {
        let alter =
            format!("ALTER KEYSPACE ks WITH replication = {{'class': 'NetworkTopologyStrategy', {factors}}}");
        run(&cluster.session().await, alter).await;
        until_nothing_moves(cluster).await;
        settle(cluster).await;
    };
    let mut rows = write(&session, 0..200, 0).await;
    settle(&cluster).await;
    rows.extend(write(&session, 150..250, 1).await);
    cluster.start().await.unwrap();
    replicate(&cluster, "'datacenter1': 2, 'new': 1").await;
    replicate(&cluster, "'datacenter1': 2, 'new': 2").await;
    let session = cluster.session().await;
    let count =
        session.query_unpaged(cluster.via(3, LocalOne, "SELECT count(v) FROM ks.t"), ()).await.unwrap();
    assert_eq!(count.into_rows_result().unwrap().single_row::<(i64,)>().unwrap(), (250,));

    assert!(
        cluster.command(0, &["decommission"]).await.unwrap_err().contains("lower its replication factor")
    );
    replicate(&cluster, "'new': 2").await;
    cluster.command(0, &["cleanup"]).await.unwrap();
    assert!(cluster.nodes[..2].iter().all(|node| node.data_bytes() < 1000));
    for node in 0..2 {
        decommission(&mut cluster, node).await;
    }
    cluster.nodes[2].kill();
    verify(&cluster.session().await, One, &rows).await;
}
