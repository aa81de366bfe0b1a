//! A node that was away catches up with nobody asking, under the default settings and with hints off.

use std::time::Duration;

use firn_config::Settings;
use scylla::statement::Consistency::{One, Quorum};

use super::client::Client;
use super::world::World;

#[test]
fn a_returning_node_catches_up_by_hints_or_else_by_repair() {
    for (hinted_handoff_enabled, background_repair_enabled) in [(true, false), (false, true)] {
        let settings = Settings { hinted_handoff_enabled, background_repair_enabled, ..Settings::default() };
        let mut world = World::started(3, 3, &settings);
        let mut client = world.block_on(async {
            let mut client = Client::default();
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
            world.block_on(async { Client::default().insist(2, One, "SELECT k FROM ks.t").await });
        found.sort();
        assert_eq!(found, Vec::from_iter((0..40).map(|key| vec![Some(key)])));
    }
}
