"""One round of the penalised parabolic relaxation, by a primal-dual interior-point method.

Write v[t] for the regressors that depend on the state, a[k] for their coefficients in equation k, and
r[t, k] for that equation's residual. With each lifted variable of (4.16) and (4.37) replaced by its gap
(the variable less the square it stands for), the round is

    minimise    sum_k row_penalty (|a[k] - centre|^2 + g[k]) + sum_t time_penalty (|v[t] - centre|^2 + h[t])
    subject to  2 |r[t, k]| <= g[k] + h[t],   g >= 0,   h >= 0,

and r[t, k] = 0 wherever a[k] or v[t] is known. For a quadratic system each product in v[t] has a gap too:
s[i] >= 0 for a square, 2 |c[i, j]| <= s[i] + s[j] for a cross product, and sum(s) <= h[t].

The problem is convex in the lifted variables. Here that shows as a Hessian that is positive semidefinite
whenever the multipliers of each gap add up to its penalty, which they do from the first iterate on.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parsid._types import Array
from parsid.numerics._admm import within_tolerance
from parsid.solvers._result import SolverResult, Status
from parsid.solvers._snapshots._newton import Bordered, Jacobian, TridiagonalFactor
from parsid.solvers._snapshots._problem import SnapshotProblem

STIFFNESS = 1e8
"""Equalities are penalised this much, relative to a time's penalty, so that noise cannot make them clash."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RoundResult(SolverResult):
    """The relaxed solution. ``gap`` is the largest gap, zero when the relaxation is exact."""

    theta: Array
    varying: Array  # (samples, n + terms): the states, then the lifted products
    gap: float
    violation: float  # the objective's part that the gaps make up


class Step(NamedTuple):
    """A Newton direction, and how far along it the slacks and multipliers stay safely positive."""

    entries: Array
    g: Array
    w: Array
    slack: Array
    dual: Array
    length: float


class Round:
    """The rounds of one problem, whose terms (if it has any) start with the square of every state.

    An iterate is ``theta``, the rows' gaps ``g``, and ``w[t]`` = (state, the products' gaps, h[t]).
    """

    def __init__(self, problem: SnapshotProblem, row_penalty: float, time_penalty: float) -> None:
        self.problem, self.row_penalty, self.time_penalty = problem, row_penalty, time_penalty
        unseen = ~problem.seen
        self.moving = np.hstack(
            [unseen, unseen[:, problem.terms].all(axis=2), unseen.any(axis=1, keepdims=True)]
        )
        rows = np.isnan(problem.known[:, : problem.varying]).any(axis=1)
        self.relaxed = problem.active & rows & self.moving[:, -1:]
        self.stiffness = STIFFNESS * time_penalty * (problem.active & ~self.relaxed)
        self.penalised = problem.free[1] < problem.varying
        self.local, owners = _local_constraints(problem)
        self.local_live = self.moving[:, owners]
        self.cuts = np.cumsum([self.relaxed.sum(), self.relaxed.sum(), len(problem.known)])

    def solve(self, theta: Array, varying: Array, *, tol: float, max_iterations: int = 80) -> RoundResult:
        """Solve the round centred on ``theta`` and ``varying``, to a relative duality gap of ``tol``."""
        self.centre = theta, varying
        slack, dual = self._start()
        status, iterations = Status.ITERATION_LIMIT, 0
        while status is Status.ITERATION_LIMIT and iterations < max_iterations:
            iterations += 1
            moved = self._iterate(slack, dual)
            distance, violation = self._objective()
            error = slack @ dual + dual @ abs(self.values - slack) + moved
            # The data are scaled to 1, so the floor is where the gaps reach rounding error.
            if within_tolerance(error, distance + violation, tol) or error < 1e-13 * dual.sum():
                status = Status.SOLVED
        return RoundResult(
            objective=distance + violation,
            iterations=iterations,
            status=status,
            theta=self.theta,
            varying=self.regressors[:, : self.problem.varying],
            gap=float(max(self.g.max(), self.w[:, -1].max())),
            violation=violation,
        )

    def _start(self) -> tuple[Array, Array]:
        """Move to the centre, with gaps wide enough to be feasible; return slacks and multipliers."""
        problem, n = self.problem, self.problem.order
        theta, varying = self.centre
        w = np.zeros(self.moving.shape)
        w[:, :n] = varying[:, :n]
        size = 2 * abs(problem.residuals(theta, problem.regressors(w[:, :n]))).max() + 1e-9
        # The squares' gaps share h, and their coefficients carry them into the residuals.
        gain = abs(theta[:, n : problem.varying]).sum(axis=1).max()
        w[:, n:-1] = (problem.terms[:, 0] == problem.terms[:, 1]) * size / max(2 * n, 3 * gain)
        w[:, -1] = size
        w[:, n:] *= self.moving[:, n:]
        self._move_to(theta, np.full(len(theta), size), w)
        per_row, per_time = self.relaxed.sum(axis=0), self.relaxed.sum(axis=1)
        each = min(self.row_penalty / (2 * per_row.max() + 1), self.time_penalty / (2 * per_time.max() + 1))
        local = np.full(self.local_live.shape, each)
        local[:, -1] = self.time_penalty - 2 * each * per_time
        dual = [np.full(self.cuts[1], each), self.row_penalty - 2 * each * per_row, local[self.local_live]]
        return self.values.copy(), np.concatenate(dual)

    def _move_to(self, theta: Array, g: Array, w: Array) -> None:
        problem, n, varying = self.problem, self.problem.order, self.problem.varying
        self.theta, self.g, self.w = theta, g, w
        self.regressors = problem.regressors(w[:, :n])
        self.regressors[:, n:varying] += w[:, n:-1]
        self.residuals = problem.residuals(theta, self.regressors)
        self.values = self._constraints(self.residuals, g, w)
        self.lift = np.tile(np.eye(varying, varying + 1), (len(w), 1, 1))  # the derivative of v by w
        self.lift[:, :, :n] = problem.regressor_slopes(w[:, :n])
        self.jacobian = Jacobian(problem, self.regressors, theta[:, :varying] @ self.lift)

    def _constraints(self, residuals: Array, g: Array, w: Array) -> Array:
        """Return everything that must not be negative. It is linear in the three arguments."""
        room, twice = (g + w[:, -1:])[self.relaxed], 2 * residuals[self.relaxed]
        return np.concatenate([room - twice, room + twice, g, (w @ self.local.T)[self.local_live]])

    def _spread(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """Split one number for each constraint into arrays indexed by time and by equation."""
        upper, lower, local = (np.zeros(mask.shape) for mask in (self.relaxed, self.relaxed, self.local_live))
        upper[self.relaxed], lower[self.relaxed], rows, local[self.local_live] = np.split(values, self.cuts)
        return upper, lower, rows, local

    def _offsets(self) -> tuple[Array, Array]:
        """Return how far the penalised entries and the varying regressors are from the centre."""
        entries = (self.theta - self.centre[0])[self.problem.free] * self.penalised
        return entries, self.regressors[:, : self.problem.varying] - self.centre[1]

    def _objective(self) -> tuple[float, float]:
        entries, varying = self._offsets()
        distance = self.row_penalty * entries @ entries + self.time_penalty * np.vdot(varying, varying)
        return float(distance), self.row_penalty * self.g.sum() + self.time_penalty * self.w[:, -1].sum()

    def _iterate(self, slack: Array, dual: Array) -> float:
        """Take one predictor-corrector step, updating the arguments; return its penalised square."""
        system = self._newton_system(dual / slack, dual)
        mismatch, mean = self.values - slack, slack @ dual / len(slack)

        def direction(target: Array) -> Step:
            border, w = system.solve(*self._descent((target - dual * mismatch) / slack))
            entries, g = np.split(border, [len(self.penalised)])
            dslack = self._constraints(self.jacobian.times(entries, w), g, w) + mismatch
            ddual = (target - dual * dslack) / slack - dual
            return Step(entries, g, w, dslack, ddual, min(_room(slack, dslack), _room(dual, ddual), 1.0))

        guess = direction(np.zeros_like(slack))
        reached = (slack + guess.length * guess.slack) @ (dual + guess.length * guess.dual) / len(slack)
        step = direction(reached**2 / mean - guess.length * guess.slack * guess.dual)
        slack += step.length * step.slack
        dual += step.length * step.dual
        theta = self.theta + step.length * self.problem.with_entries(step.entries)
        self._move_to(theta, self.g + step.length * step.g, self.w + step.length * step.w)
        entries, w = step.entries[self.penalised], step.w[:, :-1]
        return float(self.row_penalty * entries @ entries + self.time_penalty * np.vdot(w, w))

    def _descent(self, multipliers: Array) -> tuple[Array, Array]:
        """Return minus the Lagrangian's gradient: by the entries and g, and by w."""
        upper, lower, rows, local = self._spread(multipliers)
        entries, w = self.jacobian.transposed(2 * (lower - upper) - self.stiffness * self.residuals)
        entry_offsets, offsets = self._offsets()
        entries -= 2 * self.row_penalty * entry_offsets
        w += local @ self.local - 2 * self.time_penalty * (offsets[:, None, :] @ self.lift)[:, 0]
        w[:, -1] += (upper + lower).sum(axis=1) - self.time_penalty
        g = (upper + lower).sum(axis=0) + rows - self.row_penalty
        return np.concatenate([entries, g]), w * self.moving

    def _newton_system(self, ratios: Array, dual: Array) -> Bordered:
        problem, n = self.problem, self.problem.order
        (rows, columns), count = problem.free, len(self.penalised)
        upper, lower, row_ratios, local = self._spread(ratios)
        # An equation's two constraints add up to  weights (r + tilt (g + h))^2 + both (g + h)^2.
        total = np.where(self.relaxed, upper + lower, 1.0)
        weights = 4 * (upper + lower) + self.stiffness
        tilt, both = (lower - upper) / (2 * total), 4 * upper * lower / total
        slopes = self.jacobian.slopes.copy()
        slopes[:, :, -1] = tilt
        tilted = Jacobian(problem, self.regressors, slopes)

        diagonal, below = tilted.chain_blocks(weights)
        diagonal += (self.local.T * local[:, None, :]) @ self.local
        diagonal[:, -1, -1] += both.sum(axis=1)

        border, corner = tilted.border_blocks(weights, spare=len(self.g))
        gaps = count + np.arange(len(self.g))
        border[:, :, count:] = slopes.transpose(0, 2, 1) * (weights * tilt)[:, None, :]
        border[1:, range(n), gaps[:n]] -= (weights * tilt)[:-1, :n]
        border[:, -1, count:] += both
        mixed = ((weights * tilt).T @ self.regressors)[rows, columns]
        corner[range(count), gaps[rows]] = corner[gaps[rows], range(count)] = mixed
        corner[gaps, gaps] = (upper + lower).sum(axis=0) + row_ratios

        self._add_curvature(dual, diagonal, border, corner)
        diagonal *= self.moving[:, :, None] & self.moving[:, None, :]
        diagonal += ~self.moving[:, :, None] * np.eye(self.moving.shape[1])
        below[:-1] *= self.moving[1:, :, None] & self.moving[:-1, None, :]
        border[~self.moving] = 0.0
        system = Bordered(TridiagonalFactor(diagonal, below), border, corner, self.moving)
        system.factor()
        return system

    def _add_curvature(self, dual: Array, diagonal: Array, border: Array, corner: Array) -> None:
        """Add the Hessian of the Lagrangian."""
        problem, n = self.problem, self.problem.order
        upper, lower, _, local = self._spread(dual)
        diagonal += 2 * self.time_penalty * self.lift.transpose(0, 2, 1) @ self.lift
        for (i, j), price in zip(problem.terms, (local @ self.local)[:, n:-1].T, strict=True):
            diagonal[:, i, j] += price
            diagonal[:, j, i] += price
        penalised = np.flatnonzero(self.penalised)
        corner[penalised, penalised] += 2 * self.row_penalty
        rows, columns = (index[penalised] for index in problem.free)
        entry, variable = np.nonzero(np.asarray(self.lift.any(axis=0))[columns])
        cross = 2 * (upper - lower)[:, rows[entry]] * self.lift[:, columns[entry], variable]
        border[:, variable, penalised[entry]] += cross


def _local_constraints(problem: SnapshotProblem) -> tuple[Array, list[int]]:
    """Return L with L w[t] >= 0, and for each row the variable that must be moving for it to apply."""
    n, unit = problem.order, np.eye(problem.varying + 1)
    squares = unit[n : min(2 * n, problem.varying)]
    rows, owners = list(squares), list(range(len(squares)))
    for place, (i, j) in enumerate(problem.terms[n:], start=2 * n):
        rows += [squares[i] + squares[j] + sign * unit[place] for sign in (2, -2)]
        owners += [place, place]
    return np.array([*rows, unit[-1] - squares.sum(axis=0)]), [*owners, problem.varying]


def _room(values: Array, step: Array) -> float:
    """Return the multiple of ``step`` that goes 99% of the way to making one of ``values`` zero."""
    return 0.99 / max(-(step / values).min(), 1e-3)
