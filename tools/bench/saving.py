#!/usr/bin/env python3
"""Measures the disk that tiering saves, on the folders of a six-node cluster.

Loads YCSB rows at replication factor 3 without tiering, and then again for each saving target.
Needs a release build of Firn, and six free loopback addresses.
"""

import argparse
import ipaddress
import json
import subprocess
import tempfile
import time
from pathlib import Path

from compare import ROOT, answers, server

NODES = 6
TABLE_OPTIONS = (
    "compression = {'enabled': false} AND "
    "compaction = {'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': 4}"
)


def size(folder: Path, pattern: str) -> int:
    return sum(path.stat().st_size for path in folder.glob(pattern) if path.is_file())


def measure(options: argparse.Namespace, target: float) -> tuple[int, int, float, float]:
    """The bytes on the nodes and in the cold store, the saving that status reports, and settle's time."""

    def firn(*arguments: str) -> bytes:
        return subprocess.check_output([options.firn, *arguments, "--host", options.address])

    with tempfile.TemporaryDirectory(prefix="firn-saving-") as name:
        folder = Path(name)
        command = [options.firn, "cluster", f"--nodes={NODES}", f"--data-dir={folder}"]
        with server([*command, "--listen", options.address], {}, options.address, folder / "log"):
            while not all(answers(str(ipaddress.ip_address(options.address) + n)) for n in range(NODES)):
                time.sleep(0.2)
            table = f"{TABLE_OPTIONS} AND tiering = {{'saving_target': {target}}}"
            rows = f"--rows={options.rows}"
            firn("bench", "--workloads=load", rows, "--consistency=all", "--table-options", table)
            start = time.monotonic()
            firn("settle")
            seconds = time.monotonic() - start
            tables = json.loads(firn("status", "--json"))["tables"]
            reported = next(table["saving"] for table in tables if table["table"] == "usertable")
            sizes = size(folder, "node*/data/**/*"), size(folder, "cold/**/*")
            firn("bench", "--workloads=c", rows, "--operations=20000", "--distribution=uniform")
            return *sizes, reported, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firn", default=str(ROOT / "target/release/firn"), help="the binary")
    parser.add_argument("--address", default="127.0.0.1", help="the first of the addresses")
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("targets", type=float, nargs="*", default=[0.3, 0.6, 0.9])
    options = parser.parse_args()

    print("target  nodes, MB  cold, MB  saved on nodes  by status  saved in total  settle, s")
    plain = 0
    for target in [0.0, *options.targets]:
        nodes, cold, reported, seconds = measure(options, target)
        plain = plain or nodes
        print(
            f"{target:6.2f} {nodes / 1e6:10.1f} {cold / 1e6:9.1f} {1 - nodes / plain:15.3f}"
            f" {reported:10.3f} {1 - (nodes + cold) / plain:15.3f} {seconds:10.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
