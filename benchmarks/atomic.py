"""Atomic-norm identification.

Tables I to III and Fig. 1 of Yilmaz et al. (2018), on simulated systems. For Tables II and III there are 100
systems each, of order 1 to 10, with 50 to 150 samples of a binary input from rest and uniform noise within 5%
of the output's peak. Pole moduli lie between 0.3 and 0.95; a lightly damped system has a real pole or a pair
between 0.98 and 1 as well. The error is that of the impulse response over the record's length, in per cent of
its norm. Sparsity is the sum of its Hankel singular values beyond the true order, over the first.

`atomic` runs at its defaults and is told nothing. SIPPY is told the order and that D and the offsets are
zero, and its horizon is the one of 10, 15 and 20 with the lowest mean error. The convex estimates are given
the norm of the true partial fractions, as in the paper. Frank-Wolfe stops after 1,000 iterations at most and
the other two after 40. `refine` also fits an offset and an initial state.

Fig. 1 (`output/atomic_time.png`) fits impulse responses with noise within 10% of their peak. The paper's
rival factors a Hankel matrix that grows with the record, so `nuclear` is timed both that way, for one weight,
and at its default of a fixed number of block rows. The hair dryer is from DaISy. The paper does not say how
its percentages are defined, so three readings are given.
"""

import contextlib
import io
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag, hankel, svdvals

import parsid
from benchmarks._harness import Table, Target, data_file, timed
from parsid.plants import random_system
from parsid.plot._figure import grid, save
from parsid.solvers import atomic_least_squares
from parsid.solvers._atomic._atoms import hankel_norms

SYSTEMS = 100
DRAWS = (1, 2, 4, 8, 16, 32, 64)
HORIZONS = (10, 15, 20)
FIGURE_LENGTHS = range(100, 1001, 100)
LONG_LENGTHS = (1_000, 3_000, 10_000, 30_000, 100_000)


def draw_plant(rng, light=False):
    order = int(rng.integers(1, 11))
    slow = min(order, 2) if light else 0
    parts = [
        random_system(n, radius=radius, seed=int(rng.integers(2**31)))
        for n, radius in ((slow, (0.98, 1.0)), (order - slow, (0.3, 0.95)))
        if n
    ]
    A, B, C = zip(*((part.A, part.B, part.C) for part in parts), strict=True)
    return parsid.Model(block_diag(*A), np.vstack(B), np.hstack(C))


def experiment(rng, plant, u, noise=0.05):
    y = plant.simulate(u)
    return parsid.Data(u, y + noise * abs(y).max() * rng.uniform(-1, 1, y.shape))


def binary(rng, samples):
    return rng.choice([-1.0, 1.0], samples)


def impulse_error(estimate, truth):
    return 100 * np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def true_norms(plant, size):
    """Return the atomic norm of the partial fractions, under the paper's scaling and under DAST's."""
    poles, vectors = np.linalg.eig(plant.A)
    residues = (plant.C @ vectors)[0] * np.linalg.solve(vectors, plant.B)[:, 0]
    norms = np.array([hankel_norms(complex(pole), size) for pole in poles])
    scaled = abs(residues.real) @ norms[:, 0] + abs(residues.imag) @ norms[:, 1]
    return scaled, (abs(residues) / (1 - abs(poles) ** 2)).sum()


def n4sid(data, order, horizon):
    from sippy_unipi import system_identification

    horizon = max(order + 1, min(horizon, len(data) // 5))
    with contextlib.redirect_stdout(io.StringIO()):
        found = system_identification(data.y.T, data.u.T, "N4SID", SS_fixed_order=order, SS_f=horizon)
    return parsid.Model(found.A, found.B, found.C, found.D)


def iterations_to_reach(goal, data, bound, draws):
    options = {"bound": bound, "method": "frank-wolfe", "poles_per_iteration": draws, "tol": 1e-4}
    for limit in (400, 4_000):
        history = atomic_least_squares(data.u, data.y, max_iterations=limit, **options).history
        if history[-1] <= goal:
            return int(np.argmax(history <= goal))
    return np.inf


def convergence():
    rng, counts, corrective = np.random.default_rng(1), [], []
    for _ in range(7):
        plant = draw_plant(rng)
        data, bound = experiment(rng, plant, binary(rng, 30)), true_norms(plant, 30)[0] / 2
        best = atomic_least_squares(data.u, data.y, bound=bound, tol=1e-5)
        goal = 0.999 * best.objective + 0.001 * best.history[0]
        corrective.append(np.argmax(best.history <= goal))
        row = []
        for draws in DRAWS[::-1]:
            row.insert(0, np.inf if np.inf in row else iterations_to_reach(goal, data, bound, draws))
        counts.append(row)
    medians = [f"{count:,.0f}" if count < np.inf else "not reached" for count in np.median(counts, axis=0)]
    yield Table(
        f"Table I. Median iterations to 99.9% of the possible descent ({len(counts)} systems, 30 samples, "
        "half the true norm). A run stops at 4,000, and fewer poles are then not tried. "
        "The paper's means are for a random 30 x 64 matrix and coordinate atoms.",
        ["Poles drawn at each iteration", *map(str, DRAWS), "corrective steps"],
        [
            ["parsid", *medians, f"{np.median(corrective):.0f}"],
            ["paper", "19,000", "9,000", "4,000", "2,000", "1,000", "500", "300", ""],
        ],
    )


def estimates(plant, data):
    norm, dast_norm = true_norms(plant, len(data))
    convex = partial(atomic_least_squares, data.u, data.y, tol=0.01, max_iterations=40)
    subspace = {horizon: n4sid(data, plant.order, horizon) for horizon in HORIZONS}
    return {
        "`atomic`": parsid.atomic(data),
        "Frank-Wolfe as published, true norm": convex(bound=norm, method="frank-wolfe", max_iterations=1000),
        "Corrective steps, true norm": convex(bound=norm),
        "DAST, true norm": convex(bound=dast_norm, method="dast"),
        "`refine` from N4SID, true order": parsid.refine(subspace[15], data, focus="simulation", stable=True),
        **subspace,
    }


def comparison(light):
    rng, scores = np.random.default_rng(2 + light), {}
    for _ in range(SYSTEMS):
        plant, samples = draw_plant(rng, light), int(rng.integers(50, 151))
        truth, half = plant.impulse(samples)[:, 0, 0], samples // 2
        for name, estimate in estimates(plant, experiment(rng, plant, binary(rng, samples))).items():
            response = estimate.impulse(samples)[:, 0, 0]
            values = svdvals(hankel(response[1 : half + 1], response[half:]))
            score = impulse_error(response, truth), values[plant.order :].sum() / values[0]
            scores.setdefault(name, []).append(score)
    theirs = min(
        (np.array(scores.pop(horizon)) for horizon in HORIZONS), key=lambda score: score[:, 0].mean()
    )
    scores["SIPPY N4SID, true order"] = theirs
    ours, peer = np.mean(scores["`atomic`"], axis=0)[0], theirs[:, 0].mean()
    kind, most = ("lightly damped systems", 0.75) if light else ("random systems", 1)
    measured = f"{ours / peer:.2f} ({ours:.2f}% against {peer:.2f}%)"
    yield Target(f"Mean error over that of N4SID, {kind}", f"at most {most}", measured, ours <= most * peer)
    summaries = (np.min, np.median, np.mean, np.max)
    yield Table(
        f"Table {'III' if light else 'II'}. {kind.capitalize()}.",
        ["Method", "Least error", "Median", "Mean", "Largest", "Mean sparsity", "Largest sparsity"],
        [
            [
                name,
                *(f"{summary(errors):.2f}" for summary in summaries),
                f"{tail.mean():.2f}",
                f"{tail.max():.2f}",
            ]
            for name, (errors, tail) in ((name, np.transpose(score)) for name, score in scores.items())
        ],
    )


def growth():
    rng, times = np.random.default_rng(4), []
    plants = [random_system(4, seed=seed) for seed in range(3)]
    for samples in (300, *LONG_LENGTHS):
        records = [experiment(rng, plant, binary(rng, samples)) for plant in plants]
        times.append(np.mean([timed(partial(parsid.atomic, data))[0] for data in records]))
    slope = np.polyfit(np.log(LONG_LENGTHS), np.log(times[1:]), 1)[0]
    yield Target(
        "Exponent of time against N, 1,000 to 100,000", "1 (at most 1.1)", f"{slope:.2f}", slope <= 1.1
    )
    header = ["Samples", *(f"{samples:,}" for samples in (300, *LONG_LENGTHS))]
    yield Table(
        "Time of `atomic` on systems of order 4.", header, [["Seconds", *(f"{t:.3f}" for t in times)]]
    )


def against_nuclear():
    methods = {
        "atomic": parsid.atomic,
        "nuclear, 15 block rows": parsid.nuclear,
        "nuclear, N / 4 block rows": lambda data: parsid.nuclear(
            data, method="plain", gamma=1.0, block_rows=len(data) // 4
        ),
    }
    rng = np.random.default_rng(5)
    plants, results = [draw_plant(rng) for _ in range(3)], {name: [] for name in methods}
    for samples in FIGURE_LENGTHS:
        pulse = np.eye(samples)[samples // 4]  # a subspace method needs the pulse in every row of its matrix
        records = [experiment(rng, plant, pulse, 0.1) for plant in plants]
        for name, method in methods.items():
            fits = [timed(partial(method, data)) for data in records]
            pairs = zip(fits, plants, strict=True)
            errors = [impulse_error(model.impulse(75), plant.impulse(75)) for (_, model), plant in pairs]
            results[name].append((np.mean([seconds for seconds, _ in fits]), np.mean(errors)))
    figure, ((panel,),) = grid()
    for name, result in results.items():
        panel.semilogy(FIGURE_LENGTHS, np.array(result)[:, 0], "o-", label=name)
    panel.set(xlabel="samples", ylabel="seconds")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    Path("output").mkdir(exist_ok=True)
    save(figure, "output/atomic_time.png")
    yield Table(
        "Fig. 1. Seconds, as the mean of three systems.",
        ["Samples", *map(str, FIGURE_LENGTHS[::3]), "Mean error, %"],
        [
            [name, *(f"{seconds:.3f}" for seconds, _ in result[::3]), f"{np.mean(result, axis=0)[1]:.1f}"]
            for name, result in results.items()
        ],
    )


def hair_dryer():
    data = parsid.Data(*np.loadtxt(data_file("daisy/dryer.dat")).T)
    halves, rows = (data[:500], data[500:]), []
    for order in (None, 4):
        model = parsid.atomic(halves[0], order)
        scores = [parsid.validate(model, half) for half in halves]
        unexplained = np.array([100 - score.vaf[0] for score in scores])
        share = np.array([half.y.std() / np.sqrt(np.mean(half.y**2)) for half in halves])
        readings = (
            unexplained,
            10 * np.sqrt(unexplained) * share,
            [100 - score.fit[0] for score in scores] * share,
        )
        label = f"`atomic`, order {model.order} ({'chosen' if order is None else 'given'})"
        rows.append([label, *(f"{first:.2f}, {second:.2f}" for first, second in readings)])
    yield Table(
        "Hair dryer: simulation error in per cent on the first half, which was fitted, and on the second. "
        "The paper has 1.8, 1.75 for its method and 1.9, 2.4 for a subspace method. The output's level "
        "drifts between the halves.",
        ["Model", "Variance unexplained", "Error norm / output norm, level refitted", "The same, level kept"],
        rows,
    )


def run():
    parsid.atomic(experiment(np.random.default_rng(0), random_system(2), np.eye(50)[5]))  # loads the kernels
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = comparison(False), comparison(True), convergence(), growth(), against_nuclear(), hair_dryer()
        for part in parts:
            yield from part
