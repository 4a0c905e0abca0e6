"""A model that is the user's own function of physical parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._continuous import ContinuousModel
from parsid.models._model import Model, check_delay
from parsid.numerics._sampling import sample, whole_samples
from parsid.structures._structure import Delay, Structure


class GreyBox(Structure):
    """A state-space model that is any smooth function of physical parameters.

    Parameters
    ----------
    function : callable
        Takes the (n,) parameters and returns (A, B, C), (A, B, C, D), (A, B, C, D, K), a ``Model`` or a
        ``ContinuousModel``. A ``Model`` brings its own sample time, operating point and names. The dead time
        of a ``ContinuousModel`` may be a parameter, and need not be a whole number of samples.
    parameters : (n,) array, or dict from names to values
        The present estimate.
    noise_variance : number, (outputs,) or (outputs, outputs) array
        Covariance of the innovations. A design needs it; ``fit_parameters`` estimates it.
    dt : float, optional
        Time between samples, by default 1.
    continuous : bool
        Whether A and B are in continuous time, to be sampled with the input held. K is always discrete.

    Examples
    --------
    >>> def room(theta):
    ...     resistance, capacity = theta
    ...     return -1 / (resistance * capacity), 1 / capacity, 1
    >>> structure = GreyBox(room, {"R": 2.0, "C": 50.0}, dt=10, continuous=True, noise_variance=0.01)
    >>> structure.model().gain().round(6)
    array([[2.]])
    """

    _precision = 1e-8
    _signed = True

    def __init__(
        self,
        function: Callable[[Array], Any],
        parameters: Any,
        *,
        noise_variance: Any = None,
        dt: float | None = None,
        continuous: bool = False,
    ) -> None:
        if not callable(function):
            raise ParsidError("function must be callable: it maps the parameters to the model's matrices.")
        named = isinstance(parameters, Mapping)
        values = _checks.floats(list(parameters.values()) if named else parameters, "parameters").ravel()
        names = list(map(str, parameters)) if named else [f"theta[{i}]" for i in range(len(values))]
        if len(names) != len(values):
            raise ParsidError("parameters must map each name to one number.")
        self._function, self._continuous = function, continuous
        self._dt = None if dt is None else _checks.number(dt, "dt", above=0)
        self._typical = np.where(values == 0, 1.0, np.abs(values))
        self._shifted = self._fixed_delay(values)
        super().__init__(values, names, noise_variance)

    def _fixed_delay(self, values: Array) -> Delay:
        """Return the dead time that the function adds by ``with_delay``, which is fitted as a shift."""
        model = self._function(values.copy())
        if not isinstance(model, Model) or not any(delay := model.delay):
            return ()
        # Entries that merely start at 0 or 1 can look like dead time too.
        try:
            moved = self._function(values + 1e-9 * self._typical)
        except (ValueError, ArithmeticError):
            return ()
        appended = np.array_equal(model.without_delay().with_delay(delay).A, model.A)
        return delay if appended and moved.delay == delay else ()

    def _split(self, parameters: Array, delay: Delay | None = None) -> tuple[Model, Delay]:
        result, dt = self._function(parameters), self._dt or 1.0
        if isinstance(result, Model):
            if self._continuous or self._dt not in (None, result.dt):
                raise ParsidError("The function returns a sampled Model, so leave out dt and continuous.")
            return (
                (result.without_delay(), result.delay) if self._shifted else (result, (0,) * result.n_inputs)
            )
        timed = isinstance(result, ContinuousModel)
        matrices = (result.A, result.B, result.C, result.D) if timed else result
        if not isinstance(matrices, tuple | list) or not 3 <= len(matrices) <= 5:
            raise ParsidError("The function must return (A, B, C), optionally with D and K, or a Model.")
        model = Model(*matrices, dt=dt)
        if not (timed or self._continuous):
            return model, (0,) * model.n_inputs
        exact = _checks.vector(result.delay if timed else 0, "delay", model.n_inputs) / dt
        if delay is None:
            if (exact < 0).any():
                raise ParsidError("The function returns a negative dead time.")
            delay = check_delay(whole_samples(exact), model.n_inputs)
        A, B, C, D = sample(model.A * dt, model.B * dt, model.C, model.D, np.array(delay) - exact)
        return model.replace(A=A, B=B, C=C, D=D), delay

    def _steps(self, parameters: Array) -> Array:
        return 5e-4 * np.maximum(np.abs(parameters), 0.01 * self._typical)

    def _derivatives(self, parameters: Array, bounds: tuple[Array, Array] | None = None) -> Array:
        steps, delay = self._steps(parameters), self._split(parameters.copy())[1]
        if bounds is not None:
            lower, upper = bounds
            steps = np.minimum(steps, (upper - lower) / 5)
            parameters = np.clip(parameters, lower + 2.1 * steps, upper - 2.1 * steps)
        # Richardson's extrapolation to fourth order.
        near, far = (self._differences(parameters, factor * steps, delay) for factor in (1, 2))
        return (4 * near - far) / 3
