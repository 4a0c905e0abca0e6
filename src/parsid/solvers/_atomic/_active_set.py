"""Symmetric elimination that skips dependent unknowns, and non-negative least squares built on it."""

import math

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel

_DEPENDENT = 1e-12  # a column with less than this share of its energy left repeats those before it
_RIDGE = 1e-11  # keeps every column of an active set above that share


@kernel(inner=True, allocates=True, fastmath=REORDER)
def eliminate(gram: Array, count: int) -> int:
    """Eliminate the first ``count`` unknowns from the upper triangle; return how many were independent."""
    size, rank = len(gram), 0
    energy = np.empty(count)
    for i in range(count):
        energy[i] = gram[i, i]
    for i in range(count):
        if gram[i, i] <= _DEPENDENT * energy[i]:
            gram[i, i] = 0.0
            continue
        rank += 1
        for j in range(i + 1, size):
            factor, source, row = gram[i, j] / gram[i, i], gram[i, j:], gram[j, j:]
            for k in range(size - j):
                row[k] -= factor * source[k]
    return rank


@kernel(inner=True)
def substitute(rows: Array, unknowns: Array, count: int) -> None:
    """Fill the first ``count`` unknowns from the later ones; the column after them is the right side."""
    for i in range(count - 1, -1, -1):
        total = rows[i, len(unknowns)]
        for j in range(i + 1, len(unknowns)):
            total -= rows[i, j] * unknowns[j]
        unknowns[i] = total / rows[i, i] if rows[i, i] > 0 else 0.0


@kernel(inner=True, allocates=True)
def _on_support(gram: Array, reach: Array, support: Array, sizes: Array, goal: Array) -> float:
    """Fill ``goal`` with the best weights of any sign on ``support``, and return the rule's penalty."""
    count, (energy, bound, misfit, least) = len(support), (sizes[0], sizes[1], sizes[2], sizes[3])
    system = np.zeros((count + 2, count + 2))
    for i in range(count):
        for j in range(i, count):
            system[i, j] = gram[support[i], support[j]]
        system[i, i] *= 1 + _RIDGE
        system[i, count], system[i, count + 1] = reach[support[i]], 1.0
    eliminate(system, count)
    # Under a penalty w the weights add up to norm - slope w, and the squares to squares + slope w^2.
    squares = max(energy + system[count, count], 0.0)
    norm, slope = -system[count, count + 1], -system[count + 1, count + 1]
    penalty = (norm - bound) / slope if slope > 0 and norm > bound else 0.0
    if misfit > squares:
        penalty = math.sqrt((misfit - squares) / slope) if slope > 0 else math.inf
    for i in range(count):
        system[i, count] -= max(penalty, least) * system[i, count + 1]
    substitute(system, goal[:count], count)
    return penalty


@kernel(allocates=True)
def reweigh(gram: Array, reach: Array, weights: Array, sizes: Array) -> float:
    """Minimise |y - X w|^2 / 2 + penalty sum(w) over w >= 0, in place, by Lawson and Hanson's iteration.

    ``gram`` is X'X, ``reach`` is X'y and ``sizes`` is (y'y, bound, misfit, least). The penalty that is
    returned makes sum(w) equal to the bound or the sum of squares equal to the misfit, where either can be
    met; the one that is applied is at least ``least``.
    """
    size, count, penalty = len(weights), 0, 0.0
    support, tried, goal = np.empty(size, dtype=np.int64), np.zeros(size, dtype=np.bool_), np.empty(size)
    for i in range(size):
        if weights[i] > 0:
            support[count] = i
            count += 1
    for _ in range(4 * size + 1):
        penalty = _on_support(gram, reach, support[:count], sizes, goal)
        share, leaving = 1.0, -1
        for k in range(count):
            now = weights[support[k]]
            if goal[k] < 0 and now < share * (now - goal[k]):
                share, leaving = now / (now - goal[k]), k
        for k in range(count):
            weights[support[k]] = max(weights[support[k]] + share * (goal[k] - weights[support[k]]), 0.0)
        if leaving >= 0:
            count -= 1
            weights[support[leaving]], support[leaving] = 0.0, support[count]
            continue
        highest, entering = max(penalty, sizes[3]) * (1 + 1e-9), -1
        for i in range(size):
            excess = reach[i]
            for k in range(count):
                excess -= gram[i, support[k]] * weights[support[k]]
            if excess > highest and weights[i] == 0 and not tried[i]:
                highest, entering = excess, i
        if entering < 0:
            break
        support[count], tried[entering] = entering, True
        count += 1
    return penalty
