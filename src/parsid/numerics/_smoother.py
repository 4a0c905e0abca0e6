"""The most likely values of missing inputs, given a model and the outputs."""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._recursions import dense, prompt_taps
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
    if not np.isnan(u).any():
        return u
    return estimate_tapped_inputs(np.block([[A, B], [C, D]]), K, prompt_taps(u.shape[1]), noise, u, y)


def estimate_tapped_inputs(
    system: Array, K: Array, taps: Array, noise: Array | None, u: Array, y: Array
) -> Array:
    """``estimate_inputs`` for [[A, B], [C, D]] whose column j of B and D reads the (input, lag) ``taps[j]``.

    The smoother's state is x, the whitened innovations, and a slot for each missing input that is between
    its first and last tap. Inputs from before the record count as missing.
    """
    (n, p), m, depth = K.shape, u.shape[1], taps[:, 1].max()
    guess, scale = interpolate_gaps(u), spread(y)
    values, vectors = np.linalg.eigh(np.zeros((p, p)) if noise is None else noise / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    units = np.r_[np.ones(n), scale][:, None]
    fixed, tapped = np.hstack([system[:, :n], np.vstack([K @ root, root])]) / units, system[:, n:] / units
    seen, rows = np.zeros(n), fixed[n:, :n]
    for _ in range(n):
        seen, rows = np.maximum(seen, (rows**2).sum(axis=0)), rows @ system[:n, :n]
    start = _VAGUE / np.where(seen > 0, seen, np.inf)

    earlier = np.tile(_VAGUE * (spread(u) ** 2 + guess.mean(axis=0) ** 2), (depth, 1))
    variances = dense(np.vstack([earlier, _doubt(u) * np.isnan(u)]))
    lags = np.array([taps[taps[:, 0] == index, 1][[0, -1]] for index in range(m)])
    slots, sizes, births = _allot(variances, lags, len(y), n + p)
    inputs = dense(np.vstack([np.zeros((depth, m)), guess]))
    _smooth(
        dense(fixed), dense(tapped), taps, inputs, dense(y / scale), variances, start, slots, sizes, births
    )
    return inputs[depth:]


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


@kernel(allocates=True)
def _allot(variances: Array, lags: Array, samples: int, first: int) -> tuple[Array, Array, Array]:
    """Give each doubtful input the lowest slot that is free from its first tap to its last.

    Returns the inputs' slots (0 for none), the state's size at each sample, and the (sample, row, input) at
    which each slot is taken, in order of time and ended by a row that belongs to no sample.
    """
    before = len(variances) - samples
    slots, sizes = np.zeros(variances.shape, np.int64), np.zeros(samples, np.int64)
    births = np.zeros((variances.size + 1, 3), np.int64)
    busy_until, size, count = np.zeros(first + (before + 1) * len(lags), np.int64), first, 0
    for k in range(samples):
        for j in range(len(lags)):
            for row in range(before + k - lags[j, 0 if k else 1], before + k - lags[j, 0] + 1):
                if variances[row, j] > 0:
                    slot = first
                    while busy_until[slot] > k:
                        slot += 1
                    slots[row, j], busy_until[slot] = slot, row - before + lags[j, 1] + 1
                    births[count, 0], births[count, 1], births[count, 2] = k, row, j
                    size, count = max(size, slot + 1), count + 1
        while size > first and busy_until[size - 1] <= k:
            size -= 1
        sizes[k] = size
    births[count, 0] = -1
    return slots, sizes, births[: count + 1]


@kernel(inline="always")
def _connect(step: Array, tapped: Array, taps: Array, slots: Array, row: int, size: int) -> None:
    """Give each slot the column of the tap that reads it now."""
    for i in range(len(step)):
        for j in range(len(step), size):
            step[i, j] = 0.0
    for tap in range(len(taps)):
        slot = slots[row - taps[tap, 1], taps[tap, 0]]
        if slot:
            for i in range(len(step)):
                step[i, slot] = tapped[i, tap]


@kernel(allocates=True, fastmath=REORDER)
def _smooth(
    fixed: Array,
    tapped: Array,
    taps: Array,
    u: Array,
    y: Array,
    variances: Array,
    start: Array,
    slots: Array,
    sizes: Array,
    births: Array,
) -> None:
    """Filter forwards one output at a time, then correct ``u`` by the Bryson-Frazier adjoint, backwards."""
    n, (samples, p), before, most, stored = len(start), y.shape, len(u) - len(y), 0, 0
    for k in range(samples):
        most, stored = max(most, sizes[k]), stored + sizes[k]
    gains, weighted = np.zeros((p, stored)), np.zeros((samples, p))
    step, P, product = np.zeros((n + p, most)), np.zeros((most, most)), np.zeros((n, most))
    z, column, drive = np.zeros(most), np.zeros(most), np.zeros(n + p)
    for i in range(n + p):
        for j in range(n + p):
            step[i, j] = fixed[i, j]
    for i in range(n):
        P[i, i] = start[i]
    birth = at = 0
    for k in range(samples):
        size = sizes[k]
        _connect(step, tapped, taps, slots, before + k, size)
        for i in range(n + p):
            drive[i] = 0.0
            for tap in range(len(taps)):
                drive[i] += tapped[i, tap] * u[before + k - taps[tap, 1], taps[tap, 0]]
        for i in range(n, n + p):
            _renew(z, P, i, size, 1.0)
        while births[birth, 0] == k:
            row, j = births[birth, 1], births[birth, 2]
            _renew(z, P, slots[row, j], size, variances[row, j])
            birth += 1
        for row in range(p):
            if np.isnan(y[k, row]):
                continue
            error, variance = y[k, row] - drive[n + row], 0.0
            for i in range(size):
                total = 0.0
                for j in range(size):
                    total += P[i, j] * step[n + row, j]
                column[i] = total
                error -= step[n + row, i] * z[i]
                variance += step[n + row, i] * total
            variance = max(variance, 0.0) + _NOISE_FLOOR
            weighted[k, row] = error / variance
            for i in range(size):
                gain = gains[row, at + i] = column[i] / variance
                z[i] += gain * error
                for j in range(size):
                    P[i, j] -= gain * column[j]
        at += size
        for i in range(n):
            column[i] = drive[i]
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
            for j in range(n + p, size):
                P[i, j] = P[j, i] = product[i, j]
    adjoint = np.zeros(most)
    for k in range(samples - 1, -1, -1):
        size = sizes[k]
        at -= size
        _connect(step, tapped, taps, slots, before + k, size)
        for j in range(size):
            column[j] = adjoint[j] if j >= n + p else 0.0
            for i in range(n):
                column[j] += step[i, j] * adjoint[i]
        for row in range(p - 1, -1, -1):
            total = weighted[k, row]
            for i in range(size):
                total -= gains[row, at + i] * column[i]
            for i in range(size):
                column[i] += step[n + row, i] * total
        for i in range(size):
            adjoint[i] = column[i]
        while birth and births[birth - 1, 0] == k:
            birth -= 1
            row, j = births[birth, 1], births[birth, 2]
            u[row, j] += variances[row, j] * adjoint[slots[row, j]]
            adjoint[slots[row, j]] = 0.0


@kernel(inline="always")
def _renew(z: Array, P: Array, index: int, size: int, variance: float) -> None:
    """Start an entry of the state afresh, unrelated to the others."""
    for j in range(size):
        P[index, j] = P[j, index] = 0.0
    z[index], P[index, index] = 0.0, variance
