"""Choosing the structure and the order by an information criterion."""

import math
from collections.abc import Iterable

import numpy as np

from parsid._types import Array
from parsid.estimators._atomic._record import Record, Structure
from parsid.estimators._select import criterion
from parsid.solvers._atomic._refit import ModalFit
from parsid.solvers._atomic._region import Sector
from parsid.solvers._atomic._search import Proposals, Search

RESOLVED = 1e-12
"""Mean squared errors below this, on outputs of unit variance, are not told apart by the search."""

_LOOK_AHEAD = 3  # orders tried beyond the best so far
_ROUNDS = 3  # of searching for modes and then choosing the structure again
_STEP_PRIOR = 6.0  # evidence needed before a step test is taken not to have started at rest


class Selection:
    """The search for modes under the structure that suits the data best."""

    def __init__(
        self, record: Record, sector: Sector, feedthrough: bool | None, seed: int, floor: float
    ) -> None:
        self.record, self._floor = record, floor
        self._problems = {kind: record.modal_problem(kind, sector) for kind in record.structures(feedthrough)}
        scored, rows = record.longest()
        self._proposals = Proposals(scored.convex_problem(), rows, sector, np.random.default_rng(seed))
        self.structure = next(iter(self._problems))
        self.search = Search(self._problems[self.structure], self._proposals)

    def run(self, seeds: Array) -> None:
        """Find the best fit of each order, starting from the poles ``seeds``."""
        self.search.start_from(seeds, self.record.prepared.orders[-1])
        if len(self.search.best) > 1:
            self._change_structure()
        for attempt in range(_ROUNDS):
            self.search.run(self._top)
            if attempt == _ROUNDS - 1 or not self._change_structure():
                break

    @property
    def fits(self) -> list[ModalFit]:
        """The best fit of each order that was asked for and reached, by rising order."""
        return [self.search.best[n] for n in self.record.prepared.orders if n in self.search.best]

    def score(self, fit: ModalFit, worth: float = 1.0) -> float:
        """Return the information criterion; lower is better."""
        return criterion((fit.variances, self.search.problem.counts), fit.parameters, self._floor, worth)

    def worth(self, fits: Iterable[ModalFit]) -> float:
        """Return how much of an independent sample a residual of the closest fit is, from its lag 1."""
        residual = min(fits, key=lambda fit: fit.cost).residual
        known = ~np.isnan(residual)
        correlations = [
            channel[1:] @ channel[:-1] / (channel @ channel + self._floor * len(channel))
            for channel in (column[seen] for column, seen in zip(residual.T, known.T, strict=True))
        ]
        significant = max(float(np.mean(correlations)) - 2 / math.sqrt(known.sum()), 0.0)
        return (1 - significant) / (1 + significant)

    def best(self) -> ModalFit:
        """Return the fit with the best criterion, allowing for coloured residuals."""
        worth = self.worth(self.fits)
        return min(self.fits, key=lambda fit: self.score(fit, worth))

    def _leader(self) -> ModalFit:
        found = [fit for order, fit in self.search.best.items() if order]
        return min(found, key=self.score, default=self.search.best[0])

    def _top(self) -> int:
        orders, leader = self.record.prepared.orders, self._leader()
        ahead = 0 if leader.variances.max() < self._floor else _LOOK_AHEAD + len(leader.variances) - 1
        return min(orders[-1], max(orders[0], leader.modes.order + ahead))

    def _change_structure(self) -> bool:
        """Refit the leading modes under every structure, and go over to a better one if there is one."""
        leader, fits = self._leader(), {}
        for kind, problem in self._problems.items():
            fit = leader if kind == self.structure else problem.fit(leader.modes, leader.variances)
            fits[kind] = fit if kind == self.structure else problem.polish(fit, 1.0, 4)[0]
        worth = self.worth(fits.values())
        chosen = min(fits, key=lambda kind: self.score(fits[kind], worth) + self._handicap(kind))
        if chosen == self.structure:
            return False
        self.structure, self.search = chosen, Search(self._problems[chosen], self._proposals)
        self.search.offer([fits[chosen].modes], fits[chosen].variances)
        return True

    def _handicap(self, kind: Structure) -> float:
        """One or two samples before a step cannot tell the starts apart, yet the gain depends on which."""
        if not self.record.prepared.at_rest or kind.start == "settled":
            return 0.0
        if kind.start == "unknown":
            return _STEP_PRIOR
        counts = self.search.problem.counts
        return len(counts) * math.log(counts.sum()) + 2 if self.record.prepared.u_centre.any() else 0.0
