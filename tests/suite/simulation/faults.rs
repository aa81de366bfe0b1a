//! Clients at work while nodes crash, are cut off, lose connections and disagree about the time.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use firn_config::{CommitlogSync, Settings};
use firn_io::Random;
use scylla::statement::Consistency::{self, LocalOne, One, Quorum};

use super::client::{Client, Rows};
use super::network::Event;
use super::registers::{self, Registers};
use super::rows::{self, RowModel};
use super::seeds;
use super::tallies::{self, Tallies};
use super::world::World;

const CLIENTS: i64 = 4;
const ALL_ROWS: &str = "SELECT p, c, v FROM ks.rows";
/// How often the end of a run looks whether the cluster has healed, two seconds apart.
const HEALING_CHECKS: u32 = 90;

#[test]
fn every_guarantee_holds_under_faults() {
    seeds(1..4).for_each(|seed| _ = run(seed, 3));
}

#[test]
fn a_seed_replays_exactly() {
    let (first, again) = (run(100, 1), run(100, 1));
    assert_eq!(first.iter().zip(&again).find(|(first, again)| first != again), None);
    assert_eq!(first.len(), again.len());
    assert_ne!(
        World::started(104, 3, &Settings::default()).trace.take(),
        World::started(108, 3, &Settings::default()).trace.take()
    );
}

/// The seed also picks the cluster's shape and settings. Returns the run's trace.
fn run(seed: u64, faults: u32) -> Vec<Event> {
    // Only where the log is synced before each answer must a write outlive a power cut.
    let power_cuts = (seed / 4 + seed).is_multiple_of(2);
    let settings = Settings {
        commitlog_sync: if power_cuts { CommitlogSync::Batch } else { CommitlogSync::Periodic },
        commitlog_segment_size: 64 << 10,
        memtable_heap_space: 64 << 10,
        file_cache_size: 0,
        tiering_interval: Duration::from_millis(500),
        hinted_handoff_enabled: seed % 3 != 2,
        repair_interval: Duration::from_secs(15),
        ..Settings::default()
    };
    let nodes = 3 + seed as usize % 4;
    let far_nodes = if nodes == 5 && seed % 3 != 1 { 2 } else { 0 };
    let mut world = World::in_two_datacenters(seed, nodes - far_nodes, far_nodes, &settings);
    world.start_all();
    world.block_on(async move {
        let factors = if far_nodes > 0 { "'datacenter1': 2, 'far': 2" } else { "'datacenter1': 3" };
        let keyspace = format!(
            "CREATE KEYSPACE ks WITH replication = {{'class': 'NetworkTopologyStrategy', {factors}}}"
        );
        let mut client = Client::default();
        for cql in [&keyspace, rows::SCHEMA, registers::SCHEMA].into_iter().chain(tallies::SCHEMA) {
            client.query(0, One, cql).await.unwrap();
        }
    });

    let stop = Rc::new(Cell::new(false));
    let workers = Vec::from_iter(
        (0..CLIENTS).map(|number| world.spawn(work(number, nodes, world.random.clone(), stop.clone()))),
    );
    world.run_until("some rows are sealed", |world| {
        let metadata = world.cluster(0).unwrap().metadata();
        metadata.catalog.tables().any(|(_, table)| table.segments().next().is_some())
    });
    (0..faults).for_each(|_| inflict_fault(&mut world, power_cuts));
    stop.set(true);

    let (mut models, mut history, mut tallies) = (Vec::new(), Vec::new(), Tallies::default());
    for worker in workers {
        let (model, registers, asked) = world.finish(worker);
        models.push(model);
        history.extend(registers.history);
        tallies.absorb(asked);
    }
    let changes = registers::check(&history).unwrap();
    assert!(changes > 0 && models.iter().any(|model| model.acknowledged > 0), "the clients got nothing done");

    // Reads at ONE repair nothing, and each node answers from its own replicas first.
    let healed = until(&mut world, |world| {
        let answers = Vec::from_iter((0..nodes).map(|node| query(world, node, LocalOne, ALL_ROWS)));
        answers.iter().all(|answer| *answer == answers[0])
            && models.iter().all(|model| model.allows(&answers[0]))
    });
    let found = query(&mut world, 0, Quorum, ALL_ROWS);
    models.iter_mut().for_each(|model| model.check(&found, |_| true));
    assert!(healed, "the replicas never came to agree");
    tallies.check_counters(&query(&mut world, 1, Quorum, "SELECT k, n FROM ks.counters"));
    let whole =
        until(&mut world, |world| tallies.check_batches(&query(world, 2, Quorum, "SELECT id FROM ks.parts")));
    assert!(whole, "a logged batch stayed incomplete");

    if far_nodes == 0 {
        let survivor = world.random.below(nodes as u64) as usize;
        [1, 2].into_iter().for_each(|step| world.kill((survivor + step) % nodes));
        let found = query(&mut world, survivor, One, ALL_ROWS);
        models.iter_mut().for_each(|model| model.check(&found, |_| true));
    }
    world.trace.take()
}

async fn work(
    number: i64,
    nodes: usize,
    random: std::sync::Arc<dyn Random>,
    stop: Rc<Cell<bool>>,
) -> (RowModel, Registers, Tallies) {
    let (mut rows, mut registers, mut tallies) =
        (RowModel::new(number), Registers::new(number), Tallies::default());
    let mut client = Client::default();
    while !stop.get() {
        let node = random.below(nodes as u64) as usize;
        match random.below(4) {
            0 => registers.step(&mut client, node, &*random).await,
            1 => tallies.step(&mut client, node, &*random).await,
            _ => rows.step(&mut client, node, &*random).await,
        }
        tokio::time::sleep(Duration::from_millis(random.below(100))).await;
    }
    (rows, registers, tallies)
}

fn query(world: &mut World, node: usize, consistency: Consistency, cql: &'static str) -> Rows {
    world.block_on(async move { Client::default().insist(node, consistency, cql).await })
}

fn until(world: &mut World, mut condition: impl FnMut(&mut World) -> bool) -> bool {
    (0..HEALING_CHECKS).any(|check| {
        world.run_for(Duration::from_secs(if check == 0 { 0 } else { 2 }));
        condition(world)
    })
}

/// Breaks something, lets the clients suffer it, and mends it.
fn inflict_fault(world: &mut World, power_cuts: bool) {
    let random = world.random.clone();
    let pause = |longest_ms| Duration::from_millis(random.below(longest_ms));
    let (nodes, victim) = (world.nodes(), random.below(world.nodes() as u64) as usize);
    let crash = |world: &mut World, node| if power_cuts { world.cut_power(node) } else { world.kill(node) };
    match random.below(9) {
        0 => {
            world.isolate(victim);
            world.run_for(pause(15_000));
            world.reconnect(victim);
        }
        1 => {
            world.mute(victim, (0..nodes).filter(|_| random.below(2) == 0));
            world.run_for(pause(10_000));
            world.mute(victim, []);
        }
        2 => (0..20).for_each(|_| {
            world.break_connections(random.below(nodes as u64) as usize);
            world.run_for(pause(400));
        }),
        3 => world.shift_clock(victim, random.below(20_000_000) as i64 - 10_000_000),
        4 => (0..nodes).for_each(|node| crash(world, node)),
        5 => [victim, (victim + 1) % nodes].into_iter().for_each(|node| crash(world, node)),
        _ => crash(world, victim),
    }
    world.run_for(pause(4_000));
    world.start_all();
    world.run_for(pause(3_000));
}

#[test]
fn conditional_writes_and_counters_outlive_a_power_cut_without_batch_sync() {
    let mut world = World::started(1, 3, &Settings::default());
    query(
        &mut world,
        0,
        One,
        "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}",
    );
    query(&mut world, 0, One, registers::SCHEMA);
    query(&mut world, 0, One, "CREATE TABLE ks.counters (k int PRIMARY KEY, n counter)");
    for round in 1..=4 {
        let change = format!("INSERT INTO ks.registers (k, v) VALUES ({round}, 0) IF NOT EXISTS");
        let change =
            if round % 2 == 0 { change } else { "UPDATE ks.counters SET n = n + 1 WHERE k = 0".into() };
        world.block_on(async move { Client::default().query(0, One, &change).await.unwrap() });
        (0..3).for_each(|node| world.cut_power(node));
        world.start_all();
    }
    assert_eq!(query(&mut world, 1, Quorum, "SELECT count(*) FROM ks.registers"), [[Some(2)]]);
    assert_eq!(query(&mut world, 0, Quorum, "SELECT n FROM ks.counters"), [[Some(2)]]);
}
