"""The whole `parsid fit` process.

`parsid fit dryer.dat -u c1 -y c2` beside a script that imports SIPPY, loads the same file and runs its N4SID
order search on the same 750 samples. Each is a fresh process; the times are medians of seven runs made in
turn, after one run that fills the caches.
"""

import json
import statistics
import subprocess
import sys

from benchmarks._harness import Target, data_file, timed

PEER = """
import sys
import numpy as np
from sippy_unipi import system_identification
table = np.loadtxt(sys.argv[1])[:750]
u, y = (table - table.mean(axis=0)).T
print(system_identification(y, u, "N4SID", IC="AICc", SS_orders=[1, 10], SS_f=15, SS_D_required=True).n)
"""


def run():
    file = str(data_file("daisy/dryer.dat"))
    ours = [sys.executable, "-m", "parsid", "fit", file, "-u", "c1", "-y", "c2"]
    commands = [ours, [sys.executable, "-c", PEER, file]]
    result = json.loads(subprocess.run([*ours, "--json"], capture_output=True, check=True).stdout)
    order, vaf = result["order"], result["validation"]["vaf"][0]
    yield Target("Order", "at most 6", str(order), order <= 6)
    yield Target("Held-out VAF", "at least 98", f"{vaf:.2f}", vaf >= 98)

    def seconds(command):
        return timed(lambda: subprocess.run(command, capture_output=True, check=True))[0]

    rounds = [[seconds(command) for command in commands] for _ in range(8)][1:]
    own, peer = map(statistics.median, zip(*rounds, strict=True))
    yield Target(
        "Time over SIPPY's", "at most 1", f"{own / peer:.2f} ({own:.2f} s and {peer:.2f} s)", own <= peer
    )
