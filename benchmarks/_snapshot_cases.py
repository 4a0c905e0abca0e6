"""Simulated snapshot experiments, and a relaxation round written out for a general conic solver."""

import numpy as np
from scipy.linalg import solve_discrete_are

import parsid


def regulated(seed, n=16, p=12, m=10, samples=250):
    """Return the data, the states and the plant of section 4.9.1: A near I, under noisy LQR feedback."""
    rng = np.random.default_rng(seed)
    A = np.eye(n) + rng.uniform(-0.25, 0.25, (n, n))
    B, C, D = (rng.standard_normal(shape) for shape in ((n, m), (p, n), (p, m)))
    P = solve_discrete_are(A, B, np.eye(n), np.eye(m))
    gain = -np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
    x0, dither = rng.uniform(0.5, 1.5, n), rng.normal(0, 0.1, (samples, m))
    x = parsid.Model(A + B @ gain, B, np.eye(n)).simulate(dither, x0)
    u = x @ gain.T + dither
    return parsid.Data(u, x @ C.T + u @ D.T), x, parsid.Model(A, B, C, D)


def quadratic(seed, n=3, samples=150):
    """Return the same for a plant with one input, one output and every product, drawn until it is bounded."""
    rng, terms = np.random.default_rng(seed), np.transpose(np.triu_indices(n))
    while True:
        A, B = 0.8 * np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((n, 1))
        F, u = rng.normal(0, 0.5, (n, len(terms))), rng.normal(0, 0.1, (samples, 1))
        x = np.zeros((samples, n))
        for t in range(samples - 1):
            x[t + 1] = np.clip(A @ x[t] + B @ u[t] + F @ x[t, terms].prod(axis=1), -2, 2)
        if abs(x).max() < 2:
            plant = parsid.QuadraticModel(A, B, rng.standard_normal((1, n)), F=F, terms=terms)
            return parsid.Data(u, x @ plant.C.T), x, plant


def snapshots(x, every):
    """Return ``x`` with NaN in all but one sample in ``every``."""
    return np.where(np.arange(len(x))[:, None] % every == 0, x, np.nan)


def conic_round(problem, theta, varying, penalties=(1.0, 1.0), **settings):
    """Solve a round in the lifted variables with Clarabel; return its objective, theta, states and seconds.

    The problem has one run, complete snapshots, and unknown coefficients of the state in every row.
    """
    import cvxpy as cp

    def at_least_squares(bound, rows):
        return cp.SOC(bound + 1, cp.hstack([2 * rows, (bound - 1)[:, None]]), axis=1)

    n, size, seen = problem.order, problem.varying, problem.seen.all(axis=1)
    free, place = np.flatnonzero(~seen), np.cumsum(~seen) - 1
    coefficients, unknown = cp.Variable(theta.shape), cp.Variable((len(free), size))
    row_bar, time_bar, a = cp.Variable(len(theta)), cp.Variable(len(free)), coefficients[:, :size]
    given = np.nan_to_num(problem.regressors(problem.snapshots)[:, :size])
    x = given[:, :n] + np.eye(len(seen))[:, free] @ unknown[:, :n]
    products = cp.hstack([cp.vstack([x[1:], x[:1]]), problem.y]) - problem.u @ coefficients[:, size:].T

    times, rows = np.nonzero(problem.active & ~seen[:, None])
    room = row_bar[rows] + time_bar[place[times]]
    constraints = [
        at_least_squares(room + 2 * sign * products[times, rows], a[rows] + sign * unknown[place[times]])
        for sign in (1, -1)
    ]
    constraints += [
        (products - given @ a.T)[problem.active & seen[:, None]] == 0,
        at_least_squares(row_bar, a),
    ]
    if size == n:
        constraints.append(at_least_squares(time_bar, unknown))
    else:
        fixed, states, squares = ~np.isnan(problem.known), unknown[:, :n], unknown[:, n : 2 * n]
        constraints += [coefficients[fixed] == problem.known[fixed], squares >= cp.square(states)]
        constraints.append(at_least_squares(time_bar - cp.sum(squares, axis=1), unknown[:, n:]))
        for column, (i, j) in enumerate(problem.terms[n:], start=2 * n):
            for sign in (1, -1):
                lifted = squares[:, i] + squares[:, j] + 2 * sign * unknown[:, column]
                constraints.append(lifted >= cp.square(states[:, i] + sign * states[:, j]))

    parts = zip(penalties, (row_bar, time_bar), (a, unknown), (theta[:, :size], varying[free]), strict=True)
    cost = sum(
        penalty * (cp.sum(bar) - 2 * cp.sum(cp.multiply(value, centre)) + np.sum(centre**2))
        for penalty, bar, value, centre in parts
    )
    program = cp.Problem(cp.Minimize(cost), constraints)
    # Clarabel's QDLDL factorisation is several times faster on this problem than its default.
    program.solve(
        solver=cp.CLARABEL, direct_solve_method="qdldl", canon_backend=cp.SCIPY_CANON_BACKEND, **settings
    )
    return program.value, coefficients.value, x.value, program.solver_stats.solve_time
