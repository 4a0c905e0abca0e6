"""The most likely values of missing inputs, given a model and the outputs."""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._recursions import dense
from parsid.numerics._signals import interpolate_gaps, spread

_NOISE_FLOOR = 1e-9  # of each output's variance; keeps the covariance recursion positive on exact data
_VAGUE = 1e2  # the initial state's variance, relative to what would explain the whole output


def estimate_inputs(
    A: Array, B: Array, C: Array, D: Array, K: Array, noise: Array | None, u: Array, y: Array
) -> Array:
    """Return ``u`` with its NaN entries estimated by a Kalman smoother, in time linear in the length.

    Each missing input is its straight-line interpolation plus an independent error, as large as
    interpolation makes on the known samples. ``noise`` is the innovations' covariance; None means exact data.
    """
    missing = np.isnan(u)
    if not missing.any():
        return u
    (n, m), p = B.shape, len(C)
    guess, scale = interpolate_gaps(u), spread(y)
    values, vectors = np.linalg.eigh(np.zeros((p, p)) if noise is None else noise / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    # The smoother's state is (x, input errors, whitened innovations); only x carries over.
    step, readout = np.hstack([A, B, K @ root]), np.hstack([C, D, root]) / scale[:, None]
    variances = np.hstack([_doubt(u) * missing, np.ones((len(u), p))])
    seen, rows = np.zeros(n), readout[:, :n]
    for _ in range(n):
        seen, rows = np.maximum(seen, (rows**2).sum(axis=0)), rows @ A
    start = _VAGUE / np.where(seen > 0, seen, np.inf)
    errors = np.empty(variances.shape)
    drive, measured = dense(guess @ B.T), dense((y - guess @ D.T) / scale)
    _smooth(dense(step), dense(readout), drive, measured, dense(variances), start, errors)
    return guess + np.where(missing, errors[:, :m], 0.0)


def _doubt(u: Array) -> Array:
    """Return the (samples, inputs) variance of an interpolated input; it grows away from known samples."""
    doubt, index = np.empty(u.shape), np.arange(len(u))
    for column, (channel, size) in enumerate(zip(u.T, spread(u), strict=True)):
        misses = channel[1:-1] - (channel[:-2] + channel[2:]) / 2
        misses = misses[~np.isnan(misses)]
        known = ~np.isnan(channel)
        before = index - np.maximum.accumulate(np.where(known, index, -len(u)))
        after = np.minimum.accumulate(np.where(known, index, 2 * len(u))[::-1])[::-1] - index
        lone = np.mean(misses**2) if misses.size else size**2
        doubt[:, column] = np.minimum(lone * 2 * before * after / np.maximum(before + after, 1), 2 * size**2)
    return doubt


@kernel(fastmath=REORDER)
def _smooth(
    step: Array, readout: Array, drive: Array, y: Array, variances: Array, start: Array, errors: Array
) -> None:
    """Filter forwards one output at a time, then run the Bryson-Frazier adjoint backwards."""
    (n, size), (samples, p) = step.shape, y.shape
    gains, weighted = np.zeros((samples, p, size)), np.zeros((samples, p))
    z, P, product, column = np.zeros(size), np.zeros((size, size)), np.zeros((n, size)), np.zeros(size)
    for i in range(n):
        P[i, i] = start[i]
    for k in range(samples):
        for i in range(n, size):
            z[i] = 0.0
            for j in range(size):
                P[i, j] = P[j, i] = 0.0
            P[i, i] = variances[k, i - n]
        for row in range(p):
            if np.isnan(y[k, row]):
                continue
            error, variance = y[k, row], 0.0
            for i in range(size):
                column[i] = 0.0
                for j in range(size):
                    column[i] += P[i, j] * readout[row, j]
                error -= readout[row, i] * z[i]
                variance += readout[row, i] * column[i]
            variance = max(variance, 0.0) + _NOISE_FLOOR
            weighted[k, row] = error / variance
            for i in range(size):
                gains[k, row, i] = column[i] / variance
                z[i] += gains[k, row, i] * error
                for j in range(size):
                    P[i, j] -= gains[k, row, i] * column[j]
        for i in range(n):
            column[i] = drive[k, i]
            for j in range(size):
                column[i] += step[i, j] * z[j]
                total = 0.0
                for t in range(size):
                    total += step[i, t] * P[j, t]
                product[i, j] = total
        for i in range(n):
            z[i] = column[i]
            for j in range(i + 1):
                total = 0.0
                for t in range(size):
                    total += product[i, t] * step[j, t]
                P[i, j] = P[j, i] = total
    adjoint = np.zeros(size)
    for k in range(samples - 1, -1, -1):
        for j in range(size):
            column[j] = 0.0
            for i in range(n):
                column[j] += step[i, j] * adjoint[i]
        for row in range(p - 1, -1, -1):
            total = weighted[k, row]
            for i in range(size):
                total -= gains[k, row, i] * column[i]
            for i in range(size):
                column[i] += readout[row, i] * total
        for i in range(size):
            adjoint[i] = column[i]
        for i in range(n, size):
            errors[k, i - n] = variances[k, i - n] * adjoint[i]
