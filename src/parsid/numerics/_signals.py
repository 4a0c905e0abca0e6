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
