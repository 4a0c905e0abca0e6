"""Simulated series with known changes, and the two scores of a segmentation."""

from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

MARGIN = 5


def noise(rng, n, phi=0.0, heavy=False):
    """Return AR(1) noise of about unit deviation, with Gaussian or Student-t(3) innovations."""
    shocks = rng.standard_t(3, n + 100) / 1.5 if heavy else rng.standard_normal(n + 100)
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], shocks)[100:]


def places(rng, n, count):
    """Return up to ``count`` changes, at least a tenth of the series and 5 samples apart."""
    least = max(n // 10, 5)
    count = min(count, n // least - 1)
    return np.sort(rng.integers(0, n - least * (count + 1) + 1, count)) + least * np.arange(1, count + 1)


def _sizes(rng, count, low, high):
    return rng.uniform(low, high, count) * rng.choice([-1, 1], count)


def steps(rng, n, changes):
    return (np.arange(n)[:, None] >= changes) @ _sizes(rng, len(changes), 1.5, 5)


def kinks(rng, n, changes):
    slopes = _sizes(rng, len(changes), 20, 80) / n
    return np.maximum(np.arange(n)[:, None] - changes, 0) @ slopes + line(rng, n)


def line(rng, n):
    return np.linspace(0, rng.normal(0, 10), n)


def curve(rng, n):
    s = np.linspace(0, 1, n)
    shapes = np.exp(3 * s) / 20, np.tanh(6 * (s - rng.uniform(0.3, 0.7))), np.sin(rng.uniform(3, 9) * s), s**2
    return 10 ** rng.uniform(1, 2.5) * shapes[rng.integers(4)]


def season(rng, n):
    period = rng.choice([p for p in (4, 7, 12, 24, 52.18) if p <= max(n / 5, 4)])
    angle = 2 * np.pi * np.arange(n) / period
    return rng.uniform(1, 6) * sum(np.sin(k * angle + rng.uniform(0, 7)) / k**1.5 for k in (1, 2, 3))


def spoilt(rng, y):
    """Return ``y`` with 2% of outliers and 5% of gaps."""
    y = y + (rng.random(len(y)) < 0.02) * _sizes(rng, len(y), 6, 20)
    return np.where(rng.random(len(y)) < 0.05, np.nan, y)


def loudness(rng, n, changes):
    return rng.uniform(2.5, 5) ** ((changes.searchsorted(np.arange(n), "right") + rng.integers(2)) % 2)


def channels(rng, n, changes):
    shared = noise(rng, n, 0.3)
    return np.column_stack([steps(rng, n, changes) * on + shared + noise(rng, n) / 2 for on in (1, 1, 0)])


FAMILIES = {
    "Steps, white noise": lambda r, n, c: steps(r, n, c) + noise(r, n),
    "Steps, AR(1) 0.5": lambda r, n, c: steps(r, n, c) + noise(r, n, 0.5),
    "Steps, AR(1) 0.8": lambda r, n, c: steps(r, n, c) + noise(r, n, 0.8),
    "Steps, Student-t": lambda r, n, c: steps(r, n, c) + noise(r, n, heavy=True),
    "Steps, Student-t through AR(1) 0.6": lambda r, n, c: steps(r, n, c) + noise(r, n, 0.6, True),
    "Steps, outliers and gaps": lambda r, n, c: spoilt(r, steps(r, n, c) + noise(r, n)),
    "Steps on a slope": lambda r, n, c: 1.5 * steps(r, n, c) + line(r, n) + noise(r, n, 0.3),
    "Steps, slope and season": lambda r, n, c: 1.5 * steps(r, n, c) + line(r, n) + season(r, n) + noise(r, n),
    "Steps on a smooth curve": lambda r, n, c: 3 * steps(r, n, c) + curve(r, n) + noise(r, n),
    "Kinks, white noise": lambda r, n, c: kinks(r, n, c) + noise(r, n) / 2,
    "Kinks, AR(1) 0.6": lambda r, n, c: kinks(r, n, c) + noise(r, n, 0.6) / 2,
    "Variance": lambda r, n, c: loudness(r, n, c) * noise(r, n),
    "Steps in two of three correlated channels": channels,
}
"""Each makes a series from a generator, a length and the changes, of which there may be none."""


def f1(found, truth):
    """Return the F1 score with a margin of 5 samples; the start counts as a change of both."""
    free, hits = list(found), 1
    for change in truth:
        if free and abs((nearest := min(free, key=lambda k: abs(k - change))) - change) <= MARGIN:
            free.remove(nearest)
            hits += 1
    return 2 * hits / (len(found) + len(truth) + 2)


def covering(found, truth, n):
    """Return the mean over samples of the best overlap (Jaccard) of their true segment with a found one."""
    ours = list(pairwise([0, *found, n]))
    return sum(
        (b - a) / n * max((min(b, d) - max(a, c)) / (max(b, d) - min(a, c)) for c, d in ours)
        for a, b in pairwise([0, *truth, n])
    )
