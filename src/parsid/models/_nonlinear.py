"""A linear model with a few one-dimensional curves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._data import Data, describe_channels
from parsid.models._base import BaseModel
from parsid.models._curve import Curve, check_curves
from parsid.models._disturbance import Disturbance
from parsid.models._model import Model, check_delay
from parsid.numerics import _curves
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import spread
from parsid.solvers._curves._plant import CurvePlant, Place, Site
from parsid.solvers._curves._problem import CurveProblem

_MARGIN = 0.1  # of a curve's span: a second record of the same experiment often goes this much further
_HELD = 0.4  # an input that stays put in this share of its samples moves in steps
_SETTLING = 20_000  # samples simulated to find a steady state that Newton's method misses


class NonlinearModel(BaseModel):
    """A discrete-time linear model with static curves, in the user's units.

    ::

        x[k+1] = A x[k] + B d[k] + Bw w[k] + K v[k]         d[k] = u[k - delay] - u_offset
        y[k]   = C x[k] + D d[k] + Dw w[k] + y_offset + v[k]
        z[k]   = Cz x[k] + Dz d[k] + z_offset               w[k][i] = curves[i](z[k][i])

    The disturbance v is white noise e, or e through the filter ``disturbance``. An initial state is x, then
    the past values of d that each input's dead time holds, the latest first.

    Parameters
    ----------
    A, B, C, D, K : (n, n), (n, m), (p, n), (p, m) and (n, p) arrays
        D and K default to zero.
    curves : sequence of Curve
    Bw, Dw, Cz, Dz : (n, curves), (p, curves), (curves, n) and (curves, m) arrays
        Each defaults to zero.
    delay : int or one int per input
        Dead time in samples.
    dt : float
        Time between samples.
    u_offset, y_offset, z_offset : (m,), (p,) and (curves,) arrays
        An operating point. A model from ``parsid.nonlinear`` rests there with x and w at zero.
    input_names, output_names : sequence of str, optional
    noise_covariance : (p, p) array, optional
        Covariance of e.
    disturbance : Disturbance, optional
    state_spread : (n,) array, optional
        Each state's standard deviation in the data. It keeps ``initial_state`` plausible on a few samples.
    info : dict, optional
        How the model was found.

    Examples
    --------
    >>> valve = Curve([0, 1, 2], [0, 1, 1], smooth=False)  # it saturates at 1
    >>> NonlinearModel(0.5, 0, 1, curves=[valve], Bw=1, Dz=1).simulate([2, 2, 2])[:, 0]
    array([0. , 1. , 1.5])
    """

    _kind = "nonlinear"
    _fields = (
        *("dt", "input_names", "output_names", "A", "B", "C", "D", "K", "curves", "Bw", "Dw", "Cz", "Dz"),
        *(
            "delay",
            "u_offset",
            "y_offset",
            "z_offset",
            "noise_covariance",
            "disturbance",
            "state_spread",
            "info",
        ),
    )

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        K: Any = None,
        *,
        curves: Sequence[Curve] = (),
        Bw: Any = None,
        Dw: Any = None,
        Cz: Any = None,
        Dz: Any = None,
        delay: int | Sequence[int] = 0,
        dt: float = 1.0,
        u_offset: Any = 0.0,
        y_offset: Any = 0.0,
        z_offset: Any = 0.0,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        noise_covariance: Any = None,
        disturbance: Disturbance | None = None,
        state_spread: Any = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        noise = {"noise_covariance": noise_covariance, "disturbance": disturbance}
        linear = Model(A, B, C, D, K, u_offset=u_offset, y_offset=y_offset, **noise)
        self.A, self.B, self.C, self.D, self.K = linear._matrices
        self.u_offset, self.y_offset = linear.u_offset, linear.y_offset
        self.noise_covariance, self.disturbance = linear.noise_covariance, linear.disturbance
        self.curves = check_curves(curves)
        n, m, p, r = linear.order, linear.n_inputs, linear.n_outputs, len(self.curves)
        if m == 0:
            raise ParsidError("A NonlinearModel needs an input: give B a column.")
        self.Bw, self.Dw = _checks.matrix_or_zeros(Bw, "Bw", n, r), _checks.matrix_or_zeros(Dw, "Dw", p, r)
        self.Cz, self.Dz = _checks.matrix_or_zeros(Cz, "Cz", r, n), _checks.matrix_or_zeros(Dz, "Dz", r, m)
        self.z_offset, self.delay = _checks.vector(z_offset, "z_offset", r), check_delay(delay, m)
        self.state_spread = None if state_spread is None else _checks.vector(state_spread, "state_spread", n)
        if self.state_spread is not None and not (self.state_spread > 0).all():
            raise ParsidError("state_spread must be positive.")
        super().__init__(m, p, dt, input_names, output_names, info)

    @property
    def order(self) -> int:
        """Number of states, those that hold dead time included."""
        return len(self.A) + sum(self.delay)

    @property
    def _system(self) -> Array:
        """From [x, d, 1, w] to [x+, y - y_offset, z]."""
        (n, p), r = self.K.shape, len(self.curves)
        return np.block(
            [
                [self.A, self.B, np.zeros((n, 1)), self.Bw],
                [self.C, self.D, np.zeros((p, 1)), self.Dw],
                [self.Cz, self.Dz, self.z_offset[:, None], np.zeros((r, r))],
            ]
        )

    def _places(self) -> list[Place]:
        """Return where each curve sits, as the zeros of the matrices show it."""
        places = []
        for i in range(len(self.curves)):
            inputs, outputs = np.flatnonzero(self.Dz[i]), np.flatnonzero(self.Dw[:, i])
            if len(inputs) == 1 and not self.Cz[i].any():
                places.append(Place(Site.INPUT, int(inputs[0])))
            elif len(outputs) == 1 and not (self.Bw[:, i].any() or self.C[outputs].any()):
                places.append(Place(Site.OUTPUT, int(outputs[0])))
            else:
                places.append(Place(Site.INTERNAL))
        return places

    @property
    def curve_names(self) -> tuple[str, ...]:
        """Where each curve sits, in words."""
        names = {Site.INPUT: self.input_names, Site.OUTPUT: self.output_names}
        return tuple(
            f"on the {site} {names[site][channel]}" if site in names else "inside the plant"
            for site, channel in self._places()
        )

    def curve_signals(self, u: Any, x0: Any = None) -> Array:
        """Return the (samples, curves) values of z that ``simulate(u, x0)`` passes through.

        Examples
        --------
        >>> model = NonlinearModel(0.5, 1, 1, curves=[Curve([0, 1], [0, 0])], Cz=2)
        >>> model.curve_signals([1, 1, 1])[:, 0]
        array([0., 2., 3.])
        """
        if isinstance(u, Data):
            runs = [self._inputs(run.u, run.y) for run in self._matching(u).runs]
        else:
            runs = [_checks.signal(u, "u", channels=self.n_inputs)]
        pairs = zip(runs, self._starts(x0, len(runs)), strict=True)
        return np.concatenate([CurveProblem.trace(*self._plant(run, None, start)).z for run, start in pairs])

    def linearise(self, u: Any = None, *, y: Any = None) -> Model:
        """Return the linear model about a steady state, for ``MPC``, ``tune_pid`` and the linear plots.

        Parameters
        ----------
        u : number or (inputs,) array, optional
            The inputs at that state.
        y : number or (outputs,) array, optional
            The outputs at that state; the inputs that hold them are found. A plant that integrates needs
            this one. With neither, the state is the model's own operating point.

        Examples
        --------
        >>> valve = Curve([0, 1, 2], [0, 1, 1.5], smooth=False)
        >>> linear = NonlinearModel(0.5, 0, 1, curves=[valve], Bw=1, Dz=1).linearise(y=2.5)
        >>> linear.u_offset.round(6), linear.gain()
        (array([1.5]), array([[1.]]))
        """
        n, system = len(self.A), self._system
        point = self._steady_state(u, y)
        results = _curves.advance(system, self.curves, point[None])
        self._warn_of_range(results[:, n + self.n_outputs :], "This steady state")
        matrix = _curves.tangent(system, _curves.slopes_at(system, self.curves, point))
        inputs, outputs = self.u_offset + point[n:], self.y_offset + results[0, n : n + self.n_outputs]
        return self._as_linear(matrix, inputs, outputs)

    def _as_linear(self, matrix: Array, inputs: Array, outputs: Array) -> Model:
        n, shared = len(self.A), ("dt", "input_names", "output_names", "noise_covariance", "disturbance")
        return Model(
            *(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:], self.K),
            u_offset=inputs,
            y_offset=outputs,
            info={"method": "linearised", **{key: self.info[key] for key in {"samples"} & self.info.keys()}},
            **{name: getattr(self, name) for name in shared},
        ).with_delay(self.delay)

    def _steady_state(self, u: Any, y: Any) -> Array:
        """Return [x, d] at rest."""
        (n, m), p, system = self.B.shape, self.n_outputs, self._system
        level = np.zeros(m) if u is None else _checks.vector(u, "u", m) - self.u_offset
        target = np.full(p, np.nan) if y is None else _checks.vector(y, "y", p) - self.y_offset
        states = np.ones(n) if self.state_spread is None else self.state_spread
        reach = np.abs(np.vstack([self.B / states[:, None], self.Dz / self._widths()[:, None]])).max(axis=0)
        freedom = np.r_[states, (u is None and y is not None) / np.where(reach > 0, reach, 1.0)]
        point = _curves.steady_state(system, self.curves, np.r_[np.zeros(n), level], freedom, target)
        if point is None and u is not None:
            held = np.tile(self.u_offset + level, (_SETTLING, 1))
            end = CurveProblem.trace(*self._plant(held, None, np.zeros(self.order))).signals[-1, : n + m]
            point = (
                _curves.steady_state(system, self.curves, end, freedom, target)
                if np.isfinite(end).all()
                else None
            )
        if point is None:
            raise ParsidError(
                "The model has no steady state there. Choose a point within the range of the data; for a "
                "plant that integrates, give the outputs y and leave out u."
            )
        return point

    def _widths(self) -> Array:
        return np.array([np.ptp(curve.knots) for curve in self.curves])

    def _plant(self, u: Array, y: Array | None, x0: Array) -> tuple[CurveProblem, CurvePlant]:
        """Return one run as the solver takes it. With ``y`` it predicts, and has the filter's states."""
        n, system, gain, state = len(self.A), self._system, self.K, x0[: len(self.A)]
        delayed, pasts = u - self.u_offset, np.split(x0[n : self.order], np.cumsum(self.delay)[:-1])
        for channel, past in zip(delayed.T, pasts, strict=True):
            channel[:] = np.r_[past[::-1], channel][: len(u)]
        if y is None:
            y, gain = np.full((len(u), self.n_outputs), np.nan), 0 * gain
        elif self.disturbance is not None:
            F, G, H = self.disturbance._matrices()
            system = np.insert(np.insert(system, [n] * len(F), 0.0, axis=0), [n] * len(F), 0.0, axis=1)
            system[: n + len(F) + len(H), n : n + len(F)] = np.vstack([gain @ H, F, H])
            gain, state = np.vstack([gain, G]), np.r_[state, x0[self.order :], np.zeros(len(F))][: n + len(F)]
        problem = CurveProblem(delayed, y - self.y_offset, ~np.isnan(y), np.array([0, len(u)]))
        return problem, CurvePlant(system, gain, state[None], self.delay, True, self.curves, frozen=True)

    @np.errstate(over="ignore", invalid="ignore")
    def _outputs(self, u: Array, y: Array | None, x0: Array, horizon: int = 1) -> Array:
        problem, plant = self._plant(u, y, x0)
        trace, n = problem.trace(plant), plant.order
        if y is None:
            self._warn_of_range(trace.z, "The simulation")
        if y is None or horizon == 1:
            return trace.y + self.y_offset
        points = trace.signals[:, : n + self.n_inputs].copy()
        for _ in range(min(horizon, len(u)) - 1):
            points[1:, :n] = _curves.advance(plant.system, self.curves, points[:-1])[:, :n]
        return _curves.advance(plant.system, self.curves, points)[:, n : n + self.n_outputs] + self.y_offset

    def _warn_of_range(self, z: Array, what: str) -> None:
        for index, (curve, name, seen) in enumerate(zip(self.curves, self.curve_names, z.T, strict=True)):
            if curve.span is None or not np.isfinite(seen).all() or not len(seen):
                continue
            (low, high), margin = curve.span, _MARGIN * np.ptp(curve.span)
            if seen.min() < low - margin or seen.max() > high + margin:
                furthest = seen.min() if low - seen.min() > seen.max() - high else seen.max()
                warn(
                    f"{what} leaves the range of the data: curve {index}, {name}, was fitted from "
                    f"{low:.4g} to {high:.4g} and is used at {furthest:.4g}, where it is only a straight "
                    "line continued. Fit on data that covers these conditions."
                )

    def _inputs(self, u: Array, y: Array) -> Array:
        if not np.isnan(u).any():
            return u
        return inputs_in_range(self._average(), u, y)

    def _average(self) -> Model:
        """Return a linear stand-in, with each curve as the line between its ends if that is stable."""
        chords = np.array([curve.values[-1] - curve.values[0] for curve in self.curves]) / self._widths()
        at_rest = np.array([curve.slope(z) for curve, z in zip(self.curves, self.z_offset, strict=True)])
        matrices, n = (
            [_curves.tangent(self._system, each) for each in (chords, at_rest, 0 * chords)],
            len(self.A),
        )
        best = min(matrices, key=lambda matrix: max(spectral_radius(matrix[:n, :n]), 1.0))
        return self._as_linear(best, self.u_offset, self.y_offset)

    def _outgrows(self, data: Data) -> bool:
        return bool(self.K.any()) and self._average()._outgrows(data)  # without K a prediction grows as well

    def _fit_start(self, u: Array, y: Array, corrected: bool) -> Array:
        n, scale = len(self.A), spread(y)
        if not self.curves:
            return self._average()._fit_start(u, y, corrected)
        x0 = np.r_[np.zeros(n), np.repeat(u[0] - self.u_offset, self.delay)]  # the first input was held
        problem, plant = self._plant(u, y if corrected else None, x0)
        sizes = np.r_[
            np.ones(n) if self.state_spread is None else self.state_spread, np.ones(plant.order - n)
        ]
        rows = block_diag(np.diag(1 / sizes), np.diag(1 / scale), np.eye(len(self.curves)))
        system = rows @ plant.system * np.r_[sizes, np.ones(plant.system.shape[1] - plant.order)]
        plant = replace(plant, system=system, gain=plant.gain / sizes[:, None] * scale)
        measured, prior = (y - self.y_offset) / scale, np.zeros(plant.order)
        if self.state_spread is not None:
            # Outputs far beyond what the states' spread explains show that it does not hold here.
            usual = np.abs(system[plant.order : plant.order + len(scale)]).sum(axis=1) + 1e-150
            prior[:n] = (
                1 / max(np.nanmax(np.abs(measured[~np.isnan(measured).all(axis=1)][0]) / usual), 1) ** 2
            )
        # Far from the answer a long window may diverge, so each fit starts from that of a shorter one.
        length = 4 * plant.order + max(self.delay)
        while True:
            part = measured[: (length := 4 * length)]
            plant = CurveProblem(
                problem.u[:length], part, ~np.isnan(part), np.array([0, len(part)]), prior
            ).started(plant)
            if length >= len(u):
                state = plant.starts[0] * sizes
                return np.r_[state[:n], x0[n:], state[n:]]

    def _stored(self, field: str) -> Any:
        return [each._stored() for each in self.curves] if field == "curves" else super()._stored(field)

    def _curve_lines(self) -> list[str]:
        pairs = enumerate(zip(self.curve_names, self.curves, strict=True))
        return [f"{index}, {name}: {curve._described()}" for index, (name, curve) in pairs]

    def __repr__(self) -> str:
        channels, count = describe_channels(self.input_names, self.output_names), len(self.curves)
        curves = f"{count or 'no'} curve{'' if count <= 1 else 's'}"
        lines = [f"NonlinearModel of order {len(self.A)} with {curves}: {channels}, dt={self.dt:g}"]
        lines += [
            f"  {'' if index else 'curves':<10}{text}" for index, text in enumerate(self._curve_lines())
        ]
        if any(self.delay):
            lines.append(f"  dead time {', '.join(map(str, self.delay))} samples")
        if isinstance(reason := self.info.get("reason"), str):
            lines.append(f"  why       {reason}")
        return "\n".join(lines)


def inputs_in_range(linear: Model, u: Array, y: Array) -> Array:
    """Return the inputs with gaps estimated by a linear model, whose misfit must not invent new levels."""
    found = np.array(linear._inputs(u, y))
    for given, channel in zip(u.T, found.T, strict=True):
        known, missing = given[~np.isnan(given)], np.isnan(given)
        if len(known) < 2:
            continue
        channel[:] = np.clip(channel, known.min(), known.max())
        if np.mean(np.diff(known) == 0) > _HELD:  # it was at the level before the gap, or at the one after
            places = np.cumsum(~missing)[missing]
            before, after = known[np.maximum(places - 1, 0)], known[np.minimum(places, len(known) - 1)]
            channel[missing] = np.where(
                abs(channel[missing] - before) < abs(channel[missing] - after), before, after
            )
    return found
