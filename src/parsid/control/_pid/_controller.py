"""A tuned controller, its forms, and how the loop behaves with it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.control._pid._loop import PIDLoop

_RINGING = 2.0  # the load error beside that of a response which does not change sign


class PIDForm(NamedTuple):
    """The settings of a controller in standard or series form."""

    gain: float
    integral_time: float
    derivative_time: float


class LoopMargins(NamedTuple):
    """How far the nominal loop is from instability. A margin that nothing limits is infinite."""

    stable: bool
    sensitivity: float  # the peak of |1 / (1 + L)|
    complementary: float  # the peak of |L / (1 + L)|
    noise_gain: float  # the peak of |C / (1 + L)|, in input units per output unit
    gain: float  # the factor by which the gain may rise
    lower_gain: float  # the factor to which it may fall; 0 if there is no limit
    phase: float  # degrees
    delay: float  # the dead time that may be added, in time units
    crossover: float  # radians per time unit


class LoopResponses(NamedTuple):
    """Deviations after a unit step of the set point, and after a unit load on the plant's input."""

    time: Array
    set_point_output: Array
    set_point_input: Array
    load_output: Array
    load_input: Array


@dataclass(frozen=True, eq=False, repr=False)
class PID:
    """u = (kp + ki / s + kd s) / (1 + filter_time s) times the set point less the output.

    ``tune_pid`` makes one. It runs every ``sample_time`` with s by Tustin's rule, or continuously if that is
    0. The gains are in the units of the model's signals and time, and are negative for a negative gain.
    ``closed_loop_time`` is that of a named rule.

    Examples
    --------
    >>> import parsid
    >>> pid = parsid.tune_pid(parsid.ProcessModel(1, [5], 1, dt=0.1), sample_time=0)
    >>> round(pid.standard.integral_time, 1), round(pid.margins.sensitivity, 2)
    (2.9, 1.4)
    """

    kp: float
    ki: float
    kd: float
    filter_time: float
    sample_time: float
    method: str
    input_name: str
    output_name: str
    closed_loop_time: float | None
    _loop: PIDLoop = field(repr=False)

    @property
    def parallel(self) -> tuple[float, float, float]:
        """kp, ki and kd."""
        return self.kp, self.ki, self.kd

    @property
    def standard(self) -> PIDForm | None:
        """K, Ti and Td of K (1 + 1 / (Ti s) + Td s); None without proportional action."""
        return PIDForm(self.kp, self.kp / self.ki, self.kd / self.kp + 0.0) if self.kp else None

    @property
    def series(self) -> PIDForm | None:
        """K, Ti and Td of K (1 + 1 / (Ti s)) (1 + Td s); None if the zeros are complex."""
        if (form := self.standard) is None or 4 * form.derivative_time > form.integral_time * (1 + 1e-6):
            return None
        share = (1 + max(1 - 4 * form.derivative_time / form.integral_time, 0.0) ** 0.5) / 2
        return PIDForm(form.gain * share, form.integral_time * share, form.derivative_time / share)

    @cached_property
    def margins(self) -> LoopMargins:
        """The peaks of the sensitivities, and the gain, phase and delay margins."""
        w, control = self._loop.w, self._loop.basis(self.filter_time) @ self.parallel
        loop = control * self._loop.response
        peaks = (float(np.abs(top / (1 + loop)).max()) for top in (1.0, loop, control))
        sizes = -_where_zero(loop.imag, loop.real)
        if self.sample_time:  # the curve ends on the real axis
            sizes = np.r_[sizes, -loop[-1].real]
        level = np.log(np.abs(loop) + 1e-300)
        crossovers, angles = _where_zero(level, w), np.angle(-_where_zero(level, loop))
        rise = sizes[(sizes > 1e-12) & (sizes < 1)]
        fall = sizes[(sizes > 1) & (sizes < 1e9)]
        return LoopMargins(
            bool(self._loop.stable(control)),
            *(next(peaks), next(peaks), next(peaks)),
            gain=float((1 / rise).min(initial=np.inf)),
            lower_gain=float((1 / fall).max(initial=0.0)),
            phase=float(np.degrees(np.abs(angles).min(initial=np.inf))),
            delay=float((angles % (2 * np.pi) / crossovers).min(initial=np.inf)),
            crossover=float(crossovers[0] if crossovers.size else w[-1]),
        )

    def responses(self) -> LoopResponses:
        """Return the loop's responses to steps of the set point and of the load, until they have settled.

        Examples
        --------
        >>> import parsid
        >>> parsid.tune_pid(parsid.ProcessModel(2, [5], 1, dt=0.1)).responses().set_point_input[-1].round(2)
        np.float64(0.5)
        """
        if not self.margins.stable:
            raise ParsidError("The loop is unstable, so its responses never settle.")
        dt, signals = self._loop.steps(np.array(self.parallel), self.filter_time, self.margins.crossover)
        return LoopResponses(dt * np.arange(len(signals)), *signals.T)

    @cached_property
    def load_error(self) -> float:
        """The integral of the absolute error after a unit load step; 1 / |ki| if it does not oscillate."""
        responses = self.responses()
        # The error's own integral is known exactly, which spares the tail that was not simulated.
        backwards = np.maximum(-np.sign(self.ki) * responses.load_output, 0.0).sum() * responses.time[1]
        return float(1 / abs(self.ki) + 2 * backwards)

    def __repr__(self) -> str:
        def settings(names: str, values: tuple[float, ...] | None, absent: str = "") -> str:
            pairs = list(zip(names.split(), values or (), strict=False))[: 3 if self.kd else 2]
            return ", ".join(f"{name} = {value:.4g}" for name, value in pairs) or absent

        margins, timing = (
            self.margins,
            f"sample time {self.sample_time:g}" if self.sample_time else "continuous",
        )
        method = self.method + (
            f" (closed-loop time {self.closed_loop_time:.4g})" if self.closed_loop_time else ""
        )
        gain = f"x{margins.gain:.3g}" + (f" or x{margins.lower_gain:.2g}" if margins.lower_gain else "")
        lines = {
            "parallel": settings("kp ki kd", self.parallel),
            "standard": settings("K Ti Td", self.standard, "none: the controller only integrates"),
            "series": settings("K Ti Td", self.series, "none: tune with the series option" * bool(self.kp)),
            "filter": f"time constant {self.filter_time:.4g}, on the error" * bool(self.filter_time),
            "peaks": f"sensitivity {margins.sensitivity:.3g}, complementary {margins.complementary:.3g}, "
            f"noise gain {margins.noise_gain:.3g}",
            "margins": f"gain {gain}, phase {margins.phase:.0f} degrees, dead time {margins.delay:.3g}",
        }
        if not margins.stable:
            lines |= {"peaks": "", "margins": "none: the loop is unstable"}
        elif self.load_error * abs(self.ki) > _RINGING:
            lines["note"] = "The load response rings. Limit the complementary sensitivity to calm it."
        title = (
            f"{'PID' if self.kd else 'PI'} for {self.input_name} -> {self.output_name}, {timing}, {method}"
        )
        return "\n".join([title, *(f"  {name:<10}{text}" for name, text in lines.items() if text)])


def _where_zero(level: Array, values: Array) -> Array:
    """Return ``values`` interpolated at each change of sign of ``level``."""
    k = np.flatnonzero((level[:-1] > 0) != (level[1:] > 0))
    return values[k] + (values[k + 1] - values[k]) * level[k] / (level[k] - level[k + 1])
