"""The state-space model with products of states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import describe_channels
from parsid.models._base import BaseModel
from parsid.models._model import Model
from parsid.numerics import _least_squares, _quadratic
from parsid.numerics._recursions import dense
from parsid.numerics._signals import interpolate_gaps, spread


class QuadraticModel(BaseModel):
    """A discrete-time model whose state equation has squares and cross products of the states.

    ::

        x[k+1] = A x[k] + B u[k] + F r[k] + K e[k],    r[k] = x[k][i] x[k][j] for (i, j) in terms
        y[k]   = C x[k] + D u[k] + e[k]

    Parameters
    ----------
    A, B, C, D, K : (n, n), (n, m), (p, n), (p, m) and (n, p) arrays
        B is None for a model without inputs. D and K default to zero.
    F : (n, terms) array
    terms : sequence of (i, j)
        The two states in each product, counted from 0; (i, i) is a square.
    dt : float
        Time between samples.
    input_names, output_names : sequence of str, optional
    noise_covariance : (p, p) array, optional
        Covariance of e.
    covariance : square array, optional
        Covariance of the entries of [[A, F, B], [C, 0, D]], row by row.
    info : dict, optional
        How the model was found.

    Examples
    --------
    >>> model = QuadraticModel(0.5, 1, 1, F=-0.25, terms=[(0, 0)])
    >>> model.simulate([1, 1, 1])[:, 0]
    array([0.  , 1.  , 1.25])
    """

    _kind = "quadratic"
    _fields = (
        *("dt", "input_names", "output_names", "A", "B", "C", "D", "K", "F", "terms"),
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
        F: Any,
        terms: Any,
        dt: float = 1.0,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        noise_covariance: Any = None,
        covariance: Any = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        self._linear = linear = Model(A, B, C, D, K, noise_covariance=noise_covariance)
        self.A, self.B, self.C, self.D, self.K = linear.A, linear.B, linear.C, linear.D, linear.K
        self.noise_covariance = linear.noise_covariance
        n, m, p = linear.order, linear.n_inputs, linear.n_outputs
        self.terms = check_terms(terms, n, "terms")
        self.F = _checks.matrix(F, "F", n, len(self.terms))
        size = (n + p) * (n + len(self.terms) + m)
        self.covariance = None if covariance is None else _checks.matrix(covariance, "covariance", size, size)
        super().__init__(m, p, dt, input_names, output_names, info)

    @property
    def order(self) -> int:
        """Number of states."""
        return len(self.A)

    def linearise(self, x: Any, u: Any = 0.0) -> Model:
        """Return the linear model of small deviations about the state ``x`` and the input ``u``.

        Its states are deviations from ``x``, and it follows this model if that point is an equilibrium.

        Examples
        --------
        >>> QuadraticModel(0.5, 1, 1, F=-0.25, terms=[(0, 0)]).linearise(2, 2).poles()
        array([-0.5])
        """
        x, u = _checks.vector(x, "x", self.order), _checks.vector(u, "u", self.n_inputs)
        names = {"input_names": self.input_names, "output_names": self.output_names}
        A, y = self._transitions(x[None])[0], self.C @ x + self.D @ u
        return self._linear.replace(A=A, dt=self.dt, u_offset=u, y_offset=y, **names)

    def _transitions(self, x: Array) -> Array:
        return self.A + self.F @ _quadratic.product_slopes(self.terms, x)

    def _states(self, u: Array, y: Array | None, x0: Array, horizon: int = 1) -> Array:
        """Return each state as predicted ``horizon`` samples ahead; without ``y``, as simulated."""
        dynamics, drive = (dense(self.A), dense(self.F), self.terms), u @ self.B.T
        measured = np.full((len(u), self.n_outputs), np.nan) if y is None else y - u @ self.D.T
        x = np.tile(x0, (len(u), 1))
        _quadratic.observe(*dynamics, dense(self.C), dense(self.K), drive, dense(measured), x)
        for _ in range(min(horizon, len(u)) - 1):
            _quadratic.run_ahead(*dynamics, drive, x)
        return x

    @np.errstate(over="ignore", invalid="ignore")
    def _outputs(self, u: Array, y: Array | None, x0: Array, horizon: int = 1) -> Array:
        return self._states(u, y, x0, horizon) @ self.C.T + u @ self.D.T

    def _inputs(self, u: Array, y: Array) -> Array:
        return interpolate_gaps(u)

    def _fit_start(self, u: Array, y: Array, corrected: bool) -> Array:
        x0, scale, length = np.zeros(self.order), spread(y), self.order
        # Far from the answer a long window diverges, so each fit starts from that of a shorter one.
        while length == self.order or length < len(u):
            length *= 4
            x0 = self._improve_start(x0, u[:length], y[:length], scale, corrected=corrected)
        return x0

    def _improve_start(self, x0: Array, u: Array, y: Array, scale: Array, *, corrected: bool) -> Array:
        """Return the initial state after Gauss-Newton on the errors, each divided by its ``scale``."""
        known, feedback = ~np.isnan(y), y if corrected else None

        def errors(start: Array) -> Array:
            return ((y - self._outputs(u, feedback, start)) / scale)[known]

        for _ in range(30):
            now = errors(x0)
            steps = self._transitions(self._states(u, feedback, x0))
            steps -= (self.K * (known & corrected)[:, None, :]) @ self.C
            effect = np.zeros(steps.shape)  # of the initial state on each later one
            effect[0] = np.eye(self.order)
            _quadratic.running_products(steps, effect)
            slopes = (self.C / scale[:, None] @ effect)[known]
            if not (np.isfinite(slopes).all() and np.isfinite(now).all()):
                break
            step = _least_squares.solve(slopes, now)
            trials = (x0 + step / 4**k for k in range(8))
            better = next((x for x in trials if np.sum(errors(x) ** 2) < (1 - 1e-6) * (now @ now)), None)
            if better is None:
                break
            x0 = better
        return x0

    def __repr__(self) -> str:
        channels = describe_channels(self.input_names, self.output_names)
        products = ", ".join(f"x[{i}] x[{j}]" for i, j in self.terms)
        return f"QuadraticModel of order {self.order}: {channels}, dt={self.dt:g}\n  products  {products}"


def check_terms(terms: Any, order: int, name: str) -> Array:
    """Return distinct pairs of state numbers as a (terms, 2) array, the smaller number first."""
    pairs = _checks.floats(terms, name)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or not np.isin(pairs, range(order)).all():
        raise ParsidError(
            f"{name} must list pairs of state numbers from 0 to {order - 1}, such as [(0, 0)], not {terms!r}."
        )
    pairs = np.sort(pairs.astype(np.int64), axis=1)
    if len(np.unique(pairs, axis=0)) < len(pairs):
        raise ParsidError(f"{name} lists a product twice. (i, j) and (j, i) are the same: keep one.")
    return pairs
