"""What more replicas, more clients and more data cost."""

import ipaddress
import operator
import statistics
from contextlib import ExitStack
from dataclasses import replace

from figures import Table
from load import CORE_WORKLOADS, CPU, RATE, Load, Options, each, in_turns, latency, median, ratio
from nodes import cluster

LOADS = 3


def cpu_in_turns(options: Options, loads: list[Load], workload: str) -> list[list[float]]:
    """Microseconds per operation in each round, with what a cluster does while the other has its turn."""
    costs: list[list[float]] = [[] for _ in loads]
    for _ in range(options.repeats):
        before = [load.cpu_seconds() for load in loads]
        reports = [load.turn(workload) for load in loads]
        for cost, load, start, report in zip(costs, loads, before, reports, strict=True):
            cost.append((load.cpu_seconds() - start) * 1e6 / report["operations"])
    return costs


def replicas(options: Options) -> list[Table]:
    """Server CPU on three nodes at QUORUM, all summed, against one node."""
    costs: dict[str, list[list[float]]] = {"load": [[], []]}
    next_address = str(ipaddress.ip_address(options.address) + 1)
    # Each load needs empty nodes. The workloads follow the last one.
    for repeat in range(1, LOADS + 1):
        with (
            cluster(options.firn, options.address, 1) as one,
            cluster(options.firn, next_address, 3) as three,
        ):
            loads = [Load(options, nodes.host, nodes.pids) for nodes in (one, three)]
            for cost, load in zip(costs["load"], loads, strict=True):
                cost.append(load.fill()[CPU])
            for workload in CORE_WORKLOADS if repeat == LOADS else "":
                for nodes, load in zip((one, three), loads, strict=True):
                    nodes.cache_files()
                    load.warm_up(workload)
                costs[workload] = cpu_in_turns(options, loads, workload)
    table = Table("replicas", ["Server CPU per operation, µs", "One node", "Three nodes", "Ratio", "Highest"])
    table.plotted = table.columns[1:3]
    for workload, (alone, summed) in costs.items():
        highest = max(map(operator.truediv, summed, alone))
        table.add(
            workload, statistics.median(alone), statistics.median(summed), ratio(summed, alone), highest
        )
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
    sizes, half_budget = [options.rows, 10 * options.rows], options.rows * 500
    settings = [
        f"--set={name}={int(0.8 * half_budget)}B" for name in ("memtable_heap_space", "file_cache_size")
    ]
    table = Table("large", ["Rows", "Budget, MB", "Most memory, MB", "Slowest write, ms"])
    reads = Table("large_reads", ["Server CPU per read, µs", *(f"{rows:,} rows" for rows in sizes), "Ratio"])
    with ExitStack() as stack:
        clusters, loads, memory, slowest = [], [], [], []
        for number, rows in enumerate(sizes):
            address = str(ipaddress.ip_address(options.address) + number)
            nodes = stack.enter_context(cluster(options.firn, address, 1, *settings))
            load = Load(replace(options, rows=rows), nodes.host, nodes.pids)
            memory.append(stack.enter_context(load.memory_samples()))
            slowest.append(latency([load.fill()], "max"))
            nodes.command("compact")
            clusters.append(nodes)
            loads.append(load)
        for distribution in "zipfian", "uniform":
            flag = f"--distribution={distribution}"
            for nodes, load in zip(clusters, loads, strict=True):
                nodes.cache_files()
                load.warm_up("c", flag)
            few, many = (each(runs, CPU) for runs in in_turns(options, loads, Load.turn, "c", flag))
            reads.add(distribution, statistics.median(few), statistics.median(many), ratio(many, few))
    for rows, samples, write in zip(sizes, memory, slowest, strict=True):
        table.add(f"{rows:,}", 2 * half_budget / 1e6, max(samples), write)
    return [table, reads]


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
