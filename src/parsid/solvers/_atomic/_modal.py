"""Least squares for a model in modal form, with the unknowns that enter linearly projected out.

Mode i is the complex state z+ = poles[i] z + b[i] . u, and output o is the sum of Re(c[i, o] z) plus
``static[t] . gains[o]``. A real pole has real b, c and z and is one state; any other stands for a conjugate
pair and is two, whose unknowns are listed as real part, then imaginary part. Run r covers the samples
``starts[r]`` to ``starts[r + 1]``, and begins at zero unless ``free[r]``.
"""

import cmath
import math

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel
from parsid.solvers._atomic._active_set import eliminate, substitute
from parsid.solvers._atomic._atoms import TINY

_BLOCK = 256  # samples whose regressors are held at once


@kernel(inline="always")
def _flushed(z: complex) -> complex:
    return z if abs(z.real) + abs(z.imag) > TINY else 0.0j


@kernel(inner=True, allocates=True, fastmath=REORDER)
def _mode_columns(
    pole: complex, c: Array, b: Array, u: Array, carry: Array, columns: Array, state: int, n: int, edge: int
) -> None:
    """Write one mode's derivatives of the outputs into ``columns``, (unknowns, outputs, samples).

    ``carry`` holds the responses to a unit initial state and to each input, then z and dz/dpole. The
    columns of the poles and of c start at ``edge``, and are left out if only the target follows it.
    """
    (samples, m), p = u.shape, len(c)
    signals = np.empty((m + 3, samples), dtype=np.complex128)
    for source in range(m + 1):
        z = carry[source]
        for t in range(samples):
            signals[source, t] = z
            z = _flushed(z) * pole + (u[t, source - 1] if source else 0.0)
        carry[source] = z
    nonlinear = len(columns) > edge + 1
    if nonlinear:
        z, slope = carry[m + 1], carry[m + 2]
        for t in range(samples):
            signals[m + 1, t], signals[m + 2, t] = slope, z
            slope, z = _flushed(slope) * pole + z, _flushed(z) * pole
            for j in range(m):
                z += b[j] * u[t, j]
        carry[m + 1], carry[m + 2] = z, slope
    for source in range(m + 1 + nonlinear + (nonlinear and p > 1)):
        for o in range(p):
            column = state + (source * n if source <= m else edge if source == m + 1 else edge + n + o * n)
            factor = c[o] if source <= m + 1 else 1.0 + 0.0j
            for t in range(samples):
                columns[column, o, t] = (factor * signals[source, t]).real
            if pole.imag != 0:
                for t in range(samples):
                    columns[column + 1, o, t] = -(factor * signals[source, t]).imag


@kernel(inner=True, fastmath=REORDER)
def _complete_columns(static: Array, target: Array, variances: Array, columns: Array, first: int) -> None:
    """Add the static columns from ``first`` on and the target, then weight the outputs and clear the gaps."""
    (size, p, samples), q, least = columns.shape, static.shape[1], variances[0]
    for variance in variances:
        least = min(least, variance)
    for o in range(p):
        for t in range(samples):
            for j in range(q):
                columns[first + o * q + j, o, t] = static[t, j]
            columns[size - 1, o, t] = target[t, o]
            if np.isnan(target[t, o]):
                for j in range(size):
                    columns[j, o, t] = 0.0
        if variances[o] != least:
            weight = math.sqrt(least / variances[o])
            for j in range(size):
                for t in range(samples):
                    columns[j, o, t] *= weight


@kernel(allocates=True, fastmath=REORDER)
def normal_equations(
    poles: Array,
    c: Array,
    b: Array,
    x0: Array,
    u: Array,
    static: Array,
    target: Array,
    variances: Array,
    starts: Array,
    free: Array,
    nonlinear: bool,
) -> tuple[Array, Array, int]:
    """Return the Gram matrix of [b, gains, (poles, c), target] after eliminating x0, b and the gains.

    Also returned are each run's eliminated rows for x0, and the number of initial states that the data
    determine. The columns in brackets need ``nonlinear``, and those of c several outputs. NaN targets are
    left out, and the squares of output o are weighted by the least of the ``variances`` over its own.
    """
    m, p, q, n = u.shape[1], target.shape[1], static.shape[1], len(poles)
    for pole in poles:
        n += pole.imag != 0
    edge = n + n * m + p * q
    size = edge + nonlinear * (n + n * p * (p > 1)) + 1
    gram, initial, rank = np.zeros((size - n, size - n)), np.zeros((len(free), n, size)), 0
    for run in range(len(free)):
        local, carry = np.zeros((size, size)), np.zeros((len(poles), m + 3), dtype=np.complex128)
        for i in range(len(poles)):
            carry[i, 0], carry[i, m + 1] = 1.0 if free[run] else 0.0, x0[run, i]
        for first in range(starts[run], starts[run + 1], _BLOCK):
            samples = min(_BLOCK, starts[run + 1] - first)
            columns, state, block = np.zeros((size, p, samples)), 0, slice(first, first + samples)
            for i in range(len(poles)):
                _mode_columns(poles[i], c[i], b[i], u[block], carry[i], columns, state, n, edge)
                state += 1 + (poles[i].imag != 0)
            _complete_columns(static[block], target[block], variances, columns, n + n * m)
            flat = columns.reshape(size, p * samples)
            product = np.dot(flat, flat.T)
            for j in range(size):
                for k in range(j, size):
                    local[j, k] += product[j, k]
        rank += eliminate(local, n)
        for j in range(size):
            for k in range(j, size):
                if j < n:
                    initial[run, j, k] = local[j, k]
                else:
                    gram[j - n, k - n] += local[j, k]
    eliminate(gram, edge - n)
    return gram, initial, rank


@kernel(allocates=True, fastmath=REORDER)
def solve_linear(
    poles: Array, c: Array, gram: Array, initial: Array, u: Array, static: Array, y: Array, starts: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return b, x0, the static gains, the residual and its sums of squares from ``normal_equations``."""
    (runs, n, size), m, p, q = initial.shape, u.shape[1], y.shape[1], static.shape[1]
    unknowns = np.zeros(size - 1)
    substitute(gram, unknowns[n:], size - n - 1)
    gains = unknowns[n + n * m :].reshape(p, q)
    b, x0 = np.empty((len(poles), m), dtype=np.complex128), np.empty((runs, len(poles)), dtype=np.complex128)
    residual, squares, z = np.empty(y.shape), np.zeros(p), np.empty(len(poles), dtype=np.complex128)
    for run in range(runs):
        substitute(initial[run], unknowns, n)
        state = 0
        for i in range(len(poles)):
            pair = poles[i].imag != 0
            z[i] = x0[run, i] = complex(unknowns[state], unknowns[state + 1] if pair else 0.0)
            for j in range(m):
                column = n + j * n + state
                b[i, j] = complex(unknowns[column], unknowns[column + 1] if pair else 0.0)
            state += 1 + pair
        for t in range(starts[run], starts[run + 1]):
            for o in range(p):
                error = y[t, o]
                for j in range(q):
                    error -= gains[o, j] * static[t, j]
                for i in range(len(poles)):
                    error -= (c[i, o] * z[i]).real
                residual[t, o] = error
                squares[o] += 0.0 if np.isnan(error) else error * error
            for i in range(len(poles)):
                following = _flushed(z[i]) * poles[i]
                for j in range(m):
                    following += b[i, j] * u[t, j]
                z[i] = following
    return b, x0, gains, residual, squares


@kernel(allocates=True, fastmath=REORDER)
def predictability(residual: Array, lags: int) -> Array:
    """Return the (outputs, lags + 1) shares of the residual's energy that 0, 1, ... past samples leave.

    Missing samples are not predicted, and count as zero where they would predict.
    """
    shares = np.ones((residual.shape[1], lags + 1))
    for o in range(residual.shape[1]):
        gram, window = np.zeros((lags + 1, lags + 1)), np.zeros(lags + 1)
        for t in range(len(residual)):
            known = not np.isnan(residual[t, o])
            window[lags] = residual[t, o] if known else 0.0
            for j in range(lags + 1 if known else 0):
                for k in range(j, lags + 1):
                    gram[j, k] += window[j] * window[k]
            for j in range(lags - 1, 0, -1):
                window[j] = window[j - 1]
            window[0] = window[lags]
        energy = gram[lags, lags]
        eliminate(gram, lags)
        for j in range(lags):
            explained = gram[j, lags] ** 2 / (gram[j, j] * energy) if gram[j, j] > 0 else 0.0
            shares[o, j + 1] = max(shares[o, j] - explained, 0.0)
    return shares


@kernel()
def impulse_energy(poles: Array, c: Array, b: Array, lags: int) -> float:
    """Return the sum of squares of the first ``lags`` terms of the modes' impulse response."""
    energy = 0.0
    for i in range(len(poles)):
        for j in range(len(poles)):
            for sign in (1.0, -1.0):  # Re x Re y = Re(x y + x conj(y)) / 2
                outputs, inputs = 0.0j, 0.0j
                for o in range(c.shape[1]):
                    outputs += c[i, o] * complex(c[j, o].real, sign * c[j, o].imag)
                for k in range(b.shape[1]):
                    inputs += b[i, k] * complex(b[j, k].real, sign * b[j, k].imag)
                ratio = poles[i] * complex(poles[j].real, sign * poles[j].imag)
                last = cmath.rect(abs(ratio) ** lags, lags * cmath.phase(ratio))
                energy += (outputs * inputs * (1 - last) / (1 - ratio)).real / 2
    return abs(energy)
