"""One-dimensional curves, and the linear system that they feed back into.

::

    [x[k+1]]              [x[k]]
    [y[k]  ] = system  @  [u[k]]        w[k][i] = curves[i](z[k][i])
    [z[k]  ]              [1   ]
                          [w[k]]

No z depends on a w of the same sample, so that block of ``system`` is never read.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._recursions import dense

_NEWTON_STEPS, _HALVINGS = 60, 20


@dataclass(frozen=True, eq=False)
class Spline:
    """The natural cubic spline (if ``smooth``) or the broken line through some points, straight beyond."""

    knots: Array
    values: Array
    smooth: bool

    @functools.cached_property
    def pieces(self) -> Array:
        """(knots + 1, 4) coefficients of the powers of z less the knot below, or less the first knot."""
        return self._basis_pieces @ self.values

    @functools.cached_property
    def _basis_pieces(self) -> Array:
        knots = dense(self.knots)
        return _cubic_pieces(knots.tobytes()) if self.smooth else _straight_pieces(knots)

    def basis(self, z: Array) -> Array:
        """Return the (samples, knots) derivative of the curve by each of its values."""
        return _evaluated(self.knots, self._basis_pieces, z)

    def __call__(self, z: Any) -> Array:
        return _evaluated(self.knots, self.pieces[:, :, None], z).reshape(np.shape(z))

    def slope(self, z: Any) -> Array:
        """Return the derivative at ``z``; at a corner, that to its right."""
        derived = np.roll(self.pieces * np.arange(4), -1, axis=1)
        return _evaluated(self.knots, derived[:, :, None], z).reshape(np.shape(z))


def _straight_pieces(knots: Array) -> Array:
    unit, pieces = np.eye(len(knots)), np.zeros((len(knots) + 1, 4, len(knots)))
    pieces[1:, 0], pieces[1:-1, 1] = unit, (unit[1:] - unit[:-1]) / (knots[1:] - knots[:-1])[:, None]
    pieces[0], pieces[-1, 1] = pieces[1], pieces[-2, 1]
    return pieces


@functools.lru_cache(maxsize=64)
def _cubic_pieces(raw_knots: bytes) -> Array:
    from scipy.interpolate import CubicSpline

    knots = np.frombuffer(raw_knots)
    unit, pieces = np.eye(len(knots)), np.zeros((len(knots) + 1, 4, len(knots)))
    spline = CubicSpline(knots, unit, bc_type="natural")
    pieces[1:-1] = spline.c[::-1].transpose(1, 0, 2)
    pieces[[0, -1], 0], pieces[[0, -1], 1] = unit[[0, -1]], spline(knots[[0, -1]], 1)
    return pieces


def _evaluated(knots: Array, pieces: Array, z: Any) -> Array:
    points = dense(np.ravel(z))
    values = np.empty((len(points), pieces.shape[2]))
    _evaluate(dense(knots), dense(pieces), points, values)
    return values


@kernel(inner=True)
def _piece(knots: Array, count: int, z: float) -> int:
    """Return how many of the first ``count`` knots are at or below z."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        if knots[middle] <= z:
            low = middle + 1
        else:
            high = middle
    return low


@kernel(fastmath=REORDER)
def _evaluate(knots: Array, pieces: Array, z: Array, values: Array) -> None:
    for k in range(len(z)):
        i = _piece(knots, len(knots), z[k])
        t = z[k] - knots[max(i - 1, 0)]
        for c in range(values.shape[1]):
            values[k, c] = pieces[i, 0, c] + t * (
                pieces[i, 1, c] + t * (pieces[i, 2, c] + t * pieces[i, 3, c])
            )


class Trajectory(NamedTuple):
    """Everything that a simulation passed through, one row a sample."""

    signals: Array  # x, u, 1, w
    y: Array
    z: Array
    slopes: Array  # of each curve at its z


def trace(
    system: Array, curves: Sequence[Spline], gain: Array, u: Array, y: Array, bounds: Array, starts: Array
) -> Trajectory:
    """Simulate the runs between ``bounds`` from their ``starts``, adding ``gain`` times the known errors."""
    (n, p), (samples, m), r = gain.shape, u.shape, len(curves)
    counts = np.array([len(curve.knots) for curve in curves], dtype=np.int64)
    most = counts.max(initial=0)
    knots, pieces = np.zeros((r, most)), np.zeros((r, most + 1, 4))
    for i, curve in enumerate(curves):
        knots[i, : counts[i]], pieces[i, : counts[i] + 1] = curve.knots, curve.pieces
    signals, results = np.empty((samples, n + m + 1 + r)), np.empty((samples, p + 2 * r))
    signals[:, n : n + m], signals[:, n + m] = u, 1.0
    signals[bounds[:-1], :n] = starts
    _run(dense(system), knots, counts, pieces, dense(gain), dense(y), bounds, signals, results)
    return Trajectory(signals, results[:, :p], results[:, p : p + r], results[:, p + r :])


@kernel(fastmath=REORDER)
def _run(
    system: Array,
    knots: Array,
    counts: Array,
    pieces: Array,
    gain: Array,
    y: Array,
    bounds: Array,
    signals: Array,
    results: Array,
) -> None:
    (n, p), r, size = gain.shape, len(counts), signals.shape[1]
    for run in range(len(bounds) - 1):
        for k in range(bounds[run], bounds[run + 1]):
            for i in range(r):
                z = 0.0
                for j in range(size - r):
                    z += system[n + p + i, j] * signals[k, j]
                at = _piece(knots[i], counts[i], z)
                t = z - knots[i, max(at - 1, 0)]
                a, b, c, d = pieces[i, at, 0], pieces[i, at, 1], pieces[i, at, 2], pieces[i, at, 3]
                signals[k, size - r + i] = a + t * (b + t * (c + t * d))
                results[k, p + i], results[k, p + r + i] = z, b + t * (2 * c + 3 * t * d)
            for i in range(p):
                total = 0.0
                for j in range(size):
                    total += system[n + i, j] * signals[k, j]
                results[k, i] = total
            for i in range(n if k + 1 < bounds[run + 1] else 0):
                total = 0.0
                for j in range(size):
                    total += system[i, j] * signals[k, j]
                for j in range(p):
                    if gain[i, j] != 0 and not np.isnan(y[k, j]):
                        total += gain[i, j] * (y[k, j] - results[k, j])
                signals[k + 1, i] = total


@kernel(allocates=True, fastmath=REORDER)
def propagate(
    system: Array,
    gain: Array,
    y: Array,
    slopes: Array,
    signals: Array,
    rows: Array,
    columns: Array,
    state: Array,
    effects: Array,
) -> None:
    """Fill the (samples, outputs, changes) derivative of the outputs by small changes to the equations.

    Change q adds ``signals[:, columns[q]]`` to equation ``rows[q]``, counted through x, y, z and w, those
    of x and y first. ``state``
    is the (order, changes) derivative of the first state, and becomes that of the state after the last. Its
    columns past ``rows`` are changes of the initial state alone.
    """
    (n, p), r, size = gain.shape, slopes.shape[1], state.shape[1]
    # One product a sample takes the rows [x, unused y, changes of z, changes of w] to the rows [x+, y].
    first_w, local = system.shape[1] - r, np.zeros((n + p, n + p + 2 * r))
    now, moved = np.zeros((n + p + 2 * r, size)), np.zeros((n + p, size))
    flat_now, flat_moved = now.reshape(now.size), moved.reshape(moved.size)
    for i in range(n):
        for q in range(size):
            now[i, q] = state[i, q]
    inner = 0  # the changes before this one are in the equations of x and y, and the rest in those of z and w
    while inner < len(rows) and rows[inner] < n + p:
        inner += 1
    for k in range(len(effects)):
        for i in range(n + p):
            for j in range(n):
                local[i, j] = system[i, j]
            for c in range(r):
                weight = system[i, first_w + c] * slopes[k, c]
                local[i, n + p + c], local[i, n + p + r + c] = weight, system[i, first_w + c]
                for j in range(n):
                    local[i, j] += weight * system[n + p + c, j]
        for q in range(inner, len(rows)):
            now[np.uint64(rows[q]), np.uint64(q)] = signals[k, np.uint64(columns[q])]
        np.dot(local, now, moved)
        for q in range(inner):
            moved[np.uint64(rows[q]), np.uint64(q)] += signals[k, np.uint64(columns[q])]
        for j in range(p):
            for q in range(size):
                effects[k, j, q] = moved[n + j, q]
            for i in range(n):
                weight = gain[i, j]
                if weight != 0 and not np.isnan(y[k, j]):
                    for q in range(size):
                        moved[i, q] -= weight * moved[n + j, q]
        # What has died away must reach zero, or the processor crawls through subnormal numbers.
        for q in range(n * size):
            flat_now[q] = 0.0 if abs(flat_moved[q]) < 1e-100 else flat_moved[q]
    for i in range(n):
        for q in range(size):
            state[i, q] = now[i, q]


def advance(system: Array, curves: Sequence[Spline], points: Array) -> Array:
    """Return the rows [x+, y, z] that follow from the rows [x, u] of ``points``."""
    size, r = points.shape[1], len(curves)
    linear = points @ system[:, :size].T + system[:, size]
    for i, curve in enumerate(curves):
        linear[:, : len(system) - r] += np.outer(curve(linear[:, i - r]), system[: len(system) - r, i - r])
    return linear


def tangent(system: Array, slopes: Array) -> Array:
    """Return [[A, B], [C, D]] for small changes where the curves have these ``slopes``."""
    rows, columns = len(system) - len(slopes), system.shape[1] - len(slopes) - 1
    return system[:rows, :columns] + system[:rows, columns + 1 :] * slopes @ system[rows:, :columns]


def slopes_at(system: Array, curves: Sequence[Spline], point: Array) -> Array:
    """Return each curve's slope at the point [x, u]."""
    z = system[len(system) - len(curves) :, : len(point) + 1] @ np.append(point, 1.0)
    return np.array([curve.slope(each) for curve, each in zip(curves, z, strict=True)])


def steady_state(
    system: Array, curves: Sequence[Spline], guess: Array, freedom: Array, y: Array
) -> Array | None:
    """Return a point [x, u] near ``guess`` that stays put, with the outputs ``y`` where they are not NaN.

    Each entry moves in proportion to its ``freedom``. None means that no such point was found.
    """
    n = len(system) - len(curves) - len(y)
    wanted, point = np.r_[np.ones(n, dtype=bool), ~np.isnan(y)], guess

    def misses(at: Array) -> Array:
        return (advance(system, curves, at[None])[0, : len(wanted)] - np.r_[at[:n], y])[wanted]

    for _ in range(_NEWTON_STEPS):
        slopes = tangent(system, slopes_at(system, curves, point))
        sizes = (np.abs(slopes) @ (np.abs(point) + freedom))[wanted] + 1e-300
        slopes[:n, :n] -= np.eye(n)
        now = misses(point) / sizes
        if np.abs(now).max() < 1e-13:
            return point
        step = -freedom * np.linalg.lstsq(slopes[wanted] * freedom / sizes[:, None], now, rcond=1e-13)[0]
        trials = (point + step / 2**k for k in range(_HALVINGS))
        better = next((at for at in trials if np.sum((misses(at) / sizes) ** 2) < now @ now), None)
        if better is None:
            return point if np.abs(now).max() < 1e-10 else None
        point = better
    return None
