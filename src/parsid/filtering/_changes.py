"""Choosing the changes that the data supports, without reference to units.

The l1 optimum cannot do this alone: whatever the weight, it approaches a change by a staircase of small steps
whenever two changes in a row have the same direction. Here a change is kept if it raises the likelihood by
more than noise would anywhere in the record. The noise is estimated from what the segments leave, including
its correlation in time, and the two estimates are repeated until they agree.
"""

import numpy as np

from parsid._types import Array
from parsid.filtering._samples import per_sample, segment_means, steps
from parsid.solvers._fused._partition import RIDGE, Costs, partition

_FALSE_ALARMS = 0.05  # shared among the samples; neighbouring tests overlap, so about 1% is realised
_SHORT_RECORD = 200  # added to the sample count, since the tests of a short record overlap less
_PASSES = 8
_FIRST_PRICE = 0.6  # too many changes leave the noise visible, whereas too few would pass for noise
_OUTLIER = 4.0  # standard deviations from the running median
_TAIL = 0.01  # the share of Gaussian samples that count as far out, and are pulled in
_NEIGHBOURS = 25  # samples on each side that show how far out a sample is
_UNEVEN = 1.3  # tails are pulled in by more in some stretches than others, which widens the ratio this much
_DRIFT = 6.0  # the likelihood ratio by which ramps must beat steps; a true step does so once in 140 at worst
MEDIAN_SIZE = 0.6745  # of a standard normal sample
_MEDIAN_STEP = 0.9539  # the median of |a - b| for independent standard normal a and b
_RESOLVED = 1e-13  # a noise variance below this share of the sum of squares is rounding


def mean_changes(y: Array, min_length: int) -> tuple[Array, Array]:
    """Return the segment bounds of (N, channels) ``y``, which may have NaN, and the channels' noise."""
    samples = len(y)
    y = y - np.nanmedian(y, axis=0)
    noise = np.array([noise_of_differences(column[~np.isnan(column)]) for column in y.T])
    varies = noise > 0
    bounds = np.array([0, samples])
    if samples < 2 * min_length or not varies.any():
        return bounds, noise
    runs = np.r_[0, steps(y), samples]
    if np.diff(runs).min() >= max(min_length, 2) and not np.isnan(y).any():  # there is no noise
        return runs, noise
    floor = np.sqrt(_RESOLVED * np.nansum(y[:, varies] ** 2, axis=0)) / noise[varies]
    y = _without_outliers(y[:, varies] / noise[varies], min_length)
    seen, channels = ~np.isnan(y), y.shape[1]
    counts, filled = _running(seen), np.where(seen, y, 0.0)
    level = np.maximum(1.0, floor)
    whitened, price = filled / level, _FIRST_PRICE * change_price(channels, samples)
    for attempt in range(_PASSES):
        costs = Costs(_running(whitened), counts, np.empty(0), np.empty((0, 0, 0)), min_length)
        bounds, earlier = partition(costs, price), bounds
        if attempt and np.array_equal(bounds, earlier):
            break
        residuals = np.where(seen, y - per_sample(segment_means(y, bounds), bounds), 0.0)
        freedom = np.maximum(counts[-1] - (len(bounds) - 1), 1.0)
        level = np.maximum(np.sqrt((residuals**2).sum(axis=0) / freedom), floor)
        memory = [_memory(column[mask]) for column, mask in zip(residuals.T, seen.T, strict=True)]
        whitened = _decorrelated(filled / (level * np.sqrt(memory)), residuals / level, bool(seen.all()))
        price = change_price(channels, samples, float(np.median(freedom)))
    noise[varies] *= level
    return bounds, noise


def drifts(y: Array, bounds: Array) -> bool:
    """Say whether some run of the steps at ``bounds`` is better drawn as ramps from one level to the next."""
    for column in y.T:
        t = np.flatnonzero(~np.isnan(column))
        edges = np.unique(t.searchsorted(bounds))
        if len(edges) < 3:
            continue
        levels, middles = segment_means(np.column_stack([column[t], t]), edges).T
        piece = np.clip(middles.searchsorted(t) - 1, 0, len(middles) - 2)
        ramps = levels[piece] + (np.diff(levels) / np.diff(middles))[piece] * (t - middles[piece])
        errors = column[t] - per_sample(levels, edges)
        gains = np.r_[0, np.bincount(piece, errors**2 - (column[t] - ramps) ** 2).cumsum()]
        noise = np.mean(errors**2)
        if (gains - np.minimum.accumulate(gains)).max() > _DRIFT * noise > 0:
            return True
    return False


def covariance_changes(y: Array, min_length: int, fit_mean: bool, tests: int = 1) -> Array:
    """Return the segment bounds of complete, centred (N, channels) ``y`` with a regular second moment.

    ``tests`` is how many such records share the chance of a false change.
    """
    samples, channels = y.shape
    bounds = np.array([0, samples])
    if samples < 2 * min_length or channels == 0:
        return bounds
    y = y / np.abs(y).max(axis=0)
    whitening = np.linalg.inv(np.linalg.qr(y, mode="r")) * np.sqrt(samples)
    side = channels + fit_mean
    # Coarse readings repeat, and a run of equal ones must not pass for a segment without variance.
    rounding = np.zeros((side, side))
    rounding[:channels, :channels] = (
        whitening.T * [_resolution(column) ** 2 / 12 for column in y.T] @ whitening
    )
    raw = y @ whitening
    y = _without_tails(raw, float(np.trace(rounding)), fit_mean)
    extended = np.column_stack([y, np.ones(samples)]) if fit_mean else y
    rows, columns = np.tril_indices(side)
    parameters = len(rows) - fit_mean
    sums = _running(extended[:, rows] * extended[:, columns] + rounding[rows, columns])
    bias = _bias(samples, channels, fit_mean) - parameters
    costs = Costs(sums, np.empty((0, 0)), bias, np.empty((1, side, side)), min_length)
    dispersion = 1.0
    for _ in range(_PASSES):
        bounds, earlier = partition(costs, dispersion * change_price(parameters, tests * samples)), bounds
        if np.array_equal(bounds, earlier):
            break
        pulled, full = (_dispersion(z, bounds, rounding[:channels, :channels], fit_mean) for z in (y, raw))
        dispersion = min(full, _UNEVEN * pulled)
    return bounds


def change_price(parameters: float, samples: int, freedom: float | None = None) -> float:
    """Return the likelihood ratio that a change must exceed; ``freedom`` is that of estimated noise."""
    from scipy.special import chdtri, fdtri

    chance = _FALSE_ALARMS / (samples + _SHORT_RECORD)
    if freedom is None:
        return float(chdtri(parameters, chance))
    return parameters * float(fdtri(parameters, freedom, 1 - chance))


def _running(values: Array) -> Array:
    sums = np.zeros((len(values) + 1, values.shape[1]))
    np.cumsum(values, axis=0, out=sums[1:])
    return sums


def noise_of_differences(channel: Array) -> float:
    """Return a standard deviation that a few steps do not disturb; zero only for a constant."""
    sizes = np.abs(np.diff(channel))
    if not sizes.any():
        return 0.0
    typical, overall = float(np.median(sizes)) / _MEDIAN_STEP, float(np.sqrt(np.mean(sizes**2) / 2))
    return typical if typical > _RESOLVED * overall else overall  # coarse readings mostly repeat


def _resolution(channel: Array) -> float:
    """Return the smallest difference between readings, or zero if fewer than three values show no grid."""
    levels = np.unique(channel)
    return float(np.diff(levels).min()) if len(levels) > 2 else 0.0


def _without_outliers(y: Array, min_length: int) -> Array:
    """Replace large excursions shorter than ``min_length`` by the running median; ``y`` has unit noise."""
    from scipy.ndimage import median_filter

    for column in y.T:
        seen = ~np.isnan(column)
        values = column[seen]
        if len(values) >= 2 * min_length:
            median = median_filter(values, size=2 * min_length - 1, mode="mirror")
            column[seen] = np.where(np.abs(values - median) > _OUTLIER, median, values)
    return y


def _without_tails(y: Array, rounding: float, fit_mean: bool) -> Array:
    """Pull in the samples of white ``y`` that lie far out beside both those before and those after them.

    Under heavy tails a few such samples would otherwise pass for a segment of high variance.
    """
    from scipy.ndimage import median_filter
    from scipy.special import chdtri

    def running_median(values: Array, size: int) -> Array:
        return median_filter(values, size=min(size, len(y) - 1 + len(y) % 2), mode="reflect")

    centre = np.column_stack([running_median(column, _NEIGHBOURS) for column in y.T]) if fit_mean else 0.0
    squares = ((y - centre) ** 2).sum(axis=1)
    typical = np.pad(running_median(squares, _NEIGHBOURS), _NEIGHBOURS // 2, mode="edge")
    typical = np.maximum(typical[: len(y)], typical[-len(y) :])
    limit = (typical + rounding) * chdtri(y.shape[1], _TAIL) / chdtri(y.shape[1], 0.5)
    far = (squares > limit) & (limit > 0)
    return centre + (y - centre) * np.sqrt(np.divide(limit, squares, out=np.ones(len(y)), where=far))[:, None]


def _memory(residuals: Array) -> float:
    """Return by how much correlation in time widens the variance of a long sum.

    The sum of the leading correlations sees slow drift under white noise. The first-order formula is larger
    when the segments have soaked up part of the memory.
    """
    power = float(residuals @ residuals)
    correlations = []
    for lag in range(1, int(len(residuals) ** 0.5) if power else 0):
        # One standard error is taken off, so that white noise is seldom charged.
        correlation = float(residuals[lag:] @ residuals[:-lag]) / power - len(residuals) ** -0.5
        if correlation <= 0:
            break
        correlations.append(correlation)
    if not correlations:
        return 1.0
    return max(1 + 2 * sum(correlations), (1 + correlations[0]) / (1 - correlations[0]))


def _decorrelated(y: Array, residuals: Array, complete: bool) -> Array:
    """Remove from ``y`` the correlation between channels that the unit-variance ``residuals`` show."""
    prior = 4 * y.shape[1]  # imagined uncorrelated samples, which keep a short record's estimate regular
    correlation = (residuals.T @ residuals + prior * np.eye(y.shape[1])) / (len(y) + prior)
    np.fill_diagonal(correlation, 1.0)
    variances, directions = np.linalg.eigh(correlation)
    # Channels with gaps cannot be mixed, so they are charged for the worst direction.
    return y @ (directions / np.sqrt(variances)) if complete else y / np.sqrt(variances[-1])


def _bias(samples: int, channels: int, fit_mean: bool) -> Array:
    """Return -n E[log det] of the sample covariance of n white samples: short segments fit too well."""
    from scipy.special import digamma

    n = np.maximum(np.arange(samples + 1), channels + fit_mean)
    return -n * np.sum([digamma((n - fit_mean - j) / 2) + np.log(2 / n) for j in range(channels)], axis=0)


def _dispersion(y: Array, bounds: Array, rounding: Array, fit_mean: bool) -> float:
    """Return by how much heavy tails and correlation in time widen the likelihood ratio."""
    distances, white = [], []
    for segment in np.split(y, bounds[1:-1]):
        residuals = segment - segment.mean(axis=0) if fit_mean else segment
        moment = residuals.T @ residuals / len(segment) + rounding + RIDGE * np.eye(y.shape[1])
        variances, directions = np.linalg.eigh(moment)
        white.append(residuals @ (directions / np.sqrt(variances)) @ directions.T)
        squares = (white[-1] ** 2).sum(axis=1)
        distances.append(squares - squares.mean())
    distance = np.concatenate(distances)
    of_covariance = float(np.mean(distance**2)) / (2 * y.shape[1]) * _memory(distance)
    of_mean = _memory(np.concatenate(white).T.ravel()) if fit_mean else 1.0
    return max(1.0, of_covariance, of_mean)
