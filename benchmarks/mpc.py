"""l1 control and MPC.

Accuracy: seeded random problems at default settings, against CVXPY with Clarabel at 1e-10. They have up to 6
states, stable or not, and each cost and limit of `MPC` is present in half of them.

Speed: `MPC.step` (checks, observer, solve and result) controls the simulated nonlinear tank for 60 noisy
samples with two reference changes, `move_l1=0.1` and pumps within 0 to 10 V. OSQP and DAQP are set up once
and solve the same problems from warm starts; only their update and solve calls are timed. Equal accuracy
means every applied input within 1 mV of DAQP's active-set solution: parsid and OSQP each take the loosest
tolerance that achieves it. OSQP also takes, for the median and the worst step separately, the best of the
variants that finish in time: condensed or sparse, with or without polishing, warm start shifted or not. Each
step's time is the least of up to 40 runs, made in turn by all solvers, and the first, cold, step is left out.
"""

import contextlib
import io
import time

import numpy as np

import parsid
from benchmarks import _control_cases as cases
from benchmarks._control_peers import TOLERANCES, least, osqp_variants, posed, programme, run_daqp
from benchmarks._harness import Table, Target

TANK = parsid.plants.QuadrupleTank()
MODEL = TANK.linearise()
MOVE_L1, U_BOUNDS, ACCURACY = 0.1, (0.0, 10.0), 1e-3
REFERENCE = MODEL.y_offset + np.repeat([[0, 0], [2, -1], [-1, 1]], 20, axis=0)
OSQP_SECONDS = {5: 3.0, 20: 10.0, 100: 30.0}  # for trying its variants


def run():
    yield from accuracy()
    rows = []
    for horizon in OSQP_SECONDS:
        yield from speed(horizon, rows)
    header = ["Horizon", "Solver", "Median (µs)", "Worst (µs)", "Note"]
    yield Table("A warm step on the tank", header, rows)
    yield from scaling()


def accuracy(count=100):
    errors = []
    for arguments, options in map(cases.random_l1_problem, range(count)):
        errors.append(
            error(parsid.solvers.l1_control(*arguments, **options), cases.l1_optimum(*arguments, **options))
        )
    yield Target(
        f"`l1_control` against CVXPY, {count} problems",
        "1e-5",
        f"{max(errors):.0e}",
        bool(max(errors) <= 1e-5),
    )
    errors, infeasible = [], 0
    for model, options, arguments in map(cases.random_mpc_problem, range(2 * count)):
        best = cases.mpc_optimum(model, options, *arguments)[0]
        errors.append(error(parsid.MPC(model, **options).solve(*arguments), best))
        infeasible += best == np.inf
    what = f"`MPC` against CVXPY, {2 * count} problems ({infeasible} infeasible)"
    yield Target(what, "1e-5, same status", f"{max(errors):.0e}", bool(max(errors) <= 1e-5))
    for gravity, x, known in ((981, [1, 1, 1, 1], 3.58343), (9.81, [1, 1, 0, 0], 3.58108)):
        model = parsid.plants.QuadrupleTank(gravity=gravity).linearise(levels=[15, 15, 3, 12])
        cost = parsid.MPC(model, horizon=5, move_l1=0.1).solve(x, model.u_offset).cost
        yield Target(
            f"Tank optimum from {x}, g = {gravity}", f"{known}", f"{cost:.5f}", abs(cost - known) < 5e-6
        )


def error(result, best):
    """Return the error relative to the optimum, or to 1e-4 if that is less; inf for a wrong status."""
    if best == np.inf:
        return 0.0 if result.status == "infeasible" else np.inf
    return abs(result.objective - best) / max(best, 1e-4) if result.converged else np.inf


def closed_loop(mpc):
    """Return each step's time, input and problem."""
    mpc.reset()
    rng, x = np.random.default_rng(0), TANK.equilibrium() + 1
    times, inputs, thetas = [], [], []
    for reference in REFERENCE:
        y = TANK.output(x) + 1e-3**0.5 * rng.standard_normal(2)
        start = time.perf_counter()
        u = mpc.step(y, reference)
        times.append(time.perf_counter() - start)
        thetas.append(posed(mpc, reference))
        inputs.append(u - MODEL.u_offset)
        x = TANK.step(x, u)
    return np.array(times), np.array(inputs), thetas


def parsid_variant(horizon, dense, **options):
    """Return a run, its largest distance from DAQP's inputs, and the problems that it solves."""
    mpc = parsid.MPC(MODEL, horizon, move_l1=MOVE_L1, u_bounds=U_BOUNDS, **options)
    _, inputs, thetas = closed_loop(mpc)
    return lambda: closed_loop(mpc)[0], np.abs(inputs - run_daqp(dense, thetas, 2)[1]).max(), thetas


def speed(horizon, rows):
    def add(solver, times, note):
        rows.append([horizon, solver, *(f"{t:,.0f}" for t in times), note])

    options = {"horizon": horizon, "move_l1": MOVE_L1, "u_bounds": U_BOUNDS}
    forms = [programme(MODEL, options, condensed) for condensed in (False, True)]
    dense = forms[1]
    default, default_distance, _ = parsid_variant(horizon, dense)
    for tol in TOLERANCES:
        loose, distance, thetas = parsid_variant(horizon, dense, tol=tol)
        if distance <= ACCURACY:
            break
    with contextlib.redirect_stdout(io.StringIO()):  # OSQP prints when it polishes
        variants = osqp_variants(
            forms, thetas, run_daqp(dense, thetas, 2)[1], ACCURACY, OSQP_SECONDS[horizon]
        )
        by_default, ours, daqp, *osqp = least(
            [default, loose, lambda: run_daqp(dense, thetas, 2)[0], *variants]
        )
    add("parsid", by_default, f"default tol, inputs within {default_distance:.0e} V")
    add("parsid", ours, f"tol {tol:.0e}, inputs within {distance:.0e} V")
    add("DAQP", daqp, "condensed")
    what, goal = f"Warm step over OSQP's, horizon {horizon}", "at most 0.5"
    if osqp:
        add("OSQP", np.min(osqp, axis=0), f"best of {len(osqp)} variant(s)")
        median, worst = ours / np.min(osqp, axis=0)
        met = bool(max(median, worst) <= 0.5 and distance <= ACCURACY)
        yield Target(what, goal, f"median {median:.2g}, worst {worst:.2g}", met)
    else:
        yield Target(
            what, goal, f"not measured: OSQP missed the accuracy in {OSQP_SECONDS[horizon]:.0f} s", False
        )


def iteration_time(mpc):
    mpc.reset()
    start = time.process_time()
    plan = mpc.solve(np.ones(4), MODEL.u_offset)
    return 1e6 * (time.process_time() - start) / plan.iterations


def scaling():
    horizons = (10, 20, 50, 100, 200, 400)
    options = {"move_l1": MOVE_L1, "u_bounds": U_BOUNDS, "tol": 1e-14, "max_iterations": 100}
    controllers = [parsid.MPC(MODEL, horizon, method="admm", **options) for horizon in horizons]
    # In turns, so that a slow spell of the machine does not fall on one horizon.
    times = np.min([[iteration_time(mpc) for mpc in controllers] for _ in range(40)], axis=0)
    power = float(np.polyfit(np.log(horizons), np.log(times), 1)[0])
    yield Target(
        "Time per iteration against the horizon", "power 1 ± 0.15", f"{power:.2f}", abs(power - 1) <= 0.15
    )
    yield Table(
        "Time per ADMM iteration", ["Horizon", *map(str, horizons)], [["µs", *(f"{t:.1f}" for t in times)]]
    )
