#!/usr/bin/env python3
"""Runs real Cassandra and Firn in turn, one node each, under the same `firn bench` load.

Prints each server's CPU time per operation, and Firn's as a share of Cassandra's. Arguments that
are not listed here go to `firn bench`. Needs Linux, Java 17, Maven and a release build of Firn.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
CQL_PORT = 9042
START_TIMEOUT_SECONDS = 600


def answers(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((address, CQL_PORT)) == 0


@contextmanager
def server(command: list[str], environment: dict[str, str], address: str, log: Path) -> Iterator[int]:
    """Gives the server's process id once it serves CQL, and ends it afterwards."""
    if answers(address):
        sys.exit(f"something already listens on {address}:{CQL_PORT}: choose another --address")
    with log.open("w") as output:
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + START_TIMEOUT_SECONDS
        while not answers(address):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()[-4000:]}")
            time.sleep(0.2)
        yield process.pid
    finally:
        process.kill()
        process.wait()


def measure(name: str, options: argparse.Namespace, bench_arguments: list[str]) -> list[dict[str, Any]]:
    print(f"running {name}", file=sys.stderr)
    with tempfile.TemporaryDirectory(prefix="firn-compare-") as folder:
        data = f"{folder}/data"
        if name == "Cassandra":
            command = [
                str(ROOT / "tests/compat/cassandra/launch"),
                "serve",
                data,
                options.address,
            ]
            environment = {"TUNED": "1", "HEAP": "4G", **os.environ}
        else:
            command = [
                options.firn,
                "serve",
                "--data-dir",
                data,
                "--listen",
                options.address,
            ]
            environment = dict(os.environ)
        with server(command, environment, options.address, Path(folder, "log")) as process_id:
            bench = [
                options.firn,
                "bench",
                "--json",
                "--host",
                options.address,
                f"--server-pids={process_id}",
            ]
            bench += [
                f"--rows={options.rows}",
                f"--warm-up={options.warm_up}",
                *bench_arguments,
            ]
            run = subprocess.run(bench, stdout=subprocess.PIPE, check=False)
    if run.returncode != 0:
        sys.exit(f"the benchmark of {name} failed")
    reports: list[dict[str, Any]] = json.loads(run.stdout)["workloads"]
    return reports


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--firn", default=str(ROOT / "target/release/firn"), help="the binary")
    parser.add_argument("--address", default="127.0.0.1", help="a free loopback address")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--warm-up", type=int, default=20, help="seconds before each workload")
    options, bench_arguments = parser.parse_known_args()
    if not os.access(options.firn, os.X_OK):
        sys.exit(f"{options.firn} is missing: run cargo build --release")

    cassandra = measure("Cassandra", options, bench_arguments)
    firn = measure("Firn", options, bench_arguments)
    print(f"{'':10}{'server CPU per operation, µs':>36}{'operations per second':>28}")
    print(f"{'workload':10}{'Cassandra':>16}{'Firn':>10}{'ratio':>10}{'Cassandra':>18}{'Firn':>10}")
    for theirs, ours in zip(cassandra, firn, strict=True):
        their_cpu, our_cpu = (report["server_cpu_micros_per_operation"] for report in (theirs, ours))
        ratio = our_cpu / their_cpu if their_cpu else float("nan")
        print(
            f"{ours['workload']:10}{their_cpu:16.1f}{our_cpu:10.1f}{ratio:10.2f}"
            f"{theirs['operations_per_second']:18.0f}{ours['operations_per_second']:10.0f}"
        )


if __name__ == "__main__":
    main()
