"""Cycles in a channel: the narrow lines of its spectrum, each with an amplitude and phase that may drift."""

import numpy as np

from parsid._types import Array
from parsid.filtering._channel import Channel

_FEWEST_CYCLES = 4  # a slower wave is part of the trend
_FEWEST_SAMPLES = 24
_MOST_LINES = 8
_CHANCE = 0.01  # that noise shows a line
_BACKGROUND = 15  # frequencies on each side of a line that show the noise under it
_DEGREE = 3  # of the trend under the cycles
_PADDING = 8
_CLIP = 5.0  # median sizes; a step leaves one huge innovation, which would raise the whole spectrum


def find_season(channel: Channel, phi: float) -> tuple[Array, list[float]]:
    """Return the sum of the cycles at the channel's samples and their periods, the strongest first.

    ``phi`` is the channel's correlation from one sample to the next. Taking it out flattens the spectrum.
    """
    from scipy.fft import next_fast_len, rfft
    from scipy.ndimage import median_filter

    places = (channel.t - channel.t[0]).astype(np.intp)
    span, season = int(places[-1]) + 1, np.zeros(len(places))
    if len(places) < _FEWEST_SAMPLES:
        return season, []
    whiten, size = (
        channel.whitener(phi, np.zeros(1, dtype=np.intp))[0],
        next_fast_len(_PADDING * span, real=True),
    )
    basis, z = channel.polynomials(_DEGREE), whiten(channel.y)
    ramp, grid = basis[1], np.zeros(span)
    frequencies: list[float] = []
    while True:
        columns, weights = whiten(basis), np.ones(len(z))
        for _ in range(3):  # Huber's regression
            coefficients = np.linalg.lstsq(columns * weights @ columns.T, columns @ (weights * z))[0]
            left = z - coefficients @ columns
            limit = _CLIP * np.sqrt(np.median(left**2) + channel.floor)
            weights = limit / np.maximum(np.abs(left), limit)
        if len(frequencies) == min(_MOST_LINES, len(places) // (_FEWEST_SAMPLES // 2)):
            break
        grid[places] = weights * left
        power = np.abs(rfft(grid, size)) ** 2
        background = median_filter(power[::_PADDING], size=2 * _BACKGROUND + 1, mode="mirror") / np.log(2)
        # A trend's spectrum falls steeply, so a line must also stand above the frequencies just below it.
        below = np.pad(power[::_PADDING], (4, 0), mode="reflect")
        background = np.maximum(background, np.median([below[:-4], below[1:-3], below[2:-2]], axis=0) / 2)
        ratio = power / (np.repeat(background, _PADDING)[: len(power)] + channel.floor * len(places))
        peaks = (power >= np.r_[np.inf, power[:-1]]) & (power >= np.r_[power[1:], 0.0])
        peaks[: int((_FEWEST_CYCLES - 0.5) * size / span)] = False
        lines = np.flatnonzero(peaks & (ratio > np.log(span / _CHANCE)))
        if not lines.size:
            break
        frequencies.append(lines[power[lines].argmax()] / size)
        wave = np.exp(2j * np.pi * frequencies[-1] * places)
        basis = np.vstack([basis, wave.real, wave.imag, ramp * wave.real, ramp * wave.imag])
    waves = (coefficients[_DEGREE + 1 :, None] * basis[_DEGREE + 1 :]).reshape(-1, 4, len(places)).sum(axis=1)
    return waves.sum(axis=0), [float(1 / frequencies[k]) for k in np.argsort(-waves.var(axis=1))]
