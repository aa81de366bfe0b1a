"""Writes one huge partition, compacts it, pages through it both ways, and prints the node's peak memory.

Run it with the Python of the environment that `run` makes, and with FIRN naming a release build.
"""

import argparse
import os
import random
import subprocess
import tempfile
from pathlib import Path

from cassandra.cluster import Cluster
from cassandra.concurrent import execute_concurrent_with_args
from cassandra.query import SimpleStatement

import servers

ROW_BYTES = 32 << 10


def value(row: int) -> bytes:
    return random.Random(row).randbytes(ROW_BYTES)


def peak_megabytes(process_id: int) -> int:
    lines = Path(f"/proc/{process_id}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 // 10**6


def exercise(firn: servers.Firn, process_id: int, rows: int) -> None:
    with Cluster([firn.host], compression=False) as cluster:
        session = cluster.connect()
        session.default_timeout = 120
        replication = "{'class': 'SimpleStrategy', 'replication_factor': 1}"
        session.execute(f"CREATE KEYSPACE ks WITH replication = {replication}")
        session.execute("CREATE TABLE ks.wide (p int, c int, v blob, PRIMARY KEY (p, c))")
        insert = session.prepare("INSERT INTO ks.wide (p, c, v) VALUES (0, ?, ?)")
        order = random.Random(0).sample(range(rows), rows)
        for start in range(0, rows, 1024):
            batch = [(row, value(row)) for row in order[start : start + 1024]]
            execute_concurrent_with_args(session, insert, batch, concurrency=16)
        print(f"written: {peak_megabytes(process_id)} MB at most", flush=True)
        firn.command("compact")
        print(f"compacted: {peak_megabytes(process_id)} MB at most", flush=True)
        for direction, expected in [("ASC", range(rows)), ("DESC", range(rows - 1, -1, -1))]:
            select = SimpleStatement(f"SELECT c, v FROM ks.wide WHERE p = 0 ORDER BY c {direction}")
            for found, row in zip(session.execute(select), expected, strict=True):
                if (found.c, found.v) != (row, value(row)):
                    raise RuntimeError(f"row {row} is wrong")
            print(f"read {direction}: {peak_megabytes(process_id)} MB at most", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=2048, help="the partition's size in MiB")
    rows = (parser.parse_args().megabytes << 20) // ROW_BYTES
    firn = servers.Firn(servers.free_addresses(1))
    with tempfile.TemporaryDirectory(prefix="firn-wide-") as folder:
        command = [os.environ["FIRN"], "serve", "--listen", firn.host, "--data-dir", folder]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as node:
            try:
                servers.wait_until(lambda: servers.serves(firn.host), "the node serves CQL")
                exercise(firn, node.pid, rows)
            finally:
                node.kill()


if __name__ == "__main__":
    main()
