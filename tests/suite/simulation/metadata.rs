//! The metadata log, seen through the cluster's own interface.

use std::time::Duration;

use firn_cluster::{Cluster, Command, ProposeError, Refusal};
use firn_config::Settings;
use firn_model::{KeyspaceDescriptor, Replication};
use firn_server::Operations;
use futures::future::join_all;
use scylla::statement::Consistency::One;

use super::client::Connections;
use super::world::World;
use crate::workload::Client;

async fn create(cluster: &Cluster, name: &str) -> Result<u64, ProposeError> {
    let new =
        KeyspaceDescriptor { name: name.into(), replication: Replication::simple(1), ..Default::default() };
    cluster
        .propose(Command::ChangeKeyspace { name: name.into(), expected: None, new: Some(new), roles: None })
        .await
}

fn keyspaces(world: &World, node: usize) -> Vec<String> {
    world.cluster(node).unwrap().metadata().keyspaces.keys().cloned().collect()
}

#[test]
fn a_node_that_slept_through_a_purged_log_catches_up_and_votes_again() {
    let mut world = World::started(1, 3, &Settings::default());
    world.kill(2);
    let created = world.inside(1, async |Operations { cluster, .. }| {
        let mut created = 0;
        for round in 0..11 {
            let name = format!("ks{round}");
            for outcome in join_all((0..100).map(|_| create(&cluster, &name))).await {
                created += u32::from(outcome != Err(ProposeError::Refused(Refusal::Outdated)));
            }
        }
        created
    });
    assert_eq!(created, 11);

    // With the leader gone, the sleeper first learns from its peer, and then needs a Raft snapshot to vote.
    world.cut_power(0);
    world.start(2);
    world.run_until("the sleeper serves", |world| world.cluster(2).is_some());
    assert_eq!(keyspaces(&world, 2).len(), 11);
    world.inside(2, async |Operations { cluster, .. }| create(&cluster, "last").await).unwrap();

    (0..3).for_each(|node| world.cut_power(node));
    world.start_all();
    assert!((0..3).all(|node| keyspaces(&world, node).len() == 12));
}

#[test]
fn a_proposal_that_is_sent_again_takes_effect_once_and_reports_success() {
    let mut world =
        World::started(2, 3, &Settings { request_timeout: Duration::from_secs(60), ..Settings::default() });
    let outcome = world.spawn_inside(1, async |Operations { cluster, .. }| create(&cluster, "once").await);
    // The leader commits it, and is cut off before its answer arrives.
    world.run_until("the leader has it", |world| !keyspaces(world, 0).is_empty());
    world.isolate(0);
    let epoch = world.finish(outcome).unwrap();
    assert_eq!(world.cluster(1).unwrap().metadata().keyspaces["once"].version, epoch);
}

#[test]
fn fifty_clients_that_create_tables_at_once_leave_one_schema() {
    let mut world = World::started(3, 3, &Settings::default());
    world.block_on(async {
        let keyspace =
            "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}";
        Connections::default().query(0, One, keyspace).await.unwrap();
        let create = async |number: usize| {
            let cql = format!("CREATE TABLE IF NOT EXISTS ks.t{} (k int PRIMARY KEY)", number % 40);
            Connections::default().query(number % 3, One, &cql).await.unwrap();
        };
        join_all((0..50).map(create)).await;
    });
    let schema = |node| world.cluster(node).unwrap().metadata().keyspaces["ks"].descriptor.clone();
    assert_eq!(schema(0).tables.len(), 40);
    assert!(schema(1) == schema(0) && schema(2) == schema(0));
}

#[test]
fn the_metadata_changes_over_links_that_are_slower_than_a_heartbeat() {
    let mut world = World::started(4, 3, &Settings::default());
    world.set_latency(Duration::from_millis(350));
    world.inside(0, async |Operations { cluster, .. }| create(&cluster, "slow").await).unwrap();
}
