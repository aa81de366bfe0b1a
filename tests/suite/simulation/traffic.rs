//! What nodes send each other, and how fast.

use std::time::Duration;

use bytes::Bytes;
use firn_cluster::{Lane, Verb};
use firn_config::Settings;
use firn_server::Operations;
use scylla::statement::Consistency::{All, One};
use tokio::time::Instant;

use super::client::Connections;
use super::world::{World, address};
use crate::workload::Client;

#[test]
fn a_write_crosses_to_another_datacenter_once() {
    const VALUE_BYTES: usize = 50_000;
    let mut world = World::in_two_datacenters(1, 1, 3, &Settings::default());
    world.start_all();
    world.trace.start();
    world.block_on(async {
        let mut client = Connections::default();
        let keyspace = "CREATE KEYSPACE ks WITH replication = {'class': 'NetworkTopologyStrategy', 'far': 3}";
        client.query(0, One, keyspace).await.unwrap();
        client.query(0, One, "CREATE TABLE ks.t (k int PRIMARY KEY, v text)").await.unwrap();
        let insert = format!("INSERT INTO ks.t (k, v) VALUES (1, '{}')", "x".repeat(VALUE_BYTES));
        client.query(0, All, &insert).await.unwrap();
    });
    let is_far = |to| (1..4).any(|node| address(node) == to);
    let events = world.trace.take();
    let crossing = events.iter().filter(|event| event.from.ip() == address(0) && is_far(event.to.ip()));
    assert_eq!(crossing.map(|event| event.length).sum::<usize>() / VALUE_BYTES, 1);
    for node in 1..4 {
        assert_eq!(
            world
                .block_on(async move { Connections::default().insist(node, One, "SELECT k FROM ks.t").await })
                .len(),
            1
        );
    }
}

#[test]
fn only_the_bulk_lane_is_rate_limited() {
    const TAKE: Verb = Verb(u16::MAX);
    let mut world =
        World::started(1, 2, &Settings { stream_throughput_outbound: 256 << 10, ..Settings::default() });
    let receiver = world.cluster(1).unwrap();
    receiver.register(TAKE, async |_| Ok(Bytes::new()));
    let (bulk, requests) = world.inside(0, async move |Operations { cluster, .. }| {
        let send_a_mebibyte = async |lane| {
            let started = Instant::now();
            cluster
                .request(receiver.id(), TAKE, lane, vec![0; 1 << 20].into(), Duration::from_secs(60))
                .await
                .unwrap();
            started.elapsed().as_secs()
        };
        tokio::join!(send_a_mebibyte(Lane::Bulk), send_a_mebibyte(Lane::Requests))
    });
    assert_eq!((bulk, requests), (4, 0));
}
