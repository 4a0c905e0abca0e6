"""ADMM for any convex problem on a chain (Algorithm A.3.1), with the projection of Algorithm A.3.3."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from parsid._checks import floats, integer, number
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._admm import penalty_factor, within_tolerance
from parsid.numerics._threads import single_threaded
from parsid.solvers._result import SolverResult, Status, warn_unless_converged

Proximal: TypeAlias = Callable[[Array, float], Any]

_UPDATE_EVERY = 10
_MOST_UPDATES = 60  # convergence is proved only for a penalty that settles
_BAND = 3.0
_ROUNDING = 1e-15


@dataclass(frozen=True, kw_only=True, eq=False)
class ChainResult(SolverResult):
    """The last outputs of the two proximal maps, and the course of the iterations.

    ``x`` is shaped like the start and ``r`` has one row fewer; ``r`` keeps the exact zeros of a threshold.
    ``residuals`` (iterations, 2) holds the relative primal and dual residuals, ``rho`` the last penalty.
    """

    x: Array
    r: Array
    residuals: Array
    rho: float


@single_threaded()
def chain_admm(
    prox_level: Proximal,
    prox_step: Proximal,
    start: Any,
    *,
    objective: Callable[[Array], float] | None = None,
    rho: float = 1.0,
    relaxation: float = 1.8,
    tol: float = 1e-8,
    max_iterations: int = 20_000,
) -> ChainResult:
    """Minimise ``sum Phi_i(x[i]) + sum Psi_i(r[i])`` subject to ``r[i] = x[i+1] - x[i]``.

    Parameters
    ----------
    prox_level, prox_step : callable
        ``prox_level(v, rho)`` returns the minimiser of ``sum Phi_i(x[i]) + rho |x - v|^2 / 2`` for the whole
        chain at once, and ``prox_step`` does the same for the Psi_i. Both functions must be convex.
    start : array_like, shape (N, ...)
        The first guess of x. Each x[i] may be a number, a vector or a matrix.
    objective : callable, optional
        Called once with the final x to fill ``.objective``, which is NaN without it.
    rho : float
        The first penalty; it is then adapted to balance the residuals.
    relaxation : float
        Between 0 and 2; 1 is plain ADMM.
    tol, max_iterations
        The bound on both relative residuals, and the limit at which to stop with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from parsid import solvers
    >>> y = np.array([0, 0, 0, 1, 1, 1])
    >>> result = solvers.chain_admm(
    ...     lambda v, rho: (y + rho * v) / (1 + rho), lambda v, rho: v - v.clip(-0.3 / rho, 0.3 / rho), y
    ... )
    >>> result.x.round(4)
    array([0.1, 0.1, 0.1, 0.9, 0.9, 0.9])
    """
    first = floats(start, "start")
    if first.ndim == 0 or first.size == 0:
        raise ParsidError(f"start must have shape (N, ...) with at least one entry, not {first.shape}.")
    rho, relaxation = number(rho, "rho", above=0), number(relaxation, "relaxation", above=0, below=2)
    tol, max_iterations = number(tol, "tol", above=0), integer(max_iterations, "max_iterations")
    length, project = len(first), _Projection(len(first))
    consistent = np.concatenate([first, np.diff(first, axis=0)])  # levels, then steps
    dual, point = np.zeros_like(consistent), np.empty_like(consistent)
    history, updates, status = [], 0, Status.ITERATION_LIMIT
    for iteration in range(1, max_iterations + 1):
        target = consistent - dual
        point[:length] = _applied(prox_level, "prox_level", target[:length], rho)
        point[length:] = _applied(prox_step, "prox_step", target[length:], rho)
        dual += consistent + relaxation * (point - consistent)
        consistent, earlier = project(dual), consistent
        dual -= consistent
        history.append(_residuals(point, consistent, earlier, dual, length, tol))
        if within_tolerance(max(history[-1]), 1.0, tol):
            status = Status.SOLVED
            break
        if iteration % _UPDATE_EVERY == 0 and updates < _MOST_UPDATES:
            factor = penalty_factor(*history[-1], _BAND)
            rho, dual, updates = rho * factor, dual / factor, updates + (factor != 1)
    result = ChainResult(
        objective=np.nan if objective is None else float(objective(point[:length].copy())),
        iterations=iteration,
        status=status,
        x=point[:length],
        r=point[length:],
        residuals=np.array(history),
        rho=rho,
    )
    warn_unless_converged(result, "chain_admm")
    return result


class _Projection:
    """The nearest (x, r) with r = D x, from one factorisation of the tridiagonal I + D'D (A.3.9)."""

    def __init__(self, length: int) -> None:
        self._length = length
        if length > 1:
            self._factors = dpttrf(np.r_[2.0, np.full(length - 2, 3.0), 2.0], np.full(length - 1, -1.0))[:2]

    def __call__(self, point: Array) -> Array:
        x, r = point[: self._length].copy(), point[self._length :]
        x[:-1] -= r
        x[1:] += r
        if self._length > 1:
            x = dpttrs(*self._factors, x.reshape(self._length, -1))[0].reshape(x.shape)
        return np.concatenate([x, x[1:] - x[:-1]])


def _applied(prox: Proximal, name: str, point: Array, rho: float) -> Array:
    if not callable(prox):
        raise ParsidError(f"{name} must be a function of (v, rho), not {prox!r}.")
    if not len(point):
        return point
    result = floats(prox(point, rho), f"The result of {name}")
    if result.shape != point.shape:
        raise ParsidError(f"{name} must return the shape it is given, {point.shape}, not {result.shape}.")
    return result


def _residuals(
    point: Array, consistent: Array, earlier: Array, dual: Array, length: int, tol: float
) -> tuple[float, float]:
    """Return the residuals of (A.2.30), each relative to a size that neither units nor an offset affect."""
    norm = np.linalg.norm
    size, force = float(norm(consistent)), float(norm(dual))
    variation = float(norm(consistent[:length] - consistent[:length].mean(axis=0)))
    # The levels may be constant or zero, and the duals zero: then each borrows its size from the other.
    rounding = _ROUNDING / tol * (size + force) + np.finfo(float).tiny
    primal = norm(point - consistent) / max(variation, min(size, force), rounding)
    return float(primal), float(norm(consistent - earlier) / max(force, rounding))
