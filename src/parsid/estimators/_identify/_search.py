"""Candidates from every estimator that suits some runs, and their refinement."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.estimators._n2sid import WeightPath, default_weights
from parsid.estimators._prepare import Prepared
from parsid.estimators._realise import brought_to_rest, fit_gain, fit_inputs, fit_starts
from parsid.estimators._select import Candidate, choose, lowest, realisations
from parsid.estimators._subspace import Projection
from parsid.models._reduce import reduce
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import autoregression
from parsid.numerics._stability import STABLE_RADIUS
from parsid.solvers._prediction_error._fit import Fit, Run, errors
from parsid.solvers._prediction_error._plants import FreePlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem, PredictionErrorResult
from parsid.solvers._result import summary

FLOOR = 1e-10
"""Errors below this share of the outputs' variance are no reason for another state."""

_SHORTLIST = 3
_PREFILTER_LAGS = 3


@dataclass(frozen=True)
class Search:
    """``prepared`` has whole inputs and the measured outputs; ``filled`` has no gaps at all."""

    prepared: Prepared
    filled: Sequence[Run]
    feedthrough: bool | None

    def classical(self, methods: Sequence[str] = ("cva", "n4sid")) -> tuple[Array, list[Candidate]]:
        """Return the subspace methods' singular values and candidates, which are the cheapest."""
        values, found = np.zeros(0), []
        with suppress(ParsidError):  # too short for this estimator
            projection = Projection(
                self.prepared, self.filled, self.prepared.block_rows(None, default=15, windows=2)
            )
            for method in methods:
                values, candidates = projection.candidates(method, self.feedthrough)
                found += candidates
        return values, _labelled(found, method="subspace", solver={"status": "solved"})

    def convex(self) -> list[Candidate]:
        """Return the candidates of N2SID, and of the atomic norm where Hankel matrices say little."""
        found, prepared = [], self.prepared
        with suppress(ParsidError):
            rows = prepared.block_rows(None, default=15, windows=1, spare=2)
            path = WeightPath(focuses=("simulation", "prediction"), feedthrough=self.feedthrough)
            weights = default_weights(prepared)[1:-1]
            for _, result, candidates in path.follow(prepared, self.filled, rows, weights):
                found += (
                    _labelled(candidates, method="n2sid", solver=summary(result)) if result.converged else []
                )
        gappy = any(np.isnan(run.y).any() for run in prepared.runs)
        if prepared.data.n_inputs and (gappy or prepared.at_rest or not found):
            from parsid.estimators._atomic import atomic_candidates

            with suppress(ParsidError):
                for modal in atomic_candidates(prepared, feedthrough=self.feedthrough):
                    found += self.completing(
                        modal.fit.A, modal.fit.C, {**modal.settings, "refined": "simulation"}
                    )
        return found

    def completing(
        self, A: Array, C: Array, settings: Mapping[str, object], K: Array | None = None
    ) -> list[Candidate]:
        """Return the candidates with these dynamics on these runs."""
        return realisations(self.prepared, A, C, K, dict(settings), feedthrough=self.feedthrough)

    def improved(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Return refinements of the best few orders, then of reductions for as long as they do better."""
        if not candidates:
            return []
        starts = shortlist(candidates, _SHORTLIST)
        found = [better for start in starts for better in self.refinements(start)]
        best = choose([*candidates, *found], floor=FLOOR)
        while True:
            smaller: list[Candidate] = []
            for start in self._reductions(best, [*candidates, *found]):
                if start not in starts and start not in found:
                    starts.append(start)
                    smaller += self.refinements(start)
            found += smaller
            if not smaller or (winner := choose([best, *smaller], floor=FLOOR)) is best:
                return found
            best = winner

    def _reductions(self, best: Candidate, candidates: Sequence[Candidate]) -> Iterator[Candidate]:
        """Yield the best start for each of the two orders below; a spurious mode may be a pair of poles."""
        for order in range(max(best.fit.order - 2, self.prepared.orders[0]), best.fit.order):
            known = [
                other for other in candidates if other.fit.order == order and other.stable == best.stable
            ]
            if starts := known + self.reduced(best, order):
                yield choose(starts, floor=FLOOR)

    def reduced(self, candidate: Candidate, order: int) -> list[Candidate]:
        """Return the candidates on these runs whose dynamics are a balanced truncation of ``candidate``."""
        fit = candidate.fit
        try:
            A, _, C, _, K = reduce(fit.A, fit.B, fit.C, fit.D, fit.K, order, match_gain=False)
        except ParsidError:  # an unstable pole would have to go
            return []
        return self.completing(A, C, {**candidate.settings, "reduced_from": fit.order}, K)

    def refinements(self, candidate: Candidate, steps: int = 6) -> Iterator[Candidate]:
        """Yield the descents from ``candidate``, except those that ran into the stability limit.

        A well-damped mode that ends undamped is chasing the noise, unless the error all but vanishes.
        """
        damped = spectral_radius(candidate.fit.A) < np.exp(-1 / max(len(run.y) for run in candidate.runs))
        for found in self._descents(candidate, steps):
            undamped = spectral_radius(found.fit.A) > STABLE_RADIUS**2
            if not (damped and undamped) or found.error < candidate.error / 10:
                yield found

    def _descents(self, candidate: Candidate, steps: int) -> Iterator[Candidate]:
        """Yield a few steps on the simulation errors and, if those are correlated, on whitened ones."""
        fit, runs, radius = candidate.fit, candidate.runs, STABLE_RADIUS if candidate.stable else None
        at_rest = self.prepared.at_rest

        def stepped(start: Fit, on: Sequence[Run], noise_model: bool) -> PredictionErrorResult:
            problem = PredictionErrorProblem(runs=on, plant=FreePlant(gain=noise_model, radius=radius))
            tol = min(2e-3, 1 / sum(run.y.size for run in on))  # one unit of the criterion
            return problem.solve(start, tol=tol, max_iterations=steps)

        def entry(result: PredictionErrorResult, minimised: str) -> Candidate:
            return Candidate(
                result.fit, runs, {**candidate.settings, "refined": minimised, "solver": summary(result)}
            )

        with suppress(ParsidError):  # a start that cannot be refined stays a candidate as it is
            if not candidate.simulates:
                yield entry(stepped(fit_gain(fit, runs), runs, True), "prediction")
                return
            quiet = replace(fit, K=np.zeros(fit.K.shape))
            yield entry(simulated := stepped(quiet, runs, False), "simulation")
            if at_rest and (resting := brought_to_rest(simulated.fit, runs)):
                yield entry(stepped(resting, runs, False), "simulation")
            if whitened := self._whitened(simulated.fit if candidate.error < 1e-4 else quiet):
                start = fit_inputs(fit.A, fit.C, whitened, feedthrough=bool(fit.D.any()), at_rest=at_rest)
                found = stepped(start, whitened, False)
                unfiltered = fit_starts(found.fit, runs, at_rest=at_rest)
                yield replace(entry(found, "whitened simulation"), fit=unfiltered)

    def _whitened(self, fit: Fit) -> list[Run]:
        """Return the runs through a filter that whitens the simulation errors; none if they are white."""
        residuals = errors(fit, self.prepared.runs, simulate=True)
        pooled = (residuals / np.sqrt(np.nanmean(residuals**2, axis=0) + FLOOR)).T.ravel()
        lags = 1 if np.isnan(pooled).any() else _PREFILTER_LAGS  # each lag widens every gap
        taps = np.trim_zeros(np.r_[1, -autoregression(pooled, lags)[0]], "b")
        if len(taps) == 1:
            return []

        def filtered(signal: Array, before: float) -> Array:
            rest = np.full((len(taps) - 1) * self.prepared.at_rest, before)
            return np.column_stack([np.convolve(np.r_[rest, channel], taps, "valid") for channel in signal.T])

        runs = [
            Run(filtered(u, 0.0), filtered(y, np.nan)) for u, y in self.prepared.runs if len(y) > len(taps)
        ]
        known = sum((~np.isnan(run.y)).sum(axis=0) for run in runs)
        return runs if np.all(known > (~np.isnan(residuals)).sum(axis=0) / 2) else []


def shortlist(candidates: Sequence[Candidate], count: int) -> list[Candidate]:
    """Return the best candidate, then the best of the other orders that are as stable, up to ``count``."""
    found = [choose(candidates, floor=FLOOR)]
    rest = [candidate for candidate in candidates if candidate.stable == found[0].stable]
    while len(found) < count and (rest := [c for c in rest if c.fit.order != found[-1].fit.order]):
        found.append(lowest(rest, FLOOR))
    return found


def _labelled(candidates: list[Candidate], **labels: object) -> list[Candidate]:
    for candidate in candidates:
        candidate.settings = {**labels, **candidate.settings}
    return candidates
