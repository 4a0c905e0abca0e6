"""Optimal control problems as sums of scalar terms, and the Riccati recursion that minimises them.

With w[k] = (x[k], v[k]) for k = 0 to H, the problem is

    minimise    the sum over the terms of  cost(rows[term.row] @ w[term.stage] + term.shift)
    subject to  x[0] = drift[0],  x[k+1] = dynamics @ w[k] + drift[k+1],  v[k, j] = 0 for k >= free[j].

A term costs either the square of its value, or ``slope`` times the value's distance from [lower, upper].
The second kind is an absolute value if lower = upper, a soft limit, or a hard one if the slope is infinite.

The recursion feeds the state back as it rolls forward, so unstable models need no separate stabilisation.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel

Flag: TypeAlias = bool | np.bool_  # pass np.bool_(False): a bare False would compile the callee once more

SOLVED, ITERATION_LIMIT, STALLED, INFEASIBLE, BAD_INPUT = range(5)

# Matrices are lists of their non-zero entries, since moves, limits and dead time make them sparse.
NONZERO = np.dtype([("row", "u4"), ("column", "u4"), ("value", "f8")])

TERM = np.dtype(
    [
        ("stage", "u4"),
        ("row", "u4"),
        ("begin", "u4"),  # the row's span in ControlProblem.rows
        ("end", "u4"),
        ("successor", "u4"),  # the term of the same row one stage later, or this one
        ("squared", "u4"),
        ("shift", "f8"),
        ("lower", "f8"),
        ("upper", "f8"),
        ("slope", "f8"),
        ("metric", "f8"),  # turns the squared value into units of cost
        ("value", "f8"),
        ("change", "f8"),  # of the value along the current step
        ("split", "f8"),  # ADMM's copy of the value, which lies exactly on a kink or limit
        ("multiplier", "f8"),
        ("penalty", "f8"),
        ("force", "f8"),  # first derivative of the smoothed cost
        ("curvature", "f8"),  # second derivative, as last factored
    ]
)

STATE = np.dtype(
    [
        ("tol", "f8"),
        ("max_iterations", "i8"),
        ("relaxation", "f8"),
        ("polish", "i8"),
        ("may_be_infeasible", "i8"),
        ("warm", "i8"),  # COLD, ROUGH or EXACT
        ("iterations", "i8"),
        ("admm_level", "f8"),  # ADMM's penalties over the metric; 0 until factored
        ("newton_damping", "f8"),  # as last factored; 0 if the factors are out of date
        ("magnitude", "f8"),  # of the numbers whose rounding limits the accuracy
        ("objective", "f8"),
        ("primal", "f8"),
        ("dual", "f8"),
    ]
)
COLD, ROUGH, EXACT = range(3)


class ControlProblem(NamedTuple):
    """A problem with n states, m inputs and horizon H, together with its iterate and work space."""

    dynamics: Array  # NONZERO records of an (n, n + m) matrix
    drift: Array  # (H + 1, n)
    rows: Array  # NONZERO records of a matrix with n + m columns, row by row
    terms: Array  # TERM records in order of stage
    first: Array  # (H + 2,) index of each stage's first term
    free: Array  # (m,)
    metric: Array  # (m,) turns a squared input into units of cost
    state: Array  # one STATE record
    path: Array  # (H + 1, n + m), the iterate w
    step: Array  # (H + 1, n + m)
    factors: Array  # (2, H + 1, n + m, n + m), for ADMM and for Newton's method
    scratch: Array  # (n + m, n)
    ramps: Array  # (2 terms, 3), for the line search


@kernel(inner=True)
def factorise(problem: ControlProblem, factors: Array, last: int, damping: float) -> None:
    """Factor the Hessian given by the terms' curvatures, from stage ``last`` back to 0.

    ``factors[k]`` holds the cost-to-go matrix in its first n rows and columns, and in each input's row the
    feedback gains followed by the inverse pivot.
    """
    rows, product = problem.rows, problem.scratch
    size, n = product.shape
    for k in range(last, -1, -1):
        block = factors[k]
        for i in range(size * size):
            block.flat[i] = 0.0
        if k + 1 < len(factors):
            following = factors[k + 1]
            for i in range(size * n):
                product.flat[i] = 0.0
            for entry in problem.dynamics:
                row, column, value = entry.row, entry.column, entry.value
                for i in range(n):
                    product[column, i] += value * following[row, i]
            for entry in problem.dynamics:
                row, column, value = entry.row, entry.column, entry.value
                for j in range(column + 1):
                    block[column, j] += value * product[j, row]
        for t in range(problem.first[k], problem.first[k + 1]):
            term = problem.terms[t]
            if term.curvature != 0.0:
                for e in range(term.begin, term.end):
                    weight, column = term.curvature * rows[e].value, rows[e].column
                    for other in range(term.begin, e + 1):
                        block[column, rows[other].column] += weight * rows[other].value
        for j in range(size - n):  # the second part outweighs what rounding leaves of a zero pivot
            block[n + j, n + j] += damping * problem.metric[j] + 1e-15 * block[n + j, n + j]
        for i in range(size - 1, n - 1, -1):
            pivot = max(abs(block[i, i]), damping * problem.metric[i - n])
            block[i, i] = inverse = 1.0 / pivot if k < problem.free[i - n] else 0.0
            for j in range(i - 1, -1, -1):
                gain = block[i, j] * inverse
                for column in range(j + 1):
                    block[j, column] -= gain * block[i, column]
                block[i, j] = gain
        for i in range(n):
            for j in range(i):
                block[j, i] = block[i, j]


@kernel(inner=True)
def sweep_back(problem: ControlProblem, factors: Array, restore: Flag) -> float:
    """Leave in ``step`` the feed-forward part of the Newton step for the terms' forces.

    With ``restore`` the step also closes whatever gaps the path has in the dynamics. Otherwise the value
    returned is the squared Newton decrement: the gradient's squared norm in the inverse Hessian.
    """
    rows, step, carried = problem.rows, problem.step, problem.scratch[0]
    size, n = problem.scratch.shape
    for i in range(step.size):
        step.flat[i] = 0.0
    for term in problem.terms:
        for e in range(term.begin, term.end):
            step[term.stage, rows[e].column] += term.force * rows[e].value
    decrement = 0.0
    for k in range(len(step) - 1, -1, -1):
        gradient, block = step[k], factors[k]
        if k + 1 < len(step):
            for entry in problem.dynamics:
                gradient[entry.column] += entry.value * carried[entry.row]
        for i in range(size - 1, n - 1, -1):
            slope = gradient[i]
            for j in range(i):
                gradient[j] -= slope * block[i, j]
            gradient[i] = -slope * block[i, i]
            decrement -= slope * gradient[i]
        for i in range(n):
            carried[i] = gradient[i]
            gradient[i] = problem.drift[k, i] - problem.path[k, i] if restore else 0.0
        if restore:
            if k > 0:
                propagate(problem.dynamics, problem.path[k - 1], step[k])
            for i in range(n):
                for j in range(n):
                    carried[j] += step[k, i] * block[i, j]
    return decrement


@kernel(inner=True)
def propagate(dynamics: Array, stage: Array, following: Array) -> None:
    """Add dynamics @ stage to the state in ``following``."""
    for entry in dynamics:
        following[entry.row] += entry.value * stage[entry.column]


@kernel(inner=True)
def sweep_forward(problem: ControlProblem, factors: Array) -> None:
    """Complete the step that ``sweep_back`` began, and set each term's change along it."""
    rows, step = problem.rows, problem.step
    size, n = problem.scratch.shape
    for k in range(len(step)):
        if k > 0:
            propagate(problem.dynamics, step[k - 1], step[k])
        for i in range(n, size):
            total = step[k, i]
            for j in range(i):
                total -= factors[k, i, j] * step[k, j]
            step[k, i] = total
    for term in problem.terms:
        total = 0.0
        for e in range(term.begin, term.end):
            total += rows[e].value * step[term.stage, rows[e].column]
        term.change = total


@kernel(inner=True)
def advance(problem: ControlProblem, length: float) -> None:
    """Move the path and the terms' values along the step."""
    for i in range(problem.path.size):
        problem.path.flat[i] += length * problem.step.flat[i]
    for term in problem.terms:
        term.value += length * term.change


@kernel(inner=True)
def evaluate(problem: ControlProblem) -> float:
    """Compute the terms' values afresh from the path, and return the magnitude of what was summed."""
    rows, magnitude = problem.rows, 0.0
    for term in problem.terms:
        total, spread = term.shift, abs(term.shift)
        for e in range(term.begin, term.end):
            part = rows[e].value * problem.path[term.stage, rows[e].column]
            total += part
            spread += abs(part)
        term.value = total
        magnitude += term.metric * spread * spread
    return np.sqrt(magnitude)
