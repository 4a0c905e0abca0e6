"""The linear state-space model that every estimator returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data
from parsid.data._limits import MAX_DELAY
from parsid.models import _analysis, _continuous, _delay, _display, _reduce, _tracking
from parsid.models._base import BaseModel, warn_of_overflow
from parsid.models._continuous import ContinuousModel
from parsid.models._disturbance import Disturbance
from parsid.models._uncertainty import Band, Uncertainty
from parsid.numerics import _recursions
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._signals import spread
from parsid.numerics._smoother import estimate_inputs


class Model(BaseModel):
    """A discrete-time linear model in innovation form, in the user's units.

    ::

        x[k+1] = A x[k] + B (u[k] - u_offset) + K e[k]
        y[k]   = C x[k] + D (u[k] - u_offset) + y_offset + e[k]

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
    info : dict, optional
        How the model was found: method, tuning, singular values, candidates tried, solver status.

    Examples
    --------
    >>> model = Model(0.8, 1, 1, 0, dt=0.1)
    >>> model.step(3)[:, 0, 0]
    array([0. , 1. , 1.8])
    """

    _kind = "linear"
    _fields = (
        *("dt", "input_names", "output_names", "A", "B", "C", "D", "K", "u_offset", "y_offset"),
        *("noise_covariance", "covariance", "info"),
    )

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
        self.A = _checks.matrix(A, "A")
        n = len(self.A)
        if self.A.shape != (n, n) or n == 0:
            raise ParsidError(f"A must be square with at least one state, not of shape {self.A.shape}.")
        self.B = np.zeros((n, 0)) if B is None else _checks.matrix(B, "B", rows=n)
        self.C = _checks.matrix(C, "C", columns=n)
        m, p = self.B.shape[1], len(self.C)
        if p == 0:
            raise ParsidError("C has no rows, but a model needs at least one output.")
        self.D = _matrix_or_zeros(D, "D", p, m)
        self.K = _matrix_or_zeros(K, "K", n, p)
        self.u_offset = _checks.vector(u_offset, "u_offset", m)
        self.y_offset = _checks.vector(y_offset, "y_offset", p)
        super().__init__(m, p, dt, input_names, output_names, info)
        self.disturbance = disturbance
        self.noise_covariance: Array | None = None
        self.covariance: Array | None = None
        if noise_covariance is not None:
            self.noise_covariance = _checks.matrix(noise_covariance, "noise_covariance", p, p)
        if covariance is not None:
            n -= sum(self.delay)
            self.covariance = _checks.matrix(covariance, "covariance", *[(n + p) * (n + m)] * 2)

    @property
    def order(self) -> int:
        """Number of states, those that hold dead time included."""
        return len(self.A)

    @property
    def delay(self) -> tuple[int, ...]:
        """Each input's dead time in samples, beyond the one-sample lag of a model with D = 0."""
        return _delay.remove_delay(self._system, self.K)[1]

    @property
    def _system(self) -> Array:
        return np.block([[self.A, self.B], [self.C, self.D]])

    def _with_matrices(self, matrices: Sequence[Array], **changes: Any) -> "Model":
        changes = {"covariance": self.covariance, **changes}
        return self.replace(**dict(zip("ABCDK", matrices, strict=True)), **changes)

    def _with_disturbance_states(self) -> "Model":
        """Return the same model with the disturbance's states after its own, so that K drives them all."""
        if self.disturbance is None:
            return self
        F, G, H = self.disturbance._matrices()
        A = np.block([[self.A, self.K @ H], [np.zeros((len(F), self.order)), F]])
        B, C, K = np.pad(self.B, ((0, len(F)), (0, 0))), np.hstack([self.C, H]), np.vstack([self.K, G])
        return self.replace(A=A, B=B, C=C, K=K, disturbance=None)

    def replace(self, **changes: Any) -> "Model":
        return super().replace(**{"disturbance": self.disturbance, **changes})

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
        return self._with_matrices(_delay.remove_delay(self._system, self.K)[0])

    def _outputs(self, u: Array, y: Array | None, x0: Array, horizon: int = 1) -> Array:
        y = np.full((len(u), self.n_outputs), np.nan) if y is None else y
        deviations = _recursions.predict(*self._matrices(self.K), *self._deviations(u, y), x0, horizon)
        return deviations + self.y_offset

    def _track(self, run: Data, horizon: int | None) -> Array:
        matrices = self._matrices(self.K if horizon else np.zeros(self.K.shape))
        u, y = self._deviations(run.u, run.y)
        x0 = _tracking.initial_state(*matrices, u, y, spread(y))
        return _recursions.predict(*matrices, u, y, x0, horizon or 1) + self.y_offset

    def _outgrows(self, data: Data) -> bool:
        return spectral_radius(self.A) > 10 ** (1 / max(map(len, data.runs)))

    def _matrices(self, K: Array) -> _delay.Matrices:
        return self.A, self.B, self.C, self.D, K

    def _deviations(self, u: Array, y: Array) -> tuple[Array, Array]:
        u, y = u - self.u_offset, y - self.y_offset
        return estimate_inputs(*self._matrices(self.K), self.noise_covariance, u, y), y

    def impulse(self, n: int) -> Array:
        """Return the (n, outputs, inputs) response to a unit pulse of one sample; entry 0 is D.

        Examples
        --------
        >>> Model(0.5, 1, 1, 2).impulse(3)[:, 0, 0]
        array([2. , 1. , 0.5])
        """
        response = _analysis.time_response(self.A, self.B, self.C, self.D, _checks.integer(n, "n"))
        return warn_of_overflow(response, "impulse response")

    def step(self, n: int) -> Array:
        """Return the (n, outputs, inputs) change of the outputs after a unit step on each input.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0).step(3)[:, 0, 0]
        array([0. , 1. , 1.5])
        """
        response = _analysis.time_response(self.A, self.B, self.C, self.D, _checks.integer(n, "n"), step=True)
        return warn_of_overflow(response, "step response")

    def frequency_response(self, w: Any) -> Array:
        """Return the complex (frequencies, outputs, inputs) response at ``w`` in radians per time unit.

        Examples
        --------
        >>> abs(Model(0.5, 1, 1, 0).frequency_response([0, np.pi]))[:, 0, 0].round(3)
        array([2.   , 0.667])
        """
        z = self._on_circle(w)
        (A, B, C, D, _), delay = _delay.remove_delay(self._system, self.K)
        return _analysis.transfer(A, B, C, D, z, delay)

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
        poles = _analysis.eigenvalues(self.A)
        return poles[_analysis.slowest_first(poles)]

    def zeros(self) -> Array:
        """Return the finite transmission zeros as a flat complex array.

        Examples
        --------
        >>> Model(np.diag([0.2, 0.9]), [1, 1], [1, 1], 0).zeros().round(2)
        array([0.55+0.j])
        """
        zeros = _analysis.transmission_zeros(self.A, self.B, self.C, self.D)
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
        matrices = _reduce.reduce(*self._matrices(self.K), order, match_gain)
        return self._with_matrices(matrices, covariance=None, info={**self.info, "reduced_from": self.order})

    def to_continuous(self, *, method: str = "zoh") -> ContinuousModel:
        """Return the continuous-time model: exact for held inputs ("zoh"), or by "tustin".

        Examples
        --------
        >>> Model(1, 0.2, 1, 0, dt=0.1).to_continuous().B.round(6)
        array([[2.]])
        """
        inverses = {"zoh": _continuous.invert_hold, "tustin": _continuous.invert_tustin}
        (A, B, C, D, _), delay = _delay.remove_delay(self._system, self.K)
        matrices = inverses[_checks.choice(method, "method", inverses)](A, B, C, D, self.dt)
        return ContinuousModel(*matrices, delay=np.array(delay) * self.dt)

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
        try:
            import control
        except ImportError:
            raise ParsidError("to_control needs python-control: pip install control") from None
        if self.n_inputs == 0:
            raise ParsidError("The model has no input. To export its noise model use Model(A, K, C, I).")
        inputs, outputs = ([n.replace(".", "_") for n in ns] for ns in (self.input_names, self.output_names))
        if len(set(inputs)) < len(inputs) or len(set(outputs)) < len(outputs):
            raise ParsidError('Two names differ only in "." and "_". Rename one with model.replace.')
        return control.ss(self.A, self.B, self.C, self.D, self.dt, inputs=inputs, outputs=outputs)

    def impulse_band(self, n: int, *, probability: float = 0.95) -> Band:
        """Return ``impulse(n)`` with confidence limits. The model needs a ``covariance``.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).impulse_band(10).upper.shape
        (10, 1, 1)
        """
        return self._uncertain(probability).response(self.impulse(n), self.delay, step=False)

    def step_band(self, n: int, *, probability: float = 0.95) -> Band:
        """Return ``step(n)`` with confidence limits. The model needs a ``covariance``.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).step_band(10).lower.shape
        (10, 1, 1)
        """
        return self._uncertain(probability).response(self.step(n), self.delay, step=True)

    def frequency_band(self, w: Any, *, probability: float = 0.95) -> tuple[Band, Band]:
        """Return bands on the magnitude and the unwrapped phase (radians) of ``frequency_response(w)``.

        Examples
        --------
        >>> magnitude, phase = Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).frequency_band([0.1, 1])
        >>> magnitude.upper.shape
        (2, 1, 1)
        """
        return self._uncertain(probability).frequency(self.frequency_response(w), self._on_circle(w))

    def pole_band(self, *, probability: float = 0.95) -> Band:
        """Return complex limits on the real and imaginary parts of ``without_delay().poles()``.

        Examples
        --------
        >>> Model(0.5, 1, 1, 0, covariance=1e-4 * np.eye(4)).pole_band().upper.round(2)
        array([0.52+0.j])
        """
        return self._uncertain(probability).poles()

    def _uncertain(self, probability: float) -> Uncertainty:
        probability = _checks.number(probability, "probability", above=0, below=1)
        if self.covariance is None:
            raise ParsidError("This model has no covariance. Get one with parsid.refine(model, data).")
        core = self.without_delay()
        return Uncertainty(core._system, core.order, self.covariance, probability)

    def __repr__(self) -> str:
        return _display.text(self)

    def _repr_html_(self) -> str:
        return _display.html(self)


def require_linear(model: object) -> Model:
    """Return ``model`` if it is a linear ``Model``."""
    if not isinstance(model, Model):
        raise ParsidError(f"Expected a linear Model, not {type(model).__name__}.")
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


def _matrix_or_zeros(value: Any, name: str, rows: int, columns: int) -> Array:
    if value is None or (np.isscalar(value) and value == 0):
        return np.zeros((rows, columns))
    return _checks.matrix(value, name, rows, columns)
