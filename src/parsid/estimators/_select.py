"""Choosing among candidate models: the simplest that the data supports."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.estimators._prepare import Prepared
from parsid.estimators._realise import can_simulate, fit_inputs
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._stability import pull_inside
from parsid.solvers._innovation import Fit, Run, errors, mean_square
from parsid.solvers._prediction_error import EXACT, PredictionErrorProblem

_MARGINAL = 1 + 1e-9
_DECISIVE = 10.0  # a difference in BIC that counts as very strong evidence


@dataclass(eq=False)
class Candidate:
    """A fit, the runs that it is judged on, and the settings that gave it."""

    fit: Fit
    runs: Sequence[Run]
    settings: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def stable(self) -> bool:
        return spectral_radius(self.fit.A) <= _MARGINAL

    @cached_property
    def simulation(self) -> tuple[Array, Array]:
        """Each output's mean squared simulation error, and its number of samples."""
        return mean_square(errors(self.fit, self.runs, simulate=True))

    @cached_property
    def prediction(self) -> tuple[Array, Array]:
        """The same for one-step prediction."""
        return mean_square(errors(self.fit, self.runs, simulate=False))

    def record(self) -> dict[str, Any]:
        """Return the entry for ``info["candidates"]``; the error is a share of the outputs' variance."""
        simulated = self.stable and self.fit.B.size > 0
        error = (self.simulation if simulated else self.prediction)[0].mean()
        name = "simulation_error" if simulated else "prediction_error"
        return {**self.settings, "order": self.fit.order, "stable": self.stable, name: error}


def criterion(loss: tuple[Array, Array], parameters: int, floor: float = EXACT, worth: float = 1.0) -> float:
    """Return the Bayesian information criterion, with a correction for short records.

    ``worth`` is how much of an independent sample each error is. Errors below ``floor`` count as equal.
    """
    variance, counts = loss
    total = counts.sum()
    penalty = parameters * np.log(total) * total / max(total - parameters - 1, 0.1)
    return float(worth * (counts @ np.log(variance + floor)) + penalty)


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
    runs, variants = runs or prepared.runs, [(A, settings)]
    if not np.isfinite(A).all():
        return []
    if spectral_radius(A) > _MARGINAL:
        variants.append((pull_inside(A, 1.0, mirror=True), {**settings, "poles_mirrored": True}))
    options = {"feedthrough": feedthrough, "at_rest": prepared.at_rest}
    predict = predict or prepared.data.n_inputs == 0
    return [
        Candidate(fit_inputs(poles, C, runs, K, predict=predict, **options), runs, noted)
        for poles, noted in variants
    ]


def choose(candidates: Sequence[Candidate], *, floor: float = EXACT) -> Candidate:
    """Return the candidate with the best criterion; an unstable one only if the data insists on it."""
    if not candidates:
        raise ParsidError("No model could be fitted. Check that the output varies, or give more samples.")

    def predicting(candidate: Candidate) -> float:
        return criterion(candidate.prediction, candidate.fit.parameters(noise_model=True), floor)

    def simulating(candidate: Candidate) -> float:
        return criterion(candidate.simulation, candidate.fit.parameters(), floor)

    stable = [candidate for candidate in candidates if candidate.stable]
    unstable = [candidate for candidate in candidates if not candidate.stable]
    if not stable:
        return min(unstable, key=predicting)
    best = min(stable, key=simulating if stable[0].fit.B.size else predicting)
    if not unstable:
        return best
    # A growing output shows in simulation.
    growing = [candidate for candidate in unstable if can_simulate(candidate.fit.A, candidate.runs)]
    if growing and best.fit.B.size:
        rival = min(growing, key=simulating)
        if simulating(rival) + np.log(4) * best.simulation[1].sum() < simulating(best):
            return rival
    # An unstable plant under feedback shows only in prediction: no stable model near it may do as well.
    rival = min(unstable, key=predicting)
    bar = predicting(rival) + _DECISIVE
    if predicting(best) > bar and all(predicting(candidate) > bar for candidate in stable):
        fit, runs = rival.fit, rival.runs
        start = fit_inputs(pull_inside(fit.A, 1.0), fit.C, runs, fit.K, predict=True, feedthrough=fit.D.any())
        held = PredictionErrorProblem(runs=runs, radius=1.0).solve(start, tol=1e-3, max_iterations=15).fit
        if predicting(Candidate(held, runs)) > bar:
            return rival
    return best
