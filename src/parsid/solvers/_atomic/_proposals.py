"""Where to put modes: at the clusters of the convex solution's atoms, and at the peaks of a residual."""

import math

import numpy as np

from parsid._types import Array
from parsid.solvers._atomic import _atoms
from parsid.solvers._atomic._oracles import Rings
from parsid.solvers._atomic._problem import AtomicProblem
from parsid.solvers._atomic._refit import ModalFit, as_pair
from parsid.solvers._atomic._region import Sector
from parsid.solvers._atomic._solve import AtomicResult

_MERGE = 0.45  # atoms within this many peak widths of a heavier one join it
_SEPARATION = 0.5
_PEAK_PAIRS, _PEAK_REALS = 4, 2
_FIXED_PAIRS, _FIXED_REALS = (0.3j,), (0.01, 0.9)  # broad modes, which a residual's peaks do not point to
_MOST_LAGS = 4096  # sharper peaks than this resolves are found by the refit

Mode = tuple[complex, Array]
"""A pole and its output direction."""


def merged_poles(result: AtomicResult, size: int) -> Array:
    """Return the weighted centre of each cluster of atoms, the cluster with the most energy first."""
    poles, left, clusters = result.poles, np.ones(len(result.poles), dtype=bool), []
    energy = result.weights * np.sqrt(1 + 1 / size - np.abs(poles) ** 2)
    while left.any():
        centre = poles[np.where(left, energy, -1.0).argmax()]
        members = left & (
            np.abs(poles - centre) <= _MERGE * np.abs(1 + 2 / size - poles * centre.conjugate())
        )
        weights = result.weights[members]
        clusters.append((energy[members].sum(), poles[members] @ weights / weights.sum()))
        left &= ~members
    return np.array([pole for _, pole in sorted(clusters, key=lambda cluster: -cluster[0])], dtype=complex)


def real_direction(c: Array) -> Array:
    """Return the real unit vector nearest to a complex multiple of ``c``."""
    if len(c) == 1:
        return np.ones(1, dtype=complex)
    turned = (c * np.exp(-0.5j * np.angle(c @ c))).real
    return turned / np.linalg.norm(turned) + 0j


class Proposals:
    """New modes for a fit: where its residual correlates best with a pole's response of unit energy.

    ``problem`` holds the samples ``rows`` of the fitted data.
    """

    def __init__(self, problem: AtomicProblem, rows: Array, sector: Sector, rng: np.random.Generator) -> None:
        self._problem, self._rows, self._sector = problem, rows, sector
        self._size = min(problem.size, _MOST_LAGS)
        self._rings = Rings(sector, self._size, rng)
        poles, (p, m) = self._rings.poles, problem.shape
        energy = np.ones((len(poles), problem.blocks[-1]))
        if m:
            # A response's energy is that of the impulse response times the input's smoothed spectrum.
            inputs = AtomicProblem(problem.u, problem.u, problem.starts, initial_state=False, offset=False)
            lags, power = (part[:: m + 1] for part in inputs.correlate(problem.u.ravel()))
            spectrum = power + 2 * (poles[:, None] * self._rings.evaluate(lags)).real
            energy[:, : p * m] = np.tile(np.maximum(spectrum, 1e-3 * power + 1e-9), p)
        self._weights = (1 + 1 / self._size - np.abs(poles) ** 2)[:, None] / energy

    def __call__(self, fit: ModalFit) -> tuple[list[Mode], list[Mode]]:
        """Return real modes and pairs."""
        sector, poles, polynomials = self._sector, self._rings.poles, self._polynomials(fit)
        values = self._rings.evaluate(polynomials)
        heights = np.einsum("ij,ij->i", values.real**2 + values.imag**2, self._weights)
        reals, pairs, on_axis = [], [], poles.imag == 0
        if sector.intervals:
            peaks = _atoms.separated_peaks(poles, heights * on_axis, _PEAK_REALS, self._size, _SEPARATION)
            reals = [complex(sector.nearest_real(pole)) for pole in [*_FIXED_REALS, *poles[peaks].real]]
        if sector.has_pairs:
            peaks = _atoms.separated_peaks(poles, heights * ~on_axis, _PEAK_PAIRS, self._size, _SEPARATION)
            pairs = [as_pair(pole, sector) for pole in [*_FIXED_PAIRS, *poles[peaks]]]
        modes = self._directed(reals + pairs, polynomials, fit)
        return modes[: len(reals)], modes[len(reals) :]

    def at(self, poles: Array, fit: ModalFit) -> list[Mode]:
        """Return a mode at each pole; one that is nearly real is made real."""
        sector = self._sector
        placed = [
            complex(sector.nearest_real(pole.real))
            if sector.intervals and (abs(pole.imag) < 0.2 * (1 - abs(pole)) or not sector.has_pairs)
            else as_pair(pole, sector)
            for pole in poles.tolist()
        ]
        return self._directed(placed, self._polynomials(fit), fit) if placed else []

    def _polynomials(self, fit: ModalFit) -> Array:
        residual = self._problem.measured(fit.residual[self._rows] / np.sqrt(fit.noise))
        return np.ascontiguousarray(self._problem.correlate(residual)[0][:, : self._size])

    def _directed(self, poles: list[complex], polynomials: Array, fit: ModalFit) -> list[Mode]:
        """Give each pole the output direction of its best residue of rank one."""
        (p, m), count = self._problem.shape, len(poles)
        if p == 1:
            return [(pole, np.ones(1, dtype=complex)) for pole in poles]
        values = _atoms.evaluate(polynomials, np.array(poles)).conj()
        forced = values[:, : p * m].reshape(count, p, m) / math.sqrt(len(self._problem.u))
        residues = np.concatenate([forced, values[:, p * m :].reshape(count, -1, p).swapaxes(1, 2)], axis=2)
        leading = np.linalg.svd(residues, full_matrices=False)[0][:, :, 0] * np.sqrt(fit.noise)
        leading /= np.linalg.norm(leading, axis=1, keepdims=True)
        return [(pole, c if pole.imag else real_direction(c)) for pole, c in zip(poles, leading, strict=True)]
