"""The 47-case study.

Five data sets from DaISy (De Moor, ed., Database for the Identification of Systems, KU Leuven), each cut to
nine or ten lengths from 80 to 1,750 samples as in the N2SID paper; the stirred tank is simulated, the rest
are measured. Every model is scored by the VAF of its A, B, C, D on the samples after the longest length,
with each part centred on its own mean and the initial state fitted. No order may exceed 10. SIPPY runs here
with D estimated and its order chosen by AICc, and so does Octave's `n4sid` (Debian's `octave-control`),
with its order chosen by the BIC of its simulation error. "Best peer" is the best of those four scores, case
by case with hindsight. The Python methods take each case in turn, so that a change in the machine's speed
meets them alike, and a case's time is the median of three passes.

The scores and rules of `identify` were chosen with these cases in view, beside other stretches of the same
records and simulated plants. The second table is on simulated plants that played no part in that.
"""

import warnings
from functools import partial

import numpy as np
from scipy.signal import lfilter

import parsid
from benchmarks._harness import Table, Target, timed
from benchmarks._octave import n4sid
from benchmarks._study import SETS, Case, cases, horizon, sippy
from parsid.numerics._threads import single_threaded

METHODS = {
    "identify": partial(parsid.identify, max_order=10),
    "n2sid": parsid.n2sid,
    "subspace": parsid.subspace,
    **{f"SIPPY {name}": partial(sippy, method=name) for name in ("N4SID", "MOESP", "CVA")},
}


def measure(problems):
    """Return each method's scores, orders and total time."""
    names = list(METHODS)
    times, models = np.empty((3, len(problems), len(names))), {}
    with warnings.catch_warnings(), single_threaded():
        warnings.simplefilter("ignore")
        for attempt, case, method in np.ndindex(times.shape):
            call = partial(METHODS[names[method]], problems[case].estimation)
            times[attempt, case, method], models[names[method], case] = timed(call)
    return {
        name: (
            np.array([case.score(models[name, index]) for index, case in enumerate(problems)]),
            np.array([models[name, index].order for index in range(len(problems))]),
            seconds,
        )
        for name, seconds in zip(names, np.median(times, axis=0).sum(axis=0), strict=True)
    }


def contest(problems):
    """Return the results of every method, and the best peer's score in each case."""
    results = measure(problems)
    records = [case.estimation for case in problems]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        seconds, models = timed(lambda: n4sid(records, list(map(horizon, records))))
    scores = np.array([case.score(model) for case, model in zip(problems, models, strict=True)])
    results["Octave n4sid"] = scores, np.array([model.order for model in models]), seconds
    best = np.max(
        [found[0] for name, found in results.items() if name.startswith(("SIPPY", "Octave"))], axis=0
    )
    return results, best


def simulated_cases():
    """Random plants of order 1 to 7, with noise of 30% of the output that is white or drifts."""
    found = []
    for seed in range(1000, 1036):
        rng, (m, p) = np.random.default_rng(seed), [(1, 1), (2, 2), (5, 6)][seed % 3]
        plant = parsid.plants.random_system(int(rng.integers(1, 8)), inputs=m, outputs=p, seed=seed)
        u, length = rng.standard_normal((1500, m)), int(rng.choice([150, 300]))
        y = plant.simulate(u)
        noise = lfilter([1], [1, -0.9 * (seed % 2)], rng.standard_normal(y.shape), axis=0)
        noisy = y + 0.3 * y.std(axis=0) * noise / noise.std(axis=0)
        parts = [(u[100:][:length], noisy[100:][:length]), (u[500:], y[500:])]
        pair = (parsid.Data(a - a.mean(axis=0), b - b.mean(axis=0)) for a, b in parts)
        found.append(Case(f"{m} in, {p} out", *pair))
    return found


def table(caption, results, problems, groups):
    names = np.array([case.name for case in problems])
    rows = [
        [method, f"{scores.mean():.2f}", f"{scores.min():.1f}"]
        + [f"{scores[names == group].mean():.1f}" for group in groups]
        + [f"{orders.mean():.1f}", f"{seconds:.1f}"]
        for method, (scores, orders, seconds) in results.items()
    ]
    return Table(caption, ["Method", "Mean VAF", "Worst", *groups, "Mean order", "Total seconds"], rows)


def run():
    problems = cases()
    results, best = contest(problems)
    scores, _, _ = results["n2sid"]
    yield Target("`n2sid`: mean VAF", "at least 95.2", f"{scores.mean():.2f}", scores.mean() >= 95.2)
    yield Target("`n2sid`: worst case", "at least 85", f"{scores.min():.1f}", scores.min() >= 85)
    scores, orders, seconds = results["identify"]
    mean, behind, ratio = scores.mean(), (best - scores).max(), seconds / results["SIPPY N4SID"][2]
    yield Target(
        "`identify`: mean VAF", "at least 95.4", f"{mean:.2f} (best peer {best.mean():.2f})", mean >= 95.4
    )
    yield Target("`identify`: furthest under the best peer", "at most 3", f"{behind:.1f}", behind <= 3)
    yield Target("`identify`: mean order", "at most 6", f"{orders.mean():.1f}", orders.mean() <= 6)
    yield Target("`identify`: time over SIPPY's N4SID", "at most 6", f"{ratio:.1f}", ratio <= 6)
    yield table("The 47 cases:", results, problems, list(SETS))

    problems = simulated_cases()
    results, best = contest(problems)
    mean = results["identify"][0].mean()
    yield Target(
        "`identify`: mean VAF on the simulated plants",
        "at least the best peer's",
        f"{mean:.2f} (best peer {best.mean():.2f})",
        mean >= best.mean(),
    )
    caption = (
        "36 simulated plants of order 1 to 7, from 150 or 300 samples with 30% noise (white for half, "
        "drifting for the rest), scored on noise-free data:"
    )
    yield table(caption, results, problems, sorted({case.name for case in problems}))
