"""Real Firn nodes on loopback addresses, which an experiment can kill, wipe and start again."""

import ipaddress
import json
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
CQL_PORT = 9042
START_TIMEOUT_SECONDS = 600


def answers(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((address, CQL_PORT)) == 0


def check_free(address: str) -> None:
    if answers(address):
        sys.exit(f"something already listens on {address}:{CQL_PORT}: choose another --address")


def until_serving(process: subprocess.Popen[bytes], address: str, log: Path) -> None:
    deadline = time.monotonic() + START_TIMEOUT_SECONDS
    while not answers(address):
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"the node at {address} did not start:\n{log.read_text()[-4000:]}")
        time.sleep(0.005)


class Nodes:
    def __init__(self, firn: str, folder: Path, addresses: list[str], arguments: list[str]) -> None:
        self.firn = firn
        self.folder = folder
        self.addresses = addresses
        self.arguments = arguments
        self.processes: dict[int, subprocess.Popen[bytes]] = {}

    def start(self, nodes: Iterable[int], replace: bool = False) -> None:
        """Starts these nodes at once, and waits until they serve CQL."""
        for node in nodes:
            address = self.addresses[node]
            check_free(address)
            command = [self.firn, "serve", "--supervised", "--listen", address, *self.arguments]
            command += ["--data-dir", str(self.directory(node)), "--seeds", ",".join(self.addresses[:3])]
            command += ["--replace", address] if replace else []
            with (self.folder / f"{address}.log").open("a") as log:
                self.processes[node] = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log)
        for node, process in self.processes.items():
            until_serving(process, self.addresses[node], self.folder / f"{self.addresses[node]}.log")

    def kill(self, nodes: Iterable[int]) -> None:
        for node in list(nodes):
            process = self.processes.pop(node)
            process.kill()
            process.communicate()

    def wipe(self, nodes: list[int]) -> None:
        self.kill(nodes)
        for node in nodes:
            shutil.rmtree(self.directory(node))

    def cache_files(self) -> None:
        """Reads the tables' files. Some virtual machines empty the page cache although memory is free."""
        for path in self.folder.glob("*/data/**/*"):
            with suppress(FileNotFoundError, IsADirectoryError), path.open("rb", buffering=0) as file:
                while file.read(1 << 20):
                    pass

    def directory(self, node: int) -> Path:
        return self.folder / self.addresses[node]

    @property
    def host(self) -> str:
        """The address of the first node that runs."""
        return self.addresses[min(self.processes)]

    @property
    def pids(self) -> list[int]:
        return [process.pid for process in self.processes.values()]

    def command(self, *arguments: str) -> str:
        done = subprocess.run(
            [self.firn, *arguments, "--host", self.host], capture_output=True, text=True, check=False
        )
        if done.returncode != 0:
            raise RuntimeError(f"firn {arguments[0]} failed: {done.stderr}")
        return done.stdout

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = json.loads(self.command("status", "--json"))
        return status

    def counter(self, name: str) -> int:
        return int(self.status()["counters"][name])


@contextmanager
def cluster(firn: str, address: str, count: int, *arguments: str) -> Iterator[Nodes]:
    """Nodes on `address` and the ones after it, with a folder as cold store unless `arguments` name one."""
    with tempfile.TemporaryDirectory(prefix="firn-nodes-") as folder:
        addresses = [str(ipaddress.ip_address(address) + node) for node in range(count)]
        # A new node repairs its ranges soon after its start, which would hit one variant of an experiment only.
        settings = [f"--set=cold_store=file://{folder}/cold", "--set=background_repair_enabled=false"]
        nodes = Nodes(firn, Path(folder), addresses, [*settings, *arguments])
        try:
            nodes.start(range(count))
            yield nodes
        finally:
            nodes.kill(nodes.processes)
