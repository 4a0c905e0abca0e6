"""`find_changes`: where a record's level, trend or noise changes, with nothing to tune."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.filtering._detect import FEWEST_SAMPLES, detect
from parsid.filtering._samples import (
    check_range,
    checked_samples,
    segment_means,
    shortest_segment,
    through_gaps,
)
from parsid.filtering._shapes import CURVE
from parsid.numerics._threads import single_threaded

_MODELS = "constant", "linear", "smooth"


@dataclass(frozen=True, kw_only=True, eq=False)
class ChangeResult:
    """The result of `find_changes`.

    Attributes
    ----------
    changes : ndarray of int
        The first index of each new segment.
    kinds : tuple of str
        For each change, "mean" (the level jumps), "trend" (only the slope changes) or "variance".
    model : {"constant", "linear", "smooth"}
        What the record does between changes.
    tested : bool
        False if the record wanders like a random walk. Its changes then describe it, but may be chance.
    trend, season : ndarray, shaped like y
        The fitted levels, lines or curve, and the cycles about them.
    levels, slopes, deviations : ndarray, shape (segments,) or (segments, channels)
        Each segment's mean of ``trend``, its rise per sample, and the standard deviation of the noise.
    periods : tuple of float
        For each channel, the period in samples of its strongest cycle, or NaN.
    outliers : ndarray of int
        The samples that were left out of the fit in some channel.

    Examples
    --------
    >>> result = find_changes([0, 0, 0, 0, 3, 3, 3, 3])
    >>> result.changes, result.kinds, result.model, result.levels
    (array([4]), ('mean',), 'constant', array([0., 3.]))
    """

    changes: Array
    kinds: tuple[str, ...]
    model: str
    tested: bool
    trend: Array
    season: Array
    levels: Array
    slopes: Array
    deviations: Array
    periods: tuple[float, ...]
    outliers: Array


@single_threaded()
def find_changes(y: Any, *, min_length: int | None = None) -> ChangeResult:
    """Find where the mean, the trend or the variance of a record changes.

    Levels, straight lines and one smooth curve compete to explain the record. The noise about them may be
    correlated and heavy-tailed, and outliers and regular cycles make no change.

    Parameters
    ----------
    y : array_like, shape (N,) or (N, channels), or Data
        NaN is a missing sample. The channels share their changes.
    min_length : int, optional
        The fewest samples in a segment (5, or fewer below 40 samples). Shorter excursions are outliers.

    Examples
    --------
    >>> k = np.arange(300)
    >>> y = np.maximum(k - 100, 0) / 5 - 20 * (k >= 200) + np.random.default_rng(0).normal(0, 0.1, 300)
    >>> result = find_changes(y)
    >>> result.changes, result.kinds
    (array([100, 200]), ('trend', 'mean'))
    """
    samples, flat = checked_samples(y)
    check_range(samples)
    shortest = shortest_segment(min_length, None, len(samples))
    seen, everywhere = ~np.isnan(samples), np.arange(len(samples))
    centres, units = np.nanmedian(samples, axis=0), np.nanstd(samples, axis=0)
    varies = np.nanmax(samples, axis=0) > np.nanmin(samples, axis=0)
    live = np.flatnonzero(varies & (seen.sum(axis=0) >= FEWEST_SAMPLES))
    trend = np.tile(np.where(varies, np.nanmean(samples, axis=0), centres), (len(samples), 1))
    season, periods, used = np.zeros(samples.shape), np.full(len(units), np.nan), seen.copy()
    rows, kinds, form, tested = np.flatnonzero(seen[:, live].any(axis=1)), {}, 0, True
    if live.size:
        found = detect(samples[np.ix_(rows, live)], rows.astype(float), shortest)
        kinds, form, tested = found.kinds, found.form, found.tested
        pieces = np.r_[0, rows[found.bounds[1:-1]], len(samples)]
        for j, channel, cycles, lines in zip(live, found.channels, found.seasons, found.periods, strict=True):
            if form == CURVE:
                shape = channel.fit_curve(found.bounds)[0].shape
            else:
                shape = channel.pieces(channel.edges(found.bounds), form, 0.0)[0]
            trend[:, j] = centres[j] + units[j] * _filled(channel.t, shape, pieces)
            season[:, j] = units[j] * np.interp(everywhere, everywhere[seen[:, j]], cycles)
            periods[j] = lines[0] if lines else np.nan
            used[:, j] = np.isin(everywhere, rows[channel.rows])
    changes = rows[np.array(list(kinds), dtype=np.intp)]
    bounds = np.r_[0, changes, len(samples)]
    rises = (trend[bounds[1:] - 1] - trend[bounds[:-1]]) / np.maximum(np.diff(bounds) - 1, 1)[:, None]
    variances = segment_means(np.where(used, samples - trend - season, np.nan) ** 2, bounds)

    def shaped(values: Array) -> Array:
        return values[:, 0] if flat else values

    return ChangeResult(
        changes=changes,
        kinds=tuple(kinds.values()),
        model=_MODELS[form],
        tested=tested,
        trend=shaped(trend),
        season=shaped(season),
        levels=shaped(segment_means(trend, bounds)),
        slopes=shaped(rises),
        deviations=shaped(np.sqrt(variances)),
        periods=tuple(periods.tolist()),
        outliers=np.flatnonzero((seen & ~used).any(axis=1)),
    )


def _filled(t: Array, shape: Array, bounds: Array) -> Array:
    """Return ``shape``, known at times ``t``, at every sample; no gap is bridged across a bound."""
    full = np.interp(np.arange(bounds[-1]), t, shape)
    for (start, stop), (first, last) in zip(pairwise(bounds), pairwise(t.searchsorted(bounds)), strict=True):
        if first < last:
            full[start:stop] = through_gaps(t[first:last] - start, shape[first:last], stop - start)
    return full
