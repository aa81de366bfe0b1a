//! Joins that race with writes and with crashes.

use std::time::Duration;

use firn_config::Settings;
use firn_io::Random;
use scylla::statement::Consistency::One;

use super::client::Client;
use super::seeds;
use super::world::World;

#[test]
fn a_write_that_races_with_a_join_is_never_stranded() {
    let (mut joined, mut refused) = (0, 0);
    // The write comes a little later in each run, so some runs have it in every step of the join.
    for delay in 0..10 {
        let mut world = World::new(delay, 3, &Settings::default());
        world.start(0);
        world.start(1);
        world.run_until("two nodes serve", |world| world.cluster(0).and(world.cluster(1)).is_some());
        let mut client = world.block_on(async {
            let mut client = Client::default();
            let keyspace =
                "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}";
            client.query(0, One, keyspace).await.unwrap();
            client.query(1, One, "CREATE TABLE ks.t (k int PRIMARY KEY)").await.unwrap();
            client
        });
        world.start(2);
        world.run_for(Duration::from_millis(delay * 30));
        let inserts: String = (0..20).map(|key| format!("INSERT INTO ks.t (k) VALUES ({key});")).collect();
        world.block_on(async move {
            client.insist(1, One, &format!("BEGIN UNLOGGED BATCH {inserts} APPLY BATCH")).await
        });
        world.run_until("the join ends", |world| world.cluster(2).is_some() || world.failure(2).is_some());
        match world.failure(2) {
            Some(reason) => {
                assert!(reason.contains("already holds data"), "{reason}");
                refused += 1;
            }
            None => joined += 1,
        }
        let found = world.block_on(async { Client::default().insist(0, One, "SELECT k FROM ks.t").await });
        assert_eq!(found.len(), 20);
    }
    assert!(joined > 0 && refused > 0, "{joined} joined and {refused} were refused");
}

#[test]
fn a_cluster_forms_although_nodes_lose_power_while_it_does() {
    for seed in seeds(0..4) {
        let mut world = World::new(seed, 4, &Settings::default());
        (0..4).for_each(|node| world.start(node));
        for _ in 0..4 {
            world.run_for(Duration::from_millis(world.random.below(400)));
            let victim = world.random.below(4) as usize;
            world.cut_power(victim);
            world.start(victim);
        }
        world.start_all();
        world.run_until("all agree on four nodes, which all vote", |world| {
            let clusters = Vec::from_iter((0..4).filter_map(|node| world.cluster(node)));
            clusters.iter().all(|cluster| {
                let metadata = cluster.metadata();
                (metadata.nodes.len(), metadata.joining, cluster.voters().len()) == (4, None, 4)
                    && metadata.nodes == clusters[0].metadata().nodes
            })
        });
    }
}
