"""One round of the penalised parabolic relaxation, and the feasible point that the rounds start from.

With a penalty for each row of Y, the round centred on Z is

    minimise    tr(cost X) + sum_i penalty[i] (X[i, i] - 2 Y[i] . Z[i] + |Z[i]|^2)
    subject to  tr(A[k] X) = b[k],   X[i, i] + X[j, j] +- 2 X[i, j] >= |Y[i] +- Y[j]|^2.

The dual of the parabolic cone is that of the diagonally dominant matrices. So X = Y Y' solves the round if it
is feasible, S Y = diag(penalty) Z for S = cost + sum y[k] A[k] + diag(penalty), and S is diagonally dominant.
The same dominance makes Jacobi's iteration for these equations converge, and X is never formed.
"""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.solvers._low_rank_sdp._program import Program

_RIDGE = 1e-8


class Iterate(NamedTuple):
    Y: Array
    y: Array


def penalties(program: Program, y: Array, margin: float) -> Array:
    """Return penalties that put the diagonal of S at ``margin`` times the rest of its row, or above."""
    diagonal, rest = program.dominance(y)
    floor = 0.1 * np.mean(rest + abs(diagonal)) + 1e-12
    return np.maximum(margin * (rest + floor) - diagonal, (margin - 1) * floor)


def solve_round(program: Program, centre: Array, y: Array, penalty: Array, *, tol: float) -> Iterate | None:
    """Return the solution, to ``tol`` of its distance from the centre; None unless it is proved exact."""
    inverse = 1 / (program.dominance(y)[0] + penalty)[:, None]
    Y, solve = centre, None
    for _ in range(100):
        constraints = program.linearise(Y)
        solve = solve or constraints.gram_solver(inverse[:, 0], _RIDGE)
        step = -inverse * (program.cost @ Y + constraints.transposed(y) + penalty[:, None] * (Y - centre))
        change = solve(constraints.residuals / 2 + constraints.times(step))
        step -= inverse * constraints.transposed(change)
        Y, y = Y + step, y + change
        size = np.linalg.norm(step)
        if not size < np.linalg.norm(centre):
            return None
        if size <= tol * np.linalg.norm(Y - centre) + 1e-14 * np.linalg.norm(Y):
            diagonal, rest = program.dominance(y)
            return Iterate(Y, y) if (diagonal + penalty >= rest).all() else None
    return None


def make_feasible(program: Program, Y: Array, *, tol: float, max_iterations: int) -> tuple[Array, Array]:
    """Return a nearby Y that meets the constraints to ``tol`` if it can, and its residuals."""
    constraints, ridge = program.linearise(Y), 1e-6
    for _ in range(max_iterations):
        error = np.linalg.norm(constraints.residuals)
        if error <= tol or ridge > 1e12:
            break
        solve = constraints.gram_solver(np.ones(len(Y)), ridge)
        moved = Y - constraints.transposed(solve(constraints.residuals / 2))
        trial = program.linearise(moved)
        if np.linalg.norm(trial.residuals) < error:
            Y, constraints, ridge = moved, trial, max(ridge / 10, 1e-12)
        else:
            ridge *= 10
    return Y, constraints.residuals
