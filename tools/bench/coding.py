"""The erasure code beside ISA-L."""

import ctypes
import os
import statistics
import subprocess
import time

from figures import Table
from load import Options
from nodes import ROOT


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
