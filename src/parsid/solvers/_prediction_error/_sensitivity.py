"""Derivatives of one-step predictions by the entries of the model's matrices."""

import numpy as np

from parsid._types import Array, Cube, Matrix
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._recursions import dense


def predictor_jacobian(
    system: Array, u: Array, y: Array, rows: Array, columns: Array, x: Array, slopes: Array
) -> Array:
    """Return the (samples, outputs, parameters) derivative of the predictions of one block of samples.

    ``system`` is [[A, B, K], [C, D, 0]] and parameter i is its entry (rows[i], columns[i]). The state ``x``
    and its (states, parameters) derivative ``slopes`` are advanced in place, so parameters beyond
    len(rows) can be initial states. The rows of missing outputs are zero.
    """
    jacobian = np.empty((*y.shape, slopes.shape[1]))
    rows, columns = np.array([rows, columns], dtype=np.int64)  # one layout, and so one compilation
    work = np.empty(system.shape[1]), np.empty(slopes.shape)
    _fill_jacobian(dense(system), dense(u), dense(y), rows, columns, x, slopes, *work, jacobian)
    return jacobian


@kernel(fastmath=REORDER)
def _fill_jacobian(
    system: Array,
    u: Array,
    y: Array,
    rows: Array,
    columns: Array,
    x: Array,
    slopes: Array,
    signals: Array,
    following: Array,
    jacobian: Array,
) -> None:
    (n, count), m, p = slopes.shape, u.shape[1], y.shape[1]
    for k in range(len(u)):
        for i in range(n):
            signals[i] = x[i]
        for j in range(m):
            signals[n + j] = u[k, j]
        for row in range(p):
            for t in range(count):
                jacobian[k, row, t] = 0.0
            signals[n + m + row] = 0.0
            if np.isnan(y[k, row]):
                continue
            error = y[k, row]
            for j in range(n + m):
                error -= system[n + row, j] * signals[j]
            signals[n + m + row] = error
            for j in range(n):
                entry = system[n + row, j]
                for t in range(count):
                    jacobian[k, row, t] += entry * slopes[j, t]
        for t in range(len(rows)):
            if rows[t] >= n and not np.isnan(y[k, rows[t] - n]):
                jacobian[k, rows[t] - n, t] += signals[columns[t]]
        for i in range(n):
            x[i] = 0.0
            for j in range(n + m + p):
                x[i] += system[i, j] * signals[j]
            for t in range(count):
                following[i, t] = 0.0
            for j in range(n):
                entry = system[i, j]
                for t in range(count):
                    following[i, t] += entry * slopes[j, t]
            for row in range(p):
                entry = system[i, n + m + row]
                if entry != 0.0:
                    for t in range(count):
                        following[i, t] -= entry * jacobian[k, row, t]
        for t in range(len(rows)):
            if rows[t] < n:
                following[rows[t], t] += signals[columns[t]]
        for i in range(n):
            for t in range(count):
                # Tiny values are dropped, since their products would be subnormal and slow.
                slopes[i, t] = following[i, t] if abs(following[i, t]) > 1e-100 else 0.0


@kernel(fastmath=REORDER)
def colour(coefficients: Matrix, block: Cube) -> None:
    """Filter a (samples, outputs, columns) block in place by 1 / (1 - sum_j coefficients[output, j] q^-1-j).

    Its first coefficients.shape[1] samples are the filtered past and stay as they are.
    """
    lags = coefficients.shape[1]
    for k in range(lags, len(block)):
        for row in range(block.shape[1]):
            for lag in range(lags):
                entry = coefficients[row, lag]
                for t in range(block.shape[2]):
                    block[k, row, t] += entry * block[k - 1 - lag, row, t]
