"""One path of a model as a PID controller sees it: its frequency response, stability and step responses."""

from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.models._analysis import resolvent
from parsid.models._model import Model
from parsid.numerics._jit import kernel
from parsid.numerics._recursions import dense
from parsid.numerics._sampling import sample, whole_samples

_PER_DECADE = 450
_TURN, _MOST_TURNS = 0.05, 40_000  # radians of dead time between frequencies, and the most such frequencies
_BELOW = 1e-6  # the lowest frequency beside the slowest dynamics, so that every loop is an integrator there
_ABOVE = 1e3  # the highest frequency of a continuous loop, beside the model's Nyquist frequency
_INTEGRATES = 1e-7  # a pole that moves less than this in a sample
_SETTLED, _MOST_SAMPLES = 0.005, 2**21


class DelayedPlant(NamedTuple):
    """A, B, C, D behind a dead time: in samples of ``dt``, or in continuous time if ``dt`` is 0."""

    A: Array
    B: Array
    C: Array
    D: Array
    delay: float
    dt: float

    def sampled(self, dt: float) -> "DelayedPlant":
        """Return a continuous plant as a held input drives it."""
        (lag,) = whole_samples(late := np.array([self.delay / dt]))
        return DelayedPlant(*sample(self.A * dt, self.B * dt, self.C, self.D, lag - late), lag, dt)


class PIDLoop:
    """The plant on a frequency grid ``w`` that follows its resonances and every turn of its dead time."""

    def __init__(self, single: Model, sample_time: float) -> None:
        self.model_dt = single.dt
        if sample_time == single.dt:
            plant = DelayedPlant(*single._core(tapped=False).matrices[:4], single.delay[0], single.dt)
        else:
            exact = single.to_continuous()
            plant = DelayedPlant(exact.A, exact.B, exact.C, exact.D, float(exact.delay[0]), 0.0)
            plant = plant.sampled(sample_time) if sample_time else plant
        self.plant, dt, poles = plant, plant.dt, np.linalg.eigvals(plant.A).astype(complex)
        rates = np.log(poles[np.abs(poles) > 1e-12]) / dt if dt else poles
        late = (plant.delay + (np.abs(poles) <= 1e-12).sum()) * dt if dt else plant.delay
        nyquist = np.pi / (dt or single.dt)
        corners = np.abs(rates)[np.abs(rates) * single.dt > _INTEGRATES]
        self.slowest = min(corners.min(initial=nyquist), 1 / late if late else nyquist)
        lowest, highest = _BELOW * self.slowest, nyquist * (1 - 1e-6 if dt else _ABOVE)
        resonant = rates[rates.imag > 3 * np.abs(rates.real)]
        flanks = np.tan(np.linspace(-1.55, 1.55, 120))
        peaks = (
            resonant.imag[:, None] + np.maximum(np.abs(resonant.real), 1e-7 * resonant.imag)[:, None] * flanks
        )
        smooth = np.union1d(
            np.geomspace(lowest, highest, int(_PER_DECADE * np.log10(highest / lowest))), peaks
        )
        smooth = smooth[(smooth >= lowest) & (smooth <= highest)]
        turns = np.arange(1, min(highest * late / _TURN, _MOST_TURNS)) * _TURN / (late or 1.0)
        self.w = w = np.union1d(smooth, turns)
        self.smooth = np.searchsorted(w, smooth)
        """The places in ``w`` of the frequencies that do not follow the dead time."""
        self.s = 2j / dt * np.tan(w * dt / 2) if dt else 1j * w  # Tustin's rule
        point: Array = np.exp(1j * w * dt) if dt else 1j * w
        self.response = (plant.C @ resolvent(plant.A, plant.B, point) + plant.D)[:, 0, 0]
        self.response *= np.exp(-1j * w * plant.delay * (dt or 1.0))
        # This times 1 + L has the closed loop's poles as zeros, and only stable poles.
        self._cleared = np.ones(len(w), dtype=complex)
        below: Array = point + (0.0 if dt else self.slowest)
        for pole in [*poles.tolist(), 1.0 if dt else 0.0]:
            angles: Array = np.angle((point - pole) / below)
            self._cleared *= np.exp(1j * angles)

    def basis(self, filter_time: float) -> Array:
        """Return the (frequencies, 3) responses of the controller's three terms."""
        return np.column_stack([self.s**0, 1 / self.s, self.s]) / (1 + filter_time * self.s)[:, None]

    def stable(self, control: Array, places: Array | slice = slice(None)) -> Array:
        """Say by Nyquist's criterion whether controllers of these (..., frequencies) responses stabilise."""
        loop = control * self.response[places]
        curve = self._cleared[places] * (1 + loop)
        turned = np.angle(curve[..., 1:] * curve[..., :-1].conj()).sum(axis=-1)
        if self.plant.dt:
            return np.abs(turned) < np.pi / 2
        return (np.abs(turned - np.angle(1 + loop[..., -1])) < np.pi / 2) & (np.abs(loop[..., -1]) < 1)

    def steps(self, gains: Array, filter_time: float, pace: float) -> tuple[float, Array]:
        """Return a time step and the (samples, 4) outputs and inputs after steps of set point and of load.

        They run until they settle. ``pace`` is a frequency at which the loop responds.
        """
        plant = (
            self.plant if self.plant.dt else self.plant.sampled(min(0.002 / pace, 2 * filter_time or np.inf))
        )
        system, count = (
            dense(np.block([[plant.A, plant.B], [plant.C, plant.D]])),
            64 + int(5 / pace / plant.dt),
        )
        while True:
            signals = np.zeros((min(count, _MOST_SAMPLES), 4))
            for first, set_point in ((0, 1.0), (2, 0.0)):
                _simulate(system, int(plant.delay), gains, filter_time, plant.dt, set_point, signals, first)
            errors = np.abs(signals[:, ::2] - [1.0, 0.0])
            unsettled = np.flatnonzero(~(errors <= _SETTLED * errors.max(axis=0)).all(axis=1))
            if count >= _MOST_SAMPLES or (errors[:, 1].any() and 2 * unsettled.max(initial=0) < count):
                return plant.dt, signals[: int(1.5 * unsettled.max(initial=0)) + 10]
            count *= 2


@kernel(allocates=True)
def _simulate(
    system: Array,
    lag: int,
    gains: Array,
    filter_time: float,
    dt: float,
    target: float,
    out: Array,
    first: int,
) -> None:
    """Fill two columns of ``out`` with y and u, for the set point ``target`` and the load 1 - ``target``."""
    n, load, (kp, ki, kd) = len(system) - 1, 1.0 - target, gains
    x, following, share = np.zeros(n), np.zeros(n), dt / (dt + 2 * filter_time)
    error = filtered = integral = slope = 0.0
    for k in range(len(out)):
        # The filtered error is base + share * (the new error), and u is linear in it.
        base = (1 - 2 * share) * filtered + share * error
        weight = kp + ki * dt / 2 + 2 * kd / dt
        rest = ki * (integral + dt / 2 * filtered) - kd * (2 / dt * filtered + slope) + weight * base
        y = 0.0
        for j in range(n):
            y += system[n, j] * x[j]
        if lag:
            acting = out[k - lag, first + 1] + load if k >= lag else 0.0
        else:
            acting = (rest + weight * share * (target - y) + load) / (1 + weight * share * system[n, n])
        y += system[n, n] * acting
        error, before = target - y, filtered
        filtered = base + share * error
        integral += dt / 2 * (filtered + before)
        slope = 2 / dt * (filtered - before) - slope if kd else 0.0
        out[k, first], out[k, first + 1] = y, rest + weight * share * error
        for i in range(n):
            following[i] = system[i, n] * acting
            for j in range(n):
                following[i] += system[i, j] * x[j]
        x, following = following, x
