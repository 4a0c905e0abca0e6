"""Three ways to find the atoms that agree best with a residual. Each returns them best first."""

import math
from typing import Protocol

import numpy as np
from scipy import fft

from parsid._types import Array
from parsid.solvers._atomic import _atoms
from parsid.solvers._atomic._problem import Atom, AtomicProblem
from parsid.solvers._atomic._region import Sector

_PEAKS = 8  # atoms offered at once
_SEPARATION = 0.35  # between their poles, in widths of a peak
_SCATTERED = 24  # random poles beside the rings, which can miss a thin region
_NET = 2000  # poles of DAST's grid over the whole region


class Oracle(Protocol):
    """Called with a flat residual."""

    def __call__(self, residual: Array) -> list[Atom]: ...


class Rings:
    """Poles on circles, as dense as a response of ``size`` samples can tell them apart.

    A polynomial's values on one circle are one FFT, so all of them cost O(size log size).
    """

    def __init__(self, sector: Sector, size: int, rng: np.random.Generator) -> None:
        inner, outer, low, high, slope = sector.limits
        slowest = -math.log(outer)
        fastest = max(slowest, min(-math.log(max(inner, 1e-9)), 3.0))
        blur = 1 / size
        count = math.ceil(math.log2((fastest + blur) / (slowest + blur))) + 1
        self._rings, poles = [], []
        for decay in np.clip(np.geomspace(slowest + blur, fastest + blur, count) - blur, slowest, fastest):
            length = 2 * fft.next_fast_len(max(8, math.ceil(6 / (decay + 2 * blur))), real=True)
            top = min(high, decay / slope) if slope else high
            bins = np.arange(math.ceil(low / math.tau * length), math.floor(top / math.tau * length) + 1)
            if len(bins):
                powers = np.exp(-decay * np.arange(min(size, length)))
                self._rings.append((powers, length, slice(bins[0], bins[-1] + 1)))
                ring = np.exp(-decay + 1j * math.tau / length * bins)
                poles.append(np.where(2 * bins == length, ring.real, ring))
        self._scattered = sector.sample(_SCATTERED, rng)
        self.poles = np.concatenate([*poles, self._scattered])

    def evaluate(self, polynomials: Array) -> Array:
        """Return the (poles, channels) values, with the tails that add less than 1% left out."""
        values, first = np.empty((len(self.poles), len(polynomials)), dtype=complex), 0
        for powers, length, bins in self._rings:
            ring = np.fft.rfft(polynomials[:, : len(powers)] * powers, length)[:, bins]
            np.conjugate(ring.T, out=values[first : first + ring.shape[1]])
            first += ring.shape[1]
        values[first:] = _atoms.evaluate(polynomials, self._scattered)
        return values


class PeakSearch:
    """Scan the whole region, then climb from its highest points to local maxima of the score."""

    def __init__(
        self, problem: AtomicProblem, sector: Sector, rng: np.random.Generator, precision: float
    ) -> None:
        self._problem, self._limits, self._precision = problem, sector.limits, precision
        self._rings = Rings(sector, problem.size, rng)
        self._factors = _atoms.scalings(self._rings.poles, problem.size)

    def __call__(self, residual: Array) -> list[Atom]:
        problem, poles = self._problem, self._rings.poles
        polynomials, direct = problem.correlate(residual)
        heights = _atoms.scores(self._rings.evaluate(polynomials), self._factors, problem.blocks)
        peaks, families = [], []
        for family, column in enumerate(heights.T.copy()):
            for start in _atoms.separated_peaks(poles, column, _PEAKS // 2, problem.size, _SEPARATION):
                limits, precision = self._limits, self._precision
                peaks.append(
                    _atoms.climb(polynomials, problem.blocks, limits, poles[start], family, precision)
                )
                families.append(family)
        found = np.array(peaks, dtype=complex)
        values, factors = _atoms.evaluate(polynomials, found), _atoms.scalings(found, problem.size)
        return _ranked(_scaled_atoms(problem, found, values, factors, np.array(families) == 1), direct)


class RandomDraw:
    """The best atom of ``count`` poles drawn afresh: steps 3 and 4 of the published algorithm."""

    def __init__(self, problem: AtomicProblem, sector: Sector, rng: np.random.Generator, count: int) -> None:
        self._problem, self._sector, self._rng, self._count = problem, sector, rng, count

    def __call__(self, residual: Array) -> list[Atom]:
        problem, poles = self._problem, self._sector.sample(self._count, self._rng)
        polynomials, direct = problem.correlate(residual)
        values, factors = _atoms.evaluate(polynomials, poles), _atoms.scalings(poles, problem.size)
        index, family = divmod(int(_atoms.scores(values, factors, problem.blocks).argmax()), 2)
        best, sine = slice(index, index + 1), np.array([family == 1])
        return _ranked(_scaled_atoms(problem, poles[best], values[best], factors[best], sine), direct)


class FixedNet:
    """DAST's atoms (1 - |p|^2) / (z - p) on a square grid, with complex coefficients of unit modulus."""

    def __init__(self, problem: AtomicProblem, sector: Sector) -> None:
        self._problem, self.poles = problem, _net(sector)
        self._factors = 1 - np.abs(self.poles) ** 2

    def __call__(self, residual: Array) -> list[Atom]:
        problem = self._problem
        polynomials, direct = problem.correlate(residual)
        values = _atoms.evaluate(polynomials, self.poles)
        norms = np.sqrt(np.add.reduceat(np.abs(values) ** 2, problem.blocks[:-1], axis=1))
        heights = self._factors * norms.sum(axis=1)
        best = _atoms.separated_peaks(self.poles, heights, _PEAKS, problem.size, _SEPARATION)
        return _ranked(problem.best_atoms(self.poles[best], values[best].conj(), self._factors[best]), direct)


def _scaled_atoms(
    problem: AtomicProblem, poles: Array, values: Array, factors: Array, sine: Array
) -> list[Atom]:
    """Return the best atom of each pole, from the sine family where ``sine`` and else from the cosine one."""
    parts = np.where(sine[:, None], values.imag, values.real)
    return problem.best_atoms(poles, parts, np.where(sine, -1j * factors[:, 1], factors[:, 0]))


def _ranked(atoms: list[Atom], direct: Array) -> list[Atom]:
    """Return ``atoms`` and the best feedthrough, by falling score."""
    norm = math.sqrt(direct @ direct)
    return sorted([*atoms, Atom(None, direct / (norm or 1.0) + 0j, norm)], key=lambda atom: -atom.score)


def _net(sector: Sector) -> Array:
    """Return the upper half of a square grid over the disc, with its points moved into the region."""
    outer = sector.limits[1]
    spacing = outer * math.sqrt(math.pi / _NET)
    steps = np.arange(-math.floor(outer / spacing), math.floor(outer / spacing) + 1) * spacing
    grid = (steps + 1j * steps[steps >= 0, None]).ravel()
    return np.unique([sector.nearest(pole) for pole in grid[np.abs(grid) < outer]])
