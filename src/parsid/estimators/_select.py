"""Choosing among candidate models: the simplest that the data supports."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._least_squares import spectral_radius
from parsid.solvers._innovation import Fit, Run, errors, mean_square
from parsid.solvers._prediction_error import EXACT


@dataclass(eq=False)
class Candidate:
    """A fit, the runs that it is judged on, and the settings that gave it."""

    fit: Fit
    runs: Sequence[Run]
    settings: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def stable(self) -> bool:
        return spectral_radius(self.fit.A) <= 1 + 1e-9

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


def choose(candidates: Sequence[Candidate], *, floor: float = EXACT) -> Candidate:
    """Return the candidate with the best criterion: for simulation if it is stable and has inputs.

    An unstable model cannot be judged by simulation. It wins if it predicts much better than any stable one.
    """
    if not candidates:
        raise ParsidError("No model could be fitted. Check that the output varies, or give more samples.")

    def predicting(candidate: Candidate) -> float:
        return criterion(candidate.prediction, candidate.fit.parameters(noise_model=True), floor)

    stable = [candidate for candidate in candidates if candidate.stable]
    if not stable or stable[0].fit.B.size == 0:
        return min(candidates, key=predicting)
    best = min(
        stable, key=lambda candidate: criterion(candidate.simulation, candidate.fit.parameters(), floor)
    )
    if len(stable) == len(candidates):
        return best
    rival = min((candidate for candidate in candidates if not candidate.stable), key=predicting)
    lead = min(map(predicting, stable)) - predicting(rival)
    halves_the_error = lead > np.log(2) * rival.prediction[1].sum()
    return rival if halves_the_error or (lead > 10 and best.simulation[0].mean() > 0.3) else best
