"""Experiment design.

All data is simulated, and the examples are those of Parts B and C of Annergren's thesis. Each Monte Carlo
experiment has new noise, starts from rest, and is fitted by `fit_parameters`; 20 share a multisine, or 10 on
the tank. The tank is the nonlinear one; its area is held known, and its reference is that of
`examples/design_tank.py`, since the thesis prints none. A tank estimate succeeds if the MPC built on it keeps
within the tolerance on the linearised true plant. The design's time runs from the call to the plan, and the
simulations' time from the first batch of scenarios to the last. A design for an ellipse is judged on that
ellipse. White noise's power is that at which its confidence ellipse fits, as in the thesis.
"""

import time
import warnings
from functools import partial
from itertools import cycle, islice

import numpy as np
from scipy.stats import chi2

from benchmarks._harness import Table, Target
from examples import design_disturbances as disturbances
from examples import design_frequency as frequency
from examples import design_tank as tank
from parsid import design
from parsid._parallel import parallel_map

QUANTILE = chi2.ppf(0.95, 2)
THESIS = {
    "B.2.5": ("0.002, 0.062", "99.3%"),
    "B.3.2": ("0.04, 223", "94.6%"),
    "B.3.3": ("0.0005, 0.89", "95%"),
}


def agreement(what, goal, measured, tol=1e-3):
    met = abs(measured / goal - 1) <= tol
    return Target(what, f"{goal:.5g}, to {tol:.1%}", f"{measured:.5g}", met)


def least_input_power(f, w):
    """Return the optimum of (B.3.18) by (B.3.23) and (B.3.24), as a share of the sinusoid's power."""
    d = np.cos(w)
    r0, r1 = 1.0, d
    if (above := 2 * abs(f) * (1 - d) / (1 + f) ** 2) > 1:
        r0, r1 = above, above - (1 - d)
    elif (below := 2 * abs(f) * (1 + d) / (1 - f) ** 2) > 1:
        r0, r1 = below, 1 + d - below
    r2 = 2 * r1**2 / r0 - r0
    return ((1 + 4 * f**2 + f**4) * r0 + 4 * (f + f**3) * r1 + 2 * f**2 * r2) / (1 + 2 * f * d + f**2) ** 2


def analytic():
    plan = design.design_input(
        disturbances.LAG, design.Ellipsoid([[222, 15.2], [15.2, 1.08]], 1000), samples=100
    )
    yield agreement("Example B.3.2, input power", 2.7338, plan.power)
    yield agreement("Example B.3.2, power of white noise", 26.05, plan.white_power)
    taps = design.FIR([1, 1], noise_variance=1)
    for what, hessian in (("Hessian diag(0, 2)", np.diag([0, 2])), ("Example B.2.4", [[3, -1], [-1, 0.5]])):
        power = design.design_input(taps, design.Ellipsoid(hessian, 100), samples=100).power
        yield agreement(f"Two taps, {what}", QUANTILE / 2 * np.max(hessian), power)

    sinusoid, grid = QUANTILE * 0.01, np.linspace(0, np.pi, 13)
    lemma = max(abs(frequency.plan_for(w, "output_power").power / sinusoid - 1) for w in grid)
    yield Target("Lemma B.3.1, worst error at 13 frequencies", "under 0.1%", f"{lemma:.0e}", lemma < 1e-3)
    errors = []
    for f in (0.9, -0.9):
        plant = design.OutputError([1.0], [f], noise_variance=0.01)
        errors += [
            frequency.plan_for(w, "power", plant).power / sinusoid / least_input_power(f, w) - 1 for w in grid
        ]
    worst = np.abs(errors).max()
    yield Target("Example B.3.1 against (B.3.23-24), worst error", "under 0.1%", f"{worst:.0e}", worst < 1e-3)


def hessian_of(application, structure):
    slopes = np.array([application.hessian(structure.parameters + step) for step in 1e-7 * np.eye(2)]) / 1e-7
    return 2 * slopes @ slopes.T


def inside(estimates, centre, form):
    changes = estimates - centre
    return np.mean(np.einsum("ki,ij,kj->k", changes, form, changes) <= 1)


def monte_carlo(signals):
    structure, application = disturbances.CASES["B.3.3"]
    cases = {
        **disturbances.CASES,
        "B.3.3 by scenarios": (structure, design.Scenarios(application.hessian, 1000)),
    }
    rows = []
    for name, (structure, application) in cases.items():
        plan, ellipsoid = (
            design.design_input(structure, application, samples=100),
            disturbances.CASES[name[:5]][1],
        )
        estimates = np.vstack(list(parallel_map(partial(disturbances.estimates_for, plan), range(signals))))
        hessian = hessian_of(ellipsoid, structure)
        forms = hessian * ellipsoid.gamma / 2, np.linalg.inv(plan.covariance) / QUANTILE
        shares = [
            disturbances.acceptable(ellipsoid, estimates),
            *(inside(estimates, structure.parameters, form) for form in forms),
        ]
        share = shares[1 if application is ellipsoid else 0]
        what = f"Example {name}, share of {len(estimates):,} estimates in the application set"
        yield Target(what, "at least 93%", f"{share:.1%}", share >= 0.93)
        eigenvalues = ", ".join(f"{value:.3g}" for value in np.linalg.eigvalsh(hessian))
        thesis, powers = (
            THESIS.get(name, ("", "")),
            [f"{power:.4g}" for power in (plan.power, plan.white_power)],
        )
        rows.append([name, eigenvalues, thesis[0], *powers, *(f"{share:.1%}" for share in shares), thesis[1]])
    header = [
        "Example",
        "Hessian's eigenvalues",
        "Thesis",
        "Power",
        "White noise needs",
        "True cost acceptable",
    ]
    yield Table(
        "Shares of the estimates. The thesis does not say how B.2.5 estimates its disturbance, so that "
        "Hessian differs. In B.3.3 the application set is far from an ellipse.",
        [*header, "In application ellipse", "In confidence ellipse", "Thesis"],
        rows,
    )


def tank_design(structure, tolerance, samples, scenarios):
    """Return the plan, and the seconds that it and its closed-loop simulations took."""
    marks, start = [], time.perf_counter()
    plan = design.design_for_mpc(
        structure,
        tank.REFERENCE,
        mpc=tank.MPC,
        tolerance=tolerance,
        scenarios=scenarios,
        samples=samples,
        progress=lambda *_: marks.append(time.perf_counter()),
    ).plan
    return plan, time.perf_counter() - start, marks[-1] - marks[0]


def tank_fit(u, seed):
    data = tank.measure(u, seed)
    return design.fit_parameters(tank.STRUCTURE, data, bounds=tank.BOUNDS, from_rest=True, tol=1e-7)


def tank_signals(plan, samples):
    """Return ten realisations; a longer experiment has less power, for equal information."""
    gain = np.sqrt(plan.samples / samples)
    return [tank.VOLTAGES + gain * (plan.signal(samples, seed=seed) - tank.VOLTAGES) for seed in range(10)]


def tank_loss(experiment):
    seed, u = experiment
    performance = design.ControlPerformance(tank.REFERENCE, mpc=tank.MPC)
    return performance.loss(tank.STRUCTURE.model(), tank_fit(u, seed).model)


def quadruple_tank(experiments, scenarios):
    def successes(plan, samples, tolerance, white=False):
        if white:
            signals = [tank.white(plan.power, samples, seed) for seed in range(experiments)]
        else:
            signals = islice(cycle(tank_signals(plan, samples)), experiments)
        losses = parallel_map(tank_loss, enumerate(signals))
        return np.mean(np.array(list(losses)) <= tolerance)

    initial = tank_fit(tank.white(0.2, 400, seed=0), seed=0).structure
    estimated, *_ = tank_design(initial, 0.01, 400, scenarios)  # also starts the workers
    plan, whole, simulations = tank_design(tank.STRUCTURE, 0.01, 400, scenarios)
    strict, *_ = tank_design(tank.STRUCTURE, 1e-4, 100, scenarios)
    what = f"Tank design with {scenarios:,} scenarios"
    yield Target(
        f"{what}, time over its simulations'",
        "at most 2",
        f"{whole / simulations:.2f}",
        whole <= 2 * simulations,
    )
    yield Target(f"{what}, time", "about a minute", f"{whole:.0f} s", whole <= 75)

    designed, white = successes(plan, 400, 0.01), successes(plan, 400, 0.01, white=True)
    yield Target(
        "Example B.4.2, success with the designed signal", "at least 93%", f"{designed:.0%}", designed >= 0.93
    )
    rows = [
        ("B.4.2, designed", 400, plan.power, designed, "97%"),
        ("B.4.2, white noise of equal power", 400, plan.power, white, "29%"),
        ("B.4.1, designed on a first estimate", 400, estimated.power, successes(estimated, 400, 0.01), ""),
        ("B.4.3, tolerance 0.01%, short", 100, strict.power, successes(strict, 100, 1e-4), "0%"),
        ("B.4.3, tolerance 0.01%, long", 10_000, strict.power / 100, successes(strict, 10_000, 1e-4), "97%"),
    ]
    yield Table(
        f"Success in {experiments} experiments each. White noise of the designed power needs "
        f"{plan.white_samples / 400:.1f} times the samples to succeed as often (thesis: 7.5).",
        ["Example", "Samples", "Power (V²)", "Success", "Thesis"],
        [
            (name, samples, f"{power:.3g}", f"{share:.0%}", printed)
            for name, samples, power, share, printed in rows
        ],
    )


def run(size=1.0):
    """``size`` scales the numbers of experiments and scenarios."""
    yield from analytic()
    yield from monte_carlo(round(50 * size))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Played from rest")  # the point of the short experiment of B.4.3
        results = list(quadruple_tank(round(100 * size), round(3000 * size)))
    yield from results
