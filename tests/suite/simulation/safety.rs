//! The faults of an operator's world that need a wrong clock, a lying store or simulated time, each brought about
//! directly.

use std::time::Duration;

use firn_config::Settings;
use firn_tiering::{Faults, MemoryStore};
use scylla::statement::Consistency::{All, One, Quorum, Serial};
use turmoil::net::TcpStream;

use super::changes::until_whole;
use super::topology::{cluster, count, insert, settle, small};
use super::world::{World, address};
use crate::harness::http;

const YEAR_MICROS: i64 = 365 * 86_400 * 1_000_000;
const OFFLOAD_ALL: &str = "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.99, 'cold_after_seconds': 0}";

fn store(world: &World) -> MemoryStore {
    world.machines[0].cold_store.memory().unwrap().clone()
}

fn objects(world: &World) -> usize {
    store(world).paths().iter().filter(|path| path.ends_with(".chunk")).count()
}

fn get(world: &mut World, node: usize, path: &'static str) -> String {
    world.block_on(async move {
        let stream = TcpStream::connect((address(node), Settings::default().admin_port)).await.unwrap();
        http(stream, &format!("GET {path}"), "").await
    })
}

#[test]
fn a_leader_whose_clock_is_a_year_ahead_drops_no_row_and_no_object() {
    let mut world =
        cluster(1, 3, 0, 3, &Settings { cold_delete_after: Duration::from_secs(3600), ..small() });
    world.query(0, One, "ALTER TABLE ks.t WITH default_time_to_live = 2592000 AND gc_grace_seconds = 0");
    world.query(0, One, OFFLOAD_ALL);
    insert(&mut world, All, 0..80);
    settle(&mut world, 0);
    insert(&mut world, All, 0..80);
    world.run_for(Duration::from_secs(20));
    let (leader, before) = (world.leader().unwrap(), objects(&world));

    world.shift_clock(leader, YEAR_MICROS);
    world.run_for(Duration::from_secs(20));
    let warnings = world.inside((leader + 1) % 3, async |node| node.status().await.warnings);
    assert!(
        warnings.iter().any(|it| it.contains(&format!("the clock of {}", address(leader)))),
        "{warnings:?}"
    );
    world.inside(leader, async |node| node.compact(Default::default()).await.unwrap());
    world.shift_clock(leader, -YEAR_MICROS);
    assert!(objects(&world) >= before);
    assert_eq!([0, 1, 2].map(|node| count(&mut world, node)), [80; 3]);
}

#[test]
fn a_fast_clock_leaves_no_ballot_behind() {
    let mut world = cluster(2, 3, 0, 3, &small());
    world.shift_clock(1, YEAR_MICROS);
    world.query(1, Quorum, "INSERT INTO ks.t (k, padding) VALUES (1, 'fast') IF NOT EXISTS");
    world.shift_clock(1, -YEAR_MICROS);
    world.query(0, Quorum, "UPDATE ks.t SET padding = 'later' WHERE k = 1 IF EXISTS");
    world.query(2, Quorum, "DELETE FROM ks.t WHERE k = 1");
    assert!(world.query(0, Serial, "SELECT k FROM ks.t WHERE k = 1").is_empty());
}

#[test]
fn an_object_outlives_its_last_reference_by_the_delay_through_restarts() {
    let mut world = cluster(3, 1, 0, 1, &Settings { cold_delete_after: Duration::from_secs(80), ..small() });
    world.query(0, One, OFFLOAD_ALL);
    insert(&mut world, All, 0..40);
    settle(&mut world, 0);
    let before = objects(&world);
    world.query(0, One, "DROP TABLE ks.t");
    for _ in 0..3 {
        world.kill(0);
        world.start_all();
        settle(&mut world, 0);
        world.run_for(Duration::from_secs(24));
        assert!(before > 0 && objects(&world) == before, "a settle spares what is older than the start");
    }
    world.run_for(Duration::from_secs(60));
    assert_eq!(objects(&world), 0);
}

#[test]
fn a_store_that_drops_or_garbles_what_it_acknowledges_gets_no_last_copy() {
    for faults in
        [Faults { drop_percent: 40, ..Faults::default() }, Faults { garble_percent: 40, ..Faults::default() }]
    {
        let mut world = cluster(4, 1, 0, 1, &Settings { cold_cache_size: 0, num_tokens: 8, ..small() });
        store(&world).set_faults(faults);
        world.query(0, One, OFFLOAD_ALL);
        insert(&mut world, All, 0..80);
        world.run_until("chunks are offloaded", |world| {
            world
                .metadata()
                .unwrap()
                .catalog
                .stripes()
                .flat_map(|it| it.chunks())
                .any(|chunk| chunk.offloaded)
        });
        store(&world).set_faults(Faults::default());
        assert_eq!(count(&mut world, 0), 80);
    }
}

#[test]
fn a_slow_store_holds_up_neither_another_table_nor_the_rebuilding_of_a_chunk() {
    let mut world = cluster(5, 5, 0, 3, &small());
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.35}");
    insert(&mut world, All, 0..200);
    settle(&mut world, 0);
    world.query(0, One, OFFLOAD_ALL);
    let is_offloading = |world: &World| objects(world) > 0;
    world.run_until("the first chunk is offloaded", is_offloading);
    store(&world).set_faults(Faults { delay: Duration::from_secs(3600), ..Faults::default() });

    world.query(0, One, "CREATE TABLE ks.other (k int PRIMARY KEY, padding text) WITH tiering = {'saving_target': 0.2, 'cold_after_seconds': 0}");
    for key in 0..40 {
        let padding =
            String::from_iter((0..40).map(|_| format!("{:016x}", firn_io::Random::next_u64(&*world.random))));
        world.query(0, All, &format!("INSERT INTO ks.other (k, padding) VALUES ({key}, '{padding}')"));
    }
    world.run_until("the other table is sealed", |world| {
        world.metadata().unwrap().catalog.tables().filter(|(_, it)| it.segments().next().is_some()).count()
            == 2
    });
    let victim = (world.leader().unwrap() + 1) % 5;
    world.wipe(victim);
    until_whole(&mut world);
}

#[test]
fn a_replacement_gets_the_chunks_that_need_no_store_while_that_is_away() {
    let mut world = cluster(8, 5, 0, 3, &small());
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.65}");
    insert(&mut world, All, 0..200);
    settle(&mut world, 0);
    store(&world).set_faults(Faults { is_away: true, ..Faults::default() });
    world.wipe(3);
    world.start_all();
    store(&world).set_faults(Faults::default());
    until_whole(&mut world);
    assert_eq!(count(&mut world, 3), 200);
}

#[test]
fn a_task_that_panics_is_started_again_and_health_tells() {
    let mut world = cluster(6, 1, 0, 1, &small());
    // The world takes any other death for a bug.
    let supervisor = world.machines[0].supervisor.take();
    let starts = std::sync::Arc::new(std::sync::atomic::AtomicU32::new(0));
    let counted = starts.clone();
    world.inside(0, async move |node| {
        node.cluster.supervise("a test's task", move || {
            let earlier = counted.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            async move { assert!(earlier > 0, "a planted panic") }
        })
    });
    world.run_until("it runs again", |_| starts.load(std::sync::atomic::Ordering::Relaxed) == 2);
    let health = get(&mut world, 0, "/health");
    assert!(health.starts_with("HTTP/1.1 503") && health.contains("a test's task"), "{health}");
    world.run_for(Duration::from_secs(61));
    assert!(get(&mut world, 0, "/health").starts_with("HTTP/1.1 200"));
    assert_eq!(supervisor.deaths().len(), 1);
}

#[test]
fn a_scrape_does_not_wait_for_a_node_that_hangs() {
    let mut world = cluster(7, 3, 0, 3, &small());
    world.isolate(2);
    let (answer, took) = world.block_on(async {
        let started = tokio::time::Instant::now();
        let stream = TcpStream::connect((address(0), Settings::default().admin_port)).await.unwrap();
        (http(stream, "GET /metrics", "").await, started.elapsed())
    });
    assert!(
        answer.starts_with("HTTP/1.1 200") && took < Duration::from_secs(3),
        "after {took:?} of simulated time: {answer}"
    );
}
