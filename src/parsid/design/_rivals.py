"""What the signals that need no design take to succeed as often as a designed one."""

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from parsid._types import Array
from parsid.design._application import Ellipsoid
from parsid.design._plan import Plan
from parsid.design._requirement import RIDGE, least_gain
from parsid.design._success import covariance_root
from parsid.design._true_cost import TrueCost, fixed_point

_STEADY = 30_000  # samples beyond which information is taken to grow in proportion
_PLAYED = 20_000  # samples, over all draws, that stand for a random signal
_SWITCHES = 10  # the fewest values that a random binary signal holds


@dataclass(frozen=True)
class RandomRivals:
    """Random signals against the designed ``signal``, a deviation from the operating point.

    They are played from rest like it. Their steady state would flatter them, above all on a slow plant.
    """

    plan: Plan
    goal: Ellipsoid
    signal: Array
    seed: int

    @property
    def risk(self) -> float:
        """The probability that the designed signal misses the goal."""
        return self.plan._odds.risk(
            self.plan._played(self.signal)[1], len(self.signal) / self.plan._allowance
        )

    @property
    def rms(self) -> Array:
        """Of each input of the designed signal."""
        return np.sqrt((self.signal**2).mean(axis=0))

    def needs(self, levels: Array, hold: int = 1) -> tuple[int, float]:
        """Return what random signs times ``levels``, each kept for ``hold`` samples, need.

        That is a length, or else a factor on their power in as many samples as the signal has.
        """
        samples, risk, noise = len(self.signal), self.risk, self.plan._experiment.noise
        information = cache(partial(self._information, levels, hold))

        def needed(information: Array, allowance: float) -> float:
            return allowance * self.plan._odds.samples_needed(information, risk)

        def length(allowance: float, guess: int) -> int:
            def wanted(length: float) -> float:
                return max(needed(information(min(round(length), _STEADY)), allowance), _SWITCHES * hold)

            return math.ceil(fixed_point(wanted, guess))

        first = length(1.0, samples)
        allowance = TrueCost(self.plan, self.goal).allowance(information(min(first, _STEADY)), risk)
        driven = information(min(samples, _STEADY)) - noise
        gain = least_gain(lambda gain: needed(gain * driven + noise, allowance), samples, 1e12)
        return length(allowance, first), gain

    def best_hold(self, levels: Array) -> int:
        """Return the hold time that does best in as many samples as the signal has."""
        samples, risk = len(self.signal), self.risk
        best, least, hold = 1, np.inf, 1
        while hold <= min(samples, _STEADY) // _SWITCHES:
            needed = self.plan._odds.samples_needed(self._information(levels, hold, samples), risk)
            if needed < least:
                best, least = hold, needed
            elif hold > 4 * best:
                break
            hold = math.ceil(1.4 * hold)
        return best

    def _information(self, levels: Array, hold: int, length: int) -> Array:
        """Return the information per sample whose covariance is the mean over draws of the signal."""
        rng, length = np.random.default_rng([self.seed, 1]), min(length, _STEADY)
        shape = int(np.clip(_PLAYED // length, 1, 20)), math.ceil(length / hold), len(levels)
        draws = np.repeat(rng.choice([-1, 1], shape) * levels, hold, axis=1)[:, :length]
        roots = np.hstack([covariance_root(self.plan._played(u)[1]) for u in draws])
        return np.linalg.inv(roots @ roots.T / len(draws)) - RIDGE * np.eye(len(roots))
