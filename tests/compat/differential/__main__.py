"""Compares servers that are already running, and prints the first difference of each scenario.

Run it from tests/compat as `python3 -m differential`. It needs no packages.
"""

import argparse
import sys

from .judge import Judge
from .sides import CassandraSide, FirnSide

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cassandra", required=True, help="its address")
parser.add_argument("--firn", required=True, help="the addresses of all its nodes, with commas between")
parser.add_argument("--keyspace", default="differential", help="its table t and its type pair are dropped")
parser.add_argument("--first-seed", type=int, default=0)
parser.add_argument("--scenarios", type=int, default=20)
parser.add_argument("--no-shrinking", action="store_true")
options = parser.parse_args()

judge = Judge(
    CassandraSide(options.cassandra, options.keyspace), FirnSide(options.firn.split(","), options.keyspace)
)
failures = 0
for seed in range(options.first_seed, options.first_seed + options.scenarios):
    if difference := next(judge.differences(seed), None):
        failures += 1
        print(difference if options.no_shrinking else judge.shrink(difference), end="\n\n", flush=True)
print(f"{judge.summary()}\n{failures} scenarios differ")
sys.exit(failures > 0)
