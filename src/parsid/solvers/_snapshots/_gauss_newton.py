"""Damped Gauss-Newton on the equations and the snapshots, with the states projected out.

Every trial theta gets its best states from a smoother, so nothing is simulated and an unstable plant is no
harder than a stable one. A channel is a state equation, an output equation or a state's snapshots, in that
order, and has one weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsid._types import Array, Progress
from parsid.solvers._result import Status
from parsid.solvers._snapshots._newton import Bordered, Jacobian, TridiagonalFactor
from parsid.solvers._snapshots._problem import SnapshotProblem, SnapshotSolution

_RIDGE = 1e-12  # holds still a state that no equation determines


class Point:
    """The weighted least-squares problem, linearised at ``theta`` and ``x``."""

    def __init__(self, problem: SnapshotProblem, weights: Array, theta: Array, x: Array) -> None:
        self.problem, self.weights, self.theta, self.x = problem, weights, theta, x
        self.present = np.hstack([problem.active, problem.seen])
        self._regressors = problem.regressors(x)
        misses = np.where(problem.seen, x - problem.snapshots, 0.0)
        self.errors = np.hstack([problem.residuals(theta, self._regressors), misses])  # (samples, channels)
        self.cost = float((self.errors**2 @ weights).sum())
        self._each = np.hsplit(self.present * weights, [len(theta)])

    @property
    def error(self) -> float:
        """The root mean square of the errors, weighted as if the noise were unknown."""
        return float(np.sqrt((self.errors**2 @ even_weights(self.problem)).sum() / self.present.sum()))

    @cached_property
    def jacobian(self) -> Jacobian:
        slopes = self.theta[:, : self.problem.varying] @ self.problem.regressor_slopes(self.x)
        return Jacobian(self.problem, self._regressors, slopes)

    @cached_property
    def chain(self) -> TridiagonalFactor:
        diagonal, below = self.jacobian.chain_blocks(self._each[0])
        states = range(self.problem.order)
        diagonal[:, states, states] += self._each[1] + _RIDGE * self.weights.max()
        return TridiagonalFactor(diagonal, below)

    def system(self) -> Bordered:
        return Bordered(self.chain, *self.jacobian.border_blocks(self._each[0]))

    def times(self, entries: Array, states: Array) -> Array:
        """Return the change in ``errors`` for a step in theta's unknown entries and in the states."""
        return np.hstack([self.jacobian.times(entries, states), self.problem.seen * states])

    def descent(self, errors: Array) -> tuple[Array, Array]:
        """Return -J' W errors, by the entries and by the states."""
        equations, snapshots = np.hsplit(-errors * self.weights, [len(self.theta)])
        entries, states = self.jacobian.transposed(equations)
        return entries, states + snapshots

    def smoothed(self) -> "Point":
        """Return the point with the best states for this theta; a linear system needs one step."""
        point = self
        for _ in range(20 if len(self.problem.terms) else 1):
            descent = point.descent(point.errors)[1]
            step = point.chain.solve(descent)
            if not np.vdot(step, descent) > 1e-9 * point.cost:
                break
            trials = (Point(self.problem, self.weights, self.theta, point.x + step / 4**k) for k in range(4))
            better = next((trial for trial in trials if trial.cost < point.cost), None)
            if better is None:
                break
            point = better
        return point


@dataclass(eq=False)
class Descent:
    """Levenberg-Marquardt steps. The damping is relative to the cost, so it vanishes on exact data."""

    damping: float = 1.0

    def step(self, point: Point, system: Bordered, pull: Array | float = 0.0) -> Point:
        """Return a point with less cost + 2 pull' entries, or the same point if there is none nearby."""
        entries, states = point.descent(point.errors)
        for _ in range(12):
            system.factor(self.damping * point.cost)
            step, dx = system.solve(entries - pull, states)
            promised = (entries - pull) @ step + np.vdot(states, dx)
            if promised <= 1e-12 * point.cost:
                break
            theta = point.theta + point.problem.with_entries(step)
            with np.errstate(over="ignore", invalid="ignore"):  # a wild trial is simply refused
                trial = Point(point.problem, point.weights, theta, point.x + dx).smoothed()
            gained = point.cost - trial.cost - 2 * np.sum(pull * step)
            if gained > 0:
                self.damping *= 0.2 if gained > 0.7 * promised else 1.0 if gained > 0.25 * promised else 2.0
                return trial
            self.damping = max(5 * self.damping, 1e-4)
        self.damping = 1.0
        return point


def even_weights(problem: SnapshotProblem) -> Array:
    """Return weights for data of size 1 and unknown noise. Snapshots fix the coordinates, so count more."""
    return np.concatenate([np.ones(len(problem.known)), np.full(problem.order, 10.0)])


def gauss_newton(
    problem: SnapshotProblem,
    theta: Array,
    x: Array,
    *,
    tol: float,
    max_iterations: int,
    progress: Progress | None,
) -> SnapshotSolution:
    """Descend from ``theta`` and ``x`` until the errors are within ``tol`` or have stopped falling."""
    point, descent = Point(problem, even_weights(problem), theta, x).smoothed(), Descent()
    costs = [point.cost]

    def finished() -> bool:
        exact = point.error <= (tol if len(costs) > 1 else 1e-3 * tol)  # one step polishes a good start
        return exact or (len(costs) > 2 and costs[-1] > (1 - 1e-3) * costs[-3])

    while not finished() and len(costs) <= max_iterations:
        point = descent.step(point, point.system())
        costs.append(point.cost)
        if progress is not None:
            progress("Gauss-Newton", len(costs) - 1, max_iterations)
    return SnapshotSolution(
        objective=point.error,
        iterations=len(costs) - 1,
        status=Status.SOLVED if finished() else Status.ITERATION_LIMIT,
        theta=point.theta,
        x=point.x,
    )
