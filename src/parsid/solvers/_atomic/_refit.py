"""Fitting a few modes without shrinkage, with their poles held in a region.

Everything but the poles and the modes' output directions enters linearly and is projected out (variable
projection). Those that remain take damped Gauss-Newton steps on the Gaussian negative log-likelihood.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from parsid._types import Array
from parsid.solvers._atomic import _modal
from parsid.solvers._atomic._region import Sector
from parsid.solvers._result import SolverResult, Status

RESOLVED = 1e-12
"""Mean squared errors below this, on outputs of unit variance, count as equal."""

_ROUNDING = 1e-26  # added to each mean square, so that an exact fit has a logarithm
_LEAST_HEIGHT = 1e-6  # of a pair above the real axis, where it stands for a double pole
_STIFF = 1e8  # weight of the region's edge in a step, relative to the largest curvature


class Modes(NamedTuple):
    """Poles (modes,) and output directions (modes, outputs). A pole off the real axis stands for a pair."""

    poles: Array
    c: Array

    @property
    def order(self) -> int:
        return len(self.poles) + int(np.count_nonzero(self.poles.imag))

    def plus(self, pole: complex, direction: Array) -> "Modes":
        """Return these modes and one more."""
        return Modes(np.concatenate([self.poles, [pole]]), np.concatenate([self.c, [direction]]))

    def without(self, *indices: int) -> "Modes":
        """Return the other modes."""
        kept = [index for index in range(len(self.poles)) if index not in indices]
        return Modes(self.poles[kept], self.c[kept])


class ModalFit(NamedTuple):
    """The best linear unknowns for ``modes``, named as in ``numerics._modal``, and what they leave."""

    modes: Modes
    b: Array
    x0: Array
    gains: Array
    residual: Array
    variances: Array
    noise: Array  # the variances as the cost pools them
    cost: float  # minus twice the log-likelihood, less a constant
    parameters: int

    def flat_direction(self, index: int) -> Array:
        """Return the output direction of the single real mode that best stands in for a pair."""
        c = self.modes.c[index]
        if len(c) == 1:
            return c
        residue = np.outer(c, np.concatenate([self.b[index], self.x0[:, index]])).real
        return np.linalg.svd(residue, full_matrices=False)[0][:, 0] + 0j

    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """Return the real block-diagonal A, and B, C and the (runs, states) initial states."""
        poles, c = self.modes
        A = block_diag(*([[p.real, -p.imag], [p.imag, p.real]] if p.imag else [[p.real]] for p in poles))
        # Equal norms of a mode's input and output vectors keep the coordinates well scaled.
        sizes = np.sqrt(np.hypot(np.linalg.norm(self.b, axis=1), np.linalg.norm(self.x0, axis=0)))[:, None]
        sizes[sizes == 0] = 1.0
        B, C, starts = (
            _real_rows(part, poles) for part in (self.b / sizes, c.conj() * sizes, self.x0.T / sizes)
        )
        return A, B, C.T, starts.T


@dataclass(frozen=True, eq=False)
class ModalProblem:
    """The data as ``numerics._modal`` takes it, and the region.

    The cost moves each output's variance towards their mean by the share ``pooling``. Without that, an output
    that happens to fit well takes all the weight, and steps crawl along the valley where it stays so.
    """

    u: Array
    y: Array
    static: Array
    starts: Array
    free: Array
    sector: Sector
    pooling: float = 0.1

    @cached_property
    def counts(self) -> Array:
        """Each output's number of known samples."""
        return (~np.isnan(self.y)).sum(axis=0).astype(float)

    def fit(self, modes: Modes, variances: Array) -> ModalFit:
        """Solve for the linear unknowns, with the outputs weighted for noise of these ``variances``."""
        (poles, c), (m, q), p = modes, (self.u.shape[1], self.static.shape[1]), len(variances)
        unused = np.zeros((len(self.free), len(poles)), dtype=complex)
        gram, initial, states = _modal.normal_equations(
            poles, c, c, unused, self.u, self.static, self.y, variances, self.starts, self.free, False
        )
        b, x0, gains, residual, squares = _modal.solve_linear(
            poles, c, gram, initial, self.u, self.static, self.y, self.starts
        )
        variances = squares / self.counts + _ROUNDING
        parameters = initial.shape[1] * (m + p) + p * q + states
        noise = (1 - self.pooling) * variances + self.pooling * variances.sum() / p
        return ModalFit(
            modes, b, x0, gains, residual, variances, noise, self.counts @ np.log(noise), parameters
        )

    def weighting(self, fit: ModalFit) -> Array:
        """Return the variances whose weighted sum of squares has the slope of the cost at ``fit``."""
        if len(fit.noise) == 1:
            return fit.noise
        slopes = self.counts / fit.noise
        return self.counts / ((1 - self.pooling) * slopes + self.pooling * slopes.mean())

    def polish(self, fit: ModalFit, tol: float, max_iterations: int) -> tuple[ModalFit, SolverResult]:
        """Move the modes until a step gains less than ``tol`` in cost."""
        damping, status, iteration = 0.03 * self.counts.sum(), Status.ITERATION_LIMIT, 0
        while status is Status.ITERATION_LIMIT and iteration < max_iterations:
            iteration += 1
            variances = self.weighting(fit)
            hessian, gradient = self._curvature(fit, variances)
            metric, gain = _metric(fit.modes, len(gradient)), 0.0
            for _ in range(8):
                modes = self._step(fit.modes, hessian + np.diag(damping * metric), gradient)
                trial = self.fit(modes, variances)
                if trial.cost < fit.cost:
                    fit, gain, damping = trial, fit.cost - trial.cost, damping / 4
                    break
                damping = max(10 * damping, 1.0)
            # An exact fit is followed towards rounding only while each step still halves the error.
            worst = fit.variances.max()
            if gain < (self.counts.sum() if worst < RESOLVED else tol) or worst < 10 * _ROUNDING:
                status = Status.SOLVED
        return fit, SolverResult(objective=float(fit.cost), iterations=iteration, status=status)

    def _curvature(self, fit: ModalFit, variances: Array) -> tuple[Array, Array]:
        (poles, c), n, p = fit.modes, fit.modes.order, len(variances)
        gram, _, _ = _modal.normal_equations(
            poles,
            c,
            fit.b,
            fit.x0,
            self.u,
            self.static,
            fit.residual,
            variances,
            self.starts,
            self.free,
            True,
        )
        size = n + n * p * (p > 1)
        upper = gram[-size - 1 : -1, -size - 1 : -1] / variances.min()
        return upper + upper.T - np.diag(upper.diagonal()), gram[-size - 1 : -1, -1] / variances.min()

    def _step(self, modes: Modes, hessian: Array, gradient: Array) -> Modes:
        """Take the Newton step; where it leaves the region, take it again along the edge."""
        poles, n = modes.poles.tolist(), modes.order
        for _ in range(3):
            step = lapack.dgesv(hessian, gradient)[2]
            moves, moved, state, inside = step.tolist(), [], 0, True
            for pole in poles:
                width = 2 if pole.imag else 1
                wanted = pole + complex(*moves[state : state + width])
                allowed = self._nearest(wanted, width)
                if abs(allowed - wanted) > 1e-12 and allowed.imag != _LEAST_HEIGHT:
                    normal, inside = (wanted - allowed) / abs(wanted - allowed), False
                    row, part = np.array([normal.real, normal.imag][:width]), slice(state, state + width)
                    stiffness = _STIFF * hessian[state, state]
                    hessian[part, part] += stiffness * np.outer(row, row)
                    gradient = gradient.copy()
                    gradient[part] += stiffness * row * ((allowed - pole) * normal.conjugate()).real
                moved.append(allowed)
                state += width
            if inside:
                break
        c = modes.c
        if len(step) > n:
            c = c + _complex_rows(step[n:].reshape(-1, n).T, modes.poles)
            c /= np.linalg.norm(c, axis=1, keepdims=True)
        return Modes(np.array(moved, dtype=complex), c)

    def _nearest(self, pole: complex, width: int) -> complex:
        return complex(self.sector.nearest_real(pole.real)) if width == 1 else as_pair(pole, self.sector)


def as_pair(pole: complex, sector: Sector) -> complex:
    """Return the allowed pole nearest to ``pole`` that is off the real axis."""
    allowed = sector.nearest(pole)
    if abs(allowed.imag) >= _LEAST_HEIGHT:
        return allowed
    allowed = sector.nearest(complex(allowed.real, _LEAST_HEIGHT))
    return allowed if allowed.imag else complex(allowed.real, 1e-14)


def _metric(modes: Modes, size: int) -> Array:
    """Return the damping's weights: a pole's step is measured against its distance from the unit circle."""
    weights = [
        (0.01 + abs(1 - abs(pole))) ** -2
        for pole in modes.poles.tolist()
        for _ in range(2 if pole.imag else 1)
    ]
    return np.array(weights + [1.0] * (size - len(weights)))


def _real_rows(rows: Array, poles: Array) -> Array:
    """Return one real row for each state from one complex row for each mode."""
    parts = np.stack([rows.real, rows.imag], axis=1)
    return parts[np.column_stack([np.ones(len(poles), dtype=bool), poles.imag != 0])]


def _complex_rows(rows: Array, poles: Array) -> Array:
    """Undo ``_real_rows``."""
    pair = poles.imag != 0
    last = np.cumsum(1 + pair) - 1
    return rows[last - pair] + 1j * pair[:, None] * rows[last]
