"""Optimal control problems as sums of scalar terms, and the Riccati recursion that minimises them.

With w[k] = (x[k], v[k]) for k = 0 to H, the problem is

    minimise    the sum over the terms of  cost(rows[term.row] @ w[term.stage] + term.shift)
    subject to  x[0] = drift[0],  x[k+1] = dynamics @ w[k] + drift[k+1],  v[k, j] = 0 for k >= free[j].

A term costs either the square of its value, or ``slope`` times the value's distance from [lower, upper].
The second kind is an absolute value if lower = upper, a soft limit, or a hard one if the slope is infinite.

The recursion feeds the state back as it rolls forward, so unstable models need no separate stabilisation.
"""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel

# These kernels allocate nothing. Without reference counts they compile and start several times faster.
ENTRY = {"_nrt": False, "no_cfunc_wrapper": True}
INNER = {**ENTRY, "no_cpython_wrapper": True}  # callable only from other kernels

SOLVED, ITERATION_LIMIT, STALLED, INFEASIBLE, BAD_INPUT = range(5)

TERM = np.dtype(
    [
        ("stage", "i4"),
        ("row", "i4"),
        ("successor", "i4"),  # the term of the same row one stage later, or this one
        ("squared", "i4"),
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


class Problem(NamedTuple):
    """A problem with n states, m inputs and horizon H, together with its iterate and work space."""

    dynamics: Array  # (n, n + m)
    drift: Array  # (H + 1, n)
    rows: Array  # (rows, n + m)
    terms: Array  # TERM records in order of stage
    first: Array  # (H + 2,) index of each stage's first term
    free: Array  # (m,)
    metric: Array  # (m,) turns a squared input into units of cost
    state: Array  # one STATE record
    path: Array  # (H + 1, n + m), the iterate w
    step: Array  # (H + 1, n + m)
    factors: Array  # (2, H + 1, n + m, n + m), for ADMM and for Newton's method
    scratch: Array  # (n + 1, n + m)
    ramps: Array  # (2 terms, 3), for the line search


@kernel(**INNER)
def factorise(problem: Problem, factors: Array, last: int, damping: float) -> None:
    """Factor the Hessian given by the terms' curvatures, from stage ``last`` back to 0.

    The lower triangle of ``factors[k]`` holds the cost-to-go matrix in its first n rows, and in each
    input's row the feedback gains followed by the inverse pivot.
    """
    dynamics, rows, product = problem.dynamics, problem.rows, problem.scratch
    n, size = dynamics.shape
    for k in range(last, -1, -1):
        block = factors[k]
        for i in range(size):
            for j in range(size):
                block[i, j] = 0.0
        if k + 1 < len(factors):
            _add_cost_to_go(dynamics, factors[k + 1], product, block)
        for t in range(problem.first[k], problem.first[k + 1]):
            term = problem.terms[t]
            if term.curvature != 0.0:
                for i in range(size):
                    weight = term.curvature * rows[term.row, i]
                    if weight != 0.0:
                        for j in range(i + 1):
                            block[i, j] += weight * rows[term.row, j]
        for i in range(n, size):
            product[0, i] = damping * problem.metric[i - n] + 1e-15 * abs(block[i, i])
        for i in range(size - 1, n - 1, -1):
            inverse = 1.0 / (abs(block[i, i]) + product[0, i]) if k < problem.free[i - n] else 0.0
            block[i, i] = inverse
            for j in range(i - 1, -1, -1):
                gain = block[i, j] * inverse
                for column in range(j + 1):
                    block[j, column] -= gain * block[i, column]
                block[i, j] = gain
        for i in range(n):
            for j in range(i):
                block[j, i] = block[i, j]


@kernel(**INNER)
def _add_cost_to_go(dynamics: Array, following: Array, product: Array, block: Array) -> None:
    """Add dynamics' P dynamics to the lower triangle of ``block``, skipping zeros (dead time has many)."""
    n, size = dynamics.shape
    for j in range(size):
        for i in range(n):
            product[n, i] = 0.0
        for state in range(n):
            entry = dynamics[state, j]
            if entry != 0.0:
                for i in range(n):
                    product[n, i] += entry * following[state, i]
        for i in range(n):
            product[i, j] = product[n, i]
    for state in range(n):
        for i in range(size):
            entry = dynamics[state, i]
            if entry != 0.0:
                for j in range(i + 1):
                    block[i, j] += entry * product[state, j]


@kernel(**INNER)
def sweep_back(problem: Problem, factors: Array, restore: bool) -> float:
    """Leave in ``step`` the feed-forward part of the Newton step for the terms' forces.

    With ``restore`` the step also closes whatever gaps the path has in the dynamics. Otherwise the value
    returned is the squared Newton decrement: the gradient's squared norm in the inverse Hessian.
    """
    dynamics, rows, step, carried = problem.dynamics, problem.rows, problem.step, problem.scratch
    n, size = dynamics.shape
    decrement = 0.0
    for k in range(len(step) - 1, -1, -1):
        for j in range(size):
            step[k, j] = 0.0
        if k + 1 < len(step):
            for i in range(n):
                entry = carried[0, i]
                for j in range(size):
                    step[k, j] += entry * dynamics[i, j]
        for t in range(problem.first[k], problem.first[k + 1]):
            force, row = problem.terms[t].force, problem.terms[t].row
            if force != 0.0:
                for j in range(size):
                    step[k, j] += force * rows[row, j]
        for i in range(size - 1, n - 1, -1):
            entry = step[k, i]
            for j in range(i):
                step[k, j] -= entry * factors[k, i, j]
            step[k, i] = -entry * factors[k, i, i]
            decrement -= entry * step[k, i]
        for i in range(n):
            carried[0, i] = step[k, i]
            step[k, i] = 0.0
        if restore:
            for i in range(n):
                gap = problem.drift[k, i] - problem.path[k, i]
                if k > 0:
                    for j in range(size):
                        gap += dynamics[i, j] * problem.path[k - 1, j]
                step[k, i] = gap
                for j in range(n):
                    carried[0, j] += gap * factors[k, i, j]
    return decrement


@kernel(**INNER)
def sweep_forward(problem: Problem, factors: Array) -> None:
    """Complete the step that ``sweep_back`` began, and set each term's change along it."""
    dynamics, rows, step = problem.dynamics, problem.rows, problem.step
    n, size = dynamics.shape
    for k in range(len(step)):
        if k > 0:
            for i in range(n):
                total = step[k, i]
                for j in range(size):
                    total += dynamics[i, j] * step[k - 1, j]
                step[k, i] = total
        for i in range(n, size):
            total = step[k, i]
            for j in range(i):
                total -= factors[k, i, j] * step[k, j]
            step[k, i] = total
    for term in problem.terms:
        total = 0.0
        for j in range(size):
            total += rows[term.row, j] * step[term.stage, j]
        term.change = total


@kernel(**INNER)
def advance(problem: Problem, length: float) -> None:
    """Move the path and the terms' values along the step."""
    for k in range(len(problem.path)):
        for j in range(problem.path.shape[1]):
            problem.path[k, j] += length * problem.step[k, j]
    for term in problem.terms:
        term.value += length * term.change


@kernel(**INNER)
def evaluate(problem: Problem) -> float:
    """Compute the terms' values afresh from the path, and return the magnitude of what was summed."""
    magnitude = 0.0
    for term in problem.terms:
        total, spread = term.shift, abs(term.shift)
        for j in range(problem.rows.shape[1]):
            part = problem.rows[term.row, j] * problem.path[term.stage, j]
            total += part
            spread += abs(part)
        term.value = total
        magnitude += term.metric * spread * spread
    return np.sqrt(magnitude)
