"""`firn import`, from real Cassandra."""

import json
import os
import subprocess
import time
from contextlib import suppress

import pytest
from cassandra.concurrent import execute_concurrent_with_args
from cassandra.protocol import _ProtocolHandler

import servers

VALUES = {
    "ascii": "'a'",
    "bigint": "-9223372036854775808",
    "blob": "0x",
    "boolean": "true",
    "date": "'1969-07-20'",
    "decimal": "1.500",
    "double": "NaN",
    "duration": "1y2mo3d4h",
    "float": "-0.0",
    "inet": "'::1'",
    "int": "blobAsInt(0x)",
    "smallint": "-2",
    "text": "'Zürich ''x'' '",
    "time": "'23:59:59.999999999'",
    "timestamp": "1700000000123",
    "timeuuid": "now()",
    "tinyint": "127",
    "uuid": "uuid()",
    "varint": "123456789012345678901234567890",
    "list<text>": "['b', 'a', 'b']",
    "set<int>": "{3, 1}",
    "map<text, frozen<list<int>>>": "{'a': [1], 'b': []}",
    "frozen<map<int, text>>": "{1: 'x'}",
    "tuple<int, text>": "(1, null)",
    "vector<float, 2>": "[1.5, 2]",
    "vector<text, 2>": "['a', 'bc']",
    "frozen<place>": '{"Zip": 1}',
    "place": "{city: 'x', \"Zip\": 2}",
}
COLUMNS = {f"c{number}": kind for number, kind in enumerate(VALUES)}
LIST, SET, MAP, PLACE = (
    f"c{list(VALUES).index(it)}" for it in ("list<text>", "set<int>", "map<text, frozen<list<int>>>", "place")
)
ROW = "WHERE a = 1 AND b = 'x' AND c = 1"
STATEMENTS = f"""
CREATE KEYSPACE "Old" WITH replication = {{'class': 'NetworkTopologyStrategy', 'datacenter1': 1}}
USE "Old"
CREATE TYPE place (city text, "Zip" int)
CREATE TABLE typed (a int, b text, c int, s list<int> STATIC, {", ".join(map(" ".join, COLUMNS.items()))}, PRIMARY KEY ((a, b), c)) WITH CLUSTERING ORDER BY (c DESC)
CREATE INDEX ON typed (c0)
INSERT INTO typed (a, b, c, s, {", ".join(COLUMNS)}) VALUES (1, 'x', 1, [1], {", ".join(VALUES.values())}) USING TIMESTAMP 1000
INSERT INTO typed (a, b, c, {", ".join(COLUMNS)}) VALUES (1, 'x', 2, {", ".join(VALUES.values())}) USING TTL 50000
UPDATE typed USING TIMESTAMP 2000 AND TTL 90000 SET c0 = 'new', {LIST} = ['first'] + {LIST}, {SET} = {SET} + {{2}} {ROW}
UPDATE typed USING TIMESTAMP 1500 SET {MAP}['c'] = [2], {PLACE}.city = 'y', s = s + [2] {ROW}
INSERT INTO typed (a, b, c) VALUES (2, '', 1)
INSERT INTO typed (a, b, s) VALUES (3, 'static only', [7, 7])
CREATE TABLE "Keys" ("Key" int PRIMARY KEY, v int) WITH default_time_to_live = 1000
INSERT INTO "Keys" ("Key", v) VALUES (1, 1) USING TTL 0
CREATE TABLE counts (k int, c int, total counter STATIC, n counter, zero counter, PRIMARY KEY (k, c))
CREATE TABLE lists (k int PRIMARY KEY, l list<int>)
"""
TIMED = [*COLUMNS, "s"]


def numbers(session, query):
    """Without the driver's compiled decoder, which fails on a list that holds a null."""
    compiled, session.client_protocol_handler = session.client_protocol_handler, _ProtocolHandler
    try:
        values = [value for row in session.execute(query) for value in row]
    finally:
        session.client_protocol_handler = compiled
    return [ttl or 0 for value in values for ttl in (value if isinstance(value, list) else [value])]


def test_an_interrupted_import_ends_with_equal_rows_write_times_and_ttls(
    secured_cassandra, firn, session, tmp_path
):
    command = [os.environ["FIRN"], "import", "--from", secured_cassandra, "--host", firn.host, "Old"]
    command += ["--from-user=cassandra", "--from-password=cassandra", "--in-flight=8"]
    progress = tmp_path / "firn-import-Old.json"

    def slices_copied():
        with suppress(FileNotFoundError):
            return sum(table["copied"] for table in json.loads(progress.read_text()).values())
        return 0

    with servers.logged_in(secured_cassandra, "cassandra", "cassandra") as source:
        for statement in STATEMENTS.strip().splitlines():
            source.execute(statement)
        for statement in [
            "UPDATE counts SET total = total + 1, n = n - 3, zero = zero + 0 WHERE k = ? AND c = 1",
            "UPDATE counts SET total = total + 1, n = n + 4 WHERE k = ? AND c = 2",
            "UPDATE lists SET l = l + [1, 1] WHERE k = ?",
            "UPDATE lists SET l = l + [1] WHERE k = ?",
        ]:
            execute_concurrent_with_args(source, source.prepare(statement), [(key,) for key in range(300)])

        # It is killed among the counters, and goes on from further back than it came.
        with subprocess.Popen(command, cwd=tmp_path) as first:
            servers.wait_until(
                lambda: slices_copied() > 80 or first.poll() is not None, "it is under way", 0.005
            )
            first.kill()
        assert first.returncode < 0
        done = json.loads(progress.read_text())
        progress.write_text(json.dumps({name: {"copied": 5, "verified": 0, "rows": 0} for name in done}))
        output = servers.run(*command, folder=tmp_path)
        assert "going on at" in output and "counts: 600 rows copied and verified" in output
        assert not progress.exists()
        servers.run(*command, "lists", "typed", folder=tmp_path)

        for query in [
            'SELECT JSON * FROM "Old".typed',
            "SELECT JSON a FROM \"Old\".typed WHERE c0 = 'new'",
            f'SELECT {", ".join(f"WRITETIME({name})" for name in TIMED)} FROM "Old".typed',
            'SELECT "Key", v, WRITETIME(v), TTL(v) FROM "Old"."Keys"',
            'SELECT * FROM "Old".counts',
            'SELECT k, l, WRITETIME(l) FROM "Old".lists',
        ]:
            assert list(session.execute(query)) == list(source.execute(query)) != [], query
        ttls, started = (
            f'SELECT {", ".join(f"TTL({name})" for name in TIMED)} FROM "Old".typed',
            time.monotonic(),
        )
        ours, theirs = numbers(session, ttls), numbers(source, ttls)
        assert ours == pytest.approx(theirs, abs=5 + time.monotonic() - started) and max(ours) > 80000

    for damage, words in [
        ('UPDATE "Old"."Keys" SET v = 2 WHERE "Key" = 1', r"\(0x00000001\) differs in v"),
        ('TRUNCATE "Old"."Keys"; INSERT INTO "Old"."Keys" ("Key") VALUES (2)', "is only on the target"),
    ]:
        for statement in damage.split(";"):
            session.execute(statement)
        progress.unlink(missing_ok=True)
        with pytest.raises(RuntimeError, match=words):
            servers.run(*command, "Keys", folder=tmp_path)
