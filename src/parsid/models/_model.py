"""The linear state-space model that every estimator returns."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data
from parsid.data._limits import MAX_DELAY
from parsid.models import _analysis, _conversion, _delay, _display, _modes, _reduce, _tracking, _transfer
from parsid.models._base import BaseModel, refuse_continuous, warn_of_overflow
from parsid.models._continuous import ContinuousModel
from parsid.models._disturbance import Disturbance, check_disturbance, with_filter
from parsid.models._transfer import PathTransfer, channel_number
from parsid.models._uncertainty import Band, Uncertainty, covariance_root, level
from parsid.numerics import _recursions
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import spread
from parsid.numerics._smoother import estimate_tapped_inputs


class Model(BaseModel):
    """A discrete-time linear model in innovation form, in the user's units.

    ::

        x[k+1] = A x[k] + B (u[k] - u_offset) + K v[k]
        y[k]   = C x[k] + D (u[k] - u_offset) + y_offset + v[k]

    The disturbance v is white noise e, or e through the filter ``disturbance``.

    Parameters
    ----------
    A, B, C, D, K : (n, n), (n, m), (p, n), (p, m) and (n, p) arrays
        B is None for a model without inputs. D and K default to zero.
    dt : float
        Time between samples.
    u_offset, y_offset : (m,) and (p,) arrays
        An operating point: the model rests at ``y_offset`` under the input ``u_offset``.
    input_names, output_names : sequence of str, optional
    noise_covariance : (p, p) array, optional
        Covariance of e.
    covariance : square array, optional
        Covariance of the entries of [[A, B], [C, D]], row by row, for the model without its dead time.
        Where an input acts after several dead times, B and D may have a column for each.
    disturbance : Disturbance, optional
        The filter from e to v, with poles of its own. Prediction uses it; ``order`` does not count it.
    info : dict, optional
        How the model was found: method, tuning, singular values, candidates tried, solver status.

    Examples
    --------
    >>> model = Model(0.8, 1, 1, 0, dt=0.1)
    >>> model.step(3)[:, 0, 0]
    array([0. , 1. , 1.8])
    """

    _kind = "linear"
    _fields: ClassVar[tuple[str, ...]] = (
        *("dt", "input_names", "output_names", "A", "B", "C", "D", "K", "u_offset", "y_offset"),
        *("noise_covariance", "covariance", "disturbance", "info"),
    )
    _noun = "Model"

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        K: Any = None,
        *,
        dt: float = 1.0,
        u_offset: Any = 0.0,
        y_offset: Any = 0.0,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        noise_covariance: Any = None,
        covariance: Any = None,
        disturbance: Disturbance | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        self.A, self.B, self.C, self.D = _checks.state_space(A, B, C, D)
        n, (p, m) = len(self.A), self.D.shape
        self.K = _checks.matrix_or_zeros(K, "K", n, p)
        self.u_offset = _checks.vector(u_offset, "u_offset", m)
        self.y_offset = _checks.vector(y_offset, "y_offset", p)
        super().__init__(m, p, dt, input_names, output_names, info)
        self.disturbance = check_disturbance(disturbance, p)
        self.noise_covariance: Array | None = None
        self.covariance: Array | None = None
        if noise_covariance is not None:
            self.noise_covariance = _checks.matrix(noise_covariance, "noise_covariance", p, p)
        if covariance is not None:
            given = _checks.floats(covariance, "covariance")
            self.covariance = _checks.matrix(given, "covariance", *[self._core_of(given).system.size] * 2)

    @property
    def order(self) -> int:
        """Number of states, those that hold dead time included."""
        return len(self.A)

    @property
    def delay(self) -> tuple[int, ...]:
        """Each input's dead time in samples, beyond the one-sample lag of a model with D = 0."""
        return tuple(lag for _, lag in self._core(tapped=False).taps)

    @property
    def _system(self) -> Array:
        return np.block([[self.A, self.B], [self.C, self.D]])

    @property
    def _matrices(self) -> _delay.Matrices:
        return self.A, self.B, self.C, self.D, self.K

    def _core(self, *, tapped: bool = True) -> _delay.Core:
        """Return the model behind its registers. It is found afresh, since arrays may change in place."""
        return _delay.split(*self._matrices, tapped=tapped)

    def _core_of(self, covariance: Array) -> _delay.Core:
        """Return the core whose entries ``covariance`` is of: the smallest, or that of ``without_delay``."""
        core = self._core()
        return core if covariance.size == core.system.size**2 else self._core(tapped=False)

    def _with_matrices(self, matrices: Sequence[Array], **changes: Any) -> "Model":
        """Return a copy with these A, B, C, D, K; a plain ``Model`` if this kind is not made from them."""
        fields = self._fields if "A" in self._fields else Model._fields
        kept = {name: getattr(self, name) for name in fields}
        kind = type(self) if "A" in self._fields else Model
        return kind(**{**kept, **dict(zip("ABCDK", matrices, strict=True)), **changes})

    def _with_disturbance_states(self) -> "Model":
        """Return the same model with the disturbance's states after its own, so that K drives them all."""
        if self.disturbance is None:
            return self
        return self._with_matrices(
            self.disturbance._behind(*self._matrices), disturbance=None, covariance=None
        )

    def _with_uncertainty(self, slopes: Array) -> "Model":
        """Return the model with the covariance that is the sum of the outer products of ``slopes``.

        They are (directions, order + outputs, order + inputs) changes of the whole [[A, B], [C, D]].
        """
        n, system, moving = self.order, self._system, slopes.any(axis=0)
        while True:
            matrices = _delay.Core(system, self.K, ()).matrices
            core, places = _delay.locate(*matrices)
            inside = np.ix_([*places.states, *range(n, len(system))], places.states + places.columns)
            outside = np.array(moving)
            outside[inside] = False
            if not outside.any():
                break
            # An uncertain entry is no part of a register, even if its value is exactly 0 or 1.
            system[outside & (system == 0)] = _delay.FAINT
            states = np.flatnonzero((outside & (system == 1))[:n].any(axis=1))
            system[states, states] = _delay.FAINT
        root = slopes[:, inside[0], inside[1]].reshape(len(slopes), core.system.size)
        return self._with_matrices(matrices, covariance=root.T @ root)

    def with_delay(self, delay: int | Sequence[int]) -> "Model":
        """Return the model with this many more samples of dead time on every input, or on each.

        Examples
        --------
        >>> Model(0.8, 1, 1, 0).with_delay(2).impulse(5)[:, 0, 0]
        array([0. , 0. , 0. , 1. , 0.8])
        """
        return self._with_matrices(_delay.add_delay(self._system, self.K, check_delay(delay, self.n_inputs)))

    def without_delay(self) -> "Model":
        """Return the model that is left when the dead time is taken out.

        Examples
        --------
        >>> Model(0.8, 1, 1, 0).with_delay(25).without_delay().order
        1
        """
        return self._with_matrices(self._core(tapped=False).matrices)

    def _outputs(self, u: Array, y: Array | None, x0: Array, horizon: int = 1) -> Array:
        core, places = _delay.locate(*self._matrices)
        if y is None:
            y = np.full((len(u), self.n_outputs), np.nan)
        else:
            core = with_filter(core, self.disturbance)
        depth, state = max(map(len, places.chains), default=0), np.zeros(core.order)
        given = np.concatenate([x0[places.states], x0[self.order :]])
        state[: len(given)] = given
        inputs = np.vstack([np.zeros((depth, self.n_inputs)), u - self.u_offset])
        for index, chain in enumerate(places.chains):
            inputs[depth - len(chain) : depth, index] = x0[chain[::-1]]
        y = _recursions.predict_tapped(
            core.system, core.K, core.table, inputs, y - self.y_offset, state, horizon
        )
        return y + self.y_offset

    def _inputs(self, u: Array, y: Array) -> Array:
        if not np.isnan(u).any():
            return u
        core = with_filter(self._core(), self.disturbance)
        deviations = u - self.u_offset, y - self.y_offset
        found = estimate_tapped_inputs(core.system, core.K, core.table, self.noise_covariance, *deviations)
        return found + self.u_offset

    def _fit_start(self, u: Array, y: Array, corrected: bool) -> Array:
        core, places = _delay.locate(*self._matrices)
        n, x0 = core.order, np.zeros(self.order)
        core = with_filter(core, self.disturbance) if corrected else core._replace(K=np.zeros(core.K.shape))
        state, history = _tracking.fit_start(core, u - self.u_offset, y - self.y_offset, spread(y))
        x0[places.states] = state[:n]
        for index, chain in enumerate(places.chains):
            x0[chain] = history[::-1][: len(chain), index]
        return np.concatenate([x0, state[n:]])

    def _outgrows(self, data: Data) -> bool:
        return spectral_radius(self._core().matrices[0]) > 10 ** (1 / max(map(len, data.runs)))

    def impulse(self, n: int) -> Array:
        """Return the (n, outputs, inputs) response to a unit pulse of one sample; entry 0 is D.

        Examples
        --------
        >>> Model(0.5, 1, 1, 2).impulse(3)[:, 0, 0]
        array([2. , 1. , 0.5])
        """
        response = _analysis.time_response(self._core(), _checks.integer(n, "n"))
        return warn_of_overflow(response, "impulse response")

    def step(self, n: int) -> Array:
        """Return the (n, outputs, inputs) change of the outputs after a unit step on each input.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0).step(3)[:, 0, 0]
        array([0. , 1. , 1.5])
        """
        response = _analysis.time_response(self._core(), _checks.integer(n, "n"), step=True)
        return warn_of_overflow(response, "step response")

    def frequency_response(self, w: Any) -> Array:
        """Return the complex (frequencies, outputs, inputs) response at ``w`` in radians per time unit.

        Examples
        --------
        >>> abs(Model(0.5, 1, 1, 0).frequency_response([0, np.pi]))[:, 0, 0].round(3)
        array([2.   , 0.667])
        """
        return _analysis.transfer(self._core(), self._on_circle(w))

    def _on_circle(self, w: Any) -> Array:
        return np.exp(1j * self.dt * _checks.floats(w, "w").ravel())

    def gain(self) -> Array:
        """Return the (outputs, inputs) steady-state gain; infinite where an input drives an integrator.

        Examples
        --------
        >>> Model(0.75, 1, 1, 0).gain()
        array([[4.]])
        """
        return self.frequency_response(0.0)[0].real

    def poles(self) -> Array:
        """Return the (order,) eigenvalues of A, slowest first; a real array if they are all real.

        Examples
        --------
        >>> Model(np.diag([0.2, 0.9]), [1, 1], [1, 1], 0).poles()
        array([0.9, 0.2])
        """
        poles = _analysis.eigenvalues(self._core().matrices[0])
        poles = np.pad(poles, (0, self.order - len(poles)))
        return poles[_analysis.slowest_first(poles)]

    def modes(self) -> Any:
        """Return a DataFrame with a row for each pair of complex poles, by rising frequency.

        ``frequency`` is the undamped natural frequency in cycles per time unit, and ``damping`` the ratio to
        critical damping. ``shape[name]`` is each output's complex share in the mode, 1 for the largest.
        ``frequency_error``, ``damping_error`` and ``shape_error[name]`` are standard errors, NaN for a model
        without a covariance.

        Examples
        --------
        >>> Model([[0, 0.9], [-0.9, 0]], [0, 1], [1, 0], dt=0.01).modes()[["frequency", "damping"]].round(3)
              frequency  damping
        mode
        1        25.056    0.067
        """
        return self._modes().frame(self.output_names)

    def _modes(self) -> _modes.ModeSet:
        if self.covariance is None:
            return _modes.modes_of(self._core(), None, self.dt)
        doubt = self._uncertainty()
        return _modes.modes_of(doubt.core, doubt.directions, self.dt)

    def zeros(self) -> Array:
        """Return the finite transmission zeros as a flat complex array.

        Examples
        --------
        >>> Model(np.diag([0.2, 0.9]), [1, 1], [1, 1], 0).zeros().round(2)
        array([0.55+0.j])
        """
        zeros = _analysis.transmission_zeros(*self._core(tapped=False).matrices[:4])
        return zeros[_analysis.slowest_first(zeros)]

    def hankel_singular_values(self) -> Array:
        """Return the (order,) importance of each balanced state; infinite for a mode that is not stable.

        Examples
        --------
        >>> Model(0.5, 3, 1, 0).hankel_singular_values().round(6)
        array([4.])
        """
        return _reduce.balance(self.A, self.B if self.n_inputs else self.K, self.C)[0]

    def reduce(self, order: int, *, match_gain: bool = False) -> "Model":
        """Return the balanced truncation to ``order`` states; modes that are not stable are kept.

        With ``match_gain`` the other states are held at their steady state, which keeps the gain exact.

        Examples
        --------
        >>> Model(np.diag([0.2, 0.9]), [1e-3, 1], [1, 1], 0).reduce(1).poles().round(2)
        array([0.9])
        """
        order = _checks.integer(order, "order", most=self.order)
        match_gain = _checks.flag(match_gain, "match_gain")
        if order == self.order:
            return self.replace()
        matrices = _reduce.reduce(*self._matrices, order, match_gain)
        return self._with_matrices(matrices, covariance=None, info={**self.info, "reduced_from": self.order})

    def to_continuous(self, *, method: str = "zoh") -> ContinuousModel:
        """Return the continuous-time model: exact for held inputs ("zoh"), or by "tustin".

        Examples
        --------
        >>> Model(1, 0.2, 1, 0, dt=0.1).to_continuous().B.round(6)
        array([[2.]])
        """
        inverses = {"zoh": _conversion.invert_hold, "tustin": _conversion.invert_tustin}
        A, B, C, D, _ = self._core(tapped=False).matrices
        matrices = inverses[_checks.choice(method, "method", inverses)](A, B, C, D, self.dt)
        names: dict[str, Any] = {"input_names": self.input_names, "output_names": self.output_names}
        return ContinuousModel(*matrices, delay=np.array(self.delay) * self.dt, **names)

    def _single(self, output: int | str, input: int | str) -> "Model":
        """Return the plant from one input to one output alone."""
        i = channel_number(output, self.output_names, "output")
        j = channel_number(input, self.input_names, "input")
        return Model(*_transfer.path_matrices(self._core(), i, j), dt=self.dt)

    def transfer_function(
        self, output: int | str = 0, input: int | str = 0, *, continuous: bool = False, method: str = "zoh"
    ) -> PathTransfer:
        """Return one path's transfer function in z or, if ``continuous``, that in s of ``to_continuous``.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0).transfer_function().denominator
        array([ 1. , -0.5])
        >>> Model(1, 0.2, 1, 0, dt=0.1).transfer_function(continuous=True)
        2 / s
        """
        single = self._single(output, input)
        if _checks.flag(continuous, "continuous"):
            plant = single.to_continuous(method=method)
            parts = _transfer.polynomials(plant.A, plant.B, plant.C, plant.D, np.pi / self.dt)
            return PathTransfer(*parts, float(plant.delay[0]), None)
        parts = _transfer.polynomials(*single._core(tapped=False).matrices[:4], 1.0)
        return PathTransfer(*parts, single.delay[0], self.dt)

    def to_scipy(self) -> Any:
        """Return a ``scipy.signal.StateSpace`` between deviations from the offsets.

        Examples
        --------
        >>> Model(0.8, 1, 1, 0, dt=0.1).to_scipy().dt
        0.1
        """
        from scipy.signal import StateSpace

        return StateSpace(self.A.copy(), self.B.copy(), self.C.copy(), self.D.copy(), dt=self.dt)

    def to_control(self) -> Any:
        """Return a python-control ``StateSpace`` between deviations from the offsets.

        python-control reserves the full stop in signal names, so it becomes an underscore.

        Examples
        --------
        >>> Model(0.8, 1, 1, 0, input_names=["heater"]).to_control().input_labels
        ['heater']
        """
        return _transfer.to_control(self, self.dt)

    def impulse_band(self, n: int, *, probability: float = 0.95) -> Band:
        """Return ``impulse(n)`` with confidence limits. The model needs a ``covariance``.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).impulse_band(10).upper.shape
        (10, 1, 1)
        """
        return self._uncertainty().response(self.impulse(n), level(probability), step=False)

    def step_band(self, n: int, *, probability: float = 0.95) -> Band:
        """Return ``step(n)`` with confidence limits. The model needs a ``covariance``.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).step_band(10).lower.shape
        (10, 1, 1)
        """
        return self._uncertainty().response(self.step(n), level(probability), step=True)

    def frequency_band(self, w: Any, *, probability: float = 0.95) -> tuple[Band, Band]:
        """Return bands on the magnitude and the unwrapped phase (radians) of ``frequency_response(w)``.

        Examples
        --------
        >>> magnitude, phase = Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).frequency_band([0.1, 1])
        >>> magnitude.upper.shape
        (2, 1, 1)
        """
        return self._uncertainty().frequency(
            self.frequency_response(w), self._on_circle(w), level(probability)
        )

    def pole_band(self, *, probability: float = 0.95) -> Band:
        """Return complex limits on the real and imaginary parts of ``without_delay().poles()``.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).pole_band().upper.round(2)
        array([0.52+0.j])
        """
        return self._uncertainty().poles(self.order - sum(self.delay), level(probability))

    def _uncertainty(self) -> Uncertainty:
        if self.covariance is None:
            raise ParsidError(
                "This model has no covariance, and so no confidence bands. Get one with "
                "parsid.refine(model, data), or parsid fit --start."
            )
        return Uncertainty(self._core_of(self.covariance), covariance_root(self.covariance))

    def _own_facts(self) -> dict[str, list[str]]:
        """Return the lines that open the description. A heading replaces the usual one of that name."""
        return {}

    def __repr__(self) -> str:
        return _display.text(_display.title(self), _display.facts(self))

    def _repr_html_(self) -> str:
        return _display.html(_display.title(self), _display.facts(self))


def require_linear(model: object) -> Model:
    """Return ``model`` if it is a linear ``Model``."""
    refuse_continuous(model)
    if not isinstance(model, Model):
        cure = " Linearise it first: model.linearise, or parsid linearise." * hasattr(model, "curves")
        raise ParsidError(f"Expected a linear Model, not {type(model).__name__}.{cure}")
    return model


def check_delay(delay: Any, inputs: int) -> tuple[int, ...]:
    """Return one dead time per input, from one number or a sequence."""
    single = _checks.floats(delay, "delay").ndim == 0
    if single and delay != 0 and inputs == 0:
        raise ParsidError("There is no input to delay. Leave delay out.")
    each = [delay] * inputs if single else list(delay)
    if len(each) != inputs:
        raise ParsidError(f"delay must be one number, or one for each of the {inputs} inputs, not {delay!r}.")
    samples = tuple(_checks.integer(value, "delay", least=0) for value in each)
    if sum(samples) > MAX_DELAY:
        raise ParsidError(f"The delays add up to over the limit of {MAX_DELAY} samples. Sample more slowly.")
    return samples
