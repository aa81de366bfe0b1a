//! What needs a full disk, or an address that is not loopback.

use std::time::Duration;

use firn_config::{CommitlogSync, Secret, Settings};
use scylla::statement::Consistency::{All, One, Quorum};
use tokio::time::Instant;
use turmoil::net::TcpStream;

use super::client::{Connections, log_in};
use super::world::{World, address};
use crate::harness::http;
use crate::workload::Client;

#[test]
fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    for commitlog_sync in [CommitlogSync::Periodic, CommitlogSync::Batch] {
        let mut world = World::started(1, 3, &Settings { commitlog_sync, ..Settings::default() });
        world.query(
            0,
            One,
            "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}",
        );
        world.query(0, One, "CREATE TABLE ks.t (k int PRIMARY KEY)");
        let insert = |key| format!("INSERT INTO ks.t (k) VALUES ({key})");
        world.query(0, All, &insert(0));
        world.run_for(Duration::from_secs(2));

        // The first write finds the disk full in the middle of its record.
        world.machines[2].disk.borrow().set_full(true);
        for key in 1..4 {
            let refused =
                world.block_on(async move { Connections::default().query(2, All, &insert(key)).await });
            assert!(refused.unwrap_err().contains("the disk is full"));
            world.run_for(Duration::from_secs(5));
        }
        world.query(2, Quorum, &insert(4));
        assert_eq!(world.query(2, One, "SELECT k FROM ks.t WHERE k = 0").len(), 1);

        world.machines[2].disk.borrow().set_full(false);
        world.query(2, All, &insert(5));
        world.run_for(Duration::from_secs(40));
        world.cut_power(2);
        world.start_all();
        (0..2).for_each(|node| world.kill(node));
        assert_eq!(world.query(2, One, "SELECT k FROM ks.t").len(), 6, "it has caught up, durably");
    }
}

#[test]
fn off_loopback_the_default_login_and_the_admin_routes_are_closed() {
    let mut world = World::started(1, 1, &Settings { authenticator: true, ..Settings::default() });
    world.block_on(async {
        assert!(log_in(0, "cassandra", "cassandra").await.unwrap_err().contains("loopback"));
        for (request, status) in
            [("GET /health", "200"), ("GET /metrics", "200"), ("GET /", "403"), ("POST /api/flush", "403")]
        {
            let stream = TcpStream::connect((address(0), Settings::default().admin_port)).await.unwrap();
            assert_eq!(&http(stream, request, "").await[9..12], status);
        }
    });

    // The setting counts only until there is a superuser with a password of its own.
    for password in ["first", "second"] {
        world.kill(0);
        world.machines[0].settings.borrow_mut().superuser_password = Some(Secret::new(password));
        world.start_all();
    }
    world.block_on(async {
        let started = Instant::now();
        let guesses = futures::future::join_all((0..5).map(|_| log_in(0, "cassandra", "second"))).await;
        assert!(guesses.iter().all(|guess| guess.as_ref().is_err_and(|error| error.contains("incorrect"))));
        assert!(started.elapsed() > Duration::from_secs(3), "guesses take turns, and each costs more");
        log_in(0, "cassandra", "first").await.unwrap();
    });
}
