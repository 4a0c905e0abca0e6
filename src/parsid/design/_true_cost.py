"""How far a goal's true cost departs from its quadratic form.

A loose goal accepts errors so large that the form no longer describes them: a gain may be off by a third, and
a controller built on it may oscillate. The cost itself is then followed outwards along random directions of
the estimate's error, to where it reaches its limit. The error's length is chi-squared and independent of its
direction, so a few dozen directions give the risk.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import special

from parsid._errors import ParsidWarning
from parsid._types import Array
from parsid.design._application import Cost, Ellipsoid
from parsid.design._plan import Plan
from parsid.design._requirement import least_gain
from parsid.design._scenarios import total_cost

_DIRECTIONS = 96
_RESAMPLES = 30
_NEGLIGIBLE = 0.01  # share of the risk that lies beyond the furthest error tried
_MOST = 1e6  # times the samples; no experiment that long is allowed
_STRIDE = 1.5  # the largest factor between two trials
_CLOSE = 0.02  # a value this near the one it asks for is the answer


@dataclass(frozen=True)
class TrueCost:
    """The cost function of ``goal``, in the coordinates of ``plan``."""

    plan: Plan
    goal: Ellipsoid

    def allowance(self, information: Array, risk: float, *, cautious: bool = False) -> float:
        """Return the samples that the true cost needs over those that its quadratic form does.

        Rare directions that fail early are easily missed, so a ``cautious`` figure adds its standard error.
        """
        size, odds, rng = len(information), self.plan._odds, np.random.default_rng(0)
        units = rng.standard_normal((_DIRECTIONS // 2, size))
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        directions = np.vstack([units, -units]) @ self._axes(information).T
        usual = odds.samples_needed(information, risk)
        furthest = math.sqrt(special.chdtri(size, _NEGLIGIBLE * risk) / usual)
        quadratic = odds.reach(directions)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ParsidWarning)  # a wrong model's troubles are part of its cost
            true = np.array(
                [self._reach(*pair, furthest) for pair in zip(directions, quadratic, strict=True)]
            )

        def needed(reach: Array) -> float:
            def missed(gain: float) -> float:
                return float(special.chdtrc(size, gain * usual * np.minimum(reach, furthest) ** 2).mean())

            return float(np.clip(least_gain(missed, risk, _MOST), 1 / _MOST, _MOST))

        def ratio(chosen: Array) -> float:  # on the same directions, so that their luck cancels
            return needed(true[chosen]) / needed(quadratic[chosen])

        resampled = rng.integers(_DIRECTIONS, size=(_RESAMPLES, _DIRECTIONS))
        error = np.std([math.log(ratio(chosen)) for chosen in resampled]) if cautious else 0.0
        return ratio(np.arange(_DIRECTIONS)) * math.exp(error)

    def _axes(self, information: Array) -> Array:
        """Return the cost's principal axes, with signs that depend on no unit, so that no draw does."""
        experiment, axes = self.plan._experiment, self.plan._odds.axes(information)
        moves = experiment.directions.scale[:, None] * (experiment.to_parameters @ axes)
        return axes * np.where(np.sqrt(np.arange(len(moves)) + 1) @ moves < 0, -1, 1)

    def _reach(self, direction: Array, guess: float, furthest: float) -> float:
        """Return the multiple of ``direction`` at which the cost reaches its limit."""
        structure, move = self.plan.structure, self.plan._experiment.to_parameters @ direction
        function = cast(Cost, self.goal.hessian)

        def wanted(reach: float) -> float:
            cost = total_cost(function, structure, structure.parameters + reach * move, forgiving=True)
            share = np.clip(np.nan_to_num(self.goal.gamma * cost, nan=np.inf), 1e-4, 1e4)
            return min(reach / math.sqrt(share), furthest)

        return fixed_point(wanted, min(guess, furthest))


def fixed_point(wanted: Callable[[float], float], value: float) -> float:
    """Return roughly the positive value that equals ``wanted(value)``, from few calls."""
    below = above = None  # each the logarithm of a value, and that of the factor it asks for
    for _ in range(40):
        asked = wanted(value)
        here = math.log(value), math.log(asked / value)
        if abs(here[1]) < _CLOSE:
            break
        below, above = (here, above) if here[1] > 0 else (below, here)
        if below and above:
            return math.exp((below[0] * above[1] - above[0] * below[1]) / (above[1] - below[1]))
        value = min(max(asked, value / _STRIDE), _STRIDE * value)
    return asked
