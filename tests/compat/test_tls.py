"""TLS for clients and between nodes, and what a stranger gets at each port."""

import json
import os
import socket
import ssl
import subprocess

import pytest
from cassandra import ConsistencyLevel
from cassandra.cluster import Cluster, NoHostAvailable
from cassandra.query import SimpleStatement

import servers


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Two authorities, `ours` and `theirs`. Each has signed `<name>.pem`, which holds its key too."""
    folder = tmp_path_factory.mktemp("keys")
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2"
    for name in "ours", "theirs":
        signed = f"-CA {name}.ca -CAkey {name}.key -addext basicConstraints=CA:FALSE"
        for command in [
            f"{new} -subj /CN={name} -keyout {name}.key -out {name}.ca",
            f"{new} -subj /CN=node {signed} -keyout {name}.pem -out {name}.crt",
        ]:
            servers.run(*command.split(), folder=folder)
        with (folder / f"{name}.pem").open("a") as both:
            both.write((folder / f"{name}.crt").read_text())
    return folder


def options(keys, port, own="ours", **entries):
    entries |= {"keystore": str(keys / f"{own}.pem"), "truststore": str(keys / "ours.ca")}
    return f"--set={port}_encryption_options={json.dumps(entries)}"


def context(keys, own=None):
    made = ssl.create_default_context(cafile=keys / "ours.ca")
    made.check_hostname = False
    if own:
        made.load_cert_chain(keys / f"{own}.pem")
    return made


@pytest.fixture(scope="module")
def locked(keys, tmp_path_factory):
    settings = [
        options(keys, "server", internode_encryption="all"),
        options(keys, "client", enabled=True, require_client_auth=True),
    ]
    with servers.firn_cluster(tmp_path_factory.mktemp("locked"), 3, *settings) as cluster:
        yield cluster


def test_drivers_and_nodes_talk_through_tls(keys, locked):
    with Cluster([locked.host], ssl_context=context(keys, "ours")) as cluster:
        session = cluster.connect()
        session.execute(
            "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}"
        )
        session.execute("CREATE TABLE ks.t (k int PRIMARY KEY, v blob)")
        insert, value = session.prepare("INSERT INTO ks.t (k, v) VALUES (0, ?)"), os.urandom(6 << 20)
        insert.consistency_level = ConsistencyLevel.ALL
        session.execute(insert, [value], timeout=60)
        select = SimpleStatement("SELECT v FROM ks.t", consistency_level=ConsistencyLevel.ALL)
        assert session.execute(select, timeout=60).one().v == value
        assert all(row.ssl_enabled for row in session.execute("SELECT * FROM system_views.clients"))
    login = [f"--truststore={keys / 'ours.ca'}", f"--keystore={keys / 'ours.pem'}"]
    locked.command("bench", "--rows=200", *login)


def test_a_client_without_the_right_certificate_is_refused(keys, locked):
    for given in None, context(keys), context(keys, "theirs"):
        with pytest.raises(NoHostAvailable), Cluster([locked.host], ssl_context=given) as cluster:
            cluster.connect()


@pytest.mark.parametrize(
    "stranger",
    [
        None,
        {"own": "theirs", "internode_encryption": "all"},
        # It has the right certificate, and refuses the cluster's, which name no address.
        {"internode_encryption": "all", "require_endpoint_verification": True},
    ],
)
def test_a_node_without_the_right_certificate_cannot_join(keys, locked, tmp_path, stranger):
    [address] = servers.free_addresses(1)
    command = [
        os.environ["FIRN"],
        "serve",
        "--listen",
        address,
        "--seeds",
        locked.host,
        "--data-dir",
        tmp_path,
    ]
    command += [options(keys, "server", **stranger)] if stranger else []
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "waiting" in next(line for line in process.stderr if "expires within" not in line)
        finally:
            process.kill()
    assert len(locked.status()["nodes"]) == 3


def test_optional_tls_takes_both_kinds_of_client_and_node(keys, tmp_path):
    settings = [options(keys, "server", optional=True), options(keys, "client", enabled=True, optional=True)]
    with servers.firn_cluster(tmp_path, 2, *settings) as firn:
        for given in None, context(keys):
            with Cluster([firn.host], ssl_context=given) as cluster:
                assert cluster.connect().execute("SELECT key FROM system.local").one().key == "local"
        with (
            socket.create_connection((firn.host, 7000)) as plain,
            context(keys, "ours").wrap_socket(plain) as tls,
        ):
            assert tls.version() == "TLSv1.3"


def test_a_keystore_that_is_no_pem_stops_the_start(keys, tmp_path):
    (keys / "java.pem").write_bytes(b"\xfe\xed\xfe\xed\0\0\0\2")
    with pytest.raises(RuntimeError, match="java.pem holds no certificate in PEM form"):
        servers.run(
            os.environ["FIRN"], "serve", "--data-dir", tmp_path, options(keys, "client", "java", enabled=True)
        )


def test_a_certificate_that_will_soon_expire_is_warned_of(keys, locked):
    warnings = json.loads(locked.command("status", "--json"))["warnings"]
    assert any(f"{keys / 'ours.pem'} expires within" in warning for warning in warnings), warnings
