"""One six-node cluster for all the tests, and a keyspace for each."""

import itertools
from contextlib import suppress

import pytest
from cassandra.cluster import Cluster, NoHostAvailable

import servers

keyspace_numbers = itertools.count()


def pytest_addoption(parser):
    parser.addoption(
        "--scenarios", type=int, default=6, help="differential scenarios, of 500 statements each"
    )
    parser.addoption("--first-seed", type=int, default=0, help="the seed of the first differential scenario")


@pytest.fixture(scope="session")
def firn(tmp_path_factory):
    with servers.firn_cluster(tmp_path_factory.mktemp("firn"), nodes=6) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def session(firn):
    with Cluster([firn.host]) as cluster:
        yield cluster.connect(wait_for_all_pools=True)


SECURED = {"authenticator": "PasswordAuthenticator", "authorizer": "CassandraAuthorizer"}


@pytest.fixture(scope="session")
def secured_firn(tmp_path_factory):
    settings = [f"--set={name}={value}" for name, value in SECURED.items()]
    with servers.firn_cluster(tmp_path_factory.mktemp("secured"), 2, *settings) as cluster:
        yield cluster.host


@pytest.fixture(scope="session")
def secured_cassandra(tmp_path_factory):
    settings = SECURED | {f"{cache}_validity": "0ms" for cache in ("roles", "permissions", "credentials")}
    text = "\n".join(f"{name}: {value}" for name, value in settings.items())
    with servers.cassandra_node(tmp_path_factory.mktemp("cassandra"), text) as host:

        def has_its_first_role():
            with suppress(NoHostAvailable), servers.logged_in(host, "cassandra", "cassandra"):
                return True

        servers.wait_until(has_its_first_role, "Cassandra takes logins")
        yield host


@pytest.fixture
def keyspace(session):
    name = f"compat_{next(keyspace_numbers)}"
    replication = "{'class': 'NetworkTopologyStrategy', 'datacenter1': 3}"
    session.execute(f"CREATE KEYSPACE {name} WITH replication = {replication}")
    return name


@pytest.fixture
def tiered():
    """Table options under which a few megabytes fill several stripes."""
    compaction = "{'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': 1}"
    return f"tiering = {{'saving_target': 0.6}} AND compaction = {compaction}"
