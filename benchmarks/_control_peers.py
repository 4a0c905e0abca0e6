"""The tank controller's problem as a quadratic programme for OSQP and DAQP.

Each sample's problem is given by theta = (state, previous input, reference, state drift, 1), all as
deviations from the operating point. The vectors that follow from it are formed outside the timed calls.
"""

import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Programme:
    """Minimise z'Pz/2 + (q theta)'z subject to lower <= A z + b theta <= upper. The first input leads z."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    later: np.ndarray  # where each variable's successor is, for a shifted warm start
    later_rows: np.ndarray

    def vectors(self, theta):
        return self.q @ theta, self.lower - self.b @ theta, self.upper - self.b @ theta


def _later(widths, horizon):
    steps = np.minimum(np.arange(horizon) + 1, horizon - 1)[:, None]
    starts = horizon * np.cumsum([0, *widths[:-1]])
    blocks = [start + width * steps + np.arange(width) for start, width in zip(starts, widths, strict=True)]
    return np.concatenate([block.ravel() for block in blocks])


def programme(model, horizon, move_l1, u_bounds, condensed):
    """Return the programme in (inputs, bounds on |moves|) and, unless ``condensed``, the states."""
    (n, m), p = model.B.shape, model.n_outputs
    sizes = [horizon * m, horizon * m, 0 if condensed else horizon * n, n, m, p, n, 1]
    u, t, states, x0, u_prev, reference, drift, one = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    x, errors, gaps = x0, [], []
    for k in range(horizon):
        errors.append(model.C @ x - reference)
        x = model.A @ x + model.B @ u[k * m : (k + 1) * m] + drift
        if not condensed:
            gaps.append(states[k * n : (k + 1) * n] - x)
            x = states[k * n : (k + 1) * n]
    errors, moves, count = np.vstack(errors), u - np.vstack([u_prev, u[:-m]]), sum(sizes[:3])
    hessian = 2 * errors.T @ errors + move_l1 * np.outer(t.sum(axis=0), one)
    rows = np.vstack([u, t - moves, t + moves, *gaps])
    lowest, highest = (np.tile(side - model.u_offset, horizon) for side in u_bounds)
    state_widths = [] if condensed else [n]
    return Programme(
        P=hessian[:count, :count].copy(),
        q=hessian[:count, count:],
        A=rows[:, :count].copy(),
        b=rows[:, count:],
        lower=np.concatenate([lowest, np.zeros(2 * len(t) + len(states))]),
        upper=np.concatenate([highest, np.full(2 * len(t), 1e30), np.zeros(len(states))]),
        later=_later([m, m, *state_widths], horizon),
        later_rows=_later([m, m, m, *state_widths], horizon),
    )


def run_osqp(qp, thetas, exact, accuracy, *, shifted, budget, **settings):
    """Return the time of each update and solve, or None once an input misses ``exact`` or time runs out."""
    import osqp

    solver, times = osqp.OSQP(), []
    q, lower, upper = qp.vectors(thetas[0])
    P, A = sparse.csc_matrix(np.triu(qp.P)), sparse.csc_matrix(qp.A)
    solver.setup(P, q, A, lower, upper, verbose=False, max_iter=200_000, time_limit=budget, **settings)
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
    simple = np.count_nonzero(qp.upper < 1e30)  # the input bounds, which DAQP takes without rows
    q, lower, upper = qp.vectors(thetas[0])
    solver.setup(qp.P, q, qp.A[simple:].copy(), upper, lower)
    for theta in thetas:
        q, lower, upper = qp.vectors(theta)
        start = time.perf_counter()
        solver.update(f=q, bupper=upper, blower=lower)
        solution = solver.solve()[0]
        times.append(time.perf_counter() - start)
        inputs.append(np.array(solution[:m]))
    return np.array(times), np.array(inputs)
