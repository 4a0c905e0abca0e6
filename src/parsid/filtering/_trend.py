"""The l1 trend filter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid._checks import integer, number
from parsid._types import Array
from parsid.filtering._changes import noise_of_differences
from parsid.filtering._find import find_changes
from parsid.filtering._samples import (
    balanced,
    check_range,
    checked_samples,
    checked_scale,
    shortest_segment,
    through_gaps,
)
from parsid.numerics._threads import single_threaded
from parsid.solvers._result import SolverResult, Status, warn_unless_converged
from parsid.solvers._trend import largest_trend_weight, solve_trend

_ABOVE_NOISE = 1.01


@dataclass(frozen=True, kw_only=True, eq=False)
class TrendFilterResult(SolverResult):
    """The result of `trend_filter`, with ``objective``, ``iterations``, ``status`` and ``converged``.

    Attributes
    ----------
    trend : ndarray, shaped like y
        The optimum at ``weight``: a broken line. The penalty pulls its slopes towards each other.
    kinks : ndarray of int
        Every index at which the slope of ``trend`` changes in some channel.
    changes : ndarray of int
        The first index of each new segment: ``kinks`` for a given weight, else those the data supports.
    slopes : ndarray, shape (segments,) or (segments, channels)
        The mean rise of ``trend`` per sample in each segment.
    weight, largest_weight : float
        The weight used, and the one at and above which ``trend`` is one straight line.
    scale : ndarray, shape (channels,)
        The channels' units in the problem that was solved.

    Examples
    --------
    >>> result = trend_filter([0, 1, 2, 3, 2, 1, 0], weight=0)
    >>> result.changes, result.slopes
    (array([3]), array([ 1., -1.]))
    """

    trend: Array
    kinks: Array
    changes: Array
    slopes: Array
    weight: float
    largest_weight: float
    scale: Array


@single_threaded()
def trend_filter(
    y: Any,
    weight: float | None = None,
    *,
    scale: Any = None,
    min_length: int | None = None,
    tol: float = 1e-8,
    max_iterations: int = 2000,
) -> TrendFilterResult:
    """Estimate a trend that is a straight line between unknown kinks.

    Minimises ``sum (y[i] - x[i])^2 / 2 + weight * sum |x[i+1] - 2 x[i] + x[i-1]|``, with y and x in units of
    ``scale``, for each channel.

    Parameters
    ----------
    y : array_like, shape (N,) or (N, channels), or Data
        NaN is a missing sample, and the trend runs straight through it.
    weight : float, optional
        By default the changes are chosen by `find_changes`, and the weight just flattens the noise it leaves.
    scale : float or array_like, shape (channels,), optional
        The unit of each channel. Default: 1 with a given weight, else in proportion to the channel's noise.
    min_length : int, optional
        Without a weight: as for `find_changes`.
    tol, max_iterations
        The relative violation of the optimality conditions, and the limit on rounds.

    Examples
    --------
    >>> trend_filter([0, 1, 2, 3, 2, 1, 0], weight=0.1).kinks
    array([3])
    """
    samples, flat = checked_samples(y)
    check_range(samples)
    units = checked_scale(scale, samples.shape[1])
    limits = number(tol, "tol", least=1e-13, below=1), integer(max_iterations, "max_iterations")
    shortest = shortest_segment(min_length, weight, len(samples))
    times = [np.flatnonzero(~np.isnan(column)) for column in samples.T]

    def largest_weight(values: Array) -> float:
        parts = zip(times, values.T, units, strict=True)
        return max(largest_trend_weight(t.astype(float), column[t] / unit) for t, column, unit in parts)

    changes = None
    if weight is None:
        found = find_changes(samples, min_length=shortest)
        changes, noise = found.changes[[kind != "variance" for kind in found.kinds]], samples - found.trend
        if scale is None:
            units = balanced(
                np.array([noise_of_differences(c[t]) for t, c in zip(times, samples.T, strict=True)])
            )
        weight = _ABOVE_NOISE * largest_weight(noise)
    weight = number(weight, "weight", least=0)
    trend, kinks, lines = np.empty(samples.shape), np.empty(0, dtype=np.intp), []
    for j, t in enumerate(times):
        lines.append(solve_trend(t.astype(float), samples[t, j] / units[j], weight, *limits))
        trend[:, j] = units[j] * through_gaps(t, lines[-1].x, len(samples))
        kinks = np.union1d(kinks, t[lines[-1].kinks])
    changes = kinks if changes is None else changes
    corners = np.r_[0, changes, len(samples) - 1]
    slopes = np.diff(trend[corners], axis=0) / np.maximum(np.diff(corners), 1)[:, None]
    result = TrendFilterResult(
        trend=trend[:, 0] if flat else trend,
        kinks=kinks,
        changes=changes,
        slopes=slopes[:, 0] if flat else slopes,
        weight=weight,
        largest_weight=largest_weight(samples),
        scale=units,
        objective=sum(line.objective for line in lines),
        iterations=max(line.iterations for line in lines),
        status=next((line.status for line in lines if not line.converged), Status.SOLVED),
    )
    warn_unless_converged(result, "trend_filter")
    return result
