"""The Newton systems of both solvers: block tridiagonal in time, bordered by the unknown coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from parsid._types import Array
from parsid.solvers._snapshots import _bordered
from parsid.solvers._snapshots._problem import SnapshotProblem


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The derivative of the residuals by theta's unknown entries and by each time's variables.

    A time's variables start with its state. ``slopes`` is (samples, equations, variables).
    """

    problem: SnapshotProblem
    regressors: Array
    slopes: Array

    def times(self, entries: Array, variables: Array) -> Array:
        """Return the change in the residuals for a step in both."""
        n = self.problem.order
        change = self.regressors @ self.problem.with_entries(entries).T
        change += (self.slopes @ variables[:, :, None])[:, :, 0]
        change[:-1, :n] -= variables[1:, :n]
        return change * self.problem.active

    def transposed(self, values: Array) -> tuple[Array, Array]:
        """Return the gradient of sum(values * residuals) by the entries and by the variables."""
        n = self.problem.order
        variables = (values[:, None, :] @ self.slopes)[:, 0]
        variables[1:, :n] -= values[:-1, :n]
        return (values.T @ self.regressors)[self.problem.free], variables

    def chain_blocks(self, weights: Array) -> tuple[Array, Array]:
        """Return the blocks on and below the diagonal of the variables' part of J' diag(weights) J."""
        n = self.problem.order
        weighted = weights[:, :, None] * self.slopes
        diagonal = weighted.transpose(0, 2, 1) @ self.slopes
        diagonal[1:, range(n), range(n)] += weights[:-1, :n]
        below = np.zeros_like(diagonal)
        below[:, :n] = -weighted[:, :n]
        return diagonal, below

    def border_blocks(self, weights: Array, spare: int = 0) -> tuple[Array, Array]:
        """Return the border and corner of J' diag(weights) J, with ``spare`` columns left to be filled."""
        rows, columns = self.problem.free
        samples, equations, variables = self.slopes.shape
        border = np.empty((samples, variables, len(rows) + spare))
        weighted = np.ascontiguousarray(weights[:, :, None] * self.slopes)
        links = np.ascontiguousarray(-weights[:, : self.problem.order])
        _bordered.fill_border(weighted, links, np.ascontiguousarray(self.regressors), rows, columns, border)
        corner = np.zeros((len(rows) + spare,) * 2)
        for row in range(equations):
            own = slice(*np.searchsorted(rows, [row, row + 1]))
            used = self.regressors[:, columns[own]]
            corner[own, own] = (used.T * weights[:, row]) @ used
        return border, corner


class TridiagonalFactor:
    """The Cholesky factor of a block tridiagonal matrix, made in the arrays it is given."""

    def __init__(self, diagonal: Array, below: Array) -> None:
        self._factor = np.ascontiguousarray(diagonal), np.ascontiguousarray(below)
        _bordered.factor_chain(*self._factor)

    def forward(self, columns: Array) -> Array:
        """Apply the factor's inverse to (samples, variables, columns), in place."""
        _bordered.solve_lower(*self._factor, columns)
        return columns

    def backward(self, right: Array) -> Array:
        """Apply the inverse of the factor's transpose to (samples, variables), in place."""
        _bordered.solve_upper(*self._factor, right)
        return right

    def solve(self, right: Array) -> Array:
        return self.backward(self.forward(right[:, :, None].copy()).reshape(right.shape))

    def log_determinant(self) -> float:
        return 2 * float(np.log(self._factor[0].diagonal(axis1=1, axis2=2)).sum())

    def inverse_blocks(self) -> tuple[Array, Array]:
        """Return blocks (t, t) and (t, t + 1) of the matrix's inverse."""
        diagonal, below = self._factor
        inverse = np.linalg.inv(diagonal)
        own, cross = inverse.transpose(0, 2, 1) @ inverse, np.zeros_like(inverse)
        _bordered.propagate_inverse(-(below @ inverse).transpose(0, 2, 1).copy(), own, cross)
        return own, cross


class Bordered:
    """A bordered system with the chain eliminated, at a cost linear in the number of samples."""

    def __init__(
        self, chain: TridiagonalFactor, border: Array, corner: Array, moving: Array | None = None
    ) -> None:
        """``border`` is overwritten. It must be zero for the chain's variables that are not ``moving``."""
        self._chain, self._moving = chain, slice(None) if moving is None else moving.ravel()
        self._border = chain.forward(border).reshape(border.shape[0] * border.shape[1], -1)[self._moving]
        self.reduced = corner - self._border.T @ self._border
        self.lengths = np.sqrt(np.maximum(corner.diagonal(), 1e-30))  # of the Jacobian's columns

    def factor(self, damping: float = 0.0) -> None:
        """Factor the reduced matrix plus ``damping`` I, and as little more as rounding demands."""
        for ridge in 10.0 ** np.arange(-15, 4, 2):
            try:
                shifted = self.reduced + np.diag(damping + ridge * self.lengths**2)
                self._factor = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
            except LinAlgError:
                continue
            return
        raise LinAlgError("The Newton system is not finite.")

    def solve(self, entries: Array, variables: Array) -> tuple[Array, Array]:
        """Solve for a right-hand side given as its border part and its chain part."""
        half = self._chain.forward(variables[:, :, None].copy()).ravel()
        step = entries - half[self._moving] @ self._border
        if step.size:
            step = cho_solve(self._factor, step, check_finite=False)
        half[self._moving] -= self._border @ step
        return step, self._chain.backward(half.reshape(variables.shape))

    def reduced_inverse(self) -> Array:
        inverse = cho_solve(self._factor, np.eye(len(self.reduced)), check_finite=False)
        return (inverse + inverse.T) / 2

    def log_determinant(self) -> float:
        return self._chain.log_determinant() + 2 * float(np.log(self._factor[0].diagonal()).sum())
