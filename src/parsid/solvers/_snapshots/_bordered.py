"""Kernels for symmetric systems that are block tridiagonal in time and bordered by dense columns.

``diagonal[t]`` is block (t, t) and ``below[t]`` is block (t + 1, t); the last of ``below`` is unused.
"""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel


@kernel(fastmath=REORDER)
def factor_chain(diagonal: Array, below: Array) -> None:
    """Overwrite both with the Cholesky factor. A variable whose pivot is lost to rounding is held still."""
    samples, size, _ = diagonal.shape
    for t in range(samples):
        block, link = diagonal[t], below[t]
        for i in range(size):
            for j in range(i + 1):
                value = block[i, j]
                if t > 0:
                    for k in range(size):
                        value -= below[t - 1, i, k] * below[t - 1, j, k]
                for k in range(j):
                    value -= block[i, k] * block[j, k]
                if j < i:
                    block[i, j] = value / block[j, j]
                    block[j, i] = 0.0
                else:
                    block[i, i] = np.sqrt(value) if value > 1e-15 * block[i, i] else 1e64
        for i in range(size):
            for j in range(size):
                value = link[i, j]
                for k in range(j):
                    value -= link[i, k] * block[j, k]
                link[i, j] = value / block[j, j]


@kernel(fastmath=REORDER)
def solve_lower(diagonal: Array, below: Array, right: Array) -> None:
    """Overwrite ``right`` (samples, size, columns) with the inverse of the factor times it."""
    samples, size, columns = right.shape
    for t in range(samples):
        for i in range(size):
            row = right[t, i]
            for k in range(size if t > 0 else 0):
                factor, other = below[t - 1, i, k], right[t - 1, k]
                if factor != 0.0:
                    for c in range(columns):
                        row[c] -= factor * other[c]
            for k in range(i):
                factor, other = diagonal[t, i, k], right[t, k]
                if factor != 0.0:
                    for c in range(columns):
                        row[c] -= factor * other[c]
            factor = 1.0 / diagonal[t, i, i]
            for c in range(columns):
                row[c] *= factor


@kernel(fastmath=REORDER)
def solve_upper(diagonal: Array, below: Array, right: Array) -> None:
    """Overwrite ``right`` (samples, size) with the inverse of the factor's transpose times it."""
    samples, size = right.shape
    for t in range(samples - 1, -1, -1):
        for i in range(size - 1, -1, -1):
            value = right[t, i]
            for k in range(size if t + 1 < samples else 0):
                value -= below[t, k, i] * right[t + 1, k]
            for k in range(i + 1, size):
                value -= diagonal[t, k, i] * right[t, k]
            right[t, i] = value / diagonal[t, i, i]


@kernel(fastmath=REORDER)
def propagate_inverse(gain: Array, own: Array, cross: Array) -> None:
    """Run cross[t] = gain[t] own[t + 1] and own[t] += cross[t] gain[t]' backwards in time."""
    samples, size, _ = own.shape
    for t in range(samples - 2, -1, -1):
        for i in range(size):
            for j in range(size):
                value = 0.0
                for k in range(size):
                    value += gain[t, i, k] * own[t + 1, k, j]
                cross[t, i, j] = value
            for j in range(size):
                value = 0.0
                for k in range(size):
                    value += cross[t, i, k] * gain[t, j, k]
                own[t, i, j] += value


@kernel()
def fill_border(
    slopes: Array, links: Array, regressors: Array, rows: Array, columns: Array, border: Array
) -> None:
    """Write the coupling of each time's variables to the coefficients ``(rows[a], columns[a])``.

    An equation involves its own time through ``slopes`` (samples, equations, size) and, if it is one of
    the state equations, one variable of the next time through ``links`` (samples, states).
    """
    samples, _, size = slopes.shape
    for t in range(samples):
        for i in range(size):
            for a in range(len(rows)):
                border[t, i, a] = slopes[t, rows[a], i] * regressors[t, columns[a]]
        for a in range(len(rows) if t > 0 else 0):
            if rows[a] < links.shape[1]:
                border[t, rows[a], a] += links[t - 1, rows[a]] * regressors[t - 1, columns[a]]
