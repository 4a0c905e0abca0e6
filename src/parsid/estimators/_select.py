"""Choosing among candidate models: the simplest that the data supports."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.estimators._prepare import Prepared
from parsid.estimators._realise import can_simulate, excess_leverage, fit_inputs
from parsid.estimators._thresholds import DECISIVE, REALISATION_WORK
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import autoregression
from parsid.numerics._stability import STABLE_RADIUS, pull_inside
from parsid.solvers._prediction_error._fit import EXACT, Fit, Run, errors, mean_square
from parsid.solvers._prediction_error._plants import FreePlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem

_MARGINAL = 1 + 1e-9
_NOISE_LAGS = 6


@dataclass(eq=False)
class Candidate:
    """A fit, the runs that it is judged on, and the settings that gave it."""

    fit: Fit
    runs: Sequence[Run]
    settings: dict[str, Any] = field(default_factory=dict)
    _bounds: dict[float, float] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def stable(self) -> bool:
        return spectral_radius(self.fit.A) <= _MARGINAL

    @property
    def simulates(self) -> bool:
        return self.stable and self.fit.B.size > 0

    @cached_property
    def _simulated(self) -> tuple[Array, Array, Array]:
        residuals = errors(self.fit, self.runs, simulate=True)
        # Gaps are closed up: correlations from pairs would make smooth errors look perfectly predictable.
        left = [autoregression(channel[~np.isnan(channel)], _NOISE_LAGS)[1] for channel in residuals.T]
        return *mean_square(residuals), np.array(left)

    @property
    def simulation(self) -> tuple[Array, Array]:
        """Each output's mean squared simulation error, and its number of samples."""
        return self._simulated[:2]

    @cached_property
    def prediction(self) -> tuple[Array, Array]:
        """The same for one-step prediction."""
        return mean_square(errors(self.fit, self.runs, simulate=False))

    @property
    def error(self) -> float:
        """The share of the outputs' variance left by simulation, or else by one-step prediction."""
        return float((self.simulation if self.simulates else self.prediction)[0].mean())

    @cached_property
    def _leverage(self) -> float:
        (n, m), p = self.fit.B.shape, len(self.fit.C)
        work = self.simulation[1].sum() * ((n + p) * (m + 1)) ** 2
        return excess_leverage(self.fit, self.runs) if work <= REALISATION_WORK else 0.0

    def predicting(self, floor: float) -> float:
        """Return the criterion of the one-step errors."""
        return criterion(self.prediction, self.fit.parameters(noise_model=True), floor)

    def optimistic(self, floor: float) -> float:
        """Return a cheap lower bound on ``score``."""
        if floor not in self._bounds:
            self._bounds[floor] = self._bound(floor)
        return self._bounds[floor]

    def _bound(self, floor: float) -> float:
        if not self.simulates:
            return self.predicting(floor)
        # Errors that drift are mostly judged after whitening; taken as they are, they would reward modes
        # that only chase the drift.
        variance, counts, unpredictable = self._simulated
        # In a step test nothing tells a drift from the response, so there a further mode has to earn more.
        whitened, price = (1.0, 1.5) if self.settings.get("step_test") else (0.9, 0.5)
        return criterion((variance * unpredictable**whitened, counts), self.fit.parameters(), floor, price)

    def score(self, floor: float) -> float:
        """Return the criterion by which candidates on the same runs are compared; lower is better."""
        if not self.simulates:
            return self.predicting(floor)
        # A refinement has tuned the poles to the same errors, which doubles the doubt.
        return self.optimistic(floor) + self.hidden_modes(1.0 if self.settings.get("refined") else 0.5)

    def hidden_modes(self, weight: float = 1.0) -> float:
        """Return the score's term against modes that are too slow for the record to check."""
        total = self.simulation[1].sum()
        return float(total * np.log1p(weight * self._leverage * np.log(total) / total))

    def record(self) -> dict[str, Any]:
        """Return the entry for ``info["candidates"]``."""
        name = "simulation_error" if self.simulates else "prediction_error"
        return {**self.settings, "order": self.fit.order, "stable": self.stable, name: self.error}


def criterion(loss: tuple[Array, Array], parameters: int, floor: float = EXACT, price: float = 1.0) -> float:
    """Return the Bayesian information criterion, with a correction for short records.

    ``price`` scales its penalty for each parameter. Errors below ``floor`` count as equal.
    """
    variance, counts = loss
    total = counts.sum()
    penalty = parameters * np.log(total) * total / max(total - parameters - 1, 0.1)
    return float(counts @ np.log(variance + floor) + price * penalty)


def lowest(candidates: Sequence[Candidate], floor: float) -> Candidate:
    """Return the candidate of lowest score, without scoring those that cannot win."""
    best, *others = sorted(candidates, key=lambda candidate: candidate.optimistic(floor))
    for candidate in others:
        if candidate.optimistic(floor) >= best.score(floor):
            break
        if candidate.score(floor) < best.score(floor):
            best = candidate
    return best


def realisations(
    prepared: Prepared,
    A: Array,
    C: Array,
    K: Array | None,
    settings: dict[str, Any],
    *,
    runs: Sequence[Run] | None = None,
    feedthrough: bool | None = None,
    predict: bool = False,
) -> list[Candidate]:
    """Return the model that completes A and C on ``runs`` (default: all of ``prepared``).

    Noise often pushes a slow pole just outside the unit circle, so an unstable A also enters mirrored;
    ``choose`` keeps the unstable one if the data supports it.
    """
    settings = {**settings, "step_test": True} if prepared.at_rest else settings
    runs, variants = runs or prepared.runs, [(A, settings)]
    if not np.isfinite(A).all():
        return []
    if spectral_radius(A) > _MARGINAL:
        variants.append((pull_inside(A, 1.0, mirror=True), {**settings, "poles_mirrored": True}))
    options: dict[str, Any] = {"feedthrough": feedthrough, "at_rest": prepared.at_rest}
    options["rest_is_known"] = prepared.rest_is_known
    predict = predict or prepared.data.n_inputs == 0
    candidates = []
    for poles, noted in variants:
        with suppress(ParsidError):  # an A that no observer can stabilise is no candidate
            candidates.append(
                Candidate(fit_inputs(poles, C, runs, K, predict=predict, **options), runs, noted)
            )
    return candidates


def choose(candidates: Sequence[Candidate], *, floor: float = EXACT) -> Candidate:
    """Return the candidate with the best score; an unstable one only if the data insists on it."""
    if not candidates:
        raise ParsidError("No model could be fitted. Check that the output varies, or give more samples.")
    stable = [candidate for candidate in candidates if candidate.stable]
    unstable = [candidate for candidate in candidates if not candidate.stable]
    best = lowest(stable or unstable, floor)
    if not stable or not unstable:
        return best
    # A growing output shows in simulation.
    growing = [candidate for candidate in unstable if can_simulate(candidate.fit.A, candidate.runs)]
    if growing and best.simulates:
        scores = {c: criterion(c.simulation, c.fit.parameters(), floor) for c in (*growing, *stable)}
        rival = min(growing, key=scores.__getitem__)
        margin = DECISIVE if rival.fit.order < best.fit.order else np.log(4) * best.simulation[1].sum()
        if scores[rival] + margin < min(scores[c] for c in stable):
            # The true growth may be too fast to simulate, so prediction has the last word.
            faster = [c for c in unstable if c not in scores and c.fit.order <= rival.fit.order]
            return lowest([rival, *faster], floor)
    # An unstable plant under feedback shows only in prediction: no stable model near it may do as well.
    rival = lowest(unstable, floor)
    bar, fit, runs = rival.predicting(floor) + DECISIVE, rival.fit, rival.runs
    if all(candidate.predicting(floor) > bar for candidate in (best, *stable)):
        A = pull_inside(fit.A, STABLE_RADIUS)
        start = fit_inputs(A, fit.C, runs, fit.K, predict=True, feedthrough=bool(fit.D.any()))
        held = PredictionErrorProblem(runs=runs, plant=FreePlant(gain=True, radius=STABLE_RADIUS)).solve(
            start, tol=1e-3, max_iterations=15
        )
        if Candidate(held.fit, runs).predicting(floor) > bar:
            return rival
    return best
