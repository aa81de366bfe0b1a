"""S3 as the cold store, against moto on loopback."""

import hashlib
import os
import random
import time

import boto3
import nodes
import pytest
import s3
from botocore.config import Config
from cassandra import ConsistencyLevel, ReadFailure
from cassandra.cluster import EXEC_PROFILE_DEFAULT, Cluster, ExecutionProfile
from cassandra.concurrent import execute_concurrent_with_args

import servers

ROWS = 600
CACHE_BYTES = 1 << 20


def value(key):
    return random.Random(key).randbytes(4096)


class Setup:
    """Six nodes without a block cache, a session, and the bucket as an operator sees it."""

    def __init__(self, store, firn, session):
        self.store, self.firn, self.session = store, firn, session
        keys = {"aws_access_key_id": s3.KEY, "aws_secret_access_key": s3.KEY, "region_name": "us-east-1"}
        resource = boto3.resource("s3", endpoint_url=store.direct_endpoint, config=Config(proxies={}), **keys)
        self.bucket = resource.Bucket(s3.BUCKET)

    def create(self, table, target, keys):
        self.session.execute(f"CREATE TABLE ks.{table} (k int PRIMARY KEY, v blob)")
        insert = self.session.prepare(f"INSERT INTO ks.{table} (k, v) VALUES (?, ?)")
        insert.consistency_level = ConsistencyLevel.ALL
        execute_concurrent_with_args(self.session, insert, [(key, value(key)) for key in keys])
        tiering = f"{{'saving_target': {target}, 'cold_after_seconds': 0}}"
        self.session.execute(f"ALTER TABLE ks.{table} WITH tiering = {tiering}")

    def verify(self, table, keys):
        rows = self.session.execute(f"SELECT k, v FROM ks.{table}")
        assert {row.k: row.v for row in rows} == {key: value(key) for key in keys}

    def status(self, table):
        return next(entry for entry in self.firn.status()["tables"] if entry["table"] == table)

    def chunks(self):
        return [it for it in self.bucket.objects.filter(Prefix=f"{s3.PREFIX}/") if it.key.endswith(".chunk")]

    def hashes(self):
        return sorted(chunk.key.rsplit("-", 1)[1] for chunk in self.chunks())


@pytest.fixture
def setup(monkeypatch):
    monkeypatch.setenv("NO_PROXY", s3.HOST)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    [address] = servers.free_addresses(1)
    settings = [
        "--set=file_cache_size=0",
        f"--set=cold_cache_size={CACHE_BYTES}B",
        "--set=tiering_interval=300ms",
    ]
    settings += [
        "--set=read_request_timeout=20s",
        "--set=range_request_timeout=60s",
        "--set=write_request_timeout=60s",
    ]
    profiles = {EXEC_PROFILE_DEFAULT: ExecutionProfile(request_timeout=120)}
    with (
        s3.store() as store,
        nodes.cluster(os.environ["FIRN"], address, 6, *store.arguments, *settings) as firn,
        Cluster([firn.host], execution_profiles=profiles) as cluster,
    ):
        session = cluster.connect(wait_for_all_pools=True)
        session.execute(
            "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}"
        )
        yield Setup(store, firn, session)


def test_chunks_go_to_s3_are_mended_there_and_are_swept(setup):
    setup.bucket.put_object(Key=f"{s3.PREFIX}/another-cluster/1_0-00.kept", Body=b"not ours")
    # Most parities leave the nodes, and no data does. So no stripe has more than two chunks in S3.
    setup.create("t", 0.65, range(ROWS))
    setup.firn.command("settle")
    status, before = setup.status("t"), setup.hashes()
    assert status["sealed_bytes"] > ROWS * 4096 and status["cold_bytes"] > 4 * status["parity_bytes"]
    assert status["cold_bytes"] == sum(chunk.size for chunk in setup.chunks())

    for turn, chunk in enumerate(setup.chunks()):
        body = chunk.get()["Body"].read()
        if turn % 3 == 0:
            chunk.put(Body=body[:99] + bytes([body[99] ^ 1]) + body[100:])
        elif turn % 3 == 1:
            chunk.put(Body=body[: len(body) // 2])
        else:
            chunk.delete()
    setup.verify("t", range(ROWS))
    setup.firn.command("scrub")
    setup.firn.command("settle")
    assert setup.hashes() == before

    setup.session.execute("TRUNCATE ks.t")
    setup.firn.command("settle")
    left = [it.key for it in setup.bucket.objects.all() if not it.key.endswith((".owner", ".metadata"))]
    assert [key.rsplit("/", 1)[1] for key in left] == ["1_0-00.kept"]


def test_an_upload_that_arrives_damaged_does_not_count(setup):
    setup.store.uploads_to_garble = 8
    setup.create("t", 0.97, range(ROWS))
    setup.firn.command("settle")
    assert setup.store.uploads_to_garble <= 0
    for chunk in setup.chunks():
        assert chunk.key.endswith(f"-{hashlib.sha256(chunk.get()['Body'].read()).hexdigest()}.chunk")


@pytest.mark.skipif("FIRN_CAMPAIGN" not in os.environ, reason="it takes three minutes")
def test_an_upload_may_take_longer_than_any_timeout(setup):
    setup.session.execute("CREATE TABLE ks.t (k int, c int, v blob, PRIMARY KEY (k, c))")
    insert = setup.session.prepare("INSERT INTO ks.t (k, c, v) VALUES (0, ?, ?)")
    for row in range(24):
        setup.session.execute(insert, [row, random.Random(row).randbytes(1 << 20)])
    setup.store.upload_bytes_per_second = (24 << 20) / 150
    setup.session.execute("ALTER TABLE ks.t WITH tiering = {'saving_target': 0.99, 'cold_after_seconds': 0}")
    deadline = time.monotonic() + 280
    while setup.status("t")["cold_bytes"] < 24 << 20:
        assert time.monotonic() < deadline, setup.status("t")
        time.sleep(5)


def test_reads_of_offloaded_rows_decode_around_damage_and_fill_a_bounded_cache(setup):
    setup.create("t", 0.97, range(ROWS))
    setup.firn.command("settle")
    setup.chunks()[0].delete()
    setup.chunks()[0].put(Body=b"rot")
    setup.verify("t", range(ROWS))
    sizes = [sum(it.stat().st_size for it in setup.firn.directory(node).glob("cache/*")) for node in range(6)]
    assert 0 < max(sizes) <= CACHE_BYTES

    setup.firn.command("scrub")
    setup.firn.command("settle")
    read = setup.session.prepare("SELECT v FROM ks.t WHERE k = ?")
    for _ in range(20):
        setup.session.execute(read, [7])
    before = setup.firn.counter("cold_bytes_read")
    assert all(setup.session.execute(read, [7]).one().v == value(7) for _ in range(20))
    assert setup.firn.counter("cold_bytes_read") == before


def test_while_s3_is_away_the_rest_goes_on_and_offloading_waits(setup):
    setup.create("cold", 0.97, range(ROWS))
    setup.create("sealed", 0.55, range(ROWS))
    setup.firn.command("settle")
    setup.store.is_away = True

    setup.create("new", 0.6, range(ROWS))
    servers.wait_until(lambda: "cold store is away" in (setup.status("new")["note"] or ""), "status says why")
    assert setup.status("new")["sealed_bytes"] > 0 == setup.status("new")["cold_bytes"]
    with pytest.raises(ReadFailure, match="cold store is away"):
        setup.verify("cold", range(ROWS))
    setup.firn.kill([5])
    setup.verify("new", range(ROWS))
    setup.verify("sealed", range(ROWS))
    setup.firn.start([5])

    setup.store.is_away = False
    setup.store.delay_seconds = 0.045
    servers.wait_until(lambda: setup.status("new")["cold_bytes"] > 0, "offloading goes on")
    setup.firn.command("settle")
    setup.verify("cold", range(ROWS))


def test_a_snapshot_goes_to_s3_and_comes_back(setup):
    setup.create("t", 0.9, range(ROWS))
    setup.firn.command("settle")
    setup.firn.command("snapshot", f"--to=s3://{s3.BUCKET}/backups/monday")
    setup.session.execute("DROP KEYSPACE ks")
    setup.firn.command("settle")
    assert not setup.chunks()
    setup.firn.command("restore", f"--from=s3://{s3.BUCKET}/backups/monday")
    setup.verify("t", range(ROWS))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--cold-store=s3://bucket", "--set=cold_store_options.regoin=x"], "unknown key regoin"),
        (["--cold-store=oss://bucket"], "endpoint"),
        (["--cold-store=gs://bucket"], "--features gcs"),
    ],
)
def test_a_store_that_cannot_work_stops_the_start(tmp_path, arguments, words):
    [address] = servers.free_addresses(1)
    with pytest.raises(RuntimeError, match=words):
        servers.run(os.environ["FIRN"], "serve", "--listen", address, "--data-dir", tmp_path, *arguments)
