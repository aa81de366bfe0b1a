//! What is left undone by a failure gets done with nobody asking.

use std::time::Duration;

use firn_config::Settings;
use futures::future::join_all;
use scylla::statement::Consistency::{One, Quorum};

use super::client::Connections;
use super::world::World;
use crate::workload::Client;

#[test]
fn a_returning_node_catches_up_by_hints_or_else_by_repair() {
    for (hinted_handoff_enabled, background_repair_enabled) in [(true, false), (false, true)] {
        let settings = Settings { hinted_handoff_enabled, background_repair_enabled, ..Settings::default() };
        let mut world = World::started(3, 3, &settings);
        let mut client = world.block_on(async {
            let mut client = Connections::default();
            let keyspace =
                "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}";
            client.query(0, One, keyspace).await.unwrap();
            client.query(0, One, "CREATE TABLE ks.t (k int PRIMARY KEY)").await.unwrap();
            client.query(0, One, "INSERT INTO ks.t (k) VALUES (-1)").await.unwrap();
            client
        });
        world.run_for(Duration::from_secs(1));
        world.kill(2);
        world.block_on(async move {
            client.query(0, Quorum, "DELETE FROM ks.t WHERE k = -1").await.unwrap();
            for key in 0..40 {
                client.query(key % 2, Quorum, &format!("INSERT INTO ks.t (k) VALUES ({key})")).await.unwrap();
            }
        });
        // Hints outlive the coordinator that holds them.
        world.run_for(Duration::from_secs(2));
        world.kill(0);
        world.start_all();
        world.run_for(Duration::from_secs(if hinted_handoff_enabled { 3 } else { 35 }));

        world.kill(0);
        world.kill(1);
        let mut found =
            world.block_on(async { Connections::default().insist(2, One, "SELECT k FROM ks.t").await });
        found.sort();
        assert_eq!(found, Vec::from_iter((0..40).map(|key| vec![Some(key)])));
    }
}

#[test]
fn a_burst_of_writes_to_healthy_replicas_leaves_no_hints() {
    let settings = Settings { write_request_timeout: Duration::from_millis(200), ..Settings::default() };
    let mut world = World::started(3, 3, &settings);
    let keyspace =
        "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}";
    world.query(0, One, keyspace);
    world.query(0, One, "CREATE TABLE ks.t (k int PRIMARY KEY)");
    world.run_for(Duration::from_secs(1));
    world.block_on(join_all((0..400).map(|key| async move {
        let mut client = Connections::default();
        for _ in 0..8 {
            client.query(0, One, &format!("INSERT INTO ks.t (k) VALUES ({key})")).await.unwrap();
        }
    })));
    world.run_for(Duration::from_secs(3));
    let report = world.inside(0, async |node| node.coordinator.report().await);
    assert_eq!((report.counters.hints_delivered, report.hint_bytes.len()), (0, 0));
}

#[test]
fn a_logged_batch_is_finished_after_its_coordinator_dies() {
    const KEYS: usize = 20;
    // With one replica and no hints, nothing but the batch log can bring the missing rows.
    let mut world = World::started(5, 3, &Settings { hinted_handoff_enabled: false, ..Settings::default() });
    let count = |world: &mut World| {
        world.block_on(async { Connections::default().insist(1, One, "SELECT k FROM ks.t").await.len() })
    };
    let mut client = world.block_on(async {
        let mut client = Connections::default();
        let keyspace =
            "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}";
        client.query(0, One, keyspace).await.unwrap();
        client.query(0, One, "CREATE TABLE ks.t (k int PRIMARY KEY)").await.unwrap();
        client
    });
    world.mute(0, [2]);
    let inserts: String = (0..KEYS).map(|key| format!("INSERT INTO ks.t (k) VALUES ({key});")).collect();
    world.spawn(async move { client.query(0, One, &format!("BEGIN BATCH {inserts} APPLY BATCH")).await });
    world.run_for(Duration::from_millis(500));
    assert!((1..KEYS).contains(&count(&mut world)));

    world.kill(0);
    world.mute(0, []);
    world.start_all();
    world.run_for(Duration::from_secs(8));
    assert_eq!(count(&mut world), KEYS);
}

#[test]
fn conditional_writes_and_counters_outlive_a_power_cut_without_batch_sync() {
    let mut world = World::started(1, 3, &Settings::default());
    world.query(
        0,
        One,
        "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}",
    );
    world.query(0, One, "CREATE TABLE ks.registers (k int PRIMARY KEY, v bigint)");
    world.query(0, One, "CREATE TABLE ks.counters (k int PRIMARY KEY, n counter)");
    for round in 1..=4 {
        let change = format!("INSERT INTO ks.registers (k, v) VALUES ({round}, 0) IF NOT EXISTS");
        let change =
            if round % 2 == 0 { change } else { "UPDATE ks.counters SET n = n + 1 WHERE k = 0".into() };
        world.block_on(async move { Connections::default().query(0, One, &change).await.unwrap() });
        (0..3).for_each(|node| world.cut_power(node));
        world.start_all();
    }
    assert_eq!(world.query(1, Quorum, "SELECT count(*) FROM ks.registers"), [[Some(2)]]);
    assert_eq!(world.query(0, Quorum, "SELECT n FROM ks.counters"), [[Some(2)]]);
}
