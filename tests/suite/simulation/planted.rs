//! Each checker catches a fault that is planted for it.

use std::rc::Rc;
use std::time::Duration;

use firn_config::Settings;
use scylla::statement::Consistency::{self, One, Quorum, Serial};

use super::client::Connections;
use super::clients::Clients;
use super::invariants::check_replicas;
use super::world::World;
use crate::workload::{Client, Kind, Rows, Workload};

/// Gives the statements that a faulty database would run in place of one.
type Plant = fn(Consistency, &str) -> Vec<(Consistency, String)>;

const HONEST: Plant = |level, cql| vec![(level, cql.into())];

struct Faulty(Connections, Plant);

impl Client for Faulty {
    async fn query(&mut self, node: usize, consistency: Consistency, cql: &str) -> Result<Rows, String> {
        let mut rows = Rows::new();
        for (consistency, cql) in self.1(consistency, cql) {
            rows = self.0.query(node, consistency, &cql).await?;
        }
        Ok(rows)
    }
}

/// Runs one kind of work on nodes that do not heal, and gives all that the checks found.
fn findings(
    kinds: &[Kind],
    nodes: usize,
    plant: Plant,
    faults: impl FnOnce(&mut World, &Workload),
) -> String {
    let settings = Settings {
        num_tokens: 1,
        hinted_handoff_enabled: false,
        background_repair_enabled: false,
        write_request_timeout: Duration::from_millis(300),
        read_request_timeout: Duration::from_millis(300),
        ..Settings::default()
    };
    let (mut world, workload) = (World::started(1, nodes, &settings), Rc::new(Workload::new(kinds, nodes)));
    let creator = workload.clone();
    world.block_on(async move {
        let mut client = Faulty(Connections::default(), plant);
        creator.create(&mut client, "'datacenter1': 3", "{}", 3).await
    });
    let clients = Clients::start(&mut world, workload.clone(), move || Faulty(Connections::default(), plant));
    world.run_for(Duration::from_secs(2));
    faults(&mut world, &workload);
    world.start_all();
    clients.finish(&mut world);
    let mut found = workload.violations.take();
    found.append(&mut world.invariants.violations);
    found.join("\n")
}

fn isolate_a_node(world: &mut World, _: &Workload) {
    world.isolate(2);
    world.run_for(Duration::from_secs(4));
    world.kill(2);
    world.reconnect(2);
}

#[track_caller]
fn assert_caught(findings: String, words: &str) {
    assert!(findings.contains(words), "{findings}");
}

#[test]
fn writes_that_were_acknowledged_without_an_fsync() {
    let findings = findings(&[Kind::Rows], 3, HONEST, |world, workload| {
        (0..3).for_each(|node| world.cut_power(node));
        world.start_all();
        workload.judge(check_replicas(world, &workload.rows));
    });
    // The first write that the clients miss may be an insert or a delete.
    assert!(["a write is lost", "has returned"].iter().any(|it| findings.contains(it)), "{findings}");
    assert_caught(findings, "is on only");
}

#[test]
fn a_quorum_that_is_one_too_small() {
    assert_eq!(findings(&[Kind::Rows], 3, HONEST, isolate_a_node), "");
    let plant: Plant = |level, cql| {
        vec![(if level == Quorum && cql.starts_with("SELECT") { One } else { level }, cql.into())]
    };
    assert_caught(findings(&[Kind::Rows], 3, plant, isolate_a_node), "lost or unseen");
}

#[test]
fn deletes_that_leave_their_rows() {
    let plant: Plant = |level, cql| {
        vec![(level, if cql.starts_with("DELETE") { "SELECT p FROM ks.rows LIMIT 1" } else { cql }.into())]
    };
    assert_caught(findings(&[Kind::Rows], 3, plant, |_, _| ()), "has returned");
}

#[test]
fn serial_reads_that_skip_paxos() {
    let plant: Plant = |level, cql| vec![(if level == Serial { One } else { level }, cql.into())];
    // Most clients of the isolated node are stuck in a write, so its stale reads are rare.
    let isolate_long = |world: &mut World, workload: &Workload| {
        world.isolate(2);
        world.run_for(Duration::from_secs(20));
        isolate_a_node(world, workload);
    };
    assert_caught(findings(&[Kind::Conditions], 3, plant, isolate_long), "not linearizable");
}

#[test]
fn an_ordinary_table_at_one_in_place_of_an_atomic_one() {
    assert_eq!(findings(&[Kind::Treas], 3, HONEST, isolate_a_node), "");
    let plant: Plant = |level, cql| vec![(level, cql.split("WITH atomic").next().unwrap().into())];
    assert_caught(findings(&[Kind::Treas], 3, plant, isolate_a_node), "not linearizable");
}

#[test]
fn increments_that_are_applied_twice() {
    let plant: Plant = |level, cql| vec![(level, cql.into()); 2];
    assert_caught(findings(&[Kind::Counters], 3, plant, |_, _| {}), "and not from");
}

#[test]
fn batches_that_are_not_logged() {
    let plant: Plant = |level, cql| vec![(level, cql.replace("BEGIN BATCH", "BEGIN UNLOGGED BATCH"))];
    let die_unheard = |world: &mut World, _: &Workload| {
        world.mute(2, 0..5);
        world.run_for(Duration::from_secs(3));
        world.kill(2);
        world.mute(2, []);
    };
    assert_eq!(findings(&[Kind::Batches], 5, HONEST, die_unheard), "");
    assert_caught(findings(&[Kind::Batches], 5, plant, die_unheard), "has only");
}

#[test]
fn a_chunk_that_is_deleted_too_soon() {
    let findings = findings(&[Kind::Rows], 3, HONEST, |world, _| {
        world.query(0, One, "ALTER TABLE ks.rows WITH tiering = {'saving_target': 0.3}");
        world.inside(0, async |node| node.settle(Default::default()).await.unwrap());
        assert_eq!(world.invariants.violations, [""; 0]);
        let disk = world.machines[1].disk.borrow().clone();
        disk.mount().remove(&disk.files("/node/data/chunks".as_ref())[0].0).unwrap();
        world.run_for(Duration::from_millis(10));
    });
    assert_caught(findings, "is not durable");
}

#[test]
fn an_index_that_misses_rows() {
    let plant: Plant = |level, cql| vec![(level, cql.replace("WHERE tag = ", "WHERE tag = -"))];
    assert_caught(findings(&[Kind::Rows, Kind::Index], 3, plant, |_, _| ()), "the index gives");
}
