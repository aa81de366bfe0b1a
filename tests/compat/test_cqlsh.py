"""cqlsh, with its default settings."""

import random

import pytest

from servers import run


@pytest.fixture
def cqlsh(firn, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))

    def execute(script):
        (tmp_path / "script.cql").write_text(script + "\n")
        return run("cqlsh", firn.host, "--file", tmp_path / "script.cql")

    return execute


def test_it_shows_the_cluster(firn, cqlsh, keyspace):
    output = cqlsh(f"SHOW VERSION; DESCRIBE KEYSPACES; USE {keyspace}; DESCRIBE CLUSTER;")
    for expected in [
        "Cassandra 5.0.",
        "system_schema",
        keyspace,
        "Test Cluster",
        "Range ownership",
        *firn.addresses,
    ]:
        assert expected in output
    assert "(5 rows)" in cqlsh("SELECT peer, tokens FROM system.peers_v2;")


def test_tracing_shows_the_request(cqlsh):
    assert "Request complete" in cqlsh("TRACING ON; SELECT key FROM system.local;")


def test_describe_recreates_a_keyspace(cqlsh, keyspace):
    described = cqlsh(f"""
        USE {keyspace};
        CREATE TABLE "Events" (a int, "select" text, at timestamp, v blob, PRIMARY KEY ((a, "select"), at))
            WITH CLUSTERING ORDER BY (at DESC) AND comment = 'it''s' AND compression = {{'enabled': false}}
            AND tiering = {{'saving_target': 0.6, 'data_chunks': 4}};
        CREATE TYPE point (x float, y float);
        CREATE TYPE area (corners list<frozen<point>>);
        CREATE TABLE plain (k uuid PRIMARY KEY, v text, m map<text, frozen<area>>);
        CREATE INDEX ON plain (keys(m));
        CREATE INDEX "ByValue" ON plain (v) USING 'sai' WITH OPTIONS = {{'case_sensitive': 'false'}};
        DESCRIBE KEYSPACE;""")
    described = described[described.index("CREATE KEYSPACE") :]
    assert "tiering = {'data_chunks': '4', 'saving_target': '0.6'}" in described
    assert cqlsh(f"DROP KEYSPACE {keyspace};\n{described}\nDESCRIBE KEYSPACE {keyspace};").endswith(described)


def test_copy_gives_back_what_it_took_before_and_after_settle(firn, cqlsh, keyspace, tiered, tmp_path):
    generator = random.Random(3)
    lines = sorted(f"{k},{generator.randbytes(1000).hex()}" for k in range(4000))
    (tmp_path / "in.csv").write_text("\n".join(lines))
    cqlsh(f"""
        CREATE TABLE {keyspace}.t (k int PRIMARY KEY, v text) WITH {tiered};
        CONSISTENCY ALL;
        COPY {keyspace}.t FROM '{tmp_path}/in.csv' WITH MAXBATCHSIZE = 2;""")

    def check():
        output = cqlsh(f"COPY {keyspace}.t TO '{tmp_path}/out.csv'; SELECT v FROM {keyspace}.t WHERE k = 0;")
        assert lines[0].removeprefix("0,") in output
        assert sorted((tmp_path / "out.csv").read_text().splitlines()) == lines

    check()
    firn.seal(keyspace, "t")
    check()
