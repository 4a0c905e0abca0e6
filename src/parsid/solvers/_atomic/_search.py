"""The best few modes of each order, found by adding and removing one mode at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise

import numpy as np

from parsid._types import Array
from parsid.solvers._atomic._modal import impulse_energy, predictability
from parsid.solvers._atomic._proposals import Proposals, real_direction
from parsid.solvers._atomic._refit import RESOLVED, ModalFit, ModalProblem, Modes, as_pair
from parsid.solvers._atomic._region import Sector

_ITERATIONS = 25
_NOISE_LAGS = 4
_LEAST_SHARE = 0.01  # of a residual that counts, however well its own past predicts it
_MARGIN = 0.3  # cost per sample by which a pruned start may trail the best fit and still be polished


class ModeSearch:
    """Holds ``best``, the fit of each order with the lowest ``loss``, and those ``losses``."""

    def __init__(self, problem: ModalProblem, proposals: Proposals) -> None:
        self.problem, self._proposals = problem, proposals
        self._samples, p = float(problem.counts.sum()), problem.y.shape[1]
        self._length = int(np.diff(problem.starts).max())
        self._lag_costs = np.log(problem.counts)[:, None] * np.arange(_NOISE_LAGS + 1)
        self._tol = 0.1 + 3e-4 * self._samples
        nothing = problem.fit(Modes(np.empty(0, dtype=complex), np.empty((0, p), dtype=complex)), np.ones(p))
        self.best, self.losses = {0: nothing}, {0: self.loss(nothing)}
        self._grown: dict[int, float] = {}
        self._pruned: dict[int, float] = {}

    def loss(self, fit: ModalFit) -> float:
        """Return minus twice the log-likelihood under autoregressive noise, plus the fit's implausibility.

        Against white noise, lightly damped modes would gain by imitating any drift or disturbance.
        """
        shares = np.maximum(predictability(fit.residual, _NOISE_LAGS), _LEAST_SHARE)
        costs = self.problem.counts[:, None] * np.log(fit.noise[:, None] * shares + RESOLVED)
        return float((costs + self._lag_costs).min(axis=1).sum()) + self._implausibility(fit)

    def _implausibility(self, fit: ModalFit) -> float:
        """Return minus twice the log of a prior for signals of unit variance.

        A sharp peak can sit in more places than a broad one, so it fits more noise by chance. And a response
        far larger than the outputs is one that the inputs hardly excite.
        """
        (poles, c), p = fit.modes, len(fit.noise)
        sharpness = -sum(math.log(1 + 1 / self._length - abs(pole)) for pole in poles.tolist())
        size = math.log(max(impulse_energy(poles, c, fit.b, self._length) / p, 1.0))
        return sharpness + fit.modes.order * (fit.b.shape[1] + p) * size

    def _promise(self, fit: ModalFit) -> float:
        return max(fit.cost, self._samples * math.log(RESOLVED)) + self._implausibility(fit)

    def offer(self, starts: Iterable[Modes], variances: Array, margin: float = math.inf) -> None:
        """Polish the most promising of some starts of one order, unless it is ``margin`` behind the best."""
        fit = min((self.problem.fit(modes, variances) for modes in starts), key=self._promise, default=None)
        if fit is None:
            return
        order = fit.modes.order
        if order not in self.best or fit.cost < self.best[order].cost + margin:
            fit = self.problem.polish(fit, self._tol, _ITERATIONS)[0]
            if (loss := self.loss(fit)) < self.losses.get(order, math.inf):
                self.best[order], self.losses[order] = fit, loss

    def start_from(self, seeds: Array, most: int) -> None:
        """Offer the leading poles of ``seeds`` as one set of at most ``most`` states."""
        modes = self.best[0].modes
        for mode in self._proposals.at(seeds, self.best[0]):
            if (more := modes.plus(*mode)).order <= most:
                modes = more
        if modes.order:
            self.offer([modes], self.best[0].noise)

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
            if self.losses.get(order, math.inf) < visited.get(order, math.inf) - 10 * self._tol:
                visited[order] = self.losses[order]
                return order
        return None

    def _grow(self, fit: ModalFit, limit: int) -> None:
        modes, (reals, pairs) = fit.modes, self._proposals(fit)
        self.offer((modes.plus(*mode) for mode in reals), fit.noise)
        if modes.order + 2 <= limit:
            self.offer((modes.plus(*mode) for mode in pairs), fit.noise)

    def _prune(self, fit: ModalFit) -> None:
        modes, sector, margin = fit.modes, self.problem.sector, _MARGIN * self._samples
        pairs = np.flatnonzero(modes.poles.imag).tolist()
        reals = [index for index in range(len(modes.poles)) if index not in pairs]
        flattened = [
            modes.without(i).plus(sector.nearest_real(modes.poles[i].real), fit.flat_direction(i))
            for i in pairs
            if sector.intervals
        ]
        self.offer([*map(modes.without, reals), *flattened], fit.noise, margin)
        if modes.order > 2:
            self.offer(map(modes.without, pairs), fit.noise, margin)
        self.offer(_crossings(modes, sector, reals, pairs), fit.noise, margin)


def _crossings(modes: Modes, sector: Sector, reals: list[int], pairs: list[int]) -> Iterator[Modes]:
    """Yield the modes with two close real poles made a pair, or the reverse: no smooth step does that."""
    poles, c = modes
    for i, j in pairwise(sorted(reals, key=lambda index: poles[index].real)):
        middle = (poles[i] + poles[j]).real / 2
        if sector.has_pairs and abs(poles[i] - poles[j]) < 0.5 * (1 - abs(middle)):
            yield modes.without(i, j).plus(as_pair(complex(middle, 0.2 * (1 - abs(middle))), sector), c[i])
    for i in pairs:
        middle, width = poles[i].real, 1 - abs(poles[i].real)
        if sector.intervals and abs(poles[i].imag) < 0.25 * width:
            low, high = (sector.nearest_real(middle + side * width) for side in (-0.2, 0.2))
            direction = real_direction(c[i])
            yield modes.without(i).plus(low, direction).plus(high, direction)
