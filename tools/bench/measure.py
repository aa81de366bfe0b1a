#!/usr/bin/env python3
"""Runs experiments on real servers on loopback, and prints their tables in Markdown.

Each compares its variants within one run. It needs Linux, and makes the release build unless --firn names one.
"""

import argparse
import os
import subprocess
from contextlib import nullcontext
from pathlib import Path

import awake
import beside
import coding
import s3
import scale
import sealed
from figures import Table
from load import Options
from nodes import ROOT

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in [
        *(beside.cassandra, beside.ycsb, coding.coding),
        *(sealed.saving, sealed.codes, sealed.values, sealed.tiered, sealed.sealing),
        *(sealed.updates, sealed.degraded, sealed.rebuild),
        *(scale.replicas, scale.clients, scale.large, scale.atomic),
    ]
}


def release_build() -> str:
    subprocess.run(["cargo", "build", "--release", "--package=firn"], cwd=ROOT, check=True)
    return str(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/firn")


def show(table: Table, out: Path | None) -> None:
    print(table.markdown(), flush=True)
    if out:
        out.mkdir(parents=True, exist_ok=True)
        (out / f"{table.name}.md").write_text(table.markdown())
        if table.plotted:
            (out / f"{table.name}.svg").write_text(table.svg())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:10} {experiment.__doc__}" for name, experiment in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("experiments", nargs="+", choices=EXPERIMENTS, metavar="EXPERIMENT")
    parser.add_argument("--firn", help="the binary")
    parser.add_argument("--address", default="127.0.0.1", help="the first of up to ten free addresses")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of 1 KB each (default: %(default)s)")
    parser.add_argument("--warm-up", type=int, default=20, help="seconds before each workload (%(default)s)")
    parser.add_argument("--seconds", type=int, default=10, help="of each measured run (%(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="runs whose median counts (%(default)s)")
    parser.add_argument("--ycsb", type=Path, help="the folder of a YCSB with its Cassandra binding")
    parser.add_argument("--out", type=Path, help="a folder for the tables and their plots")
    parser.add_argument(
        "--awake", action="store_true", help="keep the cores from idling; for virtual machines"
    )
    given = vars(parser.parse_args())
    names, out, is_awake = given.pop("experiments"), given.pop("out"), given.pop("awake")
    given["firn"] = given["firn"] or release_build()
    options = Options(**given)
    os.environ["NO_PROXY"] = s3.HOST
    with awake.cores() if is_awake else nullcontext():
        for name in names:
            for table in EXPERIMENTS[name](options):
                show(table, out)


if __name__ == "__main__":
    main()
