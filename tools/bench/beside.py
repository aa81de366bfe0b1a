"""Firn beside real Cassandra, one node each.

The two take turns, and the one that waits is stopped, so each pays for its own compactions.
"""

import ipaddress
import os
import re
import signal
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from figures import Table
from load import (
    CORE_WORKLOADS,
    CPU,
    RATE,
    Load,
    Options,
    Report,
    each,
    in_turns,
    latency,
    median,
    megabytes,
    ratio,
)
from nodes import CQL_PORT, ROOT, check_free, until_serving

SERVERS = ["Cassandra", "Firn"]
LAUNCH = ROOT / "tests/compat/cassandra/launch"
# Firn has no compiler to warm, only caches.
FIRN_WARM_UP_SECONDS = 3
# For the timers that came due while a server was stopped.
WAKING_SECONDS = 0.2

# Cassandra's figures and Firn's, one for each round.
Pair = list[list[float]]


def first_query(address: str) -> None:
    startup = b"\0\1\0\x0bCQL_VERSION\0\x053.0.0"
    query = b"SELECT key FROM system.local"
    with socket.create_connection((address, CQL_PORT)) as connection, connection.makefile("rb") as replies:
        for opcode, body, expected in (
            (1, startup, 2),
            (7, struct.pack(">i", len(query)) + query + b"\0\1\0", 8),
        ):
            connection.sendall(struct.pack(">BBhBi", 4, 0, 0, opcode, len(body)) + body)
            answer, length = struct.unpack(">4xBi", replies.read(9))
            reply = replies.read(length)
            if answer != expected:
                raise RuntimeError(f"the first query failed: {reply!r}")


@dataclass
class Server:
    name: str
    load: Load
    data: Path
    start_seconds: float

    @contextmanager
    def running(self) -> Iterator[Load]:
        os.kill(self.load.pids[0], signal.SIGCONT)
        time.sleep(WAKING_SECONDS)
        yield self.load
        os.kill(self.load.pids[0], signal.SIGSTOP)

    def turn(self, workload: str, *arguments: str) -> Report:
        with self.running() as load:
            return load.turn(workload, *arguments)

    def flush(self) -> None:
        commands = {
            "Cassandra": [str(LAUNCH), "nodetool", "-h", self.load.host, "flush"],
            "Firn": [self.load.options.firn, "flush", "--host", self.load.host],
        }
        subprocess.run(commands[self.name], check=True, stdout=subprocess.DEVNULL)


@contextmanager
def server(name: str, options: Options) -> Iterator[Server]:
    """A new node, stopped after its first answer."""
    address = str(ipaddress.ip_address(options.address) + SERVERS.index(name))
    check_free(address)
    with tempfile.TemporaryDirectory(prefix="firn-beside-") as folder:
        data, log = Path(folder, "data"), Path(folder, "log")
        if name == "Cassandra":
            subprocess.run([LAUNCH, "install"], check=True)
            command = [str(LAUNCH), "serve", str(data), address]
        else:
            options = replace(options, warm_up=min(options.warm_up, FIRN_WARM_UP_SECONDS))
            command = [options.firn, "serve", "--data-dir", str(data), "--listen", address]
        environment, start = {"TUNED": "1", "HEAP": "4G", **os.environ}, time.monotonic()
        with log.open("w") as output:
            process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
        try:
            until_serving(process, address, log)
            first_query(address)
            process.send_signal(signal.SIGSTOP)
            yield Server(name, Load(options, address, [process.pid]), data, time.monotonic() - start)
        finally:
            process.kill()
            process.wait()


def pairs(name: str, title: str, values: dict[str, Pair], plotted: bool = True) -> Table:
    table = Table(name, [title, *SERVERS, "Ratio"], SERVERS if plotted else [])
    for label, (theirs, ours) in values.items():
        table.add(label, statistics.median(theirs), statistics.median(ours), ratio(ours, theirs))
    return table


def fill(server: Server) -> tuple[Report, float]:
    """With the megabytes that the rows take on disk."""
    with server.running() as load:
        report = load.fill(f"--warm-up={load.options.warm_up}")
        server.flush()
        return report, megabytes(server.data, "data/**/*")


def cassandra(options: Options) -> list[Table]:
    """CPU, throughput, latency, memory, disk and start-up time beside Cassandra 5.0. Needs Java 17 and Maven."""
    with server("Cassandra", options) as theirs, server("Firn", options) as ours:
        both = [theirs, ours]
        with theirs.load.memory_samples() as their_memory, ours.load.memory_samples() as our_memory:
            fills = [fill(it) for it in both]
            flat_out, paced = {"load": [[report] for report, _ in fills]}, {}
            for workload in [*CORE_WORKLOADS, "series"]:
                print(f"both run {workload}", file=sys.stderr)
                for it in both:
                    with it.running() as load:
                        load.warm_up(workload)
                flat_out[workload] = in_turns(options, both, Server.turn, workload)
                if workload in "abc":
                    rate = int(median(flat_out[workload][0], RATE) / 2)
                    paced[workload] = in_turns(options, both, Server.turn, workload, f"--rate={rate}")

    def figures(name: str) -> dict[str, Pair]:
        return {workload: [each(runs, name) for runs in pair] for workload, pair in flat_out.items()}

    latencies = {
        f"{workload}, {figure}": [[latency([run], figure) for run in runs] for runs in pair]
        for figure in ("p50", "p99")
        for workload, pair in paced.items()
    }
    footprint = {
        "start to first query, s": [[it.start_seconds] for it in both],
        "memory when idle, MB": [their_memory[:1], our_memory[:1]],
        "most memory under load, MB": [[max(their_memory)], [max(our_memory)]],
        "tables on disk after the load, MB": [[size] for _, size in fills],
    }
    return [
        pairs("cpu", "Server CPU per operation, µs", figures(CPU)),
        pairs("throughput", "Operations per second", figures(RATE)),
        pairs("latency", "Latency at half of Cassandra's top rate, ms", latencies),
        pairs("footprint", "Footprint", footprint, plotted=False),
    ]


def run_ycsb(server: Server, workload: str, seconds: int | None = None) -> float:
    options = server.load.options
    phase, file = ("-load", "a") if workload == "load" else ("-t", workload)
    settings = {"hosts": server.load.host, "recordcount": options.rows, "operationcount": 10 * options.rows}
    command = ["java", "-cp", "lib/*:cassandra-binding/lib/*:classes", "site.ycsb.Client", phase]
    command += ["-threads", "64", "-db", "site.ycsb.db.CassandraCQLClient", "-P", f"workloads/workload{file}"]
    for key, value in {
        **settings,
        "maxexecutiontime": options.seconds if seconds is None else seconds,
    }.items():
        command += ["-p", f"{key}={value}"]
    with server.running():
        output = subprocess.run(command, cwd=options.ycsb, capture_output=True, text=True, check=False)
    rate = re.search(r"Throughput\(ops/sec\), ([0-9.]+)", output.stdout)
    if not rate or set(re.findall(r"Return=(\w+)", output.stdout)) != {"OK"}:
        raise RuntimeError(f"YCSB failed:\n{output.stdout[-2000:]}{output.stderr[-2000:]}")
    return float(rate[1])


def ycsb(options: Options) -> list[Table]:
    """Throughput beside Cassandra under YCSB's own client, whose folder --ycsb names. Each run starts a JVM."""
    if not options.ycsb:
        sys.exit("--ycsb must name an unpacked YCSB 0.17.0")
    with server("Cassandra", options) as theirs, server("Firn", options) as ours:
        both = [theirs, ours]
        for it in both:
            with it.running() as load:
                load.fill("--keyspace=ycsb", rows=1)
        rates = {"load": [[run_ycsb(it, "load", 0)] for it in both]}
        for it in both if options.warm_up else []:
            run_ycsb(it, "a", it.load.options.warm_up)
        rates |= {workload: in_turns(options, both, run_ycsb, workload) for workload in CORE_WORKLOADS}
    return [pairs("ycsb", "Operations per second, YCSB", rates)]
