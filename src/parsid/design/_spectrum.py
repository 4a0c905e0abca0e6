"""A designed spectrum. Frequencies are in radians per sample, and the mean density is the power."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parsid._types import Array
from parsid.design._loop import ExperimentLoop
from parsid.design._quadrature import pole_distance
from parsid.design._spectral import Filter, yule_walker

_GRID = 16  # fewer frequencies than this are single points
_FINE = 128  # a degree that makes the quadrature's cells narrow enough to draw signals from


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Power at a list of frequencies in [0, pi]: true lines, or the nodes of a quadrature of a density."""

    frequencies: Array
    masses: Array  # (frequencies, inputs, inputs), Hermitian; their real parts add up to the covariance
    weights: Array | None  # the share of [0, pi] that each node stands for; None for lines
    shape: Callable[[Array], Array]  # the density on [0, pi], but for `gain`
    factor: Filter | None = None  # likewise
    gain: float = 1.0

    @classmethod
    def of_filter(cls, factor: Filter, loop: ExperimentLoop) -> "Spectrum":
        w, weights = loop.quadrature(factor.poles(), _FINE + 4 * max(map(len, factor)))
        return cls(w, weights[:, None, None] * factor.density(w), weights, factor.density, factor)

    @classmethod
    def of_lines(cls, frequencies: Array, masses: Array, loop: ExperimentLoop) -> "Spectrum":
        real = (frequencies == 0) | (frequencies == np.pi)
        masses = np.where(real[:, None, None], masses.real, masses).astype(complex)
        widths = 0.04 * np.minimum(pole_distance(frequencies, loop.poles), 0.1)
        return cls(frequencies, masses, None, partial(_peaks, frequencies, masses, widths))

    @property
    def powers(self) -> Array:
        """(inputs,) power of each channel."""
        return np.diagonal(self.masses.sum(axis=0)).real

    def scaled(self, gain: float) -> "Spectrum":
        return replace(self, masses=gain * self.masses, gain=gain * self.gain)

    def density(self, w: Array) -> Array:
        """Return the (frequencies, inputs, inputs) density at any real frequencies."""
        angle = np.angle(np.exp(1j * w))
        values = self.gain * self.shape(np.abs(angle))
        return np.where((angle < 0)[:, None, None], values.conj(), values)

    def autocovariance(self, lags: int) -> Array:
        return np.tensordot(np.exp(1j * np.outer(np.arange(lags + 1), self.frequencies)), self.masses, 1).real

    def autoregression(self, order: int, floor: float) -> Filter:
        """Return the filter that matches the lags up to ``order``, with a ``floor`` share of white noise."""
        autocovariance = self.autocovariance(order)
        autocovariance[0] += np.diag(floor * self.powers + 1e-200)  # an input may be silent
        return yule_walker(autocovariance)

    def filter(self) -> Filter:
        """Return the stable minimum-phase factor. Lines and bands have none, and get a close one."""
        if self.factor is None:
            return self.autoregression(40, 1e-4)
        return Filter(self.factor.denominator, np.sqrt(self.gain) * self.factor.numerator)


def _peaks(frequencies: Array, masses: Array, widths: Array, w: Array) -> Array:
    """Return narrow bells with the lines' areas, narrow enough to give nearly the same information.

    On a coarse grid they are widened, so that no line falls between two points.
    """
    density = np.zeros((len(w), *masses.shape[1:]), dtype=complex)
    widths = np.maximum(widths, 0.6 * _spacing(w, frequencies))
    for frequency, mass, width in zip(frequencies, masses, widths, strict=True):
        for centre, part in (
            (frequency, mass),
            (-frequency, mass.conj()),
            (2 * np.pi - frequency, mass.conj()),
        ):
            bell = np.sqrt(np.pi / 2) / width * np.exp(-0.5 * ((w - centre) / width) ** 2)
            density += bell[:, None, None] * part
    return density


def _spacing(w: Array, frequencies: Array) -> Array:
    """Return the step of the grid ``w`` at each frequency, or zero where ``w`` is no grid."""
    grid = np.unique(w.round(12))
    if len(grid) < _GRID:
        return np.zeros(len(frequencies))
    steps = np.diff(grid)
    cell = np.clip(np.searchsorted(grid, frequencies) - 1, 0, len(steps) - 1)
    # A gap between two separate ranges is no step, and a line far outside the grid keeps its width.
    own = np.min([steps[np.clip(cell + shift, 0, len(steps) - 1)] for shift in (-1, 0, 1)], axis=0)
    return np.where((grid[0] - own <= frequencies) & (frequencies <= grid[-1] + own), own, 0.0)
