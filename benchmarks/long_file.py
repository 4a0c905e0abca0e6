"""A long file

A simulated third-order plant with 10% output noise is written as CSV (time, input and output) and goes
through the whole `parsid fit` process with default options: start-up, reading, identification and validation.
Memory is the process's peak resident size. Compiled kernels are cached.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks._fleet import command, write_record
from benchmarks._harness import Table, Target

# A child's peak starts at its parent's size, so a small process in between does the measuring.
_MEASURE = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
result = json.loads(subprocess.run(sys.argv[1:], stdout=subprocess.PIPE, check=True).stdout)
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({**result, "seconds": seconds, "megabytes": peak / 1e6}))
"""


def _fit(path):
    words = [sys.executable, "-c", _MEASURE, *command("fit", path, "--json")]
    return json.loads(subprocess.run(words, capture_output=True, check=True).stdout)


def run():
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (100_000, 1_000_000):
            write_record(path := Path(scratch, f"{rows}.csv"), rows, seed=0)
            if not results:
                _fit(path)  # fills the cache of kernels
            results[rows] = _fit(path)
    short, long = results.values()
    memory, ratio = long["megabytes"], long["seconds"] / short["seconds"]
    yield Target("Memory for 1,000,000 rows", "under 1 GB", f"{memory:.0f} MB", memory < 1000)
    yield Target("Time for 1,000,000 rows against 100,000", "at most 13x", f"{ratio:.1f}x", ratio <= 13)
    yield Table(
        "The whole command",
        ["Rows", "Seconds", "Peak MB", "Order", "Held-out fit"],
        [_row(rows, result) for rows, result in results.items()],
    )


def _row(rows, result):
    costs = f"{result['seconds']:.1f}", f"{result['megabytes']:.0f}"
    return [f"{rows:,}", *costs, result["order"], f"{result['validation']['fit'][0]:.1f}%"]
