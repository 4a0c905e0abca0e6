"""State recursions: simulation, one-step prediction, and the regressors that they give.

The public functions accept any float arrays; the kernels behind them need them C-contiguous.
"""

import functools

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel

TINY = 1e-280  # decaying states are cut to zero here, since subnormal arithmetic is slow


def dense(array: Array) -> Array:
    """Return ``array`` in the one form that kernels are compiled for: writable, C-ordered float64."""
    flags = array.flags
    usable = flags.c_contiguous and flags.writeable and array.dtype == np.float64
    return array if usable else np.array(array, dtype=np.float64, order="C")


def simulate(A: Array, B: Array, C: Array, D: Array, u: Array, x0: Array) -> Array:
    """Return the (samples, outputs) response of x+ = A x + B u, y = C x + D u."""
    return predict(A, B, C, D, np.zeros(C.T.shape), u, np.full((len(u), len(C)), np.nan), x0)


def predict(
    A: Array, B: Array, C: Array, D: Array, K: Array, u: Array, y: Array, x0: Array, horizon: int = 1
) -> Array:
    """Return each y[k] as predicted from the outputs up to k - horizon; a NaN output corrects nothing."""
    n, m = B.shape
    system = np.empty((n + len(C), n + m))
    system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:] = A, B, C, D
    return predict_tapped(system, K, prompt_taps(m), u, y, x0, horizon)


@functools.cache
def prompt_taps(inputs: int) -> Array:
    """Return the taps of a model without dead time."""
    return np.outer(np.arange(inputs, dtype=np.int64), [1, 0])


def predict_tapped(
    system: Array, K: Array, taps: Array, u: Array, y: Array, x0: Array, horizon: int = 1
) -> Array:
    """``predict`` for [[A, B], [C, D]] whose column j of B and D reads the (input, lag) in ``taps[j]``.

    ``u`` ends with ``y``, and starts earlier by at least the longest lag.
    """
    predicted, horizon = np.empty(y.shape), min(horizon, len(y))
    work, spans = np.empty((3, max(system.shape))), np.empty((2, len(system)), np.int64)
    work[0, : len(K)] = x0
    _predict(dense(system), dense(K), taps, dense(u), dense(y), horizon, work, spans, predicted)
    return predicted


@kernel(fastmath=REORDER, inline="always")
def _advance(system: Array, first: Array, last: Array, now: Array, following: Array) -> None:
    for i in range(len(system)):
        total = 0.0
        for j in range(first[i], last[i]):
            total += system[i, j] * now[j]
        following[i] = 0.0 if abs(total) < TINY else total


@kernel(fastmath=REORDER)
def _predict(
    system: Array,
    K: Array,
    taps: Array,
    u: Array,
    y: Array,
    horizon: int,
    work: Array,
    spans: Array,
    predicted: Array,
) -> None:
    """Fill ``predicted``. The first row of ``work`` starts with the initial state."""
    (n, p), samples, m, before = K.shape, len(y), len(taps), len(u) - len(y)
    now, ahead, following = work[0], work[1], work[2]
    # Rows are walked from their first to their last nonzero, so a shift register costs one product.
    first, last = spans[0], spans[1]
    for i in range(n + p):
        first[i], last[i] = n + m, 0
        for j in range(n + m):
            if system[i, j] != 0:
                first[i], last[i] = min(first[i], j), j + 1
    for k in range(samples):
        # From the estimate of x[k], run open loop to y[k + horizon - 1]; the first run gives all before it.
        if horizon > 1 and (k == 0 or k + horizon <= samples):
            for i in range(n):
                ahead[i] = now[i]
            for t in range(k, min(k + horizon, samples)):
                for j in range(m):
                    ahead[n + j] = u[before + t - taps[j, 1], taps[j, 0]]
                _advance(system, first, last, ahead, following)
                for i in range(n):
                    ahead[i] = following[i]
                if k == 0 or t == k + horizon - 1:
                    for j in range(p):
                        predicted[t, j] = following[n + j]
        for j in range(m):
            now[n + j] = u[before + k - taps[j, 1], taps[j, 0]]
        _advance(system, first, last, now, following)
        for i in range(n):
            now[i] = following[i]
        for j in range(p):
            if horizon == 1:
                predicted[k, j] = following[n + j]
            if not np.isnan(y[k, j]):
                error = y[k, j] - following[n + j]
                for i in range(n):
                    now[i] += K[i, j] * error


def input_regressors(A: Array, C: Array, u: Array, carry: Array) -> Array:
    """Return the derivative of the simulated output by x0 and by each column of B, for a block of samples.

    The result is (samples, outputs, 1 + inputs, states). ``carry`` is its next sample: start it with
    ``first_regressors``, and it is updated in place for the following block.
    """
    regressors = np.empty((len(u), *carry.shape))
    _input_regressors(dense(A.T), dense(C), dense(u), carry, regressors)
    return regressors


def first_regressors(C: Array, inputs: int) -> Array:
    """Return the regressors of sample 0, where only the initial state shows."""
    carry = np.zeros((len(C), 1 + inputs, C.shape[1]))
    carry[:, 0] = C
    return carry


@kernel(fastmath=REORDER)
def _input_regressors(transposed: Array, C: Array, u: Array, carry: Array, regressors: Array) -> None:
    # W[k] = sum_t C A^(k-1-t) u[t] obeys W[k+1] = W[k] A + C u[k], which is n times cheaper than by states.
    p, sources, n = carry.shape
    for k in range(len(u)):
        for row in range(p):
            for source in range(sources):
                for i in range(n):
                    regressors[k, row, source, i] = carry[row, source, i]
                for i in range(n):
                    total = C[row, i] * u[k, source - 1] if source else 0.0
                    for j in range(n):
                        total += transposed[i, j] * regressors[k, row, source, j]
                    carry[row, source, i] = 0.0 if abs(total) < TINY else total
