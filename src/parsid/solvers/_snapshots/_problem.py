"""The equations [x[t + 1]; y[t]] = theta [x[t]; products of x[t]; u[t]] and what is known of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parsid._types import Array
from parsid.numerics import _least_squares
from parsid.numerics._quadratic import product_slopes
from parsid.solvers._result import SolverResult


@dataclass(frozen=True, kw_only=True, eq=False)
class SnapshotSolution(SolverResult):
    """Coefficients and states. The objective is the root mean square of the errors that remain."""

    theta: Array
    x: Array


@dataclass(frozen=True, eq=False)
class SnapshotProblem:
    """Runs are stacked along time; ``active`` cuts the chain between them and at missing samples."""

    u: Array  # (samples, m), zero where missing
    y: Array  # (samples, p), zero where missing
    snapshots: Array  # (samples, n), NaN where unknown
    active: Array  # (samples, n + p), True where the equation holds
    known: Array  # (n + p, n + terms + m), NaN where theta is unknown
    terms: Array  # (terms, 2), the two states in each product

    @property
    def order(self) -> int:
        return self.snapshots.shape[1]

    @property
    def varying(self) -> int:
        """How many of the regressors depend on the state."""
        return self.order + len(self.terms)

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.snapshots)

    @cached_property
    def free(self) -> tuple[Array, Array]:
        """The rows and columns of theta's unknown entries, row by row."""
        rows, columns = np.nonzero(np.isnan(self.known))
        return rows.copy(), columns.copy()

    def regressors(self, x: Array) -> Array:
        return np.hstack([x, x[:, self.terms[:, 0]] * x[:, self.terms[:, 1]], self.u])

    def regressor_slopes(self, x: Array) -> Array:
        """Return the derivative of the varying regressors by the state, (samples, varying, n)."""
        unit = np.broadcast_to(np.eye(self.order), (len(x), self.order, self.order))
        return np.concatenate([unit, product_slopes(self.terms, x)], axis=1)

    def targets(self, x: Array) -> Array:
        return np.hstack([np.roll(x, -1, axis=0), self.y])

    def residuals(self, theta: Array, regressors: Array) -> Array:
        """Return each equation's error, (samples, n + p); zero where there is no equation."""
        return self.active * (regressors @ theta.T - self.targets(regressors[:, : self.order]))

    def with_entries(self, values: Array) -> Array:
        """Return an array shaped like theta with ``values`` at the unknown entries and zero elsewhere."""
        theta = np.zeros(self.known.shape)
        theta[self.free] = values
        return theta

    def regress(self, x: Array) -> Array:
        """Return the theta that fits the given states best."""
        regressors, targets = self.regressors(x), self.targets(x)
        theta = np.nan_to_num(self.known)
        for row, free in enumerate(np.isnan(self.known)):
            times = self.active[:, row]
            rest = targets[times, row] - regressors[times] @ theta[row]
            theta[row, free] = _least_squares.solve(regressors[np.ix_(times, free)], rest)
        return theta

    def with_constant(self, equations: Array) -> "SnapshotProblem":
        """Return the problem with a last input that is always 1 and enters the marked ``equations``."""
        u = np.column_stack([self.u, np.ones(len(self.u))])
        return replace(self, u=u, known=np.column_stack([self.known, np.where(equations, np.nan, 0.0)]))

    def scaled(self, x_unit: Array, u_unit: Array, y_unit: Array) -> tuple["SnapshotProblem", Array]:
        """Return the problem in these units, and the unit of each entry of theta."""
        columns = np.concatenate([x_unit, x_unit[self.terms].prod(axis=1), u_unit])
        units = np.concatenate([x_unit, y_unit])[:, None] / columns
        changes = {"u": self.u / u_unit, "y": self.y / y_unit, "snapshots": self.snapshots / x_unit}
        return replace(self, known=self.known / units, **changes), units
