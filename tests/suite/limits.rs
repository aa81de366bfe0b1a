//! Ten times each limit, against a node with default settings and 1 GiB of memory. `--nocapture` shows how long
//! each refusal took.

use bytes::Buf;
use futures::future::join_all;
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use crate::harness::{TestCluster, eventually, short_or_full};
use crate::raw_client::*;

const PROTOCOL_ERROR: i32 = 0x000A;
const OVERLOADED: i32 = 0x1001;
const READ_FAILURE: i32 = 0x1300;
const SYNTAX_ERROR: i32 = 0x2000;
const INVALID: i32 = 0x2200;
const UNPREPARED: i32 = 0x2500;
const PREPARE: u8 = 0x09;
const MIB: usize = 1 << 20;

async fn capped_node(settings: &[(&str, &str)]) -> (TestCluster, RawClient) {
    let mut cluster = TestCluster::capped();
    settings.iter().for_each(|(key, value)| cluster.set(key, value));
    cluster.start().await.unwrap();
    let mut client = RawClient::started(cluster.nodes[0].endpoints.cql, 4).await;
    client
        .run("CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}")
        .await;
    client.run("CREATE TABLE ks.t (k int, c int, d int, v text, PRIMARY KEY (k, c, d))").await;
    (cluster, client)
}

fn numbers(count: usize) -> String {
    Vec::from_iter((0..count).map(|number| number.to_string())).join(",")
}

fn header(body_bytes: usize) -> Vec<u8> {
    [&[4, 0, 0, 9, QUERY][..], &(body_bytes as u32).to_be_bytes()].concat()
}

async fn refused(client: &mut RawClient, what: &str, bytes: &[u8], code: i32, cause: &str) {
    client.send(bytes).await;
    let sent = Instant::now();
    client.receive().await.unwrap().assert_error(code, cause);
    println!("{what}: refused after {:.1?}", sent.elapsed());
}

#[tokio::test]
async fn a_request_of_ten_times_a_limit_is_refused_by_name() {
    let (cluster, mut client) = capped_node(&[]).await;
    let insert = |key| format!("INSERT INTO ks.t (k, c, d, v) VALUES ({key}, 0, 0, '{}');", "x".repeat(5000));
    let copies = |count| {
        format!(
            "UPDATE ks.t SET v = '{}' WHERE k = 0 AND d = 0 AND c IN ({})",
            "x".repeat(MIB),
            numbers(count)
        )
    };
    for (what, cql, code, cause) in [
        (
            "nesting",
            format!("SELECT {}k{} FROM ks.t", "(".repeat(500), ")".repeat(500)),
            SYNTAX_ERROR,
            "nested",
        ),
        ("JSON nesting", format!("INSERT INTO ks.t JSON '{}'", "[".repeat(10_000)), INVALID, "JSON"),
        (
            "tokens",
            format!("SELECT * FROM ks.t WHERE k IN ({}1)", "1,".repeat(5_000_000)),
            INVALID,
            "words and values",
        ),
        (
            "batch",
            format!("BEGIN BATCH {} APPLY BATCH", String::from_iter((0..100).map(insert))),
            INVALID,
            "Batch too large",
        ),
        ("mutation", copies(160), INVALID, "the limit is"),
        ("mutation, just over", copies(17), INVALID, "max_mutation_size"),
        (
            "IN product",
            format!("SELECT * FROM ks.t WHERE k = 0 AND c IN ({0}) AND d IN ({0})", numbers(1600)),
            INVALID,
            "IN names",
        ),
    ] {
        refused(&mut client, what, &frame(4, 9, QUERY, &query(&cql)), code, cause).await;
    }
    let long = query(&format!("SELECT * FROM ks.t /*{}*/", " ".repeat(10 * MIB)));
    refused(&mut client, "prepared text", &frame(4, 9, PREPARE, &long), INVALID, "cannot be prepared").await;
    refused(&mut client, "frame", &header(160 * MIB), INVALID, "too big").await;

    let mut client = RawClient::connect(cluster.nodes[0].endpoints.cql, 4).await;
    client.ask(STARTUP, &strings(2, &["CQL_VERSION", "3.0.0", "COMPRESSION", "lz4"])).await;
    let mut bomb = frame(4, 9, QUERY, &[&(160 * MIB as u32).to_be_bytes()[..], &[0xff; MIB]].concat());
    bomb[1] = 0x01;
    refused(&mut client, "decompressed size", &bomb, INVALID, "too big").await;
    let mut stranger = RawClient::connect(cluster.nodes[0].endpoints.cql, 4).await;
    refused(&mut stranger, "frame before the login", &header(640 << 10), INVALID, "too big").await;
}

#[tokio::test]
async fn prepared_statements_beyond_the_cache_push_others_out() {
    let (_cluster, mut client) = capped_node(&[]).await;
    let mut ids = Vec::new();
    for key in 0..160 {
        let text = query(&format!("SELECT * FROM ks.t WHERE k = {key} /*{}*/", " ".repeat(MIB / 2)));
        ids.push(client.ask(PREPARE, &text).await.body.slice(4..22));
    }
    let mut forgotten = 0;
    for id in ids {
        let mut reply = client.ask(EXECUTE, &[&id[..], &[0, 1, 0]].concat()).await;
        forgotten += usize::from(reply.opcode == ERROR && reply.body.get_i32() == UNPREPARED);
    }
    assert!((140..160).contains(&forgotten), "{forgotten}");
}

#[tokio::test]
async fn half_sent_frames_hold_bounded_memory_and_only_for_a_while() {
    let (cluster, mut client) = capped_node(&[("native_transport_partial_frame_timeout", "3s")]).await;
    let (address, body) = (cluster.nodes[0].endpoints.cql, vec![0; 16 * MIB - 1]);
    let hang = async |mut client: RawClient| {
        let (mut reader, mut writer) = client.socket.split();
        let (sent, mut answer) = (Instant::now(), [0; 13]);
        let send = async { writer.write_all(&header(16 * MIB)).await.and(writer.write_all(&body).await) };
        let receive = async {
            (tokio::io::AsyncReadExt::read_exact(&mut reader, &mut answer).await.unwrap(), sent.elapsed()).1
        };
        let took = tokio::join!(send, receive).1;
        ((&answer[9..]).get_i32(), took)
    };
    let clients = join_all((0..80).map(|_| RawClient::started(address, 4))).await;
    let outcomes = join_all(clients.into_iter().map(hang)).await;
    let with = |wanted| outcomes.iter().filter(move |(code, _)| *code == wanted).map(|(_, took)| took);
    println!("bytes in flight: refused after {:.1?}", with(OVERLOADED).max());
    assert_eq!((with(OVERLOADED).count(), with(PROTOCOL_ERROR).count()), (72, 8));

    // The room is free again, and a connection that idles between frames is left alone.
    client.run(&format!("INSERT INTO ks.t (k, c, d, v) VALUES (0, 0, 0, '{}')", "x".repeat(MIB))).await;
    refused(&mut client, "idle half-sent frame", &header(100)[..7], PROTOCOL_ERROR, "partial_frame_timeout")
        .await;
    assert!(client.receive().await.is_none());
    assert!(
        RawClient::connect(address, 4).await.receive().await.is_none(),
        "one that never starts is closed"
    );
}

#[tokio::test]
async fn connections_past_the_limit_are_told_so() {
    let (cluster, _first) = capped_node(&[("native_transport_max_concurrent_connections", "20")]).await;
    let address = cluster.nodes[0].endpoints.cql;
    let seated = join_all((1..20).map(|_| RawClient::started(address, 4))).await;
    let started = Instant::now();
    for _ in 0..200 {
        RawClient::connect(address, 4)
            .await
            .ask(OPTIONS, &[])
            .await
            .assert_error(OVERLOADED, "too many connections");
    }
    println!("connections: each refused after {:.1?}", started.elapsed() / 200);
    drop(seated);
    eventually("a seat is free", async || {
        RawClient::connect(address, 4).await.ask(OPTIONS, &[]).await.opcode == SUPPORTED
    })
    .await;
}

#[tokio::test]
async fn a_read_through_too_many_tombstones_warns_and_then_fails() {
    let limit: usize = short_or_full(2000, 100_000);
    let (_cluster, mut client) = capped_node(&[("tombstone_failure_threshold", &limit.to_string())]).await;
    for c in 0..limit / 200 {
        client.run(&format!("DELETE FROM ks.t WHERE k = 0 AND c = {c} AND d IN ({})", numbers(2000))).await;
    }
    let everything = frame(4, 9, QUERY, &query("SELECT * FROM ks.t WHERE k = 0"));
    refused(&mut client, "tombstones", &everything, READ_FAILURE, "tombstone_failure_threshold").await;
    let mut warned = client.run("SELECT * FROM ks.t WHERE k = 0 AND c = 0").await;
    assert_eq!((warned.body.get_u16(), &warned.string()[..20]), (1, "Read 2000 tombstones"));
}
