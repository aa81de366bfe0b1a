"""What more replicas, more clients and more data cost."""

from itertools import product

from figures import Table
from load import CORE_WORKLOADS, CPU, RATE, Load, Options, Report, each, in_turns, latency, median, ratio
from nodes import cluster


def replicas(options: Options) -> list[Table]:
    """Server CPU on three nodes at QUORUM, all summed, against one node."""
    reports: dict[str, dict[int, list[Report]]] = {it: {1: [], 3: []} for it in ("load", *CORE_WORKLOADS)}
    # Each load needs empty nodes. The workloads follow the last one.
    for repeat, count in product(range(1, options.repeats + 1), (1, 3)):
        with cluster(options.firn, options.address, count) as nodes:
            load = Load(options, nodes.host, nodes.pids)
            reports["load"][count].append(load.fill())
            for workload in CORE_WORKLOADS if repeat == options.repeats else "":
                nodes.cache_files()
                reports[workload][count] = load.repeat(workload)
    table = Table("replicas", ["Server CPU per operation, µs", "One node", "Three nodes", "Ratio"])
    table.plotted = table.columns[1:3]
    for workload, by_count in reports.items():
        one, three = (median(it, CPU) for it in by_count.values())
        table.add(workload, one, three, three / one)
    return [table]


def clients(options: Options) -> list[Table]:
    """Workload A on three nodes, against the consistency level and the number of requests in flight."""
    columns = ["Operations per second", "p50, ms", "p99, ms"]
    levels = Table("levels", ["Consistency level", *columns], columns[:1])
    counts = Table("clients", ["Requests in flight, at QUORUM", *columns], columns[:1])
    with cluster(options.firn, options.address, 3) as nodes:
        load = Load(options, nodes.host, nodes.pids)
        load.fill("--consistency=all")
        variants = [(levels, "consistency", it) for it in ("ONE", "QUORUM", "ALL")]
        for table, flag, value in variants + [(counts, "in-flight", it) for it in ("1", "8", "64", "512")]:
            reports = load.repeat("a", f"--{flag}={value}")
            table.add(value, median(reports, RATE), latency(reports, "p50"), latency(reports, "p99"))
    return [levels, counts]


def large(options: Options) -> list[Table]:
    """One node with ten times the rows. Memtables and block cache share a tenth of the larger size."""
    columns = [
        "Budget, MB",
        "Most memory, MB",
        "Slowest write, ms",
        "CPU per read, µs",
        "CPU per uniform read, µs",
    ]
    table, half_budget = Table("large", ["Rows", *columns]), options.rows * 500
    settings = [
        f"--set={name}={int(0.8 * half_budget)}B" for name in ("memtable_heap_space", "file_cache_size")
    ]
    for rows in options.rows, 10 * options.rows:
        with cluster(options.firn, options.address, 1, *settings) as nodes:
            load = Load(options, nodes.host, nodes.pids)
            with load.memory_samples() as samples:
                slowest = latency([load.fill(rows=rows)], "max")
                nodes.command("compact")
                reads = [load.repeat("c", f"--distribution={it}", rows=rows) for it in ("zipfian", "uniform")]
        table.add(
            f"{rows:,}", 2 * half_budget / 1e6, max(samples), slowest, *(median(it, CPU) for it in reads)
        )
    return [table]


def atomic(options: Options) -> list[Table]:
    """Atomic tables beside QUORUM, in turns: five replicas, `commitlog_sync: group`, and 90% reads."""
    tables = {"quorum": "comment = ''"} | {
        name: f"atomic = {{'protocol': '{name}', 'failures': 1, 'concurrent_writes': 1}}"
        for name in ("oreas", "treas")
    }
    table = Table("atomic", ["Table, requests in flight", "Operations per second", "Ratio", "Server CPU, µs"])
    table.plotted = table.columns[1:2]
    keyspaces, mix = [f"--keyspace={name}" for name in tables], "--update-percent=10"
    with cluster(options.firn, options.address, 5, "--set=commitlog_sync=group") as nodes:
        load = Load(options, nodes.host, nodes.pids)
        for name, definition in tables.items():
            load.fill(
                f"--keyspace={name}",
                "--replication-factor=5",
                "--in-flight=512",
                "--table-options",
                definition,
            )
        nodes.command("settle")
        for keyspace in keyspaces:
            load.warm_up("b", mix, keyspace)
        # The paper has three clients.
        for in_flight in 3, 16, 64:
            reports = in_turns(
                options, keyspaces, lambda *flags: load.turn("b", mix, *flags), f"--in-flight={in_flight}"
            )
            for name, runs in zip(tables, reports, strict=True):
                share = ratio(each(runs, RATE), each(reports[0], RATE))
                table.add(f"{name}, {in_flight}", median(runs, RATE), share, median(runs, CPU))
    return [table]
