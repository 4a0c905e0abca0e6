"""Small operations on (samples, channels) arrays."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parsid._types import Array


def windows(signal: Array, length: int) -> Array:
    """Return the transposed block Hankel matrix: row k is signal[k], ..., signal[k + length - 1]."""
    count = max(len(signal) - length + 1, 0)
    if count == 0 or signal.size == 0:
        return np.zeros((count, length * signal.shape[1]))
    return sliding_window_view(signal.ravel(), length * signal.shape[1])[:: signal.shape[1]].copy()


def interpolate_gaps(signal: Array) -> Array:
    """Return a copy with NaN replaced by straight lines; a channel with no sample becomes zero."""
    result = signal.copy()
    for channel in result.T:
        missing = np.isnan(channel)
        if missing.all():
            channel[:] = 0.0
        elif missing.any():
            channel[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), channel[~missing])
    return result


def spread(signal: Array) -> Array:
    """Return each channel's standard deviation over its known samples, or 1 where it does not vary."""
    result = np.ones(signal.shape[1])
    for index, channel in enumerate(signal.T):
        known = channel[~np.isnan(channel)]
        if known.size and (width := np.ptp(known)) > 0:
            result[index] = width * np.std(known / width)  # the squares of extreme units would overflow
    return result


def autocorrelation(channel: Array, lags: int) -> Array:
    """Return the correlations at lags 0 to ``lags`` of a flat signal, from the pairs that are known."""
    known = ~np.isnan(channel)
    values, pairs = np.where(known, channel, 0.0), known.astype(float)
    size = len(values)
    sums = np.array([values[: max(size - lag, 0)] @ values[lag:] for lag in range(lags + 1)])
    if not known.all():
        counts = np.array([pairs[: max(size - lag, 0)] @ pairs[lag:] for lag in range(lags + 1)])
        sums *= np.maximum(size - np.arange(lags + 1), 0) / np.maximum(counts, 1)
    return sums / sums[0] if sums[0] > 0 else np.eye(1, lags + 1)[0]


def autoregression(channel: Array, most: int) -> tuple[Array, float]:
    """Return the coefficients of the autoregression that BIC prefers, and the share of variance it leaves.

    There are ``most`` coefficients, padded with zeros. The share includes BIC's price for them.
    """
    correlation, count = autocorrelation(channel, most), max(int((~np.isnan(channel)).sum()), 2)
    coefficients, left = np.zeros(0), 1.0
    best = (coefficients, left)
    for order in range(1, most + 1):  # Levinson's recursion
        reflection = (correlation[order] - coefficients @ correlation[order - 1 : 0 : -1]) / left
        if abs(reflection) >= 1:  # gaps can make the correlations inconsistent
            break
        coefficients = np.append(coefficients - reflection * coefficients[::-1], reflection)
        left *= 1 - reflection**2
        if (priced := left * count ** (order / count)) < best[1]:
            best = (coefficients, priced)
    return np.concatenate([best[0], np.zeros(most - len(best[0]))]), float(best[1])
