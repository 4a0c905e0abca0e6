"""PID tuning.

**Optima.** The PI with the most integral action at a peak sensitivity of 1.4, in continuous time.

**Against SIMC.** Each of 100 seeded process models has one to three lags between 1 and 100, a dead time of
0.02 to 3 times the longest, and a gain of either sign; one in five integrates. SIMC takes its usual
closed-loop time, the dead time, and `tune_pid` is then limited to the peak sensitivity that SIMC reaches. The
figure is the integral of the absolute error after a load step, as a share of SIMC's.
"""

from functools import partial

import numpy as np

import parsid
from benchmarks._harness import Table, Target, timed

OPTIMA = {
    "exp(-s) / (5 s + 1)": ({"time_constants": [5], "dead_time": 1}, (1.4552, 0.50492)),
    "1 / (s + 1)^3": ({"time_constants": [1, 1, 1]}, (0.63208, 0.32532)),
    "exp(-s) / s": ({"dead_time": 1, "integrator": True}, (0.28208, 0.04183)),
}
TUNINGS = {"PI": ("pi", False), "PID": ("pid", False), "PID, series=True": ("pid", True)}


def plant(seed):
    rng = np.random.default_rng(seed)
    integrates = rng.random() < 0.2
    lags = 10 ** rng.uniform(0, 2, rng.integers(1, 4))
    late, gain = lags.max() * 0.02 * 150 ** rng.random(), rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)
    return parsid.ProcessModel(gain, lags, late, integrator=integrates, dt=late / rng.uniform(10, 40))


def run():
    for name, (form, known) in OPTIMA.items():
        pid = parsid.tune_pid(parsid.ProcessModel(1, **form, dt=0.1), sample_time=0)
        met = np.allclose([pid.kp, pid.ki], known, rtol=0.01, atol=0)
        yield Target(
            f"kp, ki for {name}", f"{known[0]}, {known[1]} within 1%", f"{pid.kp:.5g}, {pid.ki:.5g}", met
        )
    rows = []
    for name, (kind, series) in TUNINGS.items():
        results = []
        for model in map(plant, range(100)):
            rule = parsid.tune_pid(model, kind, method="simc")
            limit = rule.margins.sensitivity
            seconds, pid = timed(partial(parsid.tune_pid, model, kind, limit, series=series))
            results.append([pid.load_error / rule.load_error, pid.margins.sensitivity / limit - 1, seconds])
        shares, excess, seconds = np.transpose(results)
        figures = [f"{value:.2f}" for value in (np.median(shares), shares.min(), shares.max())]
        rows.append(
            [name, *figures, (shares < 1).sum(), f"{excess.max():.0e}", f"{1e3 * np.median(seconds):.0f}"]
        )
    header = [
        "Controller",
        "Median",
        "Best",
        "Worst",
        "Plants where it is lower",
        "Limit exceeded by",
        "Time, ms",
    ]
    yield Table("Load error as a share of SIMC's, at equal peak sensitivity:", header, rows)
