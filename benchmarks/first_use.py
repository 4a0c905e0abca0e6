"""First use, beside version 0.1.

Each task runs in a new process with an empty kernel cache, and `parsid fit` then three more times with the
cache that it filled. Version 0.1 is commit 8e1d454, taken from this repository's history and run by the
same Python. The versions take turns, three times over, and the times are medians. A first `parsid fit`
compiles on two cores, so with one it gains less.

The records are simulated: the example heater, which has 400 samples with gaps, and 400 and 2,000 complete
samples of the same plant. The MPC has a horizon of 20, input limits and an l1 move cost.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import parsid
from benchmarks._harness import Table, Target, Unavailable, timed

ROOT, RELEASE = Path(__file__).parent.parent, "8e1d454"
STEP = """
import parsid
parsid.MPC(parsid.Model(0.9, 0.1, 1), horizon=20, move_l1=0.05, u_bounds=(0, 2)).step(0, reference=1)
"""


def tasks(folder):
    plant, gappy = parsid.plants.heater()
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(20, 80, 400), 5)
    whole = parsid.Data(u, plant.simulate(u)[:, 0] + 0.3 * rng.standard_normal(len(u)))
    for name, data in (("gaps", gappy), ("400 samples", whole[:400]), ("2,000 samples", whole)):
        np.savetxt(
            file := folder / f"{name}.csv", np.c_[data.u, data.y], delimiter=",", header="u,y", comments=""
        )
        yield f"`parsid fit`, {name}", ["-m", "parsid", "fit", file, "-u", "u", "-y", "y"], 3
    yield "`MPC.step`", ["-c", STEP], 0


def one_round(sources, arguments, again):
    """Return the (1 + again, sources) times of runs that start from empty caches."""
    with tempfile.TemporaryDirectory() as caches:

        def call(index):
            own = {"PYTHONPATH": str(sources[index]), "NUMBA_CACHE_DIR": f"{caches}/{index}"}
            subprocess.run(
                [sys.executable, *arguments], env=os.environ | own, check=True, capture_output=True
            )

        return [[timed(partial(call, index))[0] for index in range(len(sources))] for _ in range(1 + again)]


def run():
    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Unavailable(f"commit {RELEASE} is not in this clone")
    rows = []
    with tempfile.TemporaryDirectory() as name:
        subprocess.run(["tar", "-x", "-C", name], input=archive.stdout, check=True)
        for task, *arguments in tasks(Path(name)):
            times = np.array([one_round([ROOT / "src", Path(name, "src")], *arguments) for _ in range(3)])
            cold, old_cold = np.median(times[:, 0], axis=0)
            warm, old_warm = np.median(times[:, 1:], axis=(0, 1)) if times.shape[1] > 1 else (0, 0)
            yield Target(
                f"{task}: first time over 0.1's",
                "at most 0.5",
                f"{cold / old_cold:.2f}",
                cold <= old_cold / 2,
            )
            if warm:
                yield Target(
                    f"{task}: later times over 0.1's", "at most 1", f"{warm / old_warm:.2f}", warm <= old_warm
                )
            rows.append([task, *(f"{each:.1f}" if each else "" for each in (cold, old_cold, warm, old_warm))])
    yield Table("Seconds:", ["Task", "First", "0.1", "Later", "0.1"], rows)
