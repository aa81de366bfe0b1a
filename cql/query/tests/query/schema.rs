//! What schema statements hand to the layers below, and what is stored.

use std::sync::Arc;

use firn_model::{Codec, KeyspaceDescriptor, Read, Scope, TableDescriptor, TieringOptions, TokenRange};
use firn_query::schema::Keyspace;
use firn_query::schema_changes;

use crate::memory::Session;

fn keyspace(session: &Session) -> Arc<KeyspaceDescriptor> {
    session.processor.backend().0.lock().keyspaces["ks"].clone()
}

fn table(session: &Session) -> TableDescriptor {
    keyspace(session).tables[0].clone()
}

#[tokio::test]
async fn storage_gets_the_options_that_it_acts_on() {
    let mut session = Session::after(&["CREATE TABLE t (k int PRIMARY KEY, v int)"]).await;
    let mut defaults = firn_model::TableOptions::default();
    defaults.speculation.after_percentile = Some(99.0);
    assert_eq!(table(&session).options, defaults);

    let alter = "ALTER TABLE t WITH read_repair = 'NONE' AND speculative_retry = '7ms'
        AND gc_grace_seconds = 5 AND bloom_filter_fp_chance = 0.5
        AND compaction = {'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': 4, 'enabled': 'False'}
        AND compression = {'class': 'ZstdCompressor', 'compression_level': 7, 'chunk_length_in_kb': 64}
        AND tiering = {'saving_target': 0.6, 'data_chunks': 6, 'parity_chunks': 3, 'cold_after_seconds': 0}";
    assert_eq!(session.lines(alter).await, [""; 0]);
    let options = table(&session).options;
    assert_eq!((options.gc_grace_seconds, options.bloom_filter_fp_chance), (5, 0.5));
    assert_eq!((options.no_read_repair, options.speculation.after_micros), (true, Some(7000)));
    assert_eq!((options.sstable_bytes, options.manual_compaction), (4 << 20, true));
    assert_eq!(
        (options.compression.codec(), options.compression.level, options.compression.block_bytes),
        (Codec::Zstd, 7, 65536)
    );
    let tiering = TieringOptions {
        saving_target: Some(0.6),
        data_chunks: Some(6),
        parity_chunks: Some(3),
        cold_after_seconds: Some(0),
    };
    assert_eq!(options.tiering, tiering);

    session.lines("ALTER TABLE t WITH tiering = {} AND compression = {'enabled': false}").await;
    session.lines("ALTER TABLE t DROP v").await;
    let options = table(&session).options;
    assert_eq!((options.tiering.saving_target, options.compression.codec()), (Some(0.0), Codec::None));
    assert_eq!(options.dropped_columns, [1]);
}

#[tokio::test]
async fn a_change_that_loses_a_race_is_tried_again() {
    let mut session = Session::after(&[]).await;
    session.processor.backend().0.lock().races_to_lose = 3;
    assert_eq!(session.lines("CREATE TABLE t (k int PRIMARY KEY)").await, [""; 0]);
    assert_eq!(table(&session).name, "t");
}

#[tokio::test]
async fn clients_hear_of_each_thing_that_changed() {
    let mut session =
        Session::after(&["CREATE TYPE p (x int)", "CREATE TABLE t (k int PRIMARY KEY, v p)"]).await;
    let cases: [(&str, &[&str]); 4] = [
        ("TRUNCATE t", &[]),
        ("ALTER TYPE p ADD y int", &["Updated Type", "Updated Table"]),
        ("CREATE TABLE u (k int PRIMARY KEY)", &["Created Table"]),
        ("DROP KEYSPACE ks", &["Dropped Keyspace"]),
    ];
    for (statement, expected) in cases {
        let before = session.processor.schema().unwrap();
        session.lines(statement).await;
        let changes = schema_changes(&before, &session.processor.schema().unwrap());
        let changes: Vec<_> =
            changes.iter().map(|change| format!("{:?} {:?}", change.change_type, change.target)).collect();
        assert_eq!(changes, expected, "{statement}");
    }
}

#[tokio::test]
async fn a_type_cannot_grow_without_bound() {
    let mut session = Session::after(&["CREATE TYPE t0 (a int)"]).await;
    for level in 0..13 {
        let lines = session
            .lines(&format!("CREATE TYPE t{} (a frozen<t{level}>, b frozen<t{level}>)", level + 1))
            .await;
        assert_eq!(lines.concat().contains("parts"), level == 12, "{lines:?}");
    }
}

#[tokio::test]
async fn the_first_version_of_a_definition_stays_readable() {
    let session = Session::after(&["CREATE TABLE t (k int PRIMARY KEY)"]).await;
    let json = r#"{"replication": {"class": "org.apache.cassandra.locator.SimpleStrategy", "replication_factor": "1"},
        "durable_writes": true, "types": {"p": [["x", [{"tuple": 1}, {"vector": 2}, {"scalar": "float"}]]]},
        "tables": {"t": {"options": {"comment": "old"}, "dropped_columns": [], "columns": [
            {"id": 0, "name": "k", "type": [{"scalar": "int"}], "kind": "partition_key", "position": 0, "descending": false},
            {"id": 1, "name": "m", "kind": "regular", "position": 0, "descending": false,
             "type": [{"map": {"frozen": false}}, {"scalar": "text"}, {"user": {"name": "p", "frozen": true}}]}]}}}"#;
    let read = |version: u8| {
        let definition = [&[version], json.as_bytes()].concat().into();
        Keyspace::from_descriptor(
            KeyspaceDescriptor { definition, ..KeyspaceDescriptor::clone(&keyspace(&session)) }.into(),
        )
    };
    let old = read(1).unwrap();
    assert_eq!(old.tables["t"].columns[1].cql_type.to_string(), "map<text, frozen<p>>");
    assert_eq!(old.types["p"].fields[0].cql_type.to_string(), "frozen<tuple<vector<float, 2>>>");
    assert_eq!(old.tables["t"].options.comment, "old");
    assert!(read(2).unwrap_err().message().contains("version 2"));
}

#[tokio::test]
async fn the_layout_of_a_row_never_changes() {
    let session = Session::after(&[
        "CREATE TYPE p (x text, y text)",
        "CREATE TABLE t (a text, b tinyint, c text, d decimal, m map<text, text>, s set<decimal>, u p, PRIMARY KEY ((a, b), c, d))
            WITH CLUSTERING ORDER BY (c DESC)",
        "INSERT INTO t (a, b, c, d, m, s, u) VALUES ('a', 7, 'c', 0.0, {'k': 'v'}, {0.0}, {y: 'y'})",
    ])
    .await;
    let key = table(&session).key;
    let page = session.processor.backend().0.lock().tables[&key].read(&Read::new(
        key,
        Scope::Tokens(TokenRange::ALL),
        0,
    ));
    let partition = page.partitions[0].clone().into_live(0);
    assert_eq!(partition.key.bytes, b"\0\x01a\0\0\x01\x07\0"[..]);
    assert_eq!(partition.rows[0].0, b"\x9c\xff\x01\x01"[..]);
    let cells = partition.rows[0].1.cells().iter().map(|cell| match &cell.value {
        firn_model::Value::Live { bytes, .. } => {
            (cell.column.0, cell.path.as_deref().unwrap_or_default(), &bytes[..])
        }
        other => panic!("{other:?}"),
    });
    let expected: [(u32, &[u8], &[u8]); 4] = [
        (4, b"k\0", b"v"),
        (5, b"\x01\x01", b"\0\0\0\x02\0\0\0\x05\0\0\0\x01\0\0\0\0\0"),
        (6, b"\0\x01", b"y"),
        (u32::MAX, b"\0\0\0\0", b"\0\0\0\x02\0\0\0\x01c\0\0\0\x05\0\0\0\x01\0"),
    ];
    assert_eq!(cells.collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn an_index_is_probed_and_its_id_is_never_reused() {
    let mut session = Session::after(&[
        "CREATE TABLE t (k int PRIMARY KEY, v text)",
        "CREATE INDEX ON t (v)",
        "DROP INDEX t_v_idx",
        "CREATE INDEX ON t (v) USING 'sai'",
    ])
    .await;
    let indexers = &firn_query::indexers(&keyspace(&session))[&table(&session).key.id];
    assert_eq!(indexers.iter().map(|indexer| indexer.id()).collect::<Vec<_>>(), [1]);

    // These two differ only past the end of their terms.
    let long = "x".repeat(300);
    session.lines(&format!("INSERT INTO t (k, v) VALUES (1, '{long}a')")).await;
    session.lines(&format!("INSERT INTO t (k, v) VALUES (2, '{long}b')")).await;
    assert_eq!(session.lines(&format!("SELECT k FROM t WHERE v = '{long}b'")).await, ["k int", "2"]);
    assert!(session.processor.backend().0.lock().probes > 0);
}
