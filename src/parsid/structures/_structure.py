"""A model as a function of its unknown parameters."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.models._disturbance import Disturbance
from parsid.models._model import Model

Delay = tuple[int, ...]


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

    _signed: ClassVar[bool] = False
    """Whether the parameters are physical quantities, whose signs mean something."""

    _black_box = False
    """Whether the structure says nothing about the signals' levels."""

    _fitted: Disturbance | None = None
    """The filter that a fit found on the noise."""

    def __init__(
        self, parameters: Array, names: Sequence[str], noise_variance: Any, delay: int | Sequence[int] = 0
    ) -> None:
        if len(parameters) == 0:
            raise ParsidError("The structure has no free parameter. Mark at least one entry as free.")
        self.parameters, self.names, self._lags = parameters, tuple(names), delay
        self._nominal, self._delay = self._split(parameters.copy())
        noise = self._nominal.noise_covariance if noise_variance is None else noise_variance
        self.noise_covariance = None if noise is None else check_covariance(noise, "noise_variance", self._p)

    @property
    def _p(self) -> int:
        return self._nominal.n_outputs

    @abstractmethod
    def _split(self, parameters: Array, delay: Delay | None = None) -> tuple[Model, Delay]:
        """Return a model, and the whole samples of dead time in front of it: ``delay`` if that is given."""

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
        model, delay = self._split(self._check(parameters))
        disturbance = self._fitted or model.disturbance
        model = model.replace(noise_covariance=self.noise_covariance, disturbance=disturbance)
        return model.with_delay(delay) if any(delay) else model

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
        moved._nominal, moved._delay = self._split(moved.parameters.copy())
        if noise_variance is not None:
            moved.noise_covariance = check_covariance(noise_variance, "noise_variance", self._p)
        return moved if self._fitted is None else moved._disturbed(self._fitted)

    def _disturbed(self, disturbance: Disturbance | None) -> Self:
        """Return the same structure with this filter on its noise."""
        other = copy.copy(self)
        other._fitted, other._nominal = disturbance, self._nominal.replace(disturbance=disturbance)
        return other

    def _check(self, parameters: Any) -> Array:
        given = self.parameters if parameters is None else parameters
        return _checks.vector(given, "parameters", len(self.parameters))

    def _argument(self, parameters: Array) -> Any:
        """Return what a user's cost function is called with."""
        return parameters.copy()

    def _system(self, parameters: Array) -> Array:
        return self._realised(parameters)[0]

    def _realised(self, parameters: Array, delay: Delay | None = None) -> tuple[Array, Delay]:
        """Return [[A, B, drift, K], [C, D, offset, 0]] about the nominal levels, and the dead time."""
        (model, delay), nominal = self._split(parameters.copy(), delay), self._nominal
        if (model.B.shape, model.D.shape) != (nominal.B.shape, nominal.D.shape):
            raise ParsidError("The size of the model changes with its parameters. Keep its shapes fixed.")
        direct = np.vstack([model.B, model.D])
        constant = direct @ (nominal.u_offset - model.u_offset)
        constant[model.order :] += model.y_offset - nominal.y_offset
        gain = np.vstack([model.K, np.zeros((self._p, self._p))])
        return np.column_stack([np.vstack([model.A, model.C]), direct, constant, gain]), delay

    def _derivatives(self, parameters: Array, bounds: tuple[Array, Array] | None = None) -> Array:
        """Return the derivative of ``_system`` by each parameter; a user's function sees only ``bounds``."""
        return self._differences(parameters, self._steps(parameters), self._delay)

    def _differences(self, centre: Array, steps: Array, delay: Delay) -> Array:
        above, below = (
            [self._realised(centre + move, delay)[0] for move in np.diag(h)] for h in (steps, -steps)
        )
        return np.subtract(above, below) / (2 * steps[:, None, None])

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={x:.4g}" for name, x in zip(self.names, self.parameters, strict=True))
        return f"{type(self).__name__}({values})"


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
