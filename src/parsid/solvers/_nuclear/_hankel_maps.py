"""The linear maps from signals to the matrices whose nuclear norm is minimised, and their adjoints.

Signals are (channels, samples), with the runs end to end: run k is ``bounds[k]:bounds[k + 1]``. A matrix
holds the runs' Hankel matrices side by side, and its row ``lag * channels + channel`` is that channel
advanced by ``lag``. No kernel allocates, and time is walked in blocks that stay in the cache.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from parsid._types import Array, IndexVector, Matrix, Vector
from parsid.numerics._jit import REORDER, kernel

_BLOCK = 1024


def run_bounds(lengths: Sequence[int]) -> Array:
    """Return where runs of these lengths start when laid end to end, and the total."""
    return np.cumsum([0, *lengths], dtype=np.int64)


def column_starts(bounds: Array, block_rows: int) -> Array:
    """Return the time at which each column of the Hankel matrix starts."""
    return np.concatenate([np.arange(start, stop - block_rows + 1) for start, stop in pairwise(bounds)])


def occurrences(bounds: Array, block_rows: int) -> tuple[Array, Array]:
    """Return how many block rows hold each sample, and one more than the last of those rows."""
    lengths = np.diff(bounds)
    time = np.arange(bounds[-1], dtype=float) - np.repeat(bounds[:-1], lengths)
    reach = np.minimum(time + 1, block_rows)
    return reach - np.maximum(time + block_rows - np.repeat(lengths, lengths), 0), reach


@kernel(inline="always")
def _copy(source: Array, target: Array) -> None:
    for k in range(source.size):
        target[k] = source[k]


@kernel(inline="always")
def _add(scale: float, source: Array, target: Array) -> None:
    for k in range(source.size):
        target[k] += scale * source[k]


@kernel()
def fill_hankel(signal: Array, bounds: Array, matrix: Array) -> None:
    """Set ``matrix`` to the Hankel matrix of ``signal``."""
    channels = signal.shape[0]
    lags = matrix.shape[0] // channels
    for run in range(bounds.size - 1):
        start, stop = bounds[run], bounds[run + 1] - lags + 1
        for first in range(start, stop, _BLOCK):
            last = min(first + _BLOCK, stop)
            for row in range(matrix.shape[0]):
                lag, channel = divmod(row, channels)
                _copy(signal[channel, first + lag : last + lag], matrix[row, first - run * (lags - 1) :])


@kernel()
def add_antidiagonals(matrix: Array, bounds: Array, signal: Array) -> None:
    """Add to ``signal`` the adjoint of ``fill_hankel`` applied to ``matrix``."""
    channels = signal.shape[0]
    lags = matrix.shape[0] // channels
    for run in range(bounds.size - 1):
        start, stop, shift = bounds[run], bounds[run + 1] - lags + 1, run * (lags - 1)
        for first in range(start, stop, _BLOCK):
            last = min(first + _BLOCK, stop)
            for row in range(matrix.shape[0]):
                lag, channel = divmod(row, channels)
                _add(1.0, matrix[row, first - shift : last - shift], signal[channel, first + lag :])


@kernel(inline="always")
def _unpack(x: Array, regressors: Array, rows: int) -> tuple[Array, Array]:
    """Split x into a signal (outputs, samples) and Markov parameters (outputs, lags, regressors)."""
    channels, samples = regressors.shape
    outputs = (x.size - rows * channels) // samples
    signal, markov = x[: outputs * samples], x[outputs * samples :]
    return signal.reshape(outputs, samples), markov.reshape(outputs, rows // outputs, channels)


@kernel(fastmath=REORDER)
def fill_predictor(x: Vector, regressors: Matrix, bounds: IndexVector, work: Vector, matrix: Matrix) -> None:
    """Set ``matrix`` to Hankel(signal) - Toeplitz(markov) Hankel(regressors), for x = (signal, markov).

    ``work`` is scratch of any length. Along an antidiagonal
    each row differs from the one above by one term, which saves a factor of ``lags`` on the product.
    """
    signal, markov = _unpack(x, regressors, len(matrix))
    outputs, lags, channels = markov.shape
    for run in range(bounds.size - 1):
        start, stop, shift = bounds[run], bounds[run + 1], run * (lags - 1)
        for first in range(start, stop, work.size):
            last = min(first + work.size, stop)
            for output in range(outputs):
                _copy(signal[output, first:last], work)
                for lag in range(min(lags, last - start)):
                    low = max(first, start + lag)
                    high = max(low, min(last, stop - lags + 1 + lag))
                    for channel in range(channels):
                        past = regressors[channel, low - lag : last - lag]
                        _add(-markov[output, lag, channel], past, work[low - first :])
                    _copy(
                        work[low - first : high - first], matrix[lag * outputs + output, low - lag - shift :]
                    )


@kernel(fastmath=REORDER)
def add_predictor_adjoint(
    matrix: Matrix, regressors: Matrix, bounds: IndexVector, work: Vector, x: Vector
) -> None:
    """Add to ``x`` the adjoint of ``fill_predictor`` applied to ``matrix``."""
    signal, markov = _unpack(x, regressors, len(matrix))
    outputs, lags, channels = markov.shape
    for run in range(bounds.size - 1):
        start, stop, shift = bounds[run], bounds[run + 1], run * (lags - 1)
        for first in range(start, stop, work.size):
            last = min(first + work.size, stop)
            for output in range(outputs):
                for k in range(last - first):
                    work[k] = 0.0
                for lag in range(min(lags, last - start) - 1, -1, -1):
                    low = max(first, start + lag)
                    high = max(low, min(last, stop - lags + 1 + lag))
                    sums = work[low - first : last - first]
                    _add(1.0, matrix[lag * outputs + output, low - lag - shift : high - lag - shift], sums)
                    for channel in range(channels):
                        past, total = regressors[channel, low - lag :], 0.0
                        for k in range(sums.size):
                            total += sums[k] * past[k]
                        markov[output, lag, channel] -= total
                _add(1.0, work[: last - first], signal[output, first:])


@kernel(fastmath=REORDER)
def fill_schur_terms(
    regressors: Matrix,
    count: Vector,
    reach: Vector,
    pivots: Vector,
    first: int,
    counted: Matrix,
    rest: Matrix,
) -> None:
    """Fill the stretch of time from ``first`` of two matrices; see ``solve_output`` for the arguments.

    Summed over all time, the lower triangle of counted rest' is that of the Schur complement, because two
    lags meet in every row from the later one down.
    """
    for row in range(len(counted)):
        lag, channel = divmod(row, len(regressors))
        skip = min(max(lag - first, 0), counted.shape[1])
        for k in range(skip):
            counted[row, k] = rest[row, k] = 0.0
        low = first + skip
        past, most, rows, scale = regressors[channel, low - lag :], count[low:], reach[low:], pivots[low:]
        left, right = counted[row, skip:], rest[row, skip:]
        for k in range(left.size):
            left[k] = max(min(most[k], rows[k] - lag), 0.0) * past[k]
            right[k] = past[k] - scale[k] * left[k]


@kernel(fastmath=REORDER)
def solve_output(
    regressors: Matrix,
    count: Vector,
    reach: Vector,
    pivots: Vector,
    schur: Matrix,
    signal: Vector,
    markov: Matrix,
) -> None:
    """Overwrite one output's right-hand side (``signal``, ``markov``) with the normal equations' solution.

    The signal's block is diagonal, with reciprocals ``pivots``; ``schur`` is the lower Cholesky factor of
    what is left after eliminating it. The block between sample t and lag l is -regressors[:, t - l] times
    the number of rows from l down that hold the sample; ``count`` and ``reach`` are from ``occurrences``.
    """
    lags, channels = markov.shape
    unknowns = markov.reshape(-1)
    for t in range(signal.size):
        signal[t] *= pivots[t]
    for first in range(0, signal.size, _BLOCK):
        for lag in range(lags):
            low = max(first, lag)
            part, most, rows = signal[low : first + _BLOCK], count[low:], reach[low:]
            for channel in range(channels):
                past, total = regressors[channel, low - lag :], 0.0
                for k in range(part.size):
                    total += max(min(most[k], rows[k] - lag), 0.0) * past[k] * part[k]
                markov[lag, channel] += total
    for i in range(unknowns.size):
        total = unknowns[i]
        for k in range(i):
            total -= schur[i, k] * unknowns[k]
        unknowns[i] = total / schur[i, i]
    for i in range(unknowns.size - 1, -1, -1):
        unknowns[i] /= schur[i, i]
        _add(-unknowns[i], schur[i, :i], unknowns)
    for first in range(0, signal.size, _BLOCK):
        for lag in range(lags):
            low = max(first, lag)
            part, most, rows, scale = signal[low : first + _BLOCK], count[low:], reach[low:], pivots[low:]
            for channel in range(channels):
                past, gain = regressors[channel, low - lag :], markov[lag, channel]
                for k in range(part.size):
                    part[k] += max(min(most[k], rows[k] - lag), 0.0) * past[k] * scale[k] * gain
