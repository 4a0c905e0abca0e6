"""Choosing the structure and the order by an information criterion."""

import functools
import math

import numpy as np

from parsid._types import Array
from parsid.estimators._atomic._record import Extras, Record
from parsid.estimators._select import criterion
from parsid.solvers._atomic._modal import predictability
from parsid.solvers._atomic._proposals import Proposals
from parsid.solvers._atomic._refit import RESOLVED, ModalFit
from parsid.solvers._atomic._region import Sector
from parsid.solvers._atomic._search import ModeSearch

_LOOK_AHEAD = 2  # orders tried beyond the best so far, and one more for each output
_ROUNDS = 3  # of searching for modes and then choosing the structure again
_LEAST_WORTH = 0.25  # of a residual, as a share of an independent sample
_STEP_PRIOR = 6.0  # evidence needed before a step test is taken not to have started at rest


class Selection:
    """The search for modes under the structure that suits the data best.

    With a ``level``, each output's root mean square error to reach, the aim is the lowest order that does.
    """

    def __init__(
        self, record: Record, sector: Sector, feedthrough: bool | None, seed: int, level: Array | None = None
    ) -> None:
        self.record, self._level = record, level
        self._problems = {kind: record.modal_problem(kind, sector) for kind in record.structures(feedthrough)}
        scored, rows = record.longest()
        self._proposals = Proposals(scored.convex_problem(), rows, sector, np.random.default_rng(seed))
        self.structure = next(iter(self._problems))
        self.search = ModeSearch(self._problems[self.structure], self._proposals)
        self.samples = float(self.search.problem.counts.sum())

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

    def sufficient(self) -> ModalFit | None:
        """Return the fit of lowest order that reaches the level, which is the aim of (3)."""
        level = self._level
        return (
            None if level is None else next((f for f in self.fits if (f.variances <= level**2).all()), None)
        )

    def best(self) -> ModalFit:
        """Return the one of ``fits`` with the best criterion, or a smaller one that simulates as well.

        A coloured residual holds fewer independent samples, so it takes more to show that it has shrunk.
        """
        leader, counts = min(self.fits, key=self._score), self.search.problem.counts
        predictable = 1 - predictability(leader.residual, 1)[:, 1].mean()
        exact = leader.variances.max() < RESOLVED
        worth = 1.0 if exact else max((1 - predictable) / (1 + predictable), _LEAST_WORTH)
        return min(
            (fit for fit in self.fits if fit.modes.order <= leader.modes.order),
            key=lambda fit: criterion((fit.noise, worth * counts), fit.parameters, RESOLVED),
        )

    def _score(self, fit: ModalFit) -> float:
        return self.search.losses[fit.modes.order] + _penalty(fit.parameters, self.samples)

    def _leader(self) -> ModalFit:
        found = [fit for order, fit in self.search.best.items() if order]
        return min(found, key=self._score, default=self.search.best[0])

    def _top(self) -> int:
        """Return the highest order worth trying, given the fits so far."""
        orders = self.record.prepared.orders
        if self._level is not None:
            reached = self.sufficient()
            return orders[-1] if reached is None else reached.modes.order
        leader = self._leader()
        exact = leader.modes.order > 0 and leader.variances.max() < RESOLVED
        ahead = 0 if exact else _LOOK_AHEAD + len(leader.variances)
        return min(orders[-1], max(orders[0], leader.modes.order + ahead))

    def _change_structure(self) -> bool:
        """Refit the leading modes under every structure, and go over to a better one if there is one."""
        leader, fits, scores = self._leader(), {}, {}
        for kind, problem in self._problems.items():
            fit = leader
            if kind != self.structure:
                fit = problem.polish(problem.fit(leader.modes, leader.noise), 1.0, 4)[0]
            fits[kind] = fit
            scores[kind] = (
                self.search.loss(fit) + _penalty(fit.parameters, self.samples) + self._handicap(kind)
            )
        chosen = min(scores, key=scores.__getitem__)
        if chosen == self.structure:
            return False
        self.structure, self.search = chosen, ModeSearch(self._problems[chosen], self._proposals)
        self.search.offer([fits[chosen].modes], fits[chosen].noise)
        return True

    def _handicap(self, kind: Extras) -> float:
        """One or two samples before a step cannot tell the starts apart, yet the gain depends on which."""
        prepared = self.record.prepared
        if not prepared.at_rest or kind.start == "settled":
            return 0.0
        if kind.start == "unknown":
            return _STEP_PRIOR
        offsets = len(prepared.y_centre) * math.log(self.samples)
        return offsets + _STEP_PRIOR / 3 if prepared.u_centre.any() else 0.0


@functools.lru_cache(maxsize=256)
def _penalty(parameters: int, samples: float) -> float:
    """Return the criterion's term for the parameters alone."""
    return criterion((np.ones(1), np.array([samples])), parameters, 0.0)
