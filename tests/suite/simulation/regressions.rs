//! Bugs that the campaign has found, each brought about directly. A seed would stop finding its bug as soon as
//! the nodes or the faults change.

use std::time::Duration;

use firn_config::Settings;
use firn_model::catalog::Stripe;
use firn_tiering::Faults;
use scylla::statement::Consistency::{All, One};

use super::changes::until_whole;
use super::client::Connections;
use super::topology::{cluster, count, insert, settle, small};
use crate::workload::Client;

#[test]
fn a_node_that_is_behind_does_not_call_a_stripe_lost() {
    let settings = Settings { cold_cache_size: 0, cold_delete_after: Duration::ZERO, ..small() };
    let mut world = cluster(1, 3, 0, 3, &Settings { auto_snapshot: false, ..settings });
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.99}");
    insert(&mut world, All, 0..40);
    settle(&mut world, 0);
    let (store, cluster_id) = (world.machines[0].cold_store.clone(), world.metadata().unwrap().cluster_id);

    world.isolate(2);
    world.query(0, One, "DROP TABLE ks.t");
    world.run_until("the objects are deleted", |_| {
        futures::FutureExt::now_or_never(store.objects(cluster_id)).unwrap().unwrap().is_empty()
    });
    world.run_until("the node knows that it is alone", |world| {
        world.cluster(2).unwrap().watch_liveness().borrow().len() == 1
    });
    let answer = world.block_on(async { Connections::default().query(2, One, "SELECT k FROM ks.t").await });
    assert!(answer.as_ref().is_err_and(|error| error.contains("they may have moved")), "{answer:?}");
}

#[test]
fn a_chunk_that_a_replacement_cannot_rebuild_at_once_follows_later() {
    let mut world = cluster(2, 5, 0, 3, &small());
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.55, 'parity_chunks': 1}");
    insert(&mut world, All, 0..120);
    settle(&mut world, 0);

    world.kill(1);
    world.wipe(3);
    world.start(3);
    world.run_until("the replacement serves", |world| world.cluster(3).is_some());
    let (metadata, replacement) = (world.metadata().unwrap(), world.cluster(3).unwrap().id());
    let mut chunks = metadata.catalog.stripes().flat_map(Stripe::chunks);
    let replaced_at = metadata.nodes[&replacement].replaced_at;
    assert!(chunks.any(|it| it.home == replacement && !it.offloaded && it.id.operation < replaced_at));

    until_whole(&mut world);
    world.kill(2);
    assert_eq!(count(&mut world, 0), 120);
}

#[test]
fn a_paused_node_and_its_peers_still_agree_on_the_time() {
    let mut world = cluster(3, 3, 0, 3, &small());
    world.pause(1, Duration::from_secs(8));
    for (node, other) in [(0, 1), (1, 0)] {
        let other = world.cluster(other).unwrap().id();
        let skew = world.inside(node, async move |node| node.cluster.clock_skew_micros(other).unwrap());
        assert!(skew.abs() < 200_000, "{skew}");
    }
    let clocks = [0, 1].map(|node| world.inside(node, async |node| node.cluster.io().clock.now_micros()));
    assert!(clocks[0].abs_diff(clocks[1]) < 200_000, "{clocks:?}");
}

#[test]
fn a_leader_that_returns_with_an_older_disk_does_not_fork_the_metadata() {
    let mut world = cluster(4, 3, 0, 3, &small());
    let leader = world.leader().unwrap();
    let copy = world.machines[leader].disk.borrow().copy();
    world.query(leader, One, "CREATE TABLE ks.forgotten (k int PRIMARY KEY)");
    world.kill(leader);
    world.machines[leader].roll_back_to(copy);
    world.machines[leader].settings.borrow_mut().accept_rollback = true;
    // The others hold no election meanwhile, so its term is still the newest.
    (0..3).for_each(|node| world.kill(node));
    world.start(leader);
    world.run_until("it serves", |world| world.cluster(leader).is_some());
    assert_eq!(world.leader(), None, "it leads without an election");
    world.start_all();
    world.query(leader, One, "CREATE TABLE IF NOT EXISTS ks.later (k int PRIMARY KEY)");
    for (node, table) in (0..3).flat_map(|node| [(node, "forgotten"), (node, "later")]) {
        world.query(node, All, &format!("SELECT k FROM ks.{table}"));
    }
}

#[test]
fn repair_brings_a_tombstone_past_its_grace_whose_row_is_sealed() {
    let settings = Settings { hinted_handoff_enabled: false, background_repair_enabled: false, ..small() };
    let mut world = cluster(5, 3, 0, 3, &settings);
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.9} AND gc_grace_seconds = 1");
    insert(&mut world, All, 0..40);
    settle(&mut world, 0);
    world.kill(2);
    world.query(0, One, "DELETE FROM ks.t WHERE k = 7");
    world.run_for(Duration::from_secs(5));
    until_whole(&mut world);
    assert_eq!(count(&mut world, 2), 40);
    world.inside(0, async |node| node.repair(Default::default()).await.unwrap());
    assert_eq!(count(&mut world, 2), 39);
}

#[test]
fn a_chunk_whose_node_is_down_is_not_called_lost() {
    let mut world = cluster(6, 3, 0, 3, &small());
    world.query(0, One, "ALTER TABLE ks.t WITH tiering = {'saving_target': 0.5, 'parity_chunks': 1}");
    insert(&mut world, All, 0..30);
    settle(&mut world, 0);
    world.kill(1);
    let disk = world.machines[2].disk.borrow().clone();
    for (path, size) in disk.files("/node/data/chunks".as_ref()) {
        (0..size).step_by(50).for_each(|offset| disk.rot(&path, offset));
    }
    // The client panics at a stripe that is called lost.
    let read = |key| async move {
        Connections::default().query(0, One, &format!("SELECT k FROM ks.t WHERE k = {key}")).await
    };
    let failures = Vec::from_iter((0..30).filter_map(|key| world.block_on(read(key)).err()));
    assert!(
        !failures.is_empty() && failures.iter().all(|error| error.contains("are within reach")),
        "{failures:?}"
    );
}

#[test]
fn a_record_that_lands_in_an_empty_mount_point_does_not_make_it_the_store() {
    let mut world = cluster(7, 1, 0, 1, &small());
    let store = world.machines[0].cold_store.memory().unwrap().clone();
    // The second claim notes that the store has a record.
    (0..2).for_each(|_| settle(&mut world, 0));
    // Each request takes a while, so that the store can go between two of them.
    let slow = Faults { delay: Duration::from_millis(100), ..Faults::default() };
    for requests in 0..12 {
        store.set_faults(slow.clone());
        world.run_for(Duration::from_secs(3));
        let settling = world.spawn_inside(0, async |node| drop(node.tiering.settle_store().await));
        world.run_for(slow.delay * requests + slow.delay / 2);
        store.set_faults(Faults { is_unmounted: true, ..slow.clone() });
        world.finish(settling);
        let outcome =
            world.inside(0, async |node| node.tiering.settle_store().await.map_err(|it| it.to_string()));
        assert!(outcome.is_err_and(|error| error.contains("mount it")), "after {requests} requests");
    }
}
