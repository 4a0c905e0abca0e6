"""Damped Gauss-Newton steps within limits. Initial states are eliminated, so cost is linear in the runs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from parsid._types import Array
from parsid.numerics._least_squares import normal_equations_by_run
from parsid.solvers._prediction_error._linearise import Block
from parsid.solvers._prediction_error._plants import StepLimits

_RIDGE = 1e-11  # on the initial states, which enter linearly and need no damping


class FitStep(NamedTuple):
    shared: Array
    starts: Array  # (runs, own)
    promised: float  # the fall of the objective if it were quadratic


class Gradient(NamedTuple):
    shared: Array  # with the initial states at their best
    starts: Array  # (runs, own)


class Curvature:
    """J'J for ``size`` shared unknowns and ``own`` more in each run, and J' times the errors."""

    def __init__(self, blocks: Iterable[Block], errors: Array, size: int, runs: int, own: int) -> None:
        self._size, self._runs, self._own = size, runs, own
        hessian, border, products = normal_equations_by_run(blocks, errors, runs, own)
        self.finite = bool(np.isfinite(hessian).all() and np.isfinite(border).all())
        if not self.finite:
            return
        self.diagonal, self._coupling, corner = np.diag(hessian), border[:, :, :size], border[:, :, size:]
        scale = np.sqrt(np.einsum("rii->ri", corner))
        scale[scale < 1e-100] = 1.0  # a state that no output shows
        outer = scale[:, :, None] * scale[:, None]
        self._inverse = np.linalg.inv(corner / outer + _RIDGE * np.eye(own)) / outer
        self._follow = self._inverse @ self._coupling  # how the best initial states move with a step
        self._hessian = hessian - self._coupling.reshape(runs * own, size).T @ self._follow.reshape(
            runs * own, size
        )
        self.gradient = self._reduced(products)

    def _reduced(self, products: Array) -> Gradient:
        own = products[:, self._size :]
        return Gradient(
            products[:, : self._size].sum(axis=0) - np.einsum("ri,rij->j", own, self._follow), own
        )

    def damped(self, damping: Array) -> Array | None:
        """Return the Cholesky factor with ``damping`` on the diagonal, or None if there is none."""
        if self._size == 0:
            return self._hessian
        factor, failed = lapack.dpotrf(self._hessian + np.diag(damping + 1e-300))
        return None if failed else factor

    def step(self, factor: Array, limits: StepLimits | None, gradient: Gradient | None = None) -> FitStep:
        shared, own = gradient or self.gradient
        step = _limited(factor, shared, limits) if self._size else shared
        alone = (self._inverse @ own[:, :, None])[:, :, 0]
        promised = step @ (2 * shared - self._hessian @ step) + np.vdot(own, alone)
        return FitStep(step, alone - self._follow @ step, float(promised))

    def bent(self, blocks: Iterable[Block], errors: Array, step: FitStep) -> Gradient:
        """Return the gradient whose step also removes the ``errors`` that ``step`` was found to leave."""
        products = np.zeros((self._runs, self._size + self._own))
        for run, samples, values in blocks:
            flat = values.reshape(errors[samples].size, products.shape[1])
            products[run] += (
                errors[samples].ravel() + flat @ np.append(step.shared, step.starts[run])
            ) @ flat
        return self._reduced(products)


def _limited(factor: Array, gradient: Array, limits: StepLimits | None) -> Array:
    """Return argmin_s  s'H s / 2 - gradient's  within the limits, adding the worst violated one by one."""
    step = free = lapack.dpotrs(factor, gradient)[0]
    if limits is None or (limits.slopes @ free <= limits.room).all():
        return free
    response = lapack.dpotrs(factor, limits.slopes.T)[0]
    scale = np.sqrt(np.einsum("ij,ji->i", limits.slopes, response)) + 1e-150
    slopes, room, response = limits.slopes / scale[:, None], limits.room / scale, response / scale
    active: list[int] = []
    for _ in range(2 * len(room)):
        excess = slopes @ step - room
        excess[active] = 0.0
        if not excess.max() > 0:
            break
        active.append(int(excess.argmax()))
        while True:
            coupling = slopes[active] @ response[:, active] + 1e-13 * np.eye(len(active))
            forces = lapack.dgesv(coupling, slopes[active] @ free - room[active])[2]
            if len(active) == 1 or forces.min() >= 0:
                break
            active.pop(int(forces.argmin()))
        step = free - response[:, active] @ forces
    return step
