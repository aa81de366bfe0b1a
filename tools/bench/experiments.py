#!/usr/bin/env python3
"""Experiments on clusters of real nodes. Each compares its variants within one run.

Needs a release build of Firn, and free loopback addresses. `degraded` needs moto too; see s3.py.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable

import s3
from compare import ROOT
from nodes import Nodes, cluster

Options = argparse.Namespace
ROUNDS = 3


def load(nodes: Nodes, options: Options, target: float, segment_mebibytes: int) -> None:
    table = (
        f"compression = {{'enabled': false}} AND tiering = {{'saving_target': {target}}} AND "
        f"compaction = {{'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': {segment_mebibytes}}}"
    )
    nodes.bench("--workloads=load", f"--rows={options.rows}", "--consistency=all", "--table-options", table)
    nodes.command("settle")


def updates(options: Options) -> None:
    """The bytes that each way of updating parities moves, with a settle after every 100 operations."""
    print("parity_updates  read:update  moved, MB  of that from the cold store, MB")
    for way in "in_place", "full_stripe", "logged", "auto":
        with cluster(options.firn, options.address, 6, f"--set=parity_updates={way}") as nodes:
            load(nodes, options, 0.58, 1)
            for workload, ratio in ("b", "95:5"), ("a", "50:50"):
                before = nodes.status()["counters"]
                for seed in range(ROUNDS):
                    run = [f"--workloads={workload}", "--operations=100", "--in-flight=1", f"--seed={seed}"]
                    nodes.bench(f"--rows={options.rows}", *run)
                    nodes.command("settle")
                after = nodes.status()["counters"]
                moved, cold = (
                    (after[it] - before[it]) / 1e6 for it in ("chunk_bytes_moved", "cold_bytes_read")
                )
                print(f"{way:15} {ratio:>11} {moved:10.1f} {cold:32.1f}", flush=True)


def degraded(options: Options) -> None:
    """YCSB C at ONE with two of six nodes down, and 45 ms added to S3. It starts with empty caches."""
    print("target  mean, ms  p99, ms  mean against no tiering")
    plain = 0
    for target in 0.0, 0.6:
        with s3.store() as store, cluster(options.firn, options.address, 6, *store.arguments) as nodes:
            load(nodes, options, target, 4)
            store.delay_seconds = 0.045
            nodes.kill(range(6))
            nodes.start(range(2, 6))
            run = nodes.bench("--workloads=c", f"--rows={options.rows}", "--consistency=one", "--seconds=20")
            latency = run["latency_micros"]["read"]
            plain = plain or latency["mean"]
            figures = (
                f"{latency['mean'] / 1e3:9.2f} {latency['p99'] / 1e3:8.2f} {latency['mean'] / plain:24.2f}"
            )
            print(f"{target:6.2f} {figures}", flush=True)


def rebuild(options: Options) -> None:
    """The time from the start of two replacements until both serve, as the median of three pairs."""
    print("target  seconds  against no tiering")
    plain = 0.0
    for target in 0.0, 0.6:
        with cluster(options.firn, options.address, 6) as nodes:
            load(nodes, options, target, 4)
            times = []
            for pair in [1, 2], [3, 4], [2, 5]:
                nodes.wipe(pair)
                start = time.monotonic()
                nodes.start(pair, replace=True)
                times.append(time.monotonic() - start)
            nodes.kill([0, 1])
            uniform = ["--distribution=uniform", "--operations=20000", "--consistency=one"]
            nodes.bench("--workloads=c", f"--rows={options.rows}", *uniform)
            seconds = statistics.median(times)
            plain = plain or seconds
            print(f"{target:6.2f} {seconds:8.2f} {seconds / plain:19.2f}", flush=True)


def atomic(options: Options) -> None:
    """Atomic tables beside QUORUM: five replicas, `commitlog_sync: group`, 90% reads, the median of three."""
    tables = {
        "quorum": "comment = ''",
        "oreas": "atomic = {'protocol': 'oreas', 'failures': 1, 'concurrent_writes': 1}",
        "treas": "atomic = {'protocol': 'treas', 'failures': 1, 'concurrent_writes': 1}",
    }
    with cluster(options.firn, options.address, 5, "--set=commitlog_sync=group") as nodes:
        common = [f"--rows={options.rows}", "--replication-factor=5", f"--in-flight={options.in_flight}"]
        for name, table in tables.items():
            load_table = ["--workloads=load", "--in-flight=512", "--table-options", table]
            nodes.bench(f"--keyspace={name}", *common[:2], *load_table)
        nodes.command("settle")
        mix = ["--workloads=b", "--update-percent=10", "--warm-up=1", "--seconds=5"]
        rounds = [
            {name: nodes.bench(f"--keyspace={name}", *common, *mix) for name in tables} for _ in range(ROUNDS)
        ]

    def median(name: str, field: str) -> float:
        return float(statistics.median(reports[name][field] for reports in rounds))

    print("table   operations per second  against QUORUM  server CPU per operation, µs")
    for name in tables:
        rate, cpu = median(name, "operations_per_second"), median(name, "server_cpu_micros_per_operation")
        print(f"{name:7} {rate:21.0f} {rate / median('quorum', 'operations_per_second'):15.2f} {cpu:29.1f}")


def main() -> None:
    experiments: list[Callable[[Options], None]] = [updates, degraded, rebuild, atomic]
    by_name = {experiment.__name__: experiment for experiment in experiments}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name}: {experiment.__doc__}" for name, experiment in by_name.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("experiment", choices=by_name)
    parser.add_argument("--firn", default=str(ROOT / "target/release/firn"), help="the binary")
    parser.add_argument("--address", default="127.0.0.1", help="the first of the addresses")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--in-flight", type=int, default=64, help="requests, in `atomic`")
    options = parser.parse_args()
    os.environ["NO_PROXY"] = s3.HOST
    by_name[options.experiment](options)


if __name__ == "__main__":
    main()
