"""From samples to changes: outliers, noise levels, cycles, the shape, and last the changes of variance."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from parsid._types import Array
from parsid.filtering._changes import MEDIAN_SIZE, covariance_changes, noise_of_differences
from parsid.filtering._channel import Channel, ChannelFit
from parsid.filtering._samples import per_sample, segment_means, steps
from parsid.filtering._season import find_season
from parsid.filtering._shapes import LEVELS, LINES, Shape, ShapeSearch
from parsid.filtering._wander import outline, wanders

FEWEST_SAMPLES = 6
"""A channel with fewer is left out of the search."""

_OUTLIER = 4.0  # standard deviations from the running median
_RESOLVED = 1e-12  # of a channel's variance; smaller noise is rounding
_QUIETEST = 0.01  # of the mean noise variance, so that a frozen stretch does not get all the weight
_VARIANCE_LENGTH = 10  # the fewest samples that show a variance
_VISIBLE = 0.15  # of a channel's deviation: a smaller change in the noise's is not reported
_STRICTER = 4  # the variances share a quarter of the chance of a false change
_SAME_CHANGE = 0.2  # of a segment; a change of variance is placed no better than this
_STEP_FIT = 2.0  # the likelihood ratio that a step gains by chance where there is a wave


@dataclass(frozen=True)
class Detection:
    """What was found in the channels, which have unit variance and hold neither outliers nor cycles."""

    channels: list[Channel]
    form: int
    bounds: Array  # of the pieces of the shape
    kinds: dict[int, str]  # of every change, those of variance included
    seasons: list[Array]
    periods: list[list[float]]
    tested: bool


def detect(y: Array, t: Array, min_length: int) -> Detection:
    """Return the changes of (N, channels) ``y`` at times ``t``; no channel is constant, no row empty."""
    raw = [_standard(column, t) for column in y.T]
    seasons = [np.zeros(len(channel.y)) for channel in raw]
    periods: list[list[float]] = [[] for _ in raw]
    runs = np.r_[0, steps(y), len(y)] if not np.isnan(y).any() else np.arange(2)
    if np.diff(runs).min() >= max(min_length, 2):  # there is no noise
        return Detection(
            raw, LEVELS, runs, dict.fromkeys(runs[1:-1].tolist(), "mean"), seasons, periods, True
        )

    search = ShapeSearch([_cleaned(channel, min_length) for channel in raw], len(y), min_length)
    shape = search.best()
    whole = np.array([0, len(y)])
    found = [find_season(channel, channel.fit_pieces(whole, LINES).phi) for channel in raw]
    if any(lines for _, lines in found):
        rest = [
            replace(channel, y=channel.y - season) for channel, (season, _) in zip(raw, found, strict=True)
        ]
        other = replace(search, channels=[_cleaned(channel, min_length) for channel in rest])
        rival = other.best()
        if _cycles_fit_better(search, shape, other, rival, sum(len(lines) for _, lines in found)):
            search, shape = other, rival
            seasons, periods = [season for season, _ in found], [lines for _, lines in found]

    form, bounds, kinks = shape.form, shape.bounds, np.zeros(len(shape.bounds) - 2, dtype=bool)
    if not (tested := not wanders(search, shape)):
        form, bounds, kinks = outline(search, shape)
    elif form == LINES:
        bounds, kinks = search.kinks_of(shape)
    bounds = _beside_outliers(bounds, raw, search)
    kinds = {
        int(change): "trend" if kink else "mean" for change, kink in zip(bounds[1:-1], kinks, strict=True)
    }
    if tested:
        for channel, fit in zip(search.channels, shape.fits, strict=True):
            _add_variance_changes(kinds, channel, fit, min_length, _STRICTER * len(raw))
    return Detection(search.channels, form, bounds, dict(sorted(kinds.items())), seasons, periods, tested)


def _standard(column: Array, t: Array) -> Channel:
    rows = np.flatnonzero(~np.isnan(column))
    values = column[rows] - np.median(column[rows])
    values /= values.std()
    resolution = float(np.diff(np.unique(values)).min())
    return Channel(rows, t[rows], values, np.ones(len(rows)), max(resolution**2 / 12, _RESOLVED))


def _cleaned(channel: Channel, min_length: int) -> Channel:
    """Return the channel without its outliers, and weighted by the size of its noise in each stretch."""
    from scipy.ndimage import median_filter

    y, count = channel.y, len(channel.y)
    # Second differences see the noise whatever the trend.
    bends = np.pad(np.diff(y, 2), 1, mode="edge")
    edges = _variance_edges(bends, _VARIANCE_LENGTH, 1)
    sizes = np.array([np.median(bends[a:b] ** 2) or np.mean(bends[a:b] ** 2) for a, b in pairwise(edges)])
    sizes = per_sample(sizes, edges)
    sizes = np.sqrt(sizes + _QUIETEST * np.median(sizes) + channel.floor)
    weights = np.exp(np.log(sizes).mean()) / sizes
    kept = np.ones(count, dtype=bool)
    if count >= 2 * min_length:
        excess = np.abs(y - median_filter(y, size=2 * min_length - 1, mode="mirror")) * weights
        usual = max(
            noise_of_differences(y * weights), np.median(excess) / MEDIAN_SIZE, 2 * channel.floor**0.5
        )
        kept = excess <= _OUTLIER * usual
    return replace(channel, weights=weights).only(kept)


def _cycles_fit_better(
    plain: ShapeSearch, shape: Shape, other: ShapeSearch, rival: Shape, lines: int
) -> bool:
    """Compare shapes fitted without and with cycles. Steps that repeat, as a square wave's do, stay steps."""

    def per_sample_loss(search: ShapeSearch, shape: Shape) -> float:
        pairs = zip(search.channels, shape.fits, strict=True)
        return sum((fit.loss - 2 * np.log(c.weights).sum()) / len(c.y) for c, fit in pairs)

    # The two lack different outliers, so their losses are compared by the sample.
    gain = plain.samples * (per_sample_loss(plain, shape) - per_sample_loss(other, rival))
    saved = (shape.score - shape.loss) - (rival.score - rival.loss)
    if shape.form == LEVELS:
        saved = min(saved, _STEP_FIT * (shape.pieces - rival.pieces))
    return bool(gain + saved > lines * (plain.price(LINES) / len(plain.channels) + 4))


def _beside_outliers(bounds: Array, raw: list[Channel], search: ShapeSearch) -> Array:
    """Move a bound that touches outliers to the largest step among them: a jump's tip can look like one."""
    left_out, sizes = np.zeros(search.samples, dtype=bool), np.zeros(search.samples)
    for channel, clean in zip(raw, search.channels, strict=True):
        left_out[np.setdiff1d(channel.rows, clean.rows)] = True
        sizes[channel.rows[1:]] += np.diff(channel.y) ** 2
    bounds = bounds.copy()
    for k in range(1, len(bounds) - 1):
        first = last = bounds[k]
        while left_out[first - 1] and first > bounds[k - 1] + search.min_length:
            first -= 1
        while left_out[last] and last < bounds[k + 1] - search.min_length:
            last += 1
        bounds[k] = first + sizes[first : last + 1].argmax()
    return bounds


def _variance_edges(noise: Array, min_length: int, tests: int) -> Array:
    return (
        covariance_changes(noise[:, None], min_length, False, tests)
        if noise.any()
        else np.array([0, len(noise)])
    )


def _add_variance_changes(
    kinds: dict[int, str], channel: Channel, fit: ChannelFit, min_length: int, tests: int
) -> None:
    innovations = fit.innovations / channel.weights / (1 - fit.phi**2) ** 0.5  # as large as the noise
    edges = _variance_edges(innovations, max(min_length, _VARIANCE_LENGTH), tests)
    deviations, lengths = np.sqrt(segment_means(innovations**2, edges)), np.diff(edges)
    for k in np.flatnonzero(np.abs(np.diff(deviations)) > _VISIBLE):
        change = int(channel.rows[edges[k + 1]])
        reach = max(_SAME_CHANGE * lengths[k : k + 2].min(), min_length)
        if all(abs(change - known) >= reach for known in kinds):
            kinds[change] = "variance"
