"""A dual active-set method for sums of squares with kinks and limits.

    minimise  |z|^2 / 2  +  the sum over the terms of  slope * distance(free + M z, [lower, upper])

Each term has one force f within [-slope, slope], and then its value is free - G f with G = M M'. A term is
active while it is held on a limit. The method adds the term that is furthest from where its force allows,
solves for the active forces, and drops any that reaches the end of its range. An absolute value or a soft
limit is thus one term, where a quadratic programme needs a further variable and two inequalities.
G on the active terms is kept as U' diag(pivots) U, updated in quadratic time and kept between samples.

``export/templates/mpc.c.jinja`` is the same method in C: change both together.
"""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel
from parsid.solvers._mpc._riccati import INFEASIBLE, SOLVED, STALLED
from parsid.solvers._mpc._sample import add_rows

# Rows of DenseProblem.columns. SIDE is 1 or -1 for a term held on its upper or lower limit, or else 0.
# SCALE turns a column into the user's units. SIZE and PARAMETER have an entry for each parameter.
LOWER, UPPER, SLOPE, SCALE, SIDE, FORCE, FREE, VALUE, SIZE, PARAMETER = range(10)
# Rows of DenseProblem.factor below U.
PIVOT, RESIDUAL, DIRECTION = -3, -2, -1
# Entries of DenseProblem.counts. LISTED terms are active; the factor covers the first HELD of them.
TERMS, HELD, LISTED, SPENT, CAP, CENTRES = range(6)

DEPENDENT = 1e-13  # a pivot this small is zero, since G has a unit diagonal
ROUNDING = 1e-14  # of a value, for each unit of force
LENIENCE = 1e4  # tolerances by which a hard limit may be missed, as when an output rides it
REFINEMENTS = 4


class DenseProblem(NamedTuple):
    """A problem with N unknowns whose terms, and other signals, are linear in parameters and forces."""

    table: Array  # (parameters + terms, columns): the terms' values and then the other signals
    columns: Array  # (10, the greater of columns and parameters)
    factor: Array  # (N + 4, N + 1)
    active: Array  # (N + 1,) integers
    counts: Array  # (6,) integers


@kernel(inner=True, fastmath=REORDER)
def _subtract(target: Array, weight: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] -= weight * source[i]


@kernel(inner=True)
def _forward(factor: Array, count: np.int64) -> None:
    """Solve U' x = DIRECTION in place."""
    x = factor[DIRECTION]
    for i in range(count - 1):
        _subtract(x[i + 1 : count], x[i], factor[i, i + 1 :])


@kernel(inner=True, fastmath=REORDER)
def _backward(factor: Array, count: np.int64) -> None:
    """Solve U x = DIRECTION in place."""
    x = factor[DIRECTION]
    for i in range(count - 2, -1, -1):
        row, known, total = factor[i, i + 1 :], x[i + 1 : count], 0.0
        for j in range(len(known)):
            total += row[j] * known[j]
        x[i] -= total


@kernel(inner=True)
def _hold(problem: DenseProblem, term: np.int64) -> None:
    """Append a term to the active set and its factor."""
    factor, count = problem.factor, problem.counts[HELD]
    coupling = problem.table[len(problem.table) - problem.counts[TERMS] + term]
    for i in range(count):
        factor[DIRECTION, i] = -coupling[problem.active[i]]
    _forward(factor, count)
    pivot = -coupling[term]
    for i in range(count):
        factor[i, count] = factor[DIRECTION, i] / factor[PIVOT, i]
        pivot -= factor[i, count] * factor[DIRECTION, i]
    factor[PIVOT, count] = pivot if pivot > DEPENDENT and count + 1 < len(problem.active) else 0.0
    problem.active[count], problem.counts[HELD] = term, count + 1


@kernel(inner=True)
def _release(problem: DenseProblem, place: np.int64) -> None:
    """Remove an active term, by a rank-one update of the factor behind it."""
    factor, count = problem.factor, problem.counts[HELD] - 1
    problem.columns[SIDE, problem.active[place]], problem.counts[HELD] = 0.0, count
    carried, weight = factor[DIRECTION], factor[PIVOT, place]
    for j in range(place, count):
        carried[j] = factor[place, j + 1]
    for i in range(place):
        row = factor[i, place:]
        for j in range(count - place):
            row[j] = row[j + 1]
    for i in range(place, count):
        problem.active[i], factor[RESIDUAL, i] = problem.active[i + 1], factor[RESIDUAL, i + 1]
        head, old = carried[i], factor[PIVOT, i + 1]
        factor[PIVOT, i] = pivot = old + weight * head * head
        share, weight = weight * head / pivot, weight * old / pivot
        source, row, rest = factor[i + 1, i + 2 :], factor[i, i + 1 :], carried[i + 1 : count]
        for j in range(len(rest)):
            rest[j] -= head * source[j]
            row[j] = source[j] + share * rest[j]


@kernel(inner=True)
def _force_range(columns: Array, term: np.int64, hard: float) -> tuple[float, float]:
    """Return the forces that an active term can bear. A negative slope marks a hard limit that may yield."""
    slope = columns[SLOPE, term] if columns[SLOPE, term] > 0.0 else hard
    if columns[LOWER, term] == columns[UPPER, term]:
        return -slope, slope
    return (0.0, slope) if columns[SIDE, term] > 0.0 else (-slope, 0.0)


@kernel(inner=True)
def _move_forces(problem: DenseProblem, hard: float) -> int:
    """Move the active forces towards a zero residual, dropping each that reaches the end of its range."""
    factor, columns, counts = problem.factor, problem.columns, problem.counts
    direction, residual = factor[DIRECTION], factor[RESIDUAL]
    while counts[HELD]:
        count = counts[HELD]
        if counts[SPENT] >= counts[CAP]:
            return STALLED
        counts[SPENT] += 1
        # If the newest term depends on the others, force passes to it from them and no value changes.
        dependent = factor[PIVOT, count - 1] <= DEPENDENT
        for i in range(count):
            direction[i] = 0.0 if dependent else residual[i]
        if dependent:
            direction[count - 1] = 1.0 if residual[count - 1] > 0.0 else -1.0
        else:
            _forward(factor, count)
            for i in range(count):
                direction[i] /= factor[PIVOT, i]
        _backward(factor, count)
        length, blocked, end = np.inf if dependent else 1.0, np.int64(-1), 0.0
        for i in range(count):
            if direction[i] != 0.0:
                low, high = _force_range(columns, problem.active[i], hard)
                limit = high if direction[i] > 0.0 else low
                room = (limit - columns[FORCE, problem.active[i]]) / direction[i]
                if room < length:
                    length, blocked, end = max(room, 0.0), np.int64(i), limit
        if length == np.inf:
            return STALLED
        for i in range(count):
            columns[FORCE, problem.active[i]] += length * direction[i]
            residual[i] *= 1.0 if dependent else 1.0 - length
        if blocked < 0:
            break
        columns[FORCE, problem.active[blocked]] = end
        _release(problem, blocked)
    return SOLVED


@kernel(inner=True)
def solve_dual(problem: DenseProblem, tolerance: float, hard: float) -> tuple[int, float]:
    """Go on from the present forces. Return the status, and the tolerance that rounding allowed.

    Limits that may yield do so under the force ``hard``, which makes the status INFEASIBLE.
    """
    columns, counts, terms = problem.columns, problem.counts, problem.counts[TERMS]
    force, value, residual = columns[FORCE, :terms], columns[VALUE, :terms], problem.factor[RESIDUAL]
    coupling, refinements, status = problem.table[len(problem.table) - terms :], 0, SOLVED
    while counts[HELD] < counts[LISTED]:  # an active set from another problem
        _hold(problem, problem.active[counts[HELD]])
    for i in range(counts[HELD]):
        low, high = _force_range(columns, problem.active[i], hard)
        force[problem.active[i]] = min(max(force[problem.active[i]], low), high)
    while True:
        total = 0.0
        for t in range(terms):
            value[t] = columns[FREE, t]
            total += abs(force[t])
        add_rows(coupling, force, np.int64(0), value)
        allowed, off = tolerance + ROUNDING * total, 0.0
        for i in range(counts[HELD]):
            t = problem.active[i]
            residual[i] = value[t] - columns[UPPER if columns[SIDE, t] > 0.0 else LOWER, t]
            off = max(off, abs(residual[i]))
        if status != SOLVED:
            break
        if off > allowed:
            refinements += 1
        else:
            worst, chosen, side, yielded, refinements = allowed, np.int64(-1), 0.0, False, 0
            for t in range(terms):
                if columns[SIDE, t] == 0.0:  # under its full force a term belongs beyond its limit
                    above, below = value[t] - columns[UPPER, t], columns[LOWER, t] - value[t]
                    upper = force[t] > 0.0 or (force[t] == 0.0 and above > below)
                    wrong = above if upper else below
                    if force[t] != 0.0:
                        yielded |= columns[SLOPE, t] < 0.0 and wrong > LENIENCE * tolerance
                        wrong = -wrong
                    if wrong > worst:
                        worst, chosen, side = wrong, np.int64(t), 1.0 if upper else -1.0
            if chosen < 0:
                status = INFEASIBLE if yielded else SOLVED
                break
            residual[counts[HELD]] = value[chosen] - columns[UPPER if side > 0.0 else LOWER, chosen]
            columns[SIDE, chosen] = side
            _hold(problem, chosen)
        status = _move_forces(problem, hard) if refinements <= REFINEMENTS else STALLED
    counts[LISTED] = counts[HELD]
    return status if total < np.inf else STALLED, allowed
