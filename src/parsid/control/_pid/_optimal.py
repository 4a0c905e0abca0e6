"""The controller with the most integral action within limits: where to start, and which filter to use."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.control._pid._loop import PIDLoop
from parsid.solvers._pid import PIDProblem, PIDResult
from parsid.solvers._result import Status

FILTER_RATIO = 10.0
"""The derivative time over the filter's."""

_NOISY_RATIOS = (FILTER_RATIO, 4.0, 2.0, 1.0)  # under a limit on noise a slower filter may allow more
_FILTER_TURNS, _FILTER_TOL = 8, 0.03
# Trial controllers at a frequency w: the proportional loop gain there, and the other terms beside it.
_LOOP_GAINS, _INTEGRALS, _DERIVATIVES = (0.01, 0.2, 0.6, 1.2, 2.5), (0.003, 0.05, 0.3, 3.0), (0.0, 0.5, 2.0)
_TRIAL_FREQUENCIES, _TRIAL_SPAN, _TRIAL_STRIDE = 30, 1e-2, 15
_CHECKED = 50  # of the best trials, on the whole grid


class OptimalGains(NamedTuple):
    sign: float
    result: PIDResult
    filter_time: float

    @property
    def gains(self) -> Array:
        return self.sign * np.r_[self.result.gains, 0.0][:3] + 0.0

    @property
    def merit(self) -> float:
        return -1.0 if self.result.status is Status.INFEASIBLE else self.result.objective


@dataclass(frozen=True, eq=False)
class LoopLimits:
    """Peaks that hold for every plant within ``radius`` of the loop's response."""

    loop: PIDLoop
    sensitivity: float | None
    complementary: float | None
    noise_gain: float | None
    radius: Array
    series: bool

    def problem(self, sign: float, terms: int, filter_time: float) -> PIDProblem:
        plant, radius = self.loop.response, self.radius
        rows = [(1 / self.sensitivity, radius)] if self.sensitivity else []
        rows += [(0.0, radius + (np.abs(plant) + radius) / self.complementary)] if self.complementary else []
        rows += [(0.0, radius + 1 / self.noise_gain)] if self.noise_gain else []
        floors, weights = (np.array(part) for part in zip(*rows, strict=True))
        return PIDProblem(sign * plant, self.loop.basis(filter_time)[:, :terms], floors, weights, self.series)

    def best(self, derivative: bool, filter_time: float | None) -> OptimalGains:
        """Return the best controller, or the nearest if none is admissible."""
        if not derivative or filter_time is not None:
            return self._from_trials(2 + derivative, filter_time or 0.0)
        # Tustin's rule rings with a filter faster than half a sample.
        least = (self.loop.plant.dt or self.loop.model_dt / 100) / 2
        first, found = self._from_trials(3, least), list[OptimalGains]()
        for ratio in _NOISY_RATIOS if self.noise_gain else _NOISY_RATIOS[:1]:
            found.append(self._with_filter(found[-1] if found else first, ratio, least))
        best = max(found, key=lambda each: each.merit)
        best = best if best.merit > 0 else first
        try:
            return max(best, self._from_trials(2, 0.0), key=lambda each: each.merit)
        except ParsidError:  # only derivative action stabilises this plant
            return best

    def _with_filter(self, found: OptimalGains, ratio: float, least: float) -> OptimalGains:
        """Alternate between the gains and the filter that is ``ratio`` times faster than their derivative."""
        for _ in range(_FILTER_TURNS):
            kp, ki, kd = gains = found.result.gains
            wanted = max(kd / max(kp, np.sqrt(ki * kd), 1e-300) / ratio, least)
            if abs(wanted - found.filter_time) <= _FILTER_TOL * wanted:
                break
            problem = self.problem(found.sign, 3, wanted)
            if self.loop.stable(found.sign * problem.basis @ gains):
                found = OptimalGains(found.sign, problem.solve(gains), wanted)
            else:
                try:
                    found = self._from_trials(3, wanted)
                except ParsidError:
                    break
        return found

    def _from_trials(self, terms: int, filter_time: float) -> OptimalGains:
        """Start from the best of many trials: the procedure keeps stability, but cannot find it."""
        loop, few, trials = self.loop, self.loop.smooth[::_TRIAL_STRIDE], self._trials(terms)
        ranked = []
        for sign in (1.0, -1.0):
            problem = self.problem(sign, terms, filter_time)
            rough = replace(
                problem, plant=problem.plant[few], basis=problem.basis[few], weights=problem.weights[:, few]
            )
            stable = trials[loop.stable(sign * trials @ rough.basis.T, few)]
            room = rough.room(stable)
            # Admissible trials rank by their integral action, and come before all others.
            for index in np.lexsort((-stable[:, 1], -np.minimum(room, 1)))[:_CHECKED]:
                gains = stable[index]
                if loop.stable(sign * problem.basis @ gains):
                    ranked.append((min(float(problem.room(gains)), 1.0), gains[1], sign, gains, problem))
                    if ranked[-1][0] == 1:
                        break
        if not ranked:
            raise ParsidError(
                f"No {'PID' if terms == 3 else 'PI'} controller was found that stabilises this plant. It is "
                "too unstable for its dead time and zeros. "
                + (
                    "Use a model-based controller, such as MPC (parsid export --mpc)."
                    if terms == 3
                    else 'Try kind="pid" (--kind pid).'
                )
            )
        *_, sign, gains, problem = max(ranked, key=lambda entry: entry[:2])
        result = problem.solve(gains)
        if not loop.stable(sign * problem.basis @ result.gains):
            result = replace(result, gains=gains, status=Status.INFEASIBLE)
        return OptimalGains(sign, result, filter_time)

    def _trials(self, terms: int) -> Array:
        loop = self.loop
        top = min(loop.w[-1], np.pi / loop.model_dt) / 2
        places = np.searchsorted(loop.w, np.geomspace(_TRIAL_SPAN * loop.slowest, top, _TRIAL_FREQUENCIES))
        w, size = loop.w[places, None], np.abs(loop.response[places, None]) + 1e-150
        gain, integral, derivative = np.transpose(
            [
                shape
                for shape in itertools.product(
                    _LOOP_GAINS, _INTEGRALS, _DERIVATIVES[: 1 if terms == 2 else None]
                )
                if not (self.series and 4 * shape[1] * shape[2] > 1)
            ]
        )
        kp = gain / size
        return np.stack([kp, kp * integral * w, kp * derivative / w], axis=-1).reshape(-1, 3)[:, :terms]
