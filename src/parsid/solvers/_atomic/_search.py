"""From the convex estimate's many atoms to the best few modes of each order."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from parsid._types import Array
from parsid.numerics import _atoms
from parsid.solvers._atomic._oracles import Rings
from parsid.solvers._atomic._problem import Problem
from parsid.solvers._atomic._refit import ModalFit, ModalProblem, Modes, as_pair
from parsid.solvers._atomic._region import Sector
from parsid.solvers._atomic._solve import AtomicResult

_MERGE = 0.45  # atoms within this many peak widths of a heavier one join it
_PAIRS, _REALS = 4, 2  # peaks of the residual that are tried as a new mode
_ITERATIONS = 12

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
        clusters.append((energy[members].sum(), np.average(poles[members], weights=result.weights[members])))
        left &= ~members
    return np.array([pole for _, pole in sorted(clusters, key=lambda cluster: -cluster[0])], dtype=complex)


class Proposals:
    """New modes for a fit: where its residual correlates best with a pole's response of unit energy."""

    def __init__(self, problem: Problem, rows: Array, sector: Sector, rng: np.random.Generator) -> None:
        self._problem, self._rows, self._sector = problem, rows, sector
        self._rings = Rings(sector, problem.size, rng)
        poles, (p, m) = self._rings.poles, problem.shape
        # A response's energy is the input's spectrum, smoothed by the pole, times that of the impulse response.
        inputs = Problem(problem.u, problem.u, problem.starts, initial_state=False, offset=False)
        lags, power = (part[:: m + 1] for part in inputs.correlate(problem.u.ravel())) if m else (None, None)
        energy = np.ones((len(poles), problem.blocks[-1]))
        if m:
            spectrum = power + 2 * (poles[:, None] * self._rings.evaluate(lags)).real
            energy[:, : p * m] = np.tile(np.maximum(spectrum, 1e-3 * power + 1e-9), p)
        self._weights = (1 + 1 / problem.size - np.abs(poles) ** 2)[:, None] / energy

    def __call__(self, fit: ModalFit) -> tuple[list[Mode], list[Mode]]:
        """Return real modes and pairs, each as a pole and an output direction."""
        problem, sector, poles = self._problem, self._sector, self._rings.poles
        deviations = np.sqrt(fit.variances)
        polynomials = problem.correlate(problem.measured(fit.residual[self._rows] / deviations))[0]
        values = self._rings.evaluate(polynomials)
        heights = np.einsum("ij,ij->i", values.real**2 + values.imag**2, self._weights)
        reals, pairs = [], []
        if sector.intervals:
            peaks = _atoms.separated_peaks(poles, heights * (poles.imag == 0), _REALS, problem.size, 0.5)
            wanted = [*poles[peaks].real, 0.01, 0.9]
            reals = [complex(sector.nearest_real(pole)) for pole in wanted]
        if sector.has_pairs:
            peaks = _atoms.separated_peaks(poles, heights * (poles.imag != 0), _PAIRS, problem.size, 0.5)
            pairs = [as_pair(pole, sector) for pole in [*poles[peaks], 0.3j]]
        modes = self._directed(reals + pairs, polynomials, deviations)
        return modes[: len(reals)], modes[len(reals) :]

    def at(self, poles: Array, fit: ModalFit) -> list[Mode]:
        """Return a mode at each pole; one that is nearly real is made real."""
        problem, sector, deviations = self._problem, self._sector, np.sqrt(fit.variances)
        placed = [
            complex(sector.nearest_real(pole.real))
            if sector.intervals and (abs(pole.imag) < 0.2 * (1 - abs(pole)) or not sector.has_pairs)
            else as_pair(pole, sector)
            for pole in poles.tolist()
        ]
        return self._directed(
            placed, problem.correlate(problem.measured(fit.residual[self._rows] / deviations))[0], deviations
        )

    def _directed(self, poles: list[complex], polynomials: Array, deviations: Array) -> list[Mode]:
        """Give each pole the output direction of its best residue of rank one."""
        (p, m), count = self._problem.shape, len(poles)
        if p == 1 or count == 0:
            return [(pole, np.ones(1, dtype=complex)) for pole in poles]
        values = _atoms.evaluate(polynomials, np.array(poles)).conj()
        forced = values[:, : p * m].reshape(count, p, m) / math.sqrt(len(self._problem.u))
        residues = np.concatenate([forced, values[:, p * m :].reshape(count, -1, p).swapaxes(1, 2)], axis=2)
        leading = np.linalg.svd(residues, full_matrices=False)[0][:, :, 0] * deviations
        leading /= np.linalg.norm(leading, axis=1, keepdims=True)
        return [
            (pole, c if pole.imag else _real_direction(c)) for pole, c in zip(poles, leading, strict=True)
        ]


class Search:
    """The best fit found of each order, improved by adding and removing one mode at a time."""

    def __init__(self, problem: ModalProblem, proposals: Proposals) -> None:
        self.problem, self._proposals = problem, proposals
        p = problem.y.shape[1]
        empty = Modes(np.empty(0, dtype=complex), np.empty((0, p), dtype=complex))
        self.best = {0: problem.fit(empty, np.ones(p))}
        self._tol = 0.1 + 3e-4 * problem.counts.sum()
        self._grown: dict[int, float] = {}
        self._pruned: dict[int, float] = {}

    def offer(self, starts: Iterable[Modes], variances: Array, margin: float = math.inf) -> None:
        """Polish the most promising of some starts of one order, unless it is ``margin`` behind the best."""
        fit = min(
            (self.problem.fit(modes, variances) for modes in starts), key=lambda fit: fit.cost, default=None
        )
        if fit is None:
            return
        rival = self.best.get(fit.modes.order)
        if rival is None or fit.cost < rival.cost + margin:
            fit = self.problem.polish(fit, self._tol, _ITERATIONS)[0]
            if rival is None or fit.cost < rival.cost:
                self.best[fit.modes.order] = fit

    def start_from(self, seeds: Array, most: int) -> None:
        """Offer the leading ``seeds`` as one set of at most ``most`` states."""
        fit = self.best[0]
        for mode in self._proposals.at(seeds, fit):
            if (modes := fit.modes.plus(*mode)).order <= most:
                fit = fit._replace(modes=modes)
        if fit.modes.order:
            self.offer([fit.modes], fit.variances)

    def run(self, top: Callable[[], int]) -> None:
        """Grow and prune until no order up to ``top()`` improves."""
        while True:
            limit = top()
            if (order := self._next(self._grown, range(limit))) is not None:
                self._grow(self.best[order], limit)
            elif (order := self._next(self._pruned, range(max(self.best), 1, -1))) is not None:
                self._prune(self.best[order])
            else:
                return

    def _next(self, visited: dict[int, float], orders: range) -> int | None:
        """Return, and mark, the first order whose fit is new or clearly better than at its last visit."""
        for order in orders:
            if order in self.best and self.best[order].cost < visited.get(order, math.inf) - 10 * self._tol:
                visited[order] = self.best[order].cost
                return order
        return None

    def _grow(self, fit: ModalFit, limit: int) -> None:
        modes, (reals, pairs) = fit.modes, self._proposals(fit)
        self.offer((modes.plus(*mode) for mode in reals), fit.variances)
        if modes.order + 2 <= limit:
            self.offer((modes.plus(*mode) for mode in pairs), fit.variances)

    def _prune(self, fit: ModalFit) -> None:
        modes, sector = fit.modes, self.problem.sector
        pairs = np.flatnonzero(modes.poles.imag).tolist()
        reals = [index for index in range(len(modes.poles)) if index not in pairs]
        margin = MARGIN * self.problem.counts.sum()
        flattened = [
            modes.without(i).plus(sector.nearest_real(modes.poles[i].real), _real_direction(modes.c[i]))
            for i in pairs
            if sector.intervals
        ]
        self.offer([*map(modes.without, reals), *flattened], fit.variances, margin)
        if modes.order > 2:
            self.offer(map(modes.without, pairs), fit.variances, margin)
        self.offer(_crossings(modes, sector, reals, pairs), fit.variances, margin)


MARGIN = 0.3


def _crossings(modes: Modes, sector: Sector, reals: list[int], pairs: list[int]) -> Iterator[Modes]:
    """Yield the modes with two close real poles made a pair, or the reverse: no smooth step does that."""
    poles, c = modes
    ranked = sorted(reals, key=lambda index: poles[index].real)
    for i, j in zip(ranked, ranked[1:], strict=False):
        middle = (poles[i] + poles[j]).real / 2
        if sector.has_pairs and abs(poles[i] - poles[j]) < 0.5 * (1 - abs(middle)):
            yield modes.without(i, j).plus(as_pair(complex(middle, 0.2 * (1 - abs(middle))), sector), c[i])
    for i in pairs:
        middle, width = poles[i].real, 1 - abs(poles[i].real)
        if sector.intervals and abs(poles[i].imag) < 0.25 * width:
            low, high = (sector.nearest_real(middle + side * width) for side in (-0.2, 0.2))
            direction = _real_direction(c[i])
            yield modes.without(i).plus(low, direction).plus(high, direction)


def _real_direction(c: Array) -> Array:
    """Return the real unit vector nearest to a complex multiple of ``c``."""
    turned = (c * np.exp(-0.5j * np.angle(c @ c))).real
    return turned / np.linalg.norm(turned) + 0j
