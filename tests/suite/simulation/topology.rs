//! Joins and departures at chosen moments. The campaign tries them under load and random faults.

use std::time::Duration;

use firn_cluster::NodeState;
use firn_config::Settings;
use firn_io::Random;
use scylla::statement::Consistency::{All, Any, One};

use super::changes::{depart, until_at_rest};
use super::for_each_seed;
use super::invariants::assert_no_garbage;
use super::machine::Role;
use super::world::World;
use crate::harness::short_or_full;

/// `nodes` members and some spare machines, with the table `ks.t`.
pub fn cluster(seed: u64, nodes: usize, spare: usize, factor: usize, settings: &Settings) -> World {
    let mut world = World::new(seed, nodes + spare, settings);
    (nodes..nodes + spare).for_each(|node| world.set_role(node, Role::Spare));
    world.start_all();
    world.query(0, One, &format!("CREATE KEYSPACE ks WITH replication = {{'class': 'SimpleStrategy', 'replication_factor': {factor}}}"));
    world.query(0, One, "CREATE TABLE ks.t (k int PRIMARY KEY, padding text)");
    world
}

pub fn small() -> Settings {
    Settings {
        num_tokens: 1,
        file_cache_size: 0,
        tiering_interval: Duration::from_millis(200),
        ..Settings::default()
    }
}

pub fn insert(world: &mut World, consistency: scylla::statement::Consistency, keys: std::ops::Range<usize>) {
    for keys in Vec::from_iter(keys).chunks(40) {
        let padding = || String::from_iter((0..40).map(|_| format!("{:016x}", world.random.next_u64())));
        let inserts: String = keys
            .iter()
            .map(|key| format!("INSERT INTO ks.t (k, padding) VALUES ({key}, '{}');", padding()))
            .collect();
        world.query(0, consistency, &format!("BEGIN UNLOGGED BATCH {inserts} APPLY BATCH"));
    }
}

pub fn settle(world: &mut World, node: usize) {
    world.inside(node, async |node| node.settle(Default::default()).await.unwrap());
}

pub fn count(world: &mut World, node: usize) -> usize {
    world.query(node, One, "SELECT k FROM ks.t").len()
}

fn add(world: &mut World, node: usize) {
    world.set_role(node, Role::Member);
    world.start(node);
}

fn is_joining(world: &World) -> bool {
    world.metadata().unwrap().nodes.values().any(|node| node.state == NodeState::Joining)
}

#[test]
fn a_write_that_races_with_a_join_is_never_stranded() {
    // The write comes a little later in each run, so some runs have it in every step of the join.
    for delay in 0..10 {
        let mut world = cluster(delay, 2, 1, 1, &Settings::default());
        add(&mut world, 2);
        world.run_for(Duration::from_millis(delay * 60));
        insert(&mut world, One, 0..20);
        until_at_rest(&mut world);
        assert_eq!(count(&mut world, 2), 20);
    }
}

#[test]
fn a_cluster_forms_although_nodes_lose_power_while_it_does() {
    for_each_seed(0..4, |seed| {
        let mut world = World::new(seed, 4, &Settings::default());
        (0..4).for_each(|node| world.start(node));
        for _ in 0..4 {
            world.run_for(Duration::from_millis(world.random.below(400)));
            let victim = world.random.below(4) as usize;
            world.cut_power(victim);
            world.start(victim);
        }
        until_at_rest(&mut world);
        world.run_until("all four vote", |world| {
            (0..4).all(|node| world.cluster(node).unwrap().voters().len() == 4)
        });
    });
}

#[test]
fn at_any_moment_of_a_move_two_more_nodes_may_die_and_the_move_goes_on_when_they_return() {
    let mut world = cluster(1, 6, 1, 3, &small());
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.55}");
    insert(&mut world, All, 0..120);
    settle(&mut world, 0);
    insert(&mut world, All, 120..160);
    let (leader, mut turns) = (0, 0);
    add(&mut world, 6);
    world.run_until("the join begins", is_joining);
    for is_leaving in [false, true] {
        if is_leaving {
            world.set_role(leader, Role::Going);
            depart(&mut world, leader, false);
        }
        // Every turn lets the move go a little further, and kills another pair, the mover and the leader among them.
        loop {
            let metadata = world.metadata().unwrap();
            if metadata.moving.is_none()
                && metadata.nodes.values().all(|node| node.state == NodeState::Normal)
            {
                break;
            }
            let pair = [(6 + turns) % 7, (turns * 3) % 7];
            pair.into_iter().for_each(|node| world.kill(node));
            let reader = (1..6).find(|node| !pair.contains(node) && world.cluster(*node).is_some()).unwrap();
            assert_eq!(count(&mut world, reader), 160, "without {pair:?}");
            pair.into_iter().for_each(|node| world.start(node));
            world.run_until("they are back", |world| (1..6).all(|node| world.cluster(node).is_some()));
            let epoch = world.metadata().unwrap().epoch;
            world.run_until("the move advances", |world| {
                world.metadata().is_some_and(|metadata| metadata.epoch > epoch || metadata.moving.is_none())
            });
            turns += 1;
        }
        until_at_rest(&mut world);
    }
    assert!(turns >= 4, "{turns}");
    settle(&mut world, 1);
    assert_no_garbage(&mut world);
    assert_eq!(count(&mut world, 6), 160);
}

#[test]
fn a_join_is_aborted_on_command_or_once_its_node_has_long_been_dead() {
    let mut world = cluster(2, 2, 2, 1, &small());
    insert(&mut world, One, 0..40);
    let before = world.metadata().unwrap().nodes.values().map(|node| node.tokens.clone()).collect::<Vec<_>>();
    for joiner in [2, 3] {
        add(&mut world, joiner);
        world.run_until("it has the metadata", |world| {
            world.cluster(0).unwrap().watch_liveness().borrow().len() == 3
        });
        world.kill(joiner);
        world.set_role(joiner, Role::Spare);
        assert!(is_joining(&world));
        match joiner {
            2 => world.inside(1, async |node| node.abort().await.unwrap()),
            _ => {
                world.run_for(Duration::from_secs(15));
                assert!(is_joining(&world));
                (0..2).for_each(|node| {
                    world.inside(node, async |_| tokio::time::advance(Duration::from_secs(601)).await)
                });
            }
        }
        until_at_rest(&mut world);
        assert!(world.metadata().unwrap().nodes.values().map(|node| &node.tokens).eq(&before));
        assert_eq!(count(&mut world, 1), 40);
        world.start(joiner);
        world.run_until("it learns of the abort", |world| {
            world.failure(joiner).is_some_and(|reason| reason.contains("no member"))
        });
        world.kill(joiner);
    }
}

#[test]
fn hints_for_a_node_that_is_removed_and_those_of_one_that_leaves_reach_the_new_replicas() {
    let mut world = cluster(3, 4, 0, 1, &Settings { background_repair_enabled: false, ..small() });
    world.kill(3);
    world.set_role(3, Role::Spare);
    insert(&mut world, Any, 0..40);
    world.set_role(0, Role::Going);
    depart(&mut world, 3, true);
    depart(&mut world, 0, false);
    until_at_rest(&mut world);
    assert_eq!(count(&mut world, 1), 40);
}

#[test]
fn a_replacement_counts_towards_no_quorum_while_a_replica_that_it_needs_is_down() {
    use super::client::Connections;
    use crate::workload::Client;
    let mut world = cluster(
        4,
        5,
        0,
        3,
        &Settings { hinted_handoff_enabled: false, background_repair_enabled: false, ..small() },
    );
    let quorum = scylla::statement::Consistency::Quorum;
    world.kill(2);
    insert(&mut world, quorum, 0..40);
    world.start_all();
    // Some rows are now only on node 1, which is down, and were on node 0, which is wiped.
    world.kill(1);
    world.wipe(0);
    world.start(0);
    world.run_until("the replacement serves", |world| world.cluster(0).is_some());
    let refused =
        world.block_on(async move { Connections::default().query(0, quorum, "SELECT k FROM ks.t").await });
    assert!(refused.unwrap_err().contains("needs 2 replicas"));
    until_at_rest(&mut world);
    world.kill(1);
    assert_eq!(world.query(0, quorum, "SELECT k FROM ks.t").len(), 40);
}

#[test]
fn a_large_cluster_forms_seals_grows_and_shrinks() {
    let nodes = short_or_full(12, 100);
    let settings = Settings { num_tokens: 2, background_repair_enabled: false, ..Settings::default() };
    let mut world = cluster(5, nodes, 2, 3, &settings);
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.55}");
    insert(&mut world, All, 0..nodes * 20);
    settle(&mut world, 0);
    let catalog = &world.metadata().unwrap().catalog;
    let (segments, stripes) =
        (catalog.tables().next().unwrap().1.segments().count(), catalog.stripes().count());
    println!("the catalog of {segments} segments in {stripes} stripes has {} bytes", catalog.encode().len());
    assert!(segments > nodes && stripes * 3 < segments);

    [nodes, nodes + 1].into_iter().for_each(|node| add(&mut world, node));
    until_at_rest(&mut world);
    for node in [1, nodes / 2] {
        world.set_role(node, Role::Going);
        depart(&mut world, node, false);
    }
    until_at_rest(&mut world);
    settle(&mut world, 0);
    assert_no_garbage(&mut world);
    [2, 3].into_iter().for_each(|node| world.kill(node));
    assert_eq!(count(&mut world, nodes), nodes * 20);
}
