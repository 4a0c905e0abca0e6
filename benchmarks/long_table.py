"""A long table

A simulated historian's export has one row for each tag and time: 200 tags, logged every second, with a date,
a value and a quality. Two tags are read. The peer is pandas: it loads the file, keeps the two tags, parses
their dates and pivots, with the faster of its C and Arrow parsers. Each runs in a process of its own, after
its imports. Memory is that process's peak resident size. Both must give the same numbers.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks._harness import Table, Target

_TAGS = 200
_MEASURE = """
import json, resource, sys, time
import pandas as pd
from parsid import read
path, reader, tags = sys.argv[1], sys.argv[2], ["FIC017.OP", "FIC123.OP"]
start = time.perf_counter()
if reader == "parsid":
    data = read(path, *tags)
    total = data.u.sum() + data.y.sum()
else:
    rows = pd.read_csv(path, engine=reader)
    rows = rows[rows.Tag.isin(tags)]
    rows = rows.assign(Time=pd.to_datetime(rows.Time))
    total = rows.pivot(index="Time", columns="Tag", values="Value").to_numpy().sum()
seconds = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({"seconds": seconds, "megabytes": peak / 1e6, "total": total}))
"""


def _write(path, rows):
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("Tag,Time,Value,Quality\n")
        for second in range(rows // _TAGS):
            stamp = str(np.datetime64("2024-05-01T00:00:00") + second).replace("T", " ")
            values = rng.normal(50, 10, _TAGS).tolist()
            file.writelines(f"FIC{tag:03}.OP,{stamp},{value:.3f},Good\n" for tag, value in enumerate(values))


def _measure(path, reader):
    words = [sys.executable, "-c", _MEASURE, path, reader]
    return json.loads(subprocess.run(words, capture_output=True, check=True).stdout)


def run():
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (500_000, 5_000_000):
            _write(path := Path(scratch, "tags.csv"), rows)
            results |= {(rows, reader): _measure(path, reader) for reader in ("parsid", "c", "pyarrow")}
    ours, short = results[5_000_000, "parsid"], results[500_000, "parsid"]
    peer = min((results[5_000_000, engine] for engine in ("c", "pyarrow")), key=lambda each: each["seconds"])
    np.testing.assert_allclose(ours["total"], peer["total"], rtol=1e-12)
    memory, ratio, growth = ours["megabytes"], *(ours["seconds"] / each["seconds"] for each in (peer, short))
    yield Target("Memory for 5,000,000 rows", "under 1 GB", f"{memory:.0f} MB", memory < 1000)
    yield Target("Time against pandas", "at most 3x", f"{ratio:.1f}x", ratio <= 3)
    yield Target("Time for 5,000,000 rows against 500,000", "at most 13x", f"{growth:.1f}x", growth <= 13)
    names = {"parsid": "parsid", "c": "pandas, C parser", "pyarrow": "pandas, Arrow parser"}
    yield Table(
        "Reading two of 200 tags",
        ["Rows", "Reader", "Seconds", "Peak MB"],
        [
            [f"{rows:,}", names[reader], f"{each['seconds']:.2f}", f"{each['megabytes']:.0f}"]
            for (rows, reader), each in results.items()
        ],
    )
