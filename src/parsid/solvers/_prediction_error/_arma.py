"""The disturbance filter c(q) / d(q) of each output, and its exact likelihood.

A Kalman filter turns each output's errors into independent innovations. Unlike the inverse filter d / c it is
exact at the start of a run and after a gap, which decides the fit when the disturbance is slow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parsid._types import Array, Cube, Matrix, Vector
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._signals import huber_mean

_SIDE_BY_SIDE = 10_000  # numbers; below that a call costs more than its arithmetic, so filters share one
_INTEGRATES = 1 - 1e-6  # the limit of d's first coefficient, where it has a root at 1
_SHARPEST = 1 - 1e-4  # the limit of the others; nearer 1 the filter's covariance loses its digits
_DIFFERENCE = 1e-5  # of a coefficient's distance from 1 or -1
_SETTLED = 1e-12  # a variance of the filter's state, beside the innovations' 1, that no longer matters


@dataclass(frozen=True, eq=False)
class Arma:
    """Reflection coefficients, (outputs, terms): those of d, then ``zeros`` of c.

    Each lies between -1 and 1 exactly when the filter and its inverse are stable.
    """

    reflections: Array
    zeros: int

    @property
    def poles(self) -> int:
        return self.reflections.shape[1] - self.zeros

    @cached_property
    def limits(self) -> Array:
        """The largest modulus of each coefficient, shaped like ``reflections``."""
        limits = np.full(self.reflections.shape, _SHARPEST)
        limits[:, : min(self.poles, 1)] = _INTEGRATES
        return limits

    def moved(self, step: Array) -> "Arma":
        limits = self.limits
        return Arma((self.reflections + step.reshape(limits.shape)).clip(-limits, limits), self.zeros)

    def resized(self, zeros: int, poles: int) -> "Arma":
        """Return the filter cut short, or the same filter with more terms."""
        d, c = self.reflections[:, : self.poles][:, :poles], self.reflections[:, self.poles :][:, :zeros]
        reflections = np.zeros((len(d), poles + zeros))
        reflections[:, : d.shape[1]], reflections[:, poles : poles + c.shape[1]] = d, c
        return Arma(reflections, zeros)

    def polynomials(self) -> tuple[Array, Array]:
        """Return c and d as (outputs, terms) arrays that start with 1; a pole on its limit is put at 1."""
        reflections = np.where(self.reflections >= _INTEGRATES - 1e-12, 1.0, self.reflections)
        c, d = (np.ones((len(reflections), terms + 1)) for terms in (self.zeros, self.poles))
        for row, values in enumerate(reflections):
            _step_up(values[self.poles :], c[row, 1:])
            _step_up(values[: self.poles], d[row, 1:])
        return c, d


class Whitener:
    """The filter on one run, applied to its samples in order, a block at a time."""

    def __init__(self, noise: Arma, columns: int) -> None:
        p, order = len(noise.reflections), max(noise.zeros, noise.poles)
        self._d, self._gain, self._P = np.zeros((p, order)), np.zeros((p, order)), np.zeros((p, order, order))
        self._state = np.zeros((p, order, columns))
        self.log_variance = np.zeros(p)  # summed over the innovations so far
        self._work = np.empty(order), np.zeros((order + 1, order + 1)), np.empty(columns)
        _start(noise.reflections, noise.poles, self._d, self._gain, self._P, np.empty((3, order, order)))

    def __call__(self, y: Array, block: Array) -> None:
        """Whiten a (samples, outputs, columns) block in place, passing over samples where y is NaN."""
        _whiten(self._d, self._gain, self._P, self._state, y, block, self.log_variance, *self._work)


class Innovations(NamedTuple):
    """Whitened errors times ``factor``, which makes their mean square the whole likelihood."""

    values: Array  # (samples, outputs), NaN where missing
    factor: Array  # (outputs,)


def innovations(noise: Arma | None, errors: Sequence[Array], *, offset: bool) -> Innovations:
    """Return the innovations of each run's errors, one under another.

    With ``offset`` the likelihood is the restricted one, in which a fitted level is integrated out. Without
    that the level would take up part of a slow disturbance, and its pole would come out too fast.
    """
    if noise is None:
        return Innovations(np.concatenate(errors), np.ones(errors[0].shape[1]))
    p, first = len(noise.reflections), 0
    block, total = np.empty((sum(map(len, errors)), p, 2)), np.zeros(p)
    for run in errors:
        whiten, part = Whitener(noise, 2), block[first : first + len(run)]
        part[:, :, 0], part[:, :, 1] = run, 1.0
        whiten(run, part)
        total, first = total + whiten.log_variance, first + len(run)
    values, level = block[:, :, 0], block[:, :, 1]
    level[np.isnan(values)] = np.nan
    energy, counts = huber_mean(level, np.full(p, np.inf))
    if offset:
        total += np.log(energy + 1e-300)
    factor = np.exp(total / (2 * np.maximum(counts, 1)))
    return Innovations(values * factor, factor)


def innovations_of_each(filters: Sequence[Arma], errors: Sequence[Array], *, offset: bool) -> Array:
    """Return the (filters, samples, outputs) innovations under filters of the same orders."""
    if len(filters) * sum(run.size for run in errors) > _SIDE_BY_SIDE:
        return np.array([innovations(each, errors, offset=offset).values for each in filters])
    together = Arma(np.concatenate([each.reflections for each in filters]), filters[0].zeros)
    copies = [np.concatenate([run] * len(filters), axis=1) for run in errors]
    values = innovations(together, copies, offset=offset).values
    return values.reshape(len(values), len(filters), -1).transpose(1, 0, 2)


def innovation_slopes(noise: Arma, errors: Sequence[Array], values: Array, *, offset: bool) -> Array:
    """Return the (samples, outputs, terms) derivative of the innovations ``values``, zero where missing."""
    steps = -np.copysign(_DIFFERENCE * (1 - np.abs(noise.reflections)), noise.reflections)
    # The outputs' filters are separate, so a term of all moves at once.
    moved = [Arma(noise.reflections + steps * term, noise.zeros) for term in np.eye(steps.shape[1])]
    slopes = (innovations_of_each(moved, errors, offset=offset) - values).transpose(1, 2, 0) / steps
    slopes[np.isnan(slopes)] = 0.0
    return slopes


@kernel()
def _step_up(reflections: Array, tail: Array) -> None:
    """Set the coefficients of a polynomial after its leading 1, by Levinson's recursion."""
    for order in range(len(reflections)):
        for i in range((order + 1) // 2):
            low, high = tail[i], tail[order - 1 - i]
            tail[i], tail[order - 1 - i] = low - reflections[order] * high, high - reflections[order] * low
        tail[order] = -reflections[order]


@kernel()
def _start(reflections: Array, poles: int, d: Array, gain: Array, P: Array, work: Array) -> None:
    """Set d, gain and the covariance P of  z+ = F z + gain e,  where F z = shifted z - d z[0]."""
    n = d.shape[1]
    F, product, square = work[0], work[1], work[2]
    for row in range(len(d)):
        _step_up(reflections[row, :poles], d[row])
        _step_up(reflections[row, poles:], gain[row])
        for i in range(n):
            gain[row, i] -= d[row, i]
        for i in range(n):
            for j in range(n):
                P[row, i, j], F[i, j] = gain[row, i] * gain[row, j], (j == i + 1) - d[row, i] * (j == 0)
        for _ in range(50):  # each pass doubles the terms of  sum_k F^k gain gain' F'^k
            for i in range(n):
                for j in range(n):
                    product[i, j] = square[i, j] = 0.0
                    for t in range(n):
                        product[i, j] += F[i, t] * P[row, t, j]
                        square[i, j] += F[i, t] * F[t, j]
            for i in range(n):
                for j in range(n):
                    for t in range(n):
                        P[row, i, j] += product[i, t] * F[j, t]
            size = 0.0
            for i in range(n):
                for j in range(n):
                    F[i, j], size = square[i, j], size + abs(square[i, j])
            if size < 1e-9:
                break


@kernel(fastmath=REORDER)
def _whiten(
    d: Matrix,
    gain: Matrix,
    P: Cube,
    state: Cube,
    y: Matrix,
    block: Cube,
    log_variance: Vector,
    now: Vector,
    padded: Matrix,
    first: Vector,
) -> None:
    """The last three are work space; the last row and column of ``padded`` stay zero."""
    (p, n), columns = d.shape, block.shape[2]
    for row in range(p):
        settled, scale, product = False, 1.0, 1.0
        for k in range(len(y)):
            known = not np.isnan(y[k, row])
            if not (settled and known):
                for i in range(n):
                    for j in range(n):
                        padded[i, j] = P[row, i, j]
                variance, trace = 1.0 + max(padded[0, 0], 0.0), 0.0
                for i in range(n):
                    now[i] = known * (padded[i + 1, 0] - d[row, i] * padded[0, 0] + gain[row, i]) / variance
                for i in range(n):
                    for j in range(i + 1):
                        shifted = padded[i + 1, j + 1] - d[row, i] * padded[0, j + 1]
                        shifted -= d[row, j] * (padded[i + 1, 0] - d[row, i] * padded[0, 0])
                        P[row, i, j] = shifted + gain[row, i] * gain[row, j] - now[i] * now[j] * variance
                        P[row, j, i] = P[row, i, j]
                    trace += abs(padded[i, i])
                settled, scale = known and trace < _SETTLED, 1.0 / np.sqrt(variance)
                product *= variance if known else 1.0
                if product > 1e100:
                    log_variance[row], product = log_variance[row] + np.log(product), 1.0
            for t in range(columns):
                first[t] = state[row, 0, t]
            for i in range(n):
                pole, weight, last = d[row, i], now[i], i + 1 == n
                for t in range(columns):
                    value = (0.0 if last else state[row, i + 1, t]) - pole * first[t]
                    value += weight * (block[k, row, t] - first[t]) if known else 0.0
                    state[row, i, t] = value if abs(value) > 1e-100 else 0.0  # subnormals are slow
            if known:
                for t in range(columns):
                    block[k, row, t] = (block[k, row, t] - first[t]) * scale
        log_variance[row] += np.log(product)
