"""MPC on standard plants.

Each simulated loop runs 120 samples with changes of the reference and measurement noise, once with its usual
quadratic cost and once with an l1 cost on moves added. parsid's time is the whole of `MPC.step` at default
settings: checks, observer, solve and result. DAQP and OSQP are set up once and solve the same problems, with
the same limits, from warm starts. Only their update and solve calls are timed; the observer and forming their
vectors are not. DAQP has the condensed form, with input bounds as simple bounds. OSQP takes the loosest
tolerance that keeps every applied input within 0.1% of its range of DAQP's, and the best of the variants that
finish in time: condensed or sparse, with or without polishing, warm start shifted or not. Each step's time is
the least of up to 40 runs, made in turn by all solvers, and the first, cold, step is left out.
"""

import contextlib
import io
import time
from functools import partial

import numpy as np

import parsid
from benchmarks._control_peers import least, osqp_variants, posed, programme, run_daqp, run_osqp
from benchmarks._control_plants import TASKS
from benchmarks._harness import Table, Target

ACCURACY = 1e-3
OSQP_SECONDS = 2.5  # for trying its variants


def closed_loop(task, mpc, record=False):
    """Return each step's time, or if ``record`` its measurement, input and problem."""
    mpc.reset()
    model, rng, x = task.model, np.random.default_rng(0), np.zeros(task.model.order)
    times, steps = [], []
    for reference in task.reference:
        y = model.C @ x + task.noise * rng.standard_normal(model.n_outputs)
        start = time.perf_counter()
        u = mpc.step(y, reference)
        times.append(time.perf_counter() - start)
        if record:
            steps.append((y, u, posed(mpc, reference)))
        x = model.A @ x + model.B @ u
    return map(np.array, zip(*steps, strict=True)) if record else np.array(times)


def compare(task):
    """Return the step times of parsid, DAQP and OSQP, the inputs' distance, and whether OSQP is accurate."""
    mpc, m, span = (
        parsid.MPC(task.model, **task.options),
        task.model.n_inputs,
        np.ptp(task.options["u_bounds"]),
    )
    _, inputs, thetas = closed_loop(task, mpc, record=True)
    forms = [programme(task.model, task.options, condensed) for condensed in (True, False)]
    exact = run_daqp(forms[0], thetas, m)[1]
    with contextlib.redirect_stdout(io.StringIO()):  # OSQP prints when it polishes
        variants = osqp_variants(forms, thetas, exact, ACCURACY * span, OSQP_SECONDS)
        rough = [partial(run_osqp, qp, thetas, exact, np.inf, shifted=True, budget=60) for qp in forms]
        runs = [
            partial(closed_loop, task, mpc),
            lambda: run_daqp(forms[0], thetas, m)[0],
            *(variants or rough),
        ]
        ours, daqp, *osqp = least(runs, seconds=0.15)
    return ours, daqp, np.min(osqp, axis=0), np.abs(inputs - exact).max() / span, bool(variants)


def run():
    rows, distances = [], []
    for cost in ("quadratic", "l1"):
        ratios = []
        for name, task in TASKS.items():
            ours, daqp, osqp, distance, accurate = compare(task.with_l1() if cost == "l1" else task)
            ratios.append([ours[0] / daqp[0], ours[0] / osqp[0]])
            distances.append(distance)
            times = [f"{median:,.1f} ({worst:,.0f})" for median, worst in (ours, daqp, osqp)]
            rows.append(
                [name, cost, *times, f"{ratios[-1][0]:.2f}", "" if accurate else "OSQP at 1e-3, not accurate"]
            )
        (worst, over_osqp), mean = np.max(ratios, axis=0), np.exp(np.log(ratios)[:, 0].mean())
        yield Target(
            f"Median step over DAQP's, {cost} cost, worst plant",
            "at most 1.25",
            f"{worst:.2f}",
            bool(worst <= 1.25),
        )
        yield Target(f"The same, geometric mean of {len(TASKS)}", "below 1", f"{mean:.2f}", bool(mean < 1))
        yield Target(
            f"Median step over OSQP's, {cost} cost, worst plant",
            "at most 1",
            f"{over_osqp:.2f}",
            bool(over_osqp <= 1),
        )
    yield Target(
        "Inputs against DAQP's, of their range",
        "1e-3",
        f"{max(distances):.0e}",
        bool(max(distances) <= ACCURACY),
    )
    header = ["Plant", "Cost", "parsid", "DAQP", "OSQP", "Over DAQP", "Note"]
    yield Table("A warm step in µs: median (worst)", header, rows)
