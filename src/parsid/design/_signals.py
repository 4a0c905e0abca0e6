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


def draws(spectrum: Spectrum, samples: int, method: str, rng: np.random.Generator) -> Iterator[Array]:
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
        yield u * np.sqrt(spectrum.powers / ((u**2).mean(axis=0) + 1e-300))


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
    best, reached = np.clip(u, -amplitude, amplitude), -np.inf
    for drive in np.exp(0.02 * np.expm1(np.linspace(0, 5.6, 29))):
        clipped = np.clip(drive * u, -amplitude, amplitude)
        if ((clipped**2).mean(axis=0) > ceiling * (1 + 1e-9)).any():
            break
        if (value := margin(clipped)) > reached:
            best, reached = clipped, value
        if value >= 1:
            break
    return best
