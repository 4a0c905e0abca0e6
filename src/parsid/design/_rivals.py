"""What the signals that need no design take to succeed as often as a designed one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parsid._types import Array
from parsid.design._plan import Plan
from parsid.design._requirement import RIDGE, least_gain
from parsid.design._success import covariance_root

_STEADY = 30_000  # samples beyond which information is taken to grow in proportion
_PLAYED = 20_000  # samples, over all draws, that stand for a random signal
_SWITCHES = 10  # the fewest values that a random binary signal holds
_CLOSE = 0.02  # lengths this near each other are equal


@dataclass(frozen=True)
class RandomRivals:
    """Random signals against the designed ``signal``, a deviation from the operating point.

    They are played from rest like it. Their steady state would flatter them, above all on a slow plant.
    """

    plan: Plan
    signal: Array
    seed: int

    @property
    def risk(self) -> float:
        """The probability that the designed signal misses the goal."""
        return self.plan._odds.risk(self.plan._played(self.signal)[1], len(self.signal))

    @property
    def rms(self) -> Array:
        """Of each input of the designed signal."""
        return np.sqrt((self.signal**2).mean(axis=0))

    def white_power_ratio(self) -> float:
        """Return the power that white noise needs in as many samples, over the signal's."""
        samples, risk, noise = len(self.signal), self.risk, self.plan._experiment.noise
        driven = self._information(self.rms, 1, samples) - noise
        return least_gain(lambda gain: self.plan._odds.samples_needed(gain * driven + noise, risk), samples, 1e12)

    def samples(self, levels: Array, hold: int = 1) -> int:
        """Return the length needed by random signs times ``levels``, each kept for ``hold`` samples."""
        risk = self.risk
        return _own_length(
            lambda length: self.plan._odds.samples_needed(self._information(levels, hold, length), risk),
            len(self.signal),
            _SWITCHES * hold,
        )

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


def _own_length(needed: Callable[[int], float], length: int, least: int) -> int:
    """Return the length, from ``least`` up, of a record whose information per sample needs just that length."""
    short = long = None  # each a logarithm of a length, and that of its shortfall
    for _ in range(40):
        wanted = max(needed(length), least)
        here = math.log(length), math.log(wanted / length)
        if abs(here[1]) < _CLOSE or min(length, wanted) >= _STEADY:
            break
        short, long = (here, long) if here[1] > 0 else (short, here)
        if short and long:
            return math.ceil(math.exp((short[0] * long[1] - long[0] * short[1]) / (long[1] - short[1])))
        length = round(np.clip(wanted, length / 1.5, 1.5 * length))
    return math.ceil(wanted)
