"""Minimise |y - x|^2 / 2 + weight * sum |change of slope of x|, for samples at rising times t.

Given the kinks and the direction of each, the optimum is a broken line whose corners solve one tridiagonal
system. That system stays well conditioned however long the pieces are, unlike the one for second differences
that interior-point methods solve. The residual, summed twice, is the dual variable: x is optimal when it is
within the weight. Each round adds a kink wherever it is not, and drops those that bend the wrong way.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from parsid._types import Array
from parsid.solvers._result import SolverResult, Status

_ROUNDING = 1e-13  # of the largest sample


@dataclass(frozen=True, kw_only=True, eq=False)
class BrokenLine(SolverResult):
    """The optimum ``x`` at every sample, and the samples at which its slope changes."""

    x: Array
    kinks: Array


class _Corners(NamedTuple):
    knots: Array  # the first sample, the kinks and the last sample
    signs: Array  # which way each knot may bend; zero at both ends
    values: Array


def largest_trend_weight(t: Array, y: Array) -> float:
    """Return the least weight at which the optimum is a straight line."""
    return float(np.abs(_summed_twice(t, _about_line(t, y))).max()) if len(y) > 2 else 0.0


def solve_trend(t: Array, y: Array, weight: float, tol: float, max_iterations: int) -> BrokenLine:
    """Return the optimum, once the dual variable exceeds the weight by at most the share ``tol``."""
    noise = _ROUNDING * np.abs(y).max()
    if len(y) < 3 or weight <= noise:
        bends = _bends(t, y) if len(y) > 2 else np.zeros(len(y))
        kinks, cost = np.flatnonzero(np.abs(bends) > noise), weight * np.abs(bends).sum()
        return BrokenLine(objective=float(cost), iterations=0, status=Status.SOLVED, x=y.copy(), kinks=kinks)
    rest = _about_line(t, y)
    corners = _Corners(np.array([0, len(y) - 1]), np.zeros(2), np.zeros(2))
    x, status, rounds = np.zeros(len(y)), Status.ITERATION_LIMIT, 0
    while True:
        dual = _summed_twice(t, rest - x)
        # The dual is known at the knots, which stops rounding from building up along the record.
        dual -= np.interp(t, t[corners.knots], dual[corners.knots] - weight * corners.signs)
        added = _peaks(dual, weight * (1 + tol) + noise)
        if not added.size:
            status = Status.SOLVED
        if not added.size or rounds == max_iterations:
            break
        rounds += 1
        places = corners.knots.searchsorted(added)
        knots = np.insert(corners.knots, places, added)
        wider = _Corners(knots, np.insert(corners.signs, places, np.sign(dual[added])), x[knots])
        for cautious in (False, True):
            trial = _drop_wrong_bends(t, rest, weight, wider, cautious)
            moved = np.interp(t, t[trial.knots], trial.values)
            # The change of the objective, in a form that does not subtract two large numbers.
            slack = weight * trial.signs - dual[trial.knots]
            if (moved - x) @ (moved - x) / 2 + slack @ _bends(t[trial.knots], trial.values) < 0:
                break
        if np.array_equal(trial.knots, corners.knots) and np.array_equal(trial.signs, corners.signs):
            status = Status.STALLED
            break
        corners, x = trial, moved
    bends = np.abs(_bends(t[corners.knots], corners.values))
    objective = float((rest - x) @ (rest - x) / 2 + weight * bends.sum())
    kinks = corners.knots[bends > noise]
    return BrokenLine(objective=objective, iterations=rounds, status=status, x=y - rest + x, kinks=kinks)


def _drop_wrong_bends(t: Array, y: Array, weight: float, start: _Corners, cautious: bool) -> _Corners:
    """Return the optimum on a subset of the knots at which each bends as its sign says.

    Dropping every wrong knot at once nearly always lowers the objective. The ``cautious`` way always does: it
    moves from ``start`` only until the first bend vanishes, as in Lawson and Hanson's method.
    """
    knots, signs, values = start
    moments = _moments(t, y, knots)
    times = t[knots]
    kept = np.arange(len(knots))
    while True:
        at = times[kept]
        target = _corner_values(times, moments, kept, weight * signs[kept])
        after = signs[kept] * _bends(at, target)
        wrong = after < 0
        if not wrong.any():
            return _Corners(knots[kept], signs[kept], target)
        if cautious:
            before = np.maximum(signs[kept] * _bends(at, values), 0.0)[wrong]
            reach = before / (before - after[wrong])
            values = values + reach.min() * (target - values)
            wrong[wrong] = reach == reach.min()
        kept, values = kept[~wrong], values[~wrong]


def _moments(t: Array, y: Array, knots: Array) -> Array:
    """Return the sums of 1, s, s^2, y and s y from each knot to the next, where s is the time since it."""
    lengths = np.diff(knots, append=len(t))
    s = t - np.repeat(t[knots], lengths)
    return np.array([lengths, *(np.add.reduceat(term, knots) for term in (s, s * s, y, s * y))])


def _corner_values(times: Array, moments: Array, kept: Array, pulls: Array) -> Array:
    """Return the corners, at the ``kept`` knots, of the minimiser of |y - x|^2 / 2 + pulls' bends."""
    count, s, ss, y, sy = moments
    at = times[kept]
    shift = times - np.repeat(at, np.diff(kept, append=len(times)))
    merged = count, s + shift * count, ss + shift * (2 * s + shift * count), y, sy + shift * y
    count, s, ss, y, sy = (np.add.reduceat(term, kept) for term in merged)
    spans = np.r_[np.diff(at), 1.0]  # the last knot is a piece of one sample
    s, ss, sy = s / spans, ss / spans**2, sy / spans
    bands = np.array([count - 2 * s + ss + np.r_[0.0, ss[:-1]], s - ss])
    right = y - sy + np.r_[0.0, sy[:-1]] - np.diff(np.diff(pulls) / spans[:-1], prepend=0.0, append=0.0)
    return solveh_banded(bands, right, lower=True, check_finite=False)


def _bends(t: Array, x: Array) -> Array:
    """Return the change of slope at each point; zero at both ends."""
    return np.r_[0.0, np.diff(np.diff(x) / np.diff(t)), 0.0]


def _peaks(dual: Array, limit: float) -> Array:
    """Return where each excursion of ``dual`` beyond the limit is greatest."""
    beyond = np.flatnonzero(np.abs(dual) > limit)
    if not beyond.size:
        return beyond
    sizes = np.abs(dual[beyond])
    opens = np.r_[True, (np.diff(beyond) > 1) | (np.diff(np.sign(dual[beyond])) != 0)]
    highest = np.maximum.reduceat(sizes, np.flatnonzero(opens))
    return beyond[sizes == highest[opens.cumsum() - 1]]


def _about_line(t: Array, y: Array) -> Array:
    t, y = t - t.mean(), y - y.mean()
    return y - t * (t @ y / (t @ t))


def _summed_twice(t: Array, residuals: Array) -> Array:
    return np.r_[0.0, np.cumsum(np.cumsum(residuals[:-1]) * np.diff(t))]
