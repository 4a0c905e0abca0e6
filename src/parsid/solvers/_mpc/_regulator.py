"""The best control over an endless horizon without limits."""

import numpy as np
from scipy import linalg

from parsid._types import Array
from parsid.numerics._stability import error_covariance
from parsid.solvers._mpc._layout import growth, nonzero, pulse_responses

_MOVE_COST = 1e-7  # of a move's own effect on the cost, so that every move costs something
_DISCOUNT = 1 - 1e-9  # so that a constant which nothing can move has a finite cost


def regulator(dynamics: Array, squares: Array) -> tuple[Array, Array, Array] | None:
    """Minimise the sum of |squares @ (x[k], v[k]) + c|^2 subject to x[k+1] = dynamics @ (x[k], v[k]) + d.

    Returns the feedback K in v = -K x + ..., and R and S with which the least cost from x is
    |R x + S (c, d)|^2 plus a constant; or None if it is unbounded.
    """
    n, size = dynamics.shape
    scale = nonzero(np.linalg.norm(squares @ pulse_responses(dynamics, n + 8), axis=(0, 1)))
    tamed = dynamics[:, :n] / growth(dynamics[:, :n])
    seen, effect = np.zeros(n), squares[:, :n]
    for _ in range(n + 8):
        seen, effect = np.hypot(seen, np.linalg.norm(effect, axis=0)), effect @ tamed
    seen = nonzero(seen)  # states and moves are measured by what they cost
    unit = 1 / np.concatenate([seen, scale])
    A, B = np.hsplit(_DISCOUNT * seen[:, None] * dynamics * unit, [n])
    C, D = np.hsplit(squares * unit, [n])
    R = D.T @ D + _MOVE_COST * np.eye(size - n)
    direct = np.linalg.solve(R, D.T @ C)
    P, bounded = error_covariance((A - B @ direct).T, B @ np.linalg.solve(R, B.T), C.T @ (C - D @ direct))
    if not bounded:
        return None
    P = (P + P.T) / 2
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + D.T @ C)
    closed = (A - B @ K).T
    linear = linalg.lstsq(np.eye(n) - _DISCOUNT * closed, np.hstack([(C - D @ K).T, closed @ P * seen]))[0]
    values, vectors = np.linalg.eigh(P)
    kept = values > 1e-12 * values[-1]
    roots, basis = np.sqrt(values[kept, None]), vectors.T[kept]
    return K * seen / scale[:, None], roots * basis * seen, basis @ linear / roots
