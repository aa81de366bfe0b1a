"""Firn beside real Cassandra, one node each, and its erasure code beside ISA-L."""

import ctypes
import os
import re
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from figures import Table
from load import CORE_WORKLOADS, CPU, RATE, Load, Options, Report, latency, median, megabytes
from nodes import CQL_PORT, ROOT, check_free, until_serving

SERVERS = ["Cassandra", "Firn"]
LAUNCH = ROOT / "tests/compat/cassandra/launch"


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


@contextmanager
def server(name: str, options: Options) -> Iterator[tuple[Load, Path, float]]:
    """A new node, its data directory, and the seconds from its start to its first answer."""
    address = options.address
    check_free(address)
    with tempfile.TemporaryDirectory(prefix="firn-beside-") as folder:
        data, log = Path(folder, "data"), Path(folder, "log")
        command = [options.firn, "serve", "--data-dir", str(data), "--listen", address]
        if name == "Cassandra":
            subprocess.run([LAUNCH, "install"], check=True)
            command = [str(LAUNCH), "serve", str(data), address]
        environment, start = {"TUNED": "1", "HEAP": "4G", **os.environ}, time.monotonic()
        with log.open("w") as output:
            process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
        try:
            until_serving(process, address, log)
            first_query(address)
            yield Load(options, address, [process.pid]), data, time.monotonic() - start
        finally:
            process.kill()
            process.wait()


def flush(name: str, options: Options) -> None:
    commands = {
        "Cassandra": [str(LAUNCH), "nodetool", "-h", options.address, "flush"],
        "Firn": [options.firn, "flush", "--host", options.address],
    }
    subprocess.run(commands[name], check=True, stdout=subprocess.DEVNULL)


@dataclass
class Measured:
    flat_out: dict[str, list[Report]] = field(default_factory=dict)
    paced: dict[str, list[Report]] = field(default_factory=dict)
    footprint: dict[str, float] = field(default_factory=dict)


def measure(name: str, options: Options, pace: Measured | None) -> Measured:
    """`pace` is the run whose top rates are halved for the latencies; without it, this one."""
    result = Measured()
    with server(name, options) as (load, data, seconds):
        result.footprint = {"start to first query, s": seconds, "memory when idle, MB": load.memory()}
        with load.memory_samples() as samples:
            result.flat_out["load"] = [load.fill(f"--warm-up={options.warm_up}")]
            flush(name, options)
            loaded = megabytes(data, "data/**/*")
            for workload in [*CORE_WORKLOADS, "series"]:
                print(f"{name} runs {workload}", file=sys.stderr)
                result.flat_out[workload] = load.repeat(workload)
                if workload in "abc":
                    rate = int(median((pace or result).flat_out[workload], RATE) / 2)
                    result.paced[workload] = load.repeat(workload, f"--rate={rate}", warm=True)
        result.footprint["most memory under load, MB"] = max(samples)
        result.footprint["tables on disk after the load, MB"] = loaded
    return result


def pairs(name: str, title: str, values: dict[str, tuple[float, float]], plotted: bool = True) -> Table:
    table = Table(name, [title, *SERVERS, "Ratio"], SERVERS if plotted else [])
    for label, (theirs, ours) in values.items():
        table.add(label, theirs, ours, ours / theirs)
    return table


def cassandra(options: Options) -> list[Table]:
    """CPU, throughput, latency, memory, disk and start-up time beside Cassandra 5.0. Needs Java 17 and Maven."""
    theirs = measure("Cassandra", options, None)
    ours = measure("Firn", options, theirs)

    def flat_out(name: str) -> dict[str, tuple[float, float]]:
        return {
            it: (median(theirs.flat_out[it], name), median(ours.flat_out[it], name)) for it in ours.flat_out
        }

    latencies = {
        f"{it}, {figure}": (latency(theirs.paced[it], figure), latency(ours.paced[it], figure))
        for figure in ("p50", "p99")
        for it in ours.paced
    }
    footprint = {it: (theirs.footprint[it], ours.footprint[it]) for it in ours.footprint}
    return [
        pairs("cpu", "Server CPU per operation, µs", flat_out(CPU)),
        pairs("throughput", "Operations per second", flat_out(RATE)),
        pairs("latency", "Latency at half of Cassandra's top rate, ms", latencies),
        pairs("footprint", "Footprint", footprint, plotted=False),
    ]


def run_ycsb(options: Options, folder: Path, phase: str, workload: str, seconds: int) -> float:
    settings = {"hosts": options.address, "recordcount": options.rows, "operationcount": 10**9}
    command = [
        "java",
        "-cp",
        "lib/*:cassandra-binding/lib/*:classes",
        "site.ycsb.Client",
        phase,
        "-threads",
        "64",
    ]
    command += ["-db", "site.ycsb.db.CassandraCQLClient", "-P", f"workloads/workload{workload}"]
    for key, value in {**settings, "maxexecutiontime": seconds}.items():
        command += ["-p", f"{key}={value}"]
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    rate = re.search(r"Throughput\(ops/sec\), ([0-9.]+)", output.stdout)
    if not rate or set(re.findall(r"Return=(\w+)", output.stdout)) != {"OK"}:
        raise RuntimeError(f"YCSB failed:\n{output.stdout[-2000:]}{output.stderr[-2000:]}")
    return float(rate[1])


def ycsb(options: Options) -> list[Table]:
    """Throughput beside Cassandra under YCSB's own client, whose folder --ycsb names. Each run starts a JVM."""
    if not options.ycsb:
        sys.exit("--ycsb must name an unpacked YCSB 0.17.0")
    rates: dict[str, list[float]] = {}
    for name in SERVERS:
        with server(name, options) as (load, _, _):
            load.fill("--keyspace=ycsb", rows=1)
            rates.setdefault("load", []).append(run_ycsb(options, options.ycsb, "-load", "a", 0))
            if options.warm_up:
                run_ycsb(options, options.ycsb, "-t", "a", options.warm_up)
            for it in CORE_WORKLOADS:
                runs = [
                    run_ycsb(options, options.ycsb, "-t", it, options.seconds) for _ in range(options.repeats)
                ]
                rates.setdefault(it, []).append(statistics.median(runs))
    return [
        pairs("ycsb", "Operations per second, YCSB", {it: (both[0], both[1]) for it, both in rates.items()})
    ]


def coding(options: Options) -> list[Table]:
    """4+2 on one thread beside ISA-L, which must be installed: libisal2 on Debian."""
    k, m, length, turns = 4, 2, 1 << 20, 1000
    library, tables = ctypes.CDLL("libisal.so.2"), ctypes.create_string_buffer(32 * k * m)
    # To ISA-L, encoding and decoding two chunks are the same call with other weights.
    library.ec_init_tables(k, m, bytes(range(2, 2 + k * m)), tables)
    chunks = [ctypes.create_string_buffer(os.urandom(length)) for _ in range(k + m)]
    inputs, outputs = (
        (ctypes.c_void_p * len(it))(*map(ctypes.addressof, it)) for it in (chunks[:k], chunks[k:])
    )
    example = ["cargo", "run", "--quiet", "--release", "--package=firn-erasure", "--example=speed"]
    theirs, ours = [], []
    for _ in range(options.repeats):
        ours.append(subprocess.check_output(example, cwd=ROOT, text=True).split())
        start = time.monotonic()
        for _ in range(turns):
            library.ec_encode_data(length, k, m, tables, inputs, outputs)
        theirs.append(turns * k * length / (time.monotonic() - start) / 1e6)
    table = Table("coding", ["MB of data per second", "ISA-L", "Firn", "Ratio"], ["ISA-L", "Firn"])
    for place, label in enumerate(["encode", "decode two chunks"]):
        their, our = statistics.median(theirs), statistics.median(float(run[place]) for run in ours)
        table.add(label, their, our, our / their)
    return [table]
