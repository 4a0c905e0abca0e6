"""Small operations on (samples, channels) arrays."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parsid._types import Array, Vector
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._recursions import dense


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


def huber_mean(signal: Array, cap: Array) -> tuple[Array, Array]:
    """Return each channel's mean of x^2, growing only linearly beyond |x| = cap, and its count of non-NaN."""
    means, counts = np.empty(len(cap)), np.empty(len(cap), dtype=np.int64)
    _huber_mean(dense(signal), cap, means, counts)
    return means, counts


@kernel(fastmath=REORDER)
def _huber_mean(signal: Array, cap: Array, means: Array, counts: Array) -> None:
    for channel in range(len(cap)):
        total, count = 0.0, 0
        for k in range(len(signal)):
            size = abs(signal[k, channel])
            if not np.isnan(size):
                clipped = min(size, cap[channel])
                total, count = total + clipped * (2 * size - clipped), count + 1
        means[channel], counts[channel] = total / max(count, 1), count


def autocorrelation(channel: Array, lags: int) -> Array:
    """Return the correlations at lags 0 to ``lags`` of a flat signal, from the pairs that are known."""
    correlation = np.zeros(lags + 1)
    _autocorrelation(np.array(channel, dtype=float), correlation)
    return correlation


@kernel(fastmath=REORDER)
def _autocorrelation(channel: Vector, correlation: Vector) -> None:
    for lag in range(min(len(correlation), len(channel))):
        total, pairs = 0.0, 0
        for k in range(len(channel) - lag):
            product = channel[k] * channel[k + lag]
            total += 0.0 if np.isnan(product) else product
            pairs += not np.isnan(product)
        correlation[lag] = total * (len(channel) - lag) / max(pairs, 1)
    for lag in range(1, len(correlation)):
        correlation[lag] = correlation[lag] / correlation[0] if correlation[0] > 0 else 0.0
    correlation[0] = 1.0


def autoregression(channel: Array, most: int) -> tuple[Array, float]:
    """Return the coefficients of the autoregression that BIC prefers, and the share of variance it leaves.

    There are ``most`` coefficients, padded with zeros. The share includes BIC's price for them.
    """
    correlation = autocorrelation(channel, most).tolist()
    count = max(len(channel) - int(np.isnan(channel).sum()), 2)
    coefficients: list[float] = []
    left, best = 1.0, (coefficients, 1.0)
    for order in range(1, most + 1):  # Levinson's recursion
        foreseen = sum(a * correlation[order - 1 - lag] for lag, a in enumerate(coefficients))
        reflection = (correlation[order] - foreseen) / left
        if abs(reflection) >= 1:  # gaps can make the correlations inconsistent
            break
        pairs = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [a - reflection * mirrored for a, mirrored in pairs] + [reflection]
        left *= 1 - reflection**2
        if (priced := left * count ** (order / count)) < best[1]:
            best = (coefficients, priced)
    return np.array(best[0] + [0.0] * (most - len(best[0]))), float(best[1])


def variance_of_product(first: Array, second: Array) -> float:
    """Return the variance that first @ second would have if the two flat signals were unrelated.

    It allows for the memory of both, by Bartlett's formula. Samples that are 0 in both do not count.
    """
    count = max(int(((first != 0) | (second != 0)).sum()), 1)
    size = 2 ** int(2 * len(first)).bit_length()
    spectra = [np.abs(np.fft.rfft(signal, size)) ** 2 for signal in (first, second)]
    lags = max(count // 8, 1)  # correlations further apart are mostly chance
    products = np.prod([np.fft.irfft(spectrum)[:lags] for spectrum in spectra], axis=0)
    return float(max(2 * products @ (1 - np.arange(lags) / lags) - products[0], 0.0) / count)
