"""Starts Firn and Cassandra on loopback addresses of their own, each with its default ports."""

import json
import os
import random
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cassandra.auth import PlainTextAuthProvider
from cassandra.cluster import Cluster, Session

HERE = Path(__file__).resolve().parent
CQL_PORT = 9042
TIMEOUT_SECONDS = 300


def wait_until(condition: Callable[[], object], what: str, pause_seconds: float = 0.1) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(pause_seconds)


def run(*command: str | Path, folder: Path | None = None) -> str:
    """Gives what the command printed, and fails with all its output if it does."""
    done = subprocess.run(
        command, check=False, cwd=folder, capture_output=True, text=True, timeout=2 * TIMEOUT_SECONDS
    )
    if done.returncode != 0:
        raise RuntimeError(f"{command} ended with {done.returncode}:\n{done.stdout}\n{done.stderr}")
    return done.stdout


def serves(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((address, CQL_PORT)) == 0


def free_addresses(count: int) -> list[str]:
    """Picks one of some 25,000 blocks, so that several runs can share a machine."""
    block = f"127.{random.SystemRandom().randrange(128, 228)}.{random.SystemRandom().randrange(256)}"
    return [f"{block}.{number}" for number in range(1, count + 1)]


@contextmanager
def processes(commands: dict[str, list[str]], folder: Path, **environment: str) -> Iterator[None]:
    """Runs the command of each address, and waits until all of them serve CQL."""
    with ExitStack() as stack:
        started = {}
        for address, command in commands.items():
            log = stack.enter_context((folder / f"{address}.log").open("w"))
            process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | environment)
            stack.callback(process.wait)
            stack.callback(process.kill)
            started[address] = process

        def check_running() -> None:
            for address, process in started.items():
                if process.poll() is not None:
                    raise RuntimeError(
                        f"{address} stopped:\n{(folder / f'{address}.log').read_text()[-4000:]}"
                    )

        def all_serve() -> bool:
            check_running()
            return all(map(serves, commands))

        wait_until(all_serve, f"the nodes serve CQL (their logs are in {folder})")
        yield
        check_running()


@dataclass
class Firn:
    addresses: list[str]

    @property
    def host(self) -> str:
        return self.addresses[0]

    def command(self, name: str, *arguments: str) -> str:
        return run(os.environ["FIRN"], name, "--host", self.host, *arguments)

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = json.loads(self.command("status", "--json"))
        return status

    def seal(self, keyspace: str, table: str) -> None:
        """Runs `firn settle`, and checks that it sealed something."""
        self.command("settle", keyspace, table)
        tables = {(entry["keyspace"], entry["table"]): entry for entry in self.status()["tables"]}
        if not tables[keyspace, table]["sealed_bytes"]:
            raise RuntimeError(f"settle sealed nothing: {tables[keyspace, table]}")


@contextmanager
def firn_cluster(folder: Path, nodes: int, *arguments: str) -> Iterator[Firn]:
    firn = Firn(free_addresses(nodes))
    shared = ["--seeds", firn.host, "--cold-store", (folder / "cold").as_uri(), *arguments]
    commands = {
        address: [
            os.environ["FIRN"],
            "serve",
            "--listen",
            address,
            "--data-dir",
            str(folder / address),
            *shared,
        ]
        for address in firn.addresses
    }
    with processes(commands, folder):
        wait_until(lambda: sum(node["up"] for node in firn.status()["nodes"]) == nodes, "every node is up")
        yield firn


@contextmanager
def cassandra_node(folder: Path, settings: str = "") -> Iterator[str]:
    [address] = free_addresses(1)
    command = [str(HERE / "cassandra/launch"), "serve", str(folder / address), address]
    # In a run of minutes, Java's optimising compiler costs more than it saves.
    java = "-XX:TieredStopAtLevel=1 -Dcassandra.superuser_setup_delay_ms=0"
    java += " -Dcassandra.role_password_update_min_interval_in_ms=0"
    with processes(
        {address: command}, folder, FAST_DDL="1", HEAP="1G", JAVA_TOOL_OPTIONS=java, EXTRA_YAML=settings
    ):
        yield address


@contextmanager
def logged_in(host: str, role: str, password: str, **options: object) -> Iterator[Session]:
    with Cluster([host], auth_provider=PlainTextAuthProvider(role, password), **options) as cluster:
        session = cluster.connect()
        session.default_timeout = TIMEOUT_SECONDS
        yield session
