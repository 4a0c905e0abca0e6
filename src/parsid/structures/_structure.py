"""A model as a function of its unknown parameters."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._model import Model


class Structure(ABC):
    """What every model structure offers.

    Attributes
    ----------
    parameters : (n,) array
        The present estimate, which a design treats as the truth.
    names : tuple of n strings
    noise_covariance : (outputs, outputs) array or None

    Examples
    --------
    >>> from parsid.design import OutputError
    >>> structure = OutputError(b=[0.1], f=[-0.9])
    >>> structure.names, structure.model([0.2, -0.5]).gain()
    (('b1', 'f1'), array([[0.4]]))
    """

    _precision: ClassVar[float]
    """The relative error of the derivatives; a smaller effect cannot be told from none."""

    def __init__(
        self, parameters: Array, names: Sequence[str], noise_variance: Any, delay: int | Sequence[int] = 0
    ) -> None:
        if len(parameters) == 0:
            raise ParsidError("The structure has no free parameter. Mark at least one entry as free.")
        self.parameters, self.names = parameters, tuple(names)
        self._nominal = self._core(parameters.copy())
        self._delay = tuple(int(lag) for lag in np.broadcast_to(delay, self._nominal.n_inputs))
        noise = self._nominal.noise_covariance if noise_variance is None else noise_variance
        self.noise_covariance = None if noise is None else check_covariance(noise, "noise_variance", self._p)

    @property
    def _p(self) -> int:
        return self._nominal.n_outputs

    @abstractmethod
    def _core(self, parameters: Array) -> Model:
        """Return the model without the dead time in ``_delay``."""

    @abstractmethod
    def _steps(self, parameters: Array) -> Array:
        """Return a step in each parameter that is fit for differencing the matrices."""

    def model(self, parameters: Any = None) -> Model:
        """Return the ``Model`` for these (n,) parameters, by default the present estimate.

        Examples
        --------
        >>> from parsid.design import FIR
        >>> FIR([1, 2]).model().impulse(3)[:, 0, 0]
        array([0., 1., 2.])
        """
        model = self._core(self._check(parameters)).replace(noise_covariance=self.noise_covariance)
        return model.with_delay(self._delay) if any(self._delay) else model

    def at(self, parameters: Any, *, noise_variance: Any = None) -> Self:
        """Return the same structure around another estimate.

        Examples
        --------
        >>> from parsid.design import FIR
        >>> FIR([1, 2]).at([3, 4]).parameters
        array([3., 4.])
        """
        moved = copy.copy(self)
        moved.parameters = self._check(parameters)
        moved._nominal = self._core(moved.parameters.copy())
        if noise_variance is not None:
            moved.noise_covariance = check_covariance(noise_variance, "noise_variance", self._p)
        return moved

    def _check(self, parameters: Any) -> Array:
        given = self.parameters if parameters is None else parameters
        return _checks.vector(given, "parameters", len(self.parameters))

    def _argument(self, parameters: Array) -> Any:
        """Return what a user's cost function is called with."""
        return parameters.copy()

    def _system(self, parameters: Array) -> Array:
        """Return [[A, B, drift, K], [C, D, offset, 0]] for deviations from the nominal operating point."""
        model, nominal = self._core(parameters.copy()), self._nominal
        if (model.B.shape, model.D.shape) != (nominal.B.shape, nominal.D.shape):
            raise ParsidError("The size of the model changes with its parameters. Keep its shapes fixed.")
        direct = np.vstack([model.B, model.D])
        constant = direct @ (nominal.u_offset - model.u_offset)
        constant[model.order :] += model.y_offset - nominal.y_offset
        gain = np.vstack([model.K, np.zeros((self._p, self._p))])
        return np.column_stack([np.vstack([model.A, model.C]), direct, constant, gain])

    def _derivatives(self, parameters: Array, bounds: tuple[Array, Array] | None = None) -> Array:
        """Return the derivative of ``_system`` by each parameter; a user's function sees only ``bounds``."""
        return self._differences(parameters, self._steps(parameters))

    def _differences(self, centre: Array, steps: Array) -> Array:
        changes = [self._system(centre + move) - self._system(centre - move) for move in np.diag(steps)]
        return np.array(changes) / (2 * steps[:, None, None])

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={x:.4g}" for name, x in zip(self.names, self.parameters, strict=True))
        return f"{type(self).__name__}({values})"


class GreyBox(Structure):
    """A state-space model that is any smooth function of physical parameters.

    Parameters
    ----------
    function : callable
        Takes the (n,) parameters and returns (A, B, C), (A, B, C, D), (A, B, C, D, K) or a ``Model``. A
        ``Model`` brings its own sample time, operating point and names.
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
        super().__init__(values, names, noise_variance)

    def _core(self, parameters: Array) -> Model:
        result = self._function(parameters)
        if isinstance(result, Model):
            if self._continuous or self._dt not in (None, result.dt):
                raise ParsidError("The function returns a sampled Model, so leave out dt and continuous.")
            return result
        if not isinstance(result, tuple | list) or not 3 <= len(result) <= 5:
            raise ParsidError("The function must return (A, B, C), optionally with D and K, or a Model.")
        model = Model(*result, dt=self._dt or 1.0)
        if not self._continuous:
            return model
        n, m = model.B.shape
        held = linalg.expm(np.block([[model.A, model.B], [np.zeros((m, n + m))]]) * model.dt)
        return model.replace(A=held[:n, :n], B=held[:n, n:])

    def _steps(self, parameters: Array) -> Array:
        return 5e-4 * np.maximum(np.abs(parameters), 0.01 * self._typical)

    def _derivatives(self, parameters: Array, bounds: tuple[Array, Array] | None = None) -> Array:
        steps = self._steps(parameters)
        if bounds is not None:
            lower, upper = bounds
            steps = np.minimum(steps, (upper - lower) / 5)
            parameters = np.clip(parameters, lower + 2.1 * steps, upper - 2.1 * steps)
        # Richardson's extrapolation to fourth order.
        return (4 * self._differences(parameters, steps) - self._differences(parameters, 2 * steps)) / 3


def check_covariance(value: Any, name: str, size: int) -> Array:
    """Return a positive definite (size, size) matrix from itself, its diagonal or one variance."""
    given = _checks.floats(value, name)
    if given.ndim == 2:
        matrix = _checks.matrix(given, name, size, size)
    else:
        matrix = np.diag(_checks.vector(given, name, size))
    if (np.diag(matrix) > 0).all():
        scale = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(scale, scale)
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 1e-14:
            return (matrix + matrix.T) / 2
    raise ParsidError(f"{name} must be positive, or a symmetric positive definite matrix.")
