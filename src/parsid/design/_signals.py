"""Sequences with a designed spectrum, as deviations from the operating point."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from parsid._types import Array
from parsid.design._multisine import Multisine
from parsid.design._spectrum import Spectrum
from parsid.numerics._recursions import simulate

METHODS = ("multisine", "noise", "binary")

Margin = Callable[[Array], float]

_HARDEST = 5.6  # a drive of about 200, which leaves a signal all but binary


def draws(
    spectrum: Spectrum, samples: int, method: str, white_share: float, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield realisations, each with exactly the spectrum's power; a short record has more to choose from."""
    count = int(np.clip(16_000 // samples, 1, 6))
    if method == "noise":
        signals = _filtered_noise(spectrum, samples, 4 * count - 3, rng)
    else:
        # Components closer than a harmonic may interfere, but follow a sharp spectrum better.
        choices = (1.0, 0.5) if spectrum.weights is not None else (1.0, 0.5, 0.2)
        spacings = itertools.islice(itertools.cycle(choices), count)
        signals = (Multisine.of_spectrum(spectrum, samples, spacing).low_crest(rng) for spacing in spacings)
    for u in signals:
        white = rng.choice([-1.0, 1.0], u.shape)
        yield _normalised(np.sqrt(1 - white_share) * _normalised(u) + np.sqrt(white_share) * white) * np.sqrt(
            spectrum.powers
        )


def _normalised(u: Array) -> Array:
    return u / np.sqrt((u**2).mean(axis=0) + 1e-300)


def _filtered_noise(
    spectrum: Spectrum, samples: int, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    factor = spectrum.filter()
    A, B, C, D = factor.state_space()
    warm_up = len(A) + int(min(10 / max(1 - np.abs(factor.poles()).max(), 1e-9), 1e5))
    noise = rng.standard_normal((warm_up + count * samples, len(D)))
    yield from np.split(simulate(A, B, C, D, noise, np.zeros(len(A)))[warm_up:], count)


def binary(u: Array, amplitude: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield the sign of ``u``, also under dither, which keeps weak components that a large one would mask."""
    size = np.sqrt((u**2).mean(axis=0))
    for dither in (0.0, 0.5, 1.0, 2.0):
        yield np.where(u + dither * size * rng.uniform(-1, 1, u.shape) < 0, -amplitude, amplitude)


def limited(u: Array, amplitude: Array, ceiling: Array, margin: Margin) -> Array:
    """Return ``u`` clipped, and driven just hard enough to meet the requirement if any drive does.

    No input's power is driven over its ``ceiling``.
    """

    def clipped(step: float) -> Array:
        return np.clip(np.exp(0.02 * np.expm1(step)) * u, -amplitude, amplitude)

    def allowed(step: float) -> bool:
        return bool(((clipped(step) ** 2).mean(axis=0) <= ceiling * (1 + 1e-9)).all())

    hardest = _HARDEST if allowed(_HARDEST) else _last(allowed, 0.0, _HARDEST, 12)
    steps, margins = np.unique(np.linspace(0, hardest, 6)), []
    for index, step in enumerate(steps):
        margins.append(margin(clipped(step)))
        if margins[-1] >= 1:
            softer = steps[max(index - 1, 0)]
            return clipped(_last(lambda step: margin(clipped(step)) >= 1, step, softer, 5 if index else 0))
    return clipped(steps[np.argmax(margins)])


def _last(holds: Callable[[float], bool], good: float, bad: float, halvings: int) -> float:
    """Return the furthest value from ``good`` towards ``bad`` that bisection finds to hold."""
    for _ in range(halvings):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
