"""Many experiments

`parsid batch` fits 200 simulated CSV files (third-order plants, 1,000 samples, 10% output noise) with its
default options, on one worker and on two. The times are of the whole command, with compiled kernels cached,
and are the least of three runs made in turn. A further batch is killed with SIGKILL once half of its models
exist, and is then run again.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks._fleet import command, write_record
from benchmarks._harness import Table, Target, timed


def _batch(data, out, jobs):
    words = command("batch", data, "--out", out, "--jobs", jobs, "--json")
    return json.loads(subprocess.run(words, capture_output=True, check=True).stdout)


def _afresh(data, out, jobs):
    """Return the seconds that a batch takes from an empty folder."""
    shutil.rmtree(out, ignore_errors=True)
    return timed(lambda: _batch(data, out, jobs))[0]


def _models(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.json")}


def _killed(data, out, after):
    """Return the models that a batch had written when it was killed."""
    words = command("batch", data, "--out", out, "--jobs", 2)
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        while process.poll() is None and len(list(out.glob("*.json"))) < after:
            time.sleep(0.05)
        process.kill()
        process.communicate(timeout=60)  # the workers hold the pipe until they have ended too
    return _models(out)


def run(files=200):
    with tempfile.TemporaryDirectory() as scratch:
        data, one, two, resumed = (Path(scratch, name) for name in ("data", "one", "two", "resumed"))
        data.mkdir()
        for seed in range(files):
            write_record(data / f"run{seed:03}.csv", 1000, seed)
        # The killed batch goes first: it also fills the cache of kernels for the timed ones.
        saved = _killed(data, resumed, files // 2)
        counts = _batch(data, resumed, 2)
        pairs = np.array([(_afresh(data, one, 1), _afresh(data, two, 2)) for _ in range(3)])
        idle = timed(lambda: _batch(data, two, 2))[0]
        reference = _models(one)
        same, recovered = (len(reference.items() & _models(out).items()) for out in (two, resumed))
    (serial, parallel), ratios = pairs.min(axis=0), pairs[:, 0] / pairs[:, 1]
    measured = f"{serial / parallel:.2f}x (single runs: {ratios.min():.2f} to {ratios.max():.2f})"
    yield Target(f"{files} files, two cores against one", "at least 1.7x", measured, serial >= 1.7 * parallel)
    yield Target("Models identical byte for byte", f"all {files}", str(same), same == files)
    yield Target(
        "A killed batch resumes",
        "nothing lost",
        f"{counts['kept']} of {len(saved)} finished models kept; {recovered} of {files} identical at the end",
        0 < counts["kept"] == len(saved) < files == recovered,
    )
    times = {"One worker": serial, "Two workers": parallel, "Again, with nothing left to fit": idle}
    yield Table("The whole command", ["Run", "Seconds"], [[run, f"{s:.1f}"] for run, s in times.items()])
