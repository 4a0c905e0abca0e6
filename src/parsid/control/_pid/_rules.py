"""SIMC and lambda tuning, on a model reduced to one or two lags and a dead time."""

from dataclasses import dataclass

import numpy as np

from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.models._approximate import POOR_MATCH, PathForm, closest_path
from parsid.models._model import Model
from parsid.models._process import MOST_POLES, ProcessModel

_CLOSE = 0.01  # the mismatch at which an approximation needs no further lag


@dataclass(frozen=True)
class RulePlant:
    """gain exp(-dead_time s) / ((1 + lag s) (1 + second s)); an infinite lag stands for 1 / s."""

    gain: float
    lag: float
    second: float
    dead_time: float

    @classmethod
    def of(cls, single: Model, derivative: bool, sample_time: float) -> "RulePlant":
        """Reduce by the half rule: half of the first neglected lag joins the last kept, the rest is delay."""
        path = single.path() if isinstance(single, ProcessModel) else None
        if path is None or path.zero or path.damping is not None:
            path, mismatch = closest_path(single, [PathForm(lags) for lags in range(MOST_POLES + 1)], _CLOSE)
            if mismatch > POOR_MATCH:
                warn(
                    f"The rule assumes lags and a dead time, which miss this plant's step response by up to "
                    f'{mismatch:.0%}. The "optimal" method uses the model as it is.'
                )
        lags, kept = [np.inf] * path.integrator + [*path.time_constants, 0.0, 0.0, 0.0], 1 + derivative
        half = lags[kept] / 2 if lags[kept - 1] < np.inf else 0.0
        lags[kept - 1] += half
        late = path.dead_time + sum(lags[kept:]) - half + sample_time / 2
        lag, second = sorted([*lags[:kept], 0.0][:2], reverse=True)
        return cls(path.gain, lag, second, late)

    def usual_time(self, method: str) -> float:
        """Return the closed-loop time constant that a rule takes by default."""
        lag = self.lag if self.lag < np.inf else 0.0
        time = self.dead_time if method == "simc" else max(3 * self.dead_time, lag)
        if not time > 0:
            raise ParsidError(
                "The plant has no dead time to set the loop's speed. Give closed_loop_time "
                "(--closed-loop-time)."
            )
        return time

    def gains(self, method: str, time: float) -> Array:
        """Return kp, ki and kd for this closed-loop time constant."""
        total = time + self.dead_time
        if self.lag < np.inf:
            gain, ki = self.lag / total, 1 / total
            ki = max(ki, gain / (4 * total)) if method == "simc" else ki
        elif method == "simc":
            gain, ki = 1 / total, 1 / (4 * total**2)
        else:
            gain, ki = (time + total) / total**2, 1 / total**2
        return np.array([gain + ki * self.second, ki, gain * self.second]) / self.gain
