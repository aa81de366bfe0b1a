//! The native protocol over raw sockets: the handshake, bad frames, many streams, and events.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use bytes::Buf;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::TestCluster;
use crate::raw_client::*;

const PROTOCOL_ERROR: i32 = 0x000A;
const SYNTAX_ERROR: i32 = 0x2000;
const INVALID: i32 = 0x2200;
const CONFIG_ERROR: i32 = 0x2300;
const UNPREPARED: i32 = 0x2500;

const CREATE_KEYSPACE: &str =
    "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}";

async fn one_node() -> (TestCluster, SocketAddr) {
    let cluster = TestCluster::started(1).await;
    let address = cluster.nodes[0].endpoints.cql;
    (cluster, address)
}

#[tokio::test]
async fn the_handshake_refuses_what_it_does_not_know_by_name() {
    let (_cluster, address) = one_node().await;
    for version in [66, 65, 6] {
        let mut client = RawClient::connect(address, version).await;
        client.send(&frame(version, 5, OPTIONS, &[])).await;
        let reply = client.receive().await.unwrap();
        assert_eq!((reply.version, reply.stream), (0x85, 5));
        reply.assert_error(PROTOCOL_ERROR, "Invalid or unsupported protocol version");
        assert!(client.receive().await.is_none());
    }
    for version in [3, 4] {
        let mut client = RawClient::connect(address, version).await;
        let supported = client.ask(OPTIONS, &[]).await;
        let offered = String::from_utf8_lossy(&supported.body);
        assert!(["CQL_VERSION", "COMPRESSION", "lz4", "snappy"].iter().all(|word| offered.contains(word)));
        client.ask(QUERY, &query("USE system")).await.assert_error(PROTOCOL_ERROR, "STARTUP");
        for (options, cause) in [
            (strings(0, &[]), "CQL_VERSION"),
            (strings(1, &["CQL_VERSION", "2.0.0"]), "2.0.0"),
            (strings(2, &["CQL_VERSION", "3.0.0", "COMPRESSION", "zip"]), "zip"),
        ] {
            client.ask(STARTUP, &options).await.assert_error(PROTOCOL_ERROR, cause);
        }
        let options = strings(2, &["CQL_VERSION", "4.0.0", "SOME_DRIVERS_OPTION", "1"]);
        assert_eq!(client.ask(STARTUP, &options).await.opcode, READY);
        client.ask(STARTUP, &options).await.assert_error(PROTOCOL_ERROR, "has started");
        assert!(client.run("SELECT key FROM system.local").await.body.ends_with(b"local"));
    }
}

#[tokio::test]
async fn bad_frames_statements_and_options_get_their_error_and_the_connection_goes_on() {
    let (_cluster, address) = one_node().await;
    let mut client = RawClient::started(address, 4).await;
    client.run(CREATE_KEYSPACE).await;
    let table = |options| query(&format!("CREATE TABLE ks.t (k int PRIMARY KEY) WITH {options}"));
    let nested =
        |depth| format!("SELECT {}key{} FROM system.local", "to_json(".repeat(depth), ")".repeat(depth));
    for (opcode, body, code, cause) in [
        (QUERY, query("USE ks")[..7].to_vec(), PROTOCOL_ERROR, "truncated"),
        (QUERY, vec![0; (16 << 20) + 1], INVALID, "too big"),
        (0x7f, Vec::new(), PROTOCOL_ERROR, "opcode 127"),
        (EXECUTE, vec![0, 2, 0xab, 0xcd, 0, 1, 0], UNPREPARED, ""),
        (QUERY, query("SELECT * FORM t"), SYNTAX_ERROR, "line 1:9 expected FROM"),
        (QUERY, query(&nested(10_000)), SYNTAX_ERROR, "nested"),
        (QUERY, query("SELECT * FROM system.absent"), INVALID, "absent"),
        (QUERY, query("SELECT * FROM system.local WHERE key = ?"), INVALID, "value"),
        (QUERY, query("CREATE TRIGGER t ON ks.t USING 'x'"), INVALID, "TRIGGER"),
        (QUERY, table("gc_grace_secs = 1"), SYNTAX_ERROR, "gc_grace_secs"),
        (QUERY, table("compression = {'class': 'Zip'}"), CONFIG_ERROR, "Zip"),
        (QUERY, table("tiering = {'saving_target': 1.5}"), CONFIG_ERROR, "saving_target"),
        (QUERY, table("tiering = {'target': 0.5}"), CONFIG_ERROR, "target"),
    ] {
        client.ask(opcode, &body).await.assert_error(code, cause);
        assert_eq!(client.ask(OPTIONS, &[]).await.opcode, SUPPORTED);
    }
    client.run(&format!("SELECT (text) {}key{} FROM system.local", "(".repeat(47), ")".repeat(47))).await;

    let mut cut_off = RawClient::started(address, 4).await;
    cut_off.send(&frame(4, 3, QUERY, &query("USE ks"))[..12]).await;
    cut_off.socket.shutdown().await.unwrap();
    let reply = cut_off.receive().await.unwrap();
    assert_eq!(reply.stream, 3);
    reply.assert_error(PROTOCOL_ERROR, "after 3 of its body's 13 bytes");
    client.run("USE ks").await;
}

#[tokio::test]
async fn a_request_with_any_byte_changed_is_answered_without_a_server_error() {
    let (_cluster, address) = one_node().await;
    let mut client = RawClient::started(address, 4).await;
    client.run(CREATE_KEYSPACE).await;
    client.run("CREATE TABLE ks.t (k int, c text, v list<int>, PRIMARY KEY (k, c))").await;
    let value = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes()[..], bytes].concat();
    let with =
        |cql: &str, options: &[&[u8]]| [&value(cql.as_bytes())[..], &[0, 1], &options.concat()].concat();
    let list = value(&[&[0, 0, 0, 1][..], &value(&[0; 4])].concat());
    for body in [
        with(
            "UPDATE ks.t SET v = ? WHERE k = ? AND c = 'a'",
            &[&[0x21, 0, 2], &list, &value(&[0; 4]), &[1; 8]],
        ),
        with("SELECT * FROM ks.t LIMIT 9", &[&[0x0C, 0, 0, 0, 1], &value(&[1; 24])]),
    ] {
        for position in 0..body.len() {
            for byte in [0x00, b'(', 0x7f, 0x80, 0xff] {
                let mut changed = body.clone();
                changed[position] = byte;
                let reply = client.ask(QUERY, &changed).await;
                assert!(reply.opcode == RESULT || !reply.body.starts_with(&[0; 4]), "{changed:?}: {reply:?}");
            }
        }
    }
}

/// Far more is sent, and asked for, than a connection may hold, and the client stops writing at once.
#[tokio::test]
async fn every_stream_of_a_flood_is_answered_once() {
    const STREAMS: i16 = 6000;
    let (_cluster, address) = one_node().await;
    let mut client = RawClient::started(address, 4).await;
    client.run(CREATE_KEYSPACE).await;
    client.run("CREATE TABLE ks.t (k int PRIMARY KEY, v text)").await;
    let value = "x".repeat(5000);
    client.run(&format!("INSERT INTO ks.t (k, v) VALUES (0, '{value}')")).await;

    let statement = |stream| match stream {
        0 => "USE ks".to_owned(),
        _ if stream % 2 == 0 => "SELECT v FROM t WHERE k = 0".to_owned(),
        _ => format!("INSERT INTO t (k, v) VALUES ({stream}, '{value}')"),
    };
    let flood: Vec<u8> =
        (0..STREAMS).flat_map(|stream| frame(4, stream, QUERY, &query(&statement(stream)))).collect();
    let (mut reader, mut writer) = client.socket.split();
    let mut answers = Vec::new();
    let sending = async {
        writer.write_all(&flood).await?;
        writer.shutdown().await
    };
    tokio::try_join!(sending, reader.read_to_end(&mut answers)).unwrap();

    let (mut rest, mut streams) = (&answers[..], BTreeSet::new());
    while !rest.is_empty() {
        let (_, stream, opcode, length) = (rest.get_u16(), rest.get_i16(), rest.get_u8(), rest.get_u32());
        let body = rest.split_off(..length as usize).unwrap();
        assert_eq!(opcode, RESULT, "{}", String::from_utf8_lossy(body));
        assert_eq!(body.ends_with(value.as_bytes()), stream > 0 && stream % 2 == 0);
        assert!(streams.insert(stream));
    }
    assert_eq!(streams.len(), STREAMS as usize);
    let count = RawClient::started(address, 4).await.run("SELECT count(*) FROM ks.t").await;
    assert!(count.body.ends_with(&(i64::from(STREAMS) / 2 + 1).to_be_bytes()));
}

async fn registered(address: SocketAddr, kind: &str) -> RawClient {
    let mut client = RawClient::started(address, 4).await;
    assert_eq!(client.ask(REGISTER, &strings(1, &[kind])).await.opcode, READY);
    client
}

/// The next event, as words.
async fn next_event(client: &mut RawClient) -> String {
    let mut reply = client.receive().await.unwrap();
    assert_eq!((reply.opcode, reply.stream), (EVENT, -1));
    let mut words = vec![reply.string(), reply.string()];
    if words[0] != "SCHEMA_CHANGE" {
        assert_eq!(reply.body.get_u8(), 4);
        words.push(format!("{}:{}", Ipv4Addr::from(reply.body.get_u32()), reply.body.get_u32()));
    }
    while !reply.body.is_empty() {
        words.push(reply.string());
    }
    words.join(" ")
}

#[tokio::test]
async fn each_connection_gets_the_events_that_it_registered_for() {
    let mut cluster = TestCluster::new(3);
    cluster.nodes[0].start().await.unwrap();
    cluster.nodes[1].start().await.unwrap();
    cluster.until_sees_up(0, 2).await;
    let [first, second, third] = [0, 1, 2].map(|node| cluster.nodes[node].endpoints.cql);
    let mut schema = registered(first, "SCHEMA_CHANGE").await;
    let mut status = registered(first, "STATUS_CHANGE").await;
    let mut topology = registered(first, "TOPOLOGY_CHANGE").await;

    cluster.nodes[2].start().await.unwrap();
    while next_event(&mut topology).await != format!("TOPOLOGY_CHANGE NEW_NODE {third}") {}

    let mut elsewhere = RawClient::started(second, 4).await;
    for (statement, expected) in [
        (CREATE_KEYSPACE, "CREATED KEYSPACE ks"),
        ("CREATE TABLE ks.t (k int PRIMARY KEY)", "CREATED TABLE ks t"),
        ("ALTER TABLE ks.t WITH comment = 'new'", "UPDATED TABLE ks t"),
        ("DROP TABLE ks.t", "DROPPED TABLE ks t"),
    ] {
        elsewhere.run(statement).await;
        assert_eq!(next_event(&mut schema).await, format!("SCHEMA_CHANGE {expected}"));
    }

    cluster.nodes[2].kill();
    while next_event(&mut status).await != format!("STATUS_CHANGE DOWN {third}") {}
    cluster.nodes[2].start().await.unwrap();
    while next_event(&mut status).await != format!("STATUS_CHANGE UP {third}") {}
    assert_eq!(schema.ask(OPTIONS, &[]).await.opcode, SUPPORTED);
}
