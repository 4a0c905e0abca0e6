"""Models from state snapshots.

All data are simulated. The 15 systems follow section 4.9.1 of Nasir's thesis: 16 states, 12 outputs, 10
inputs, 250 samples under feedback, every fifth state known. The state error is the root of the summed
squares over all samples, with the fitted model stepped from each snapshot to the next. The timed round is
the first of the first system, as printed (unit penalties, no scaling, nothing eliminated). Clarabel uses
QDLDL, its faster factorisation here, and its time leaves out CVXPY's; both solvers run to a relative gap of
1e-6. The rounds of `method="parabolic"` are quicker, being scaled, reduced and solved less exactly. The
motor runs 1000 samples with a snapshot every tenth; its noise is 1% of each signal's standard deviation, on
all that is measured.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import parsid
from benchmarks._harness import Table, Target, timed
from benchmarks._snapshot_cases import conic_round, quadratic, regulated, snapshots
from parsid.estimators._snapshots import _starts
from parsid.estimators._snapshots._restore import restore
from parsid.estimators._snapshots._setup import set_up
from parsid.numerics._threads import single_threaded
from parsid.plants import Motor
from parsid.solvers._snapshots._gauss_newton import gauss_newton
from parsid.solvers._snapshots._relaxation import relax
from parsid.solvers._snapshots._round import Round

SYSTEMS, TRIALS = 15, 8
PARAMETERS = ("resistance", "inductance_d", "inductance_q", "flux", "inertia")


def state_error(model, data, x):
    fitted = snapshots(x, 5)
    for t in np.flatnonzero(np.isnan(fitted[:, 0])):
        fitted[t] = model.A @ fitted[t - 1] + model.B @ data.u[t - 1]
    return np.linalg.norm(fitted - x)


def first_round(data, x):
    """Return the unscaled problem and the paper's centre."""
    setup = set_up(data, snapshots(x, 5), False, None)
    problem = replace(setup.problem, u=data.u, y=data.y, snapshots=snapshots(x, 5))
    return problem, _starts.resting(setup, 0)[0], np.nan_to_num(problem.snapshots)


def large_systems():
    problem, *centre = first_round(*regulated(0)[:2])
    objective, _, _, peer = conic_round(problem, *centre, tol_gap_rel=1e-6, tol_feas=1e-6)
    seconds, ours = timed(lambda: Round(problem, 1.0, 1.0).solve(*centre, tol=1e-6))
    difference = abs(ours.objective / objective - 1)
    yield Target(
        "One relaxation round, beside Clarabel",
        "30 times faster",
        f"{peer / seconds:.0f} times ({seconds:.2f} s and {peer:.0f} s; objectives {difference:.0e} apart)",
        peer >= 30 * seconds and difference < 1e-4,
    )
    results = {"auto": [], "parabolic": []}
    for seed in range(SYSTEMS):
        data, x, _ = regulated(seed)
        for method, found in results.items():
            seconds, model = timed(partial(parsid.from_snapshots, data, snapshots(x, 5), method=method))
            alone = model.info["steps"] == ["parabolic relaxation"]
            found.append((state_error(model, data, x), seconds, len(model.info["gaps"]), alone))
    errors, times, _, _ = np.transpose(results["auto"])
    what = f"Default on the {SYSTEMS} systems"
    yield Target(f"{what}: worst state error", "1e-6", f"{errors.max():.0e}", errors.max() <= 1e-6)
    measured = f"1/{peer / times.max():.0f} ({times.max():.2f} s)"
    yield Target(f"{what}: longest time", "1/50 of Clarabel's round", measured, 50 * times.max() < peer)
    errors, times, rounds, alone = np.transpose(results["parabolic"])
    yield Target(
        f'`method="parabolic"` alone on the {SYSTEMS} systems',
        "state error 1e-6",
        f"{errors.max():.0e}, in {rounds.min():.0f} to {rounds.max():.0f} rounds "
        f"and {times.min():.1f} to {times.max():.1f} s ({times.sum() / rounds.sum():.2f} s a round)",
        errors.max() <= 1e-6 and alone.all(),
    )


def horizons():
    rows, lengths, times = [], (250, 500, 1000, 2000, 4000), []
    for samples in lengths:
        problem, *centre = first_round(*regulated(0, n=8, p=6, m=5, samples=samples)[:2])
        seconds, result = timed(partial(Round(problem, samples / 17.5, 1.0).solve, *centre, tol=1e-2))
        rows.append(
            [samples, f"{seconds:.2f}", result.iterations, f"{1e3 * seconds / result.iterations:.0f}"]
        )
        times.append(seconds)
    power = np.polyfit(np.log(lengths), np.log(times), 1)[0]
    yield Target(
        "Time of a round against the horizon",
        "linear (power at most 1.2)",
        f"power {power:.2f}",
        power <= 1.2,
    )
    caption = "The first round for 8 states, 6 outputs and 5 inputs, with the default penalties and accuracy."
    yield Table(caption, ["Samples", "Seconds", "Newton steps", "Milliseconds a step"], rows)


def motor_errors(**experiment):
    motor = Motor()
    model = parsid.from_snapshots(*motor.experiment(**experiment), quadratic=motor.terms, known=motor.known())
    found = Motor.from_model(model, pole_pairs=motor.pole_pairs)
    return np.array([100 * abs(getattr(found, name) / getattr(motor, name) - 1) for name in PARAMETERS])


def motor():
    worst = max(motor_errors().max(), motor_errors(samples=20, every=5).max())
    what = "Motor without noise, 20 and 1000 samples: worst parameter error"
    yield Target(what, "0.1%", f"{worst:.0e}%", worst <= 0.1)
    errors = np.transpose([motor_errors(noise=0.01, seed=seed) for seed in range(10)])
    rows = [
        [name, f"{np.median(row):.3f}", f"{row.max():.3f}"]
        for name, row in zip(PARAMETERS, errors, strict=True)
    ]
    yield Table(
        "The motor with 1% noise, over 10 records.", ["Parameter", "Median error, %", "Worst, %"], rows
    )


def recoveries(seed, make, every, *, poor=False, missing=0.0):
    """Say which succeed: Gauss-Newton alone, after the relaxation or a subspace start, and the default."""
    (data, x, plant), rng = make(seed), np.random.default_rng(seed + 100)
    data = parsid.Data(data.u, np.where(rng.random(data.y.shape) < missing, np.nan, data.y))
    states, terms = snapshots(x, every), isinstance(plant, parsid.QuadraticModel)
    guess = plant.replace(**{name: rng.normal(0, 0.5, getattr(plant, name).shape) for name in "ABCD"})
    setup = set_up(data, states, terms, None)
    limits = {"tol": 1e-10, "max_iterations": 60, "progress": None}
    given = _starts.from_model(setup, setup.scale(guess), 0) if poor else None
    relaxed = relax(setup.problem, *(given or _starts.resting(setup, 0)), **limits)
    starts = given or _starts.interpolated(setup, 0), (relaxed.theta, relaxed.x), _starts.from_subspace(setup)
    models = [restore(setup, gauss_newton(setup.problem, *start, **limits), {}) for start in starts]
    with warnings.catch_warnings(action="ignore", category=parsid.ParsidWarning):
        models.append(parsid.from_snapshots(data, states, quadratic=terms, start=guess if poor else None))
    return [abs(model.A - plant.A).max() < 1e-6 for model in models]


def rescues():
    small = partial(regulated, n=4, p=1, m=1, samples=120)
    cases = {
        "Every 5th state": partial(recoveries, make=small, every=5),
        "Every 15th state": partial(recoveries, make=small, every=15),
        "Every 5th, random start": partial(recoveries, make=small, every=5, poor=True),
        "Every 10th, half the outputs missing": partial(recoveries, make=small, every=10, missing=0.5),
        "Quadratic, every 3rd": partial(recoveries, make=quadratic, every=3),
        "Quadratic, every 6th": partial(recoveries, make=quadratic, every=6),
    }
    rows = []
    for name, case in cases.items():
        alone, relaxed, subspace, default = np.transpose([case(seed) for seed in range(TRIALS)])
        columns = alone, relaxed, relaxed & ~alone, alone & ~relaxed, subspace, default
        rows.append([name, *(int(column.sum()) for column in columns)])
    yield Table(
        f"Systems recovered out of {TRIALS}, with at most 60 rounds and 60 steps. The linear ones are drawn "
        "like the large ones, with 4 states and 120 samples; the quadratic ones have 3 states, every product "
        "and 150 samples. All have one input and one output. Gauss-Newton alone starts from interpolated "
        "snapshots, or like the relaxation from the random model.",
        [
            "Case",
            "Gauss-Newton",
            "After the relaxation",
            "Rescued",
            "Lost",
            "After a subspace start",
            "Default",
        ],
        rows,
    )


def run():
    data, x, _ = regulated(0, n=2, p=1, m=1, samples=40)
    parsid.from_snapshots(data, snapshots(x, 5))  # loads the compiled kernels
    parsid.from_snapshots(data, snapshots(x, 5), method="parabolic")
    with single_threaded():
        for part in (large_systems, horizons, motor, rescues):
            yield from part()
