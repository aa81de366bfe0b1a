//! Clients at work while nodes crash and are cut off.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use firn_config::{CommitlogSync, Settings};
use firn_io::Random;
use scylla::statement::Consistency::{One, Quorum};

use super::client::Client;
use super::network::Event;
use super::rows::{self, RowModel};
use super::seeds;
use super::world::World;

const KEYSPACE: &str =
    "CREATE KEYSPACE ks WITH replication = {'class': 'NetworkTopologyStrategy', 'datacenter1': 3}";
const CLIENTS: i64 = 4;

#[test]
fn quorum_reads_see_every_acknowledged_write_under_faults() {
    seeds(0..3).for_each(|seed| _ = run(seed, 4));
}

#[test]
fn a_seed_replays_exactly() {
    let (first, again) = (run(100, 2), run(100, 2));
    assert_eq!(first.iter().zip(&again).find(|(first, again)| first != again), None);
    assert_eq!(first.len(), again.len());
    assert_ne!(run(104, 0)[..100], first[..100]);
}

/// Returns the run's trace.
fn run(seed: u64, faults: u32) -> Vec<Event> {
    // Only where the log is synced before each answer must a write outlive a power cut.
    let power_cuts = seed.is_multiple_of(2);
    let settings = Settings {
        commitlog_sync: if power_cuts { CommitlogSync::Batch } else { CommitlogSync::Periodic },
        commitlog_segment_size: 64 << 10,
        memtable_heap_space: 32 << 10,
        file_cache_size: 0,
        tiering_interval: Duration::from_millis(500),
        ..Settings::default()
    };
    let nodes = 3 + seed as usize % 4;
    let mut world = World::started(seed, nodes, &settings);
    world.block_on(async {
        let mut client = Client::default();
        for cql in [KEYSPACE, rows::SCHEMA] {
            client.query(0, One, cql).await.unwrap();
        }
    });

    let stop = Rc::new(Cell::new(false));
    let work = |number| {
        let (stop, random) = (stop.clone(), world.random.clone());
        world.spawn(async move {
            let (mut client, mut model) = (Client::default(), RowModel::new(number));
            while !stop.get() {
                model.step(&mut client, random.below(nodes as u64) as usize, &*random).await;
                tokio::time::sleep(Duration::from_millis(random.below(200))).await;
            }
            model
        })
    };
    let workers: Vec<_> = (0..CLIENTS).map(work).collect();
    world.run_until("some rows are sealed", |world| {
        world
            .cluster(0)
            .unwrap()
            .metadata()
            .catalog
            .tables()
            .any(|(_, table)| table.segments().next().is_some())
    });
    (0..faults).for_each(|_| inflict_fault(&mut world, power_cuts));
    stop.set(true);

    let models: Vec<_> = workers.into_iter().map(|worker| world.finish(worker)).collect();
    assert!(models.iter().all(|model| model.acknowledged > 0), "the clients got too little done");
    for node in 0..nodes {
        let found = world.block_on(async move {
            Client::default().insist(node, Quorum, "SELECT p, c, v FROM ks.rows").await
        });
        models.iter().for_each(|model| model.check(&found, |_| true));
    }
    world.trace.take()
}

/// Breaks something, lets the clients suffer it, and mends it.
fn inflict_fault(world: &mut World, power_cuts: bool) {
    let random = world.random.clone();
    let pause = |longest_ms| Duration::from_millis(random.below(longest_ms));
    let (nodes, victim) = (world.nodes(), random.below(world.nodes() as u64) as usize);
    let crash = |world: &mut World, node| if power_cuts { world.cut_power(node) } else { world.kill(node) };
    match random.below(5) {
        0 => {
            world.isolate(victim);
            world.run_for(pause(15_000));
            world.reconnect(victim);
        }
        1 => (0..nodes).for_each(|node| crash(world, node)),
        2 => [victim, (victim + 1) % nodes].into_iter().for_each(|node| crash(world, node)),
        _ => crash(world, victim),
    }
    world.run_for(pause(4_000));
    world.start_all();
    world.run_for(pause(3_000));
}
