"""The Python cassandra-driver, with its default settings unless a test is about one of them."""

import datetime
import decimal
import random
import uuid

import pytest
from cassandra import AlreadyExists, ConsistencyLevel, InvalidRequest
from cassandra.cluster import Cluster
from cassandra.concurrent import execute_concurrent_with_args
from cassandra.protocol import ConfigurationException, SyntaxException
from cassandra.query import UNSET_VALUE, SimpleStatement
from cassandra.util import Date, Time

from servers import wait_until


def prepare(session, text, consistency=ConsistencyLevel.QUORUM):
    statement = session.prepare(text)
    statement.consistency_level = consistency
    return statement


def test_the_driver_sees_every_node_and_the_schema(firn, session, keyspace):
    session.execute(
        f"CREATE TABLE {keyspace}.t (a int, b text, c timestamp, v blob, PRIMARY KEY ((a, b), c)) "
        "WITH CLUSTERING ORDER BY (c DESC) AND comment = 'seen'"
    )
    with Cluster([firn.addresses[-1]]) as cluster:
        cluster.connect()
        metadata = cluster.metadata
        assert cluster.protocol_version == 5
        assert sorted(host.address for host in metadata.all_hosts()) == sorted(firn.addresses)
        assert {(host.datacenter, host.rack) for host in metadata.all_hosts()} == {("datacenter1", "rack1")}
        assert len(set(metadata.token_map.token_to_host_owner.values())) == len(firn.addresses)
        table = metadata.keyspaces[keyspace].tables["t"]
        assert [column.name for column in table.partition_key] == ["a", "b"]
        assert [(column.name, column.is_reversed) for column in table.clustering_key] == [("c", True)]
        assert table.options["comment"] == "seen"
        assert "CREATE TABLE system.local" in metadata.export_schema_as_string()


def test_a_schema_change_reaches_other_clients(firn, session, keyspace):
    with Cluster([firn.addresses[-1]], schema_event_refresh_window=0) as other:
        other.connect()
        session.execute(f"CREATE TABLE {keyspace}.t (k int PRIMARY KEY)")
        wait_until(lambda: "t" in other.metadata.keyspaces[keyspace].tables, "the table is announced")
        session.execute(f"DROP KEYSPACE {keyspace}")
        wait_until(lambda: keyspace not in other.metadata.keyspaces, "the drop is announced")


def test_requests_go_to_a_replica_of_their_token(session, keyspace):
    session.execute(f"CREATE TABLE {keyspace}.t (a int, b text, PRIMARY KEY ((a, b)))")
    insert = prepare(session, f"INSERT INTO {keyspace}.t (b, a) VALUES (?, ?)")
    select = prepare(session, f"SELECT token(a, b) FROM {keyspace}.t WHERE a = ? AND b = ?")
    metadata = session.cluster.metadata
    for number in range(50):
        bound = insert.bind(("é" * number, number))
        coordinator = session.execute(bound).response_future.coordinator_host
        assert coordinator in metadata.get_replicas(keyspace, bound.routing_key)
        [(token,)] = session.execute(select, (number, "é" * number))
        assert token == metadata.token_map.token_class.from_key(bound.routing_key).value


@pytest.mark.parametrize(
    ("version", "compression"), [(3, False), (3, "snappy"), (4, "snappy"), (4, "lz4"), (5, False), (5, "lz4")]
)
def test_each_protocol_version_and_compression_carries_every_scalar(
    firn, session, keyspace, version, compression
):
    values = {
        "ascii": "plain",
        "bigint": -(2**63),
        "blob": random.Random(1).randbytes(200_000) + bytes(200_000),
        "boolean": True,
        "date": Date("2024-02-29"),
        "decimal": decimal.Decimal("-1.250"),
        "double": 0.1,
        "float": 0.5,
        "inet": "::1",
        "int": 7,
        "smallint": -300,
        "text": "snö",
        "time": Time("12:34:56.789012345"),
        "timestamp": datetime.datetime(2024, 2, 29, 1, 2, 3, 4000),
        "timeuuid": uuid.UUID("50554d6e-29bb-11e5-b345-feff819cdc9f"),
        "tinyint": -8,
        "uuid": uuid.UUID("123e4567-e89b-42d3-a456-426614174000"),
        "varint": 10**30,
    }
    columns = ", ".join(f"c_{name}" for name in values)
    definitions = ", ".join(f"c_{name} {name}" for name in values)
    session.execute(f"CREATE TABLE {keyspace}.t (k int PRIMARY KEY, {definitions})")
    with Cluster([firn.host], protocol_version=version, compression=compression) as cluster:
        own = cluster.connect(keyspace)
        insert = prepare(own, f"INSERT INTO t (k, {columns}) VALUES (1{', ?' * len(values)})")
        own.execute(insert, list(values.values()))
        if version >= 4:
            own.execute(insert, [UNSET_VALUE] * len(values))
        assert list(own.execute(prepare(own, f"SELECT {columns} FROM t WHERE k = 1"))) == [
            tuple(values.values())
        ]


def test_rows_read_the_same_before_and_after_settle(firn, session, keyspace, tiered):
    session.execute(f"CREATE TABLE {keyspace}.t (k int, c int, v blob, PRIMARY KEY (k, c)) WITH {tiered}")
    generator = random.Random(2)
    rows = {(k, c): generator.randbytes(4000) for k in range(600) for c in range(5)}
    insert = prepare(session, f"INSERT INTO {keyspace}.t (k, c, v) VALUES (?, ?, ?)", ConsistencyLevel.ALL)
    delete = prepare(session, f"DELETE FROM {keyspace}.t WHERE k = ? AND c = ?", ConsistencyLevel.ALL)
    newest = session.prepare(f"SELECT c, v FROM {keyspace}.t WHERE k = ? ORDER BY c DESC LIMIT 2")

    def check():
        scanned = list(session.execute(SimpleStatement(f"SELECT k, c, v FROM {keyspace}.t", fetch_size=333)))
        assert len(scanned) == len(rows)
        assert {(k, c): v for k, c, v in scanned} == rows
        assert session.execute(f"SELECT count(*) FROM {keyspace}.t").one().count == len(rows)
        for k in range(0, 600, 7):
            expected = [(c, rows[k, c]) for c in reversed(range(5)) if (k, c) in rows][:2]
            assert list(session.execute(newest, [k])) == expected

    execute_concurrent_with_args(
        session, insert, [(*key, value) for key, value in rows.items()], concurrency=32
    )
    check()
    firn.seal(keyspace, "t")
    check()
    for k in range(0, 600, 21):
        session.execute(delete, (k, 4))
        session.execute(insert, (k, 3, b"new"))
        del rows[k, 4]
        rows[k, 3] = b"new"
    check()


def test_a_version_5_client_follows_a_change_of_a_prepared_statements_columns(session, keyspace):
    session.execute(f"CREATE TABLE {keyspace}.t (k int PRIMARY KEY, b int)")
    session.execute(prepare(session, f"INSERT INTO {keyspace}.t (k, b) VALUES (1, 2)"))
    select = prepare(session, f"SELECT * FROM {keyspace}.t WHERE k = 1")
    assert session.execute(select).one() == (1, 2)
    session.execute(f"ALTER TABLE {keyspace}.t ADD a text")
    assert session.execute(select).one() == (1, None, 2)


def test_a_request_may_name_its_keyspace_carry_a_payload_and_get_a_warning(session, keyspace):
    session.execute(f"CREATE TABLE {keyspace}.t (k int PRIMARY KEY, v text)")
    inserts = "".join(f"INSERT INTO t (k, v) VALUES ({k}, '{'x' * 4000}');" for k in range(2))
    batch = SimpleStatement(f"BEGIN UNLOGGED BATCH {inserts} APPLY BATCH", keyspace=keyspace)
    [warning] = session.execute(batch, custom_payload={"key": b"value"}).response_future.warnings
    assert "batch" in warning.lower()


def test_bad_statements_get_the_right_error_and_the_session_goes_on(session, keyspace):
    create = f"CREATE TABLE {keyspace}.t (k int PRIMARY KEY)"
    session.execute(create)
    for statement, error, cause in [
        ("SELECT * FORM t", SyntaxException, "FORM"),
        (f"SELECT absent FROM {keyspace}.t", InvalidRequest, "absent"),
        (create, AlreadyExists, "already exists"),
        (
            f"ALTER TABLE {keyspace}.t WITH tiering = {{'saving_target': 2}}",
            ConfigurationException,
            "saving_target",
        ),
    ]:
        with pytest.raises(error, match=cause):
            session.execute(statement)
    assert list(session.execute(f"SELECT * FROM {keyspace}.t")) == []
