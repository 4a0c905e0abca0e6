"""A controller's problem as a quadratic programme for OSQP and DAQP, and timing them in turns.

Each sample's problem is given by theta = (state, previous input, reference, output bias, state drift, 1), all
as deviations from the operating point. The vectors that follow from it are formed outside the timed calls.
"""

import itertools
import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from parsid.solvers._mpc._sample import START

TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)


@dataclass(frozen=True)
class Programme:
    """Minimise z'Pz/2 + (q theta)'z subject to lower <= A z + b theta <= upper. The first input leads z."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    simple: int  # the first rows bound the inputs themselves
    later: np.ndarray  # where each variable's successor is, for a shifted warm start
    later_rows: np.ndarray

    def vectors(self, theta):
        return self.q @ theta, self.lower - self.b @ theta, self.upper - self.b @ theta


def _later(blocks):
    """Return each entry's successor, for consecutive blocks of (steps, width) entries."""
    places, start = [], 0
    for steps, width in blocks:
        places.append(start + width * np.minimum(np.arange(steps) + 1, steps - 1)[:, None] + np.arange(width))
        start += steps * width
    return np.concatenate([block.ravel() for block in places])


def programme(model, options, condensed):
    """Return the programme in the inputs, any bounds on |moves|, and unless ``condensed`` the states.

    The model has no direct term, weights are diagonal, and output limits are hard.
    """
    (n, m), p, horizon = model.B.shape, model.n_outputs, options["horizon"]
    free, move_l1 = options.get("control_horizon", horizon), options.get("move_l1", 0)
    blocks = [(free, m), (free, m if move_l1 else 0), (horizon, 0 if condensed else n)]
    sizes = [*(steps * width for steps, width in blocks), n, m, p, p, n, 1]
    u, t, states, x, u_prev, reference, bias, drift, one = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    moves, inputs = u - np.vstack([u_prev, u[:-m]]), np.vstack([u, *[u[-m:]] * (horizon - free)])
    outputs, gaps = [model.C @ x + bias], []
    for k in range(horizon):
        x = model.A @ x + model.B @ inputs[k * m : (k + 1) * m] + drift
        if not condensed:
            gaps.append(states[k * n : (k + 1) * n] - x)
            x = states[k * n : (k + 1) * n]
        outputs.append(model.C @ x + bias)
    errors = np.vstack([y - reference for y in outputs[:-1]])
    hessian = move_l1 * np.outer(t.sum(axis=0), one)
    for rows, name, default in (
        (errors, "output_weight", 1),
        (moves, "move_weight", 0),
        (inputs, "input_weight", 0),
    ):
        hessian += 2 * (rows.T * np.resize(options.get(name, default), len(rows))) @ rows

    def limited(rows, name, offset):
        lower, upper = (side - offset for side in map(np.array, options.get(name, (-np.inf, np.inf))))
        lower, upper, kept = (
            np.resize(lower, len(rows)),
            np.resize(upper, len(rows)),
            np.isfinite(lower) | np.isfinite(upper),
        )
        shape, kept = (len(rows) // len(offset), np.count_nonzero(kept)), np.resize(kept, len(rows))
        return rows[kept], lower[kept], upper[kept], shape

    limits = [limited(u, "u_bounds", model.u_offset), limited(moves, "move_bounds", np.zeros(m))]
    limits.append(limited(np.vstack(outputs[1:]), "y_bounds", model.y_offset))
    if move_l1:
        limits += [
            (t + side * moves, np.zeros(len(t)), np.full(len(t), np.inf), (free, m)) for side in (-1, 1)
        ]
    if not condensed:
        limits.append((np.vstack(gaps), np.zeros(len(states)), np.zeros(len(states)), (horizon, n)))
    rows, lower, upper, shapes = zip(*limits, strict=True)
    rows, count = np.vstack(rows), sum(sizes[:3])
    return Programme(
        P=hessian[:count, :count].copy(),
        q=hessian[:count, count:],
        A=rows[:, :count].copy(),
        b=rows[:, count:],
        lower=np.concatenate(lower).clip(-1e30, 1e30),
        upper=np.concatenate(upper).clip(-1e30, 1e30),
        simple=len(lower[0]),
        later=_later(blocks),
        later_rows=_later(shapes),
    )


def posed(mpc, reference):
    """Return the theta of the step just taken. The peers need the observer's private estimates."""
    model, observer, w = mpc.model, mpc._engine.observer, mpc._engine.controller.memory[START]
    (n, m), (s, p) = model.B.shape, observer.gain.shape
    effects = observer.system[:, n:s] @ w[n:s]
    return np.concatenate(
        [w[:n], w[s + p : s + p + m], reference - model.y_offset, effects[s:], effects[:n], [1]]
    )


def least(runs, seconds=2.0):
    """Return each run's median and worst warm step in microseconds, repeating it while that is cheap.

    The runs take turns, so that a change in the machine's speed meets them alike.
    """
    found = [[] for _ in runs]
    for _ in range(40):
        for run, times in zip(runs, found, strict=True):
            if np.sum(times) < seconds and (again := run()) is not None:
                times.append(again)
    steps = 1e6 * np.array([np.min(times, axis=0)[1:] for times in found])
    return np.column_stack([np.median(steps, axis=1), steps.max(axis=1)])


def osqp_variants(forms, thetas, exact, accuracy, seconds):
    """Return a run of each variant that reaches the accuracy in time, at the loosest tolerance that does."""
    deadline, found = time.perf_counter() + seconds, []
    for polishing, shifted, qp in itertools.product((False, True), (True, False), forms):
        for eps in (1e-3, *TOLERANCES):
            if (left := deadline - time.perf_counter()) <= 0:
                return found
            settings = {"eps_abs": eps, "eps_rel": eps, "polishing": polishing, "check_termination": 10}
            attempt = partial(run_osqp, qp, thetas, exact, accuracy, shifted=shifted, **settings)
            if attempt(budget=left) is not None:
                found.append(partial(attempt, budget=10 * seconds))
                break
    return found


def set_up_osqp(qp, theta, **settings):
    import osqp

    solver, (q, lower, upper) = osqp.OSQP(), qp.vectors(theta)
    P, A = sparse.csc_matrix(np.triu(qp.P)), sparse.csc_matrix(qp.A)
    solver.setup(P, q, A, lower, upper, verbose=False, **settings)
    return solver


def run_osqp(qp, thetas, exact, accuracy, *, shifted, budget, **settings):
    """Return the time of each update and solve, or None once an input misses ``exact`` or time runs out."""
    solver, times = set_up_osqp(qp, thetas[0], max_iter=200_000, time_limit=budget, **settings), []
    for theta, wanted in zip(thetas, exact, strict=True):
        q, lower, upper = qp.vectors(theta)
        start = time.perf_counter()
        solver.update(q=q, l=lower, u=upper)
        result = solver.solve(raise_error=False)
        times.append(time.perf_counter() - start)
        if not np.abs(result.x[: len(wanted)] - wanted).max() <= accuracy or sum(times) > budget:
            return None
        if shifted:
            solver.warm_start(x=result.x[qp.later], y=result.y[qp.later_rows])
    return np.array(times)


def run_daqp(qp, thetas, m):
    """Return the time of each update and solve from the last active set, and the first inputs."""
    import daqp

    solver, times, inputs = daqp.Model(), [], []
    q, lower, upper = qp.vectors(thetas[0])
    solver.setup(qp.P, q, qp.A[qp.simple :].copy(), upper, lower)  # it takes bounds without rows
    for theta in thetas:
        q, lower, upper = qp.vectors(theta)
        start = time.perf_counter()
        solver.update(f=q, bupper=upper, blower=lower)
        solution = solver.solve()[0]
        times.append(time.perf_counter() - start)
        inputs.append(np.array(solution[:m]))
    return np.array(times), np.array(inputs)
