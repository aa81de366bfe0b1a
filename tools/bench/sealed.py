"""What tiering saves and costs, on six nodes unless a code needs more."""

import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import s3
from figures import Table
from load import CORE_WORKLOADS, CPU, RATE, Load, Options, each, in_turns, latency, median, megabytes, ratio
from nodes import Nodes, cluster

UNIFORM_READS = "c", "--distribution=uniform", "--consistency=one"


def table_options(tiering: str, segment_mebibytes: int = 4) -> str:
    compaction = f"{{'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': {segment_mebibytes}}}"
    return f"--table-options=compression = {{'enabled': false}} AND compaction = {compaction} AND tiering = {{{tiering}}}"


def load_on(nodes: Nodes, options: Options) -> Load:
    return Load(options, nodes.host, nodes.pids)


@contextmanager
def settled(
    options: Options,
    target: float,
    *settings: str,
    k: int = 4,
    field_bytes: int = 100,
    segment_mebibytes: int = 4,
) -> Iterator[Nodes]:
    with cluster(options.firn, options.address, max(6, k + 2), *settings) as nodes:
        table = table_options(f"'saving_target': {target}, 'data_chunks': {k}", segment_mebibytes)
        load_on(nodes, options).fill("--consistency=all", f"--field-bytes={field_bytes}", table)
        nodes.command("settle")
        yield nodes


def disk(nodes: Nodes) -> tuple[float, float]:
    return megabytes(nodes.folder, "*/data/**/*"), megabytes(nodes.folder, "cold/**/*")


def saving_and_latency(options: Options, title: str, variants: dict[str, tuple[float, int]]) -> Table:
    columns = ["On the nodes, MB", "In the cold store, MB", "Saved on the nodes, %", "Saved in total, %"]
    table, plain = Table(title.strip("`"), [title, *columns, "Mean read, ms"], columns[:2]), 0.0
    for label, (target, k) in variants.items():
        with settled(options, target, "--set=file_cache_size=0", k=k) as nodes:
            on_nodes, cold = disk(nodes)
            reads = load_on(nodes, options).repeat(*UNIFORM_READS, "--in-flight=1")
        plain = plain or on_nodes
        saved = 100 - 100 * on_nodes / plain, 100 - 100 * (on_nodes + cold) / plain
        table.add(label, on_nodes, cold, *saved, latency(reads, "mean"))
    return table


def saving(options: Options) -> list[Table]:
    """Disk, and the latency of single reads without a block cache, against the target."""
    variants = {str(target or "none"): (target, 4) for target in (0.0, 0.3, 0.6, 0.9)}
    return [saving_and_latency(options, "`saving_target`", variants)]


def codes(options: Options) -> list[Table]:
    """The same against k, at a target of 0.6."""
    variants = {"no tiering": (0.0, 4)} | {str(k): (0.6, k) for k in (2, 4, 6, 8)}
    return [saving_and_latency(options, "`data_chunks`", variants)]


def values(options: Options) -> list[Table]:
    """The saving at a target of 0.6, against the size of each of a row's ten fields."""
    table = Table("values", ["Bytes per field", "Saved on the nodes, %", "Saved in total, %"])
    table.plotted = table.columns[1:]
    for size in 32, 128, 1024, 8192:
        sized, sizes = replace(options, rows=options.rows * 100 // size), []
        for target in 0.0, 0.6:
            with settled(sized, target, field_bytes=size) as nodes:
                sizes.append(disk(nodes))
        (plain, _), (on_nodes, cold) = sizes
        table.add(size, 100 - 100 * on_nodes / plain, 100 - 100 * (on_nodes + cold) / plain)
    return [table]


def tiered(options: Options) -> list[Table]:
    """Throughput at QUORUM with a target of 0.5, against none. The two tables take turns on one cluster."""
    table = Table(
        "tiered", ["Operations per second", "No tiering", "Target 0.5", "Ratio", "Ratio of server CPU"]
    )
    table.plotted = table.columns[1:3]
    with cluster(options.firn, options.address, 6) as nodes:
        load, keyspaces = load_on(nodes, options), ["--keyspace=plain", "--keyspace=tiered"]
        for keyspace, target in zip(keyspaces, (0, 0.5), strict=True):
            load.fill(keyspace, table_options(f"'saving_target': {target}"))
        nodes.command("settle")
        for workload in CORE_WORKLOADS:
            nodes.cache_files()
            for keyspace in keyspaces:
                load.warm_up(workload, keyspace)
            plain, sealed = in_turns(options, keyspaces, lambda flag, it: load.turn(it, flag), workload)
            ratios = (ratio(each(sealed, it), each(plain, it)) for it in (RATE, CPU))
            table.add(workload, median(plain, RATE), median(sealed, RATE), *ratios)
    return [table]


def sealing(options: Options) -> list[Table]:
    """Workload B while the table is being sealed, against the same load just before. Two loads take turns."""
    table = Table("sealing", ["p99 of workload B, ms", "Before", "While sealing", "Ratio"])
    table.plotted = table.columns[1:3]
    with settled(options, 0.0) as nodes:
        load = load_on(nodes, options)
        rate = int(median(load.repeat("b"), RATE) / 2)
        loads = {"64 in flight": "--in-flight=64", "at half the top rate": f"--rate={rate}"}
        before = in_turns(options, [*loads.values()], lambda flag: load.turn("b", flag))
        load.run(
            "--workloads=b", "--operations=1", table_options("'saving_target': 0.5, 'cold_after_seconds': 0")
        )
        load.warm_up("b")
        start = time.monotonic()
        during = in_turns(options, [*loads.values()], lambda flag: load.turn("b", flag))
        saving = nodes.status()["tables"][0]["saving"]
        print(f"sealing saved {saving:.1%} in {time.monotonic() - start:.0f} s", file=sys.stderr)
        if not 0 < saving < 0.45:
            raise RuntimeError("sealing must go on throughout: change --rows or --repeats")
    for label, without, under in zip(loads, before, during, strict=True):
        figures = latency(without, "p99"), latency(under, "p99")
        table.add(label, *figures, figures[1] / figures[0])
    return [table]


def updates(options: Options) -> list[Table]:
    """The bytes that each way of updating parities moves, with a settle after every 100 operations."""
    table = Table(
        "updates", ["`parity_updates`, reads to updates", "Moved, MB", "Of that from the cold store, MB"]
    )
    table.plotted = table.columns[1:]
    for way in "in_place", "full_stripe", "logged", "auto":
        with settled(options, 0.58, f"--set=parity_updates={way}", segment_mebibytes=1) as nodes:
            load = load_on(nodes, options)
            for workload, mix in ("b", "95:5"), ("a", "50:50"):
                before = nodes.status()["counters"]
                for _ in range(options.repeats):
                    load.run(f"--workloads={workload}", "--operations=100", "--in-flight=1")
                    nodes.command("settle")
                after = nodes.status()["counters"]
                moved = ((after[it] - before[it]) / 1e6 for it in ("chunk_bytes_moved", "cold_bytes_read"))
                table.add(f"{way}, {mix}", *moved)
    return [table]


def degraded(options: Options) -> list[Table]:
    """Workload C at ONE with two nodes down and 45 ms added to S3, from empty caches. Needs moto; see s3.py."""
    table, plain = (
        Table("degraded", ["`saving_target`", "Mean, ms", "p99, ms", "Ratio of the means"], ["Mean, ms"]),
        0.0,
    )
    for target in 0.0, 0.6:
        with s3.store() as store, settled(options, target, *store.arguments) as nodes:
            store.delay_seconds = 0.045
            nodes.kill(range(6))
            nodes.start(range(2, 6))
            seconds = f"--seconds={options.seconds * options.repeats}"
            reads = load_on(nodes, options).run("--workloads=c", "--consistency=one", seconds)
        plain = plain or latency(reads, "mean")
        table.add(
            target or "none", latency(reads, "mean"), latency(reads, "p99"), latency(reads, "mean") / plain
        )
    return [table]


def rebuild(options: Options) -> list[Table]:
    """The time from the start of two replacements until both serve, as the median of three pairs."""
    table, plain = Table("rebuild", ["`saving_target`", "Seconds", "Ratio"], ["Seconds"]), 0.0
    for target in 0.0, 0.6:
        with settled(options, target) as nodes:
            times = []
            for pair in [1, 2], [3, 4], [2, 5]:
                nodes.wipe(pair)
                start = time.monotonic()
                nodes.start(pair, replace=True)
                times.append(time.monotonic() - start)
            nodes.kill([0, 1])
            load_on(nodes, options).run("--workloads=c", *UNIFORM_READS[1:], "--operations=20000")
        plain = plain or statistics.median(times)
        table.add(target or "none", statistics.median(times), statistics.median(times) / plain)
    return [table]
