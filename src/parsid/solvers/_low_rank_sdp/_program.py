"""A semidefinite program in standard form, its constraint maps at X = Y Y', and its dual bound."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr, splu

from parsid._types import Array


class Program:
    """Minimise tr(cost X) subject to tr(A[k] X) = b[k] and X positive semidefinite.

    Row k of ``constraints`` is A[k], flattened. The multipliers y belong to the slack cost + sum y[k] A[k].
    """

    def __init__(self, cost: Any, constraints: Any, b: Array) -> None:
        self.cost, self.b, self.size = sparse.csr_array(cost), b, cost.shape[0]
        self.constraints = sparse.csr_array(constraints)
        entries, own = sparse.coo_array(constraints), sparse.coo_array(cost)
        places, n = entries.col.astype(np.int64), self.size

        # A slot is a row of some A[k] that is not zero; only those rows of A[k] Y are formed.
        slots, slot = np.unique(entries.row.astype(np.int64) * n + places // n, return_inverse=True)
        self._slots = sparse.csr_array((entries.data, (slot, places % n)), shape=(len(slots), n))
        self._owner, self._row = np.divmod(slots, n)

        # The slack is kept as its values on the union of the patterns.
        pattern, where = np.unique(np.r_[places, own.row.astype(np.int64) * n + own.col], return_inverse=True)
        self._pattern = np.divmod(pattern, n)
        self._spread = sparse.csr_array(
            (entries.data, (where[: entries.nnz], entries.row)), (len(pattern), len(b))
        )
        self._constant = np.bincount(where[entries.nnz :], own.data, len(pattern))

    def matrix(self, k: int) -> Any:
        """Return the sparse A[k]."""
        row = slice(*self.constraints.indptr[k : k + 2])
        places = np.divmod(self.constraints.indices[row], self.size)
        return sparse.csr_array((self.constraints.data[row], places), (self.size, self.size))

    def linearise(self, Y: Array) -> "Linearised":
        return Linearised(self._slots @ Y, self._owner, self._row, Y, self.b)

    def dominance(self, y: Array) -> tuple[Array, Array]:
        """Return the slack's diagonal, and each row's sum of magnitudes off it."""
        values, (rows, columns) = self._constant + self._spread @ y, self._pattern
        on = rows == columns
        return np.bincount(rows, values * on, self.size), np.bincount(rows, abs(values) * ~on, self.size)

    def combination(self, y: Array, cost: float = 0.0) -> Array:
        """Return the dense matrix sum y[k] A[k], plus ``cost`` times the cost."""
        matrix = np.zeros((self.size, self.size))
        matrix[self._pattern] = self._spread @ y + cost * self._constant
        return matrix

    def dual_bound(self, y: Array) -> tuple[float, Array]:
        """Return a value that no feasible X goes below, and the multipliers that prove it.

        The slack is made positive semidefinite by adding a multiple of a positive definite combination of the
        constraints and the cost. If none was found the bound is -inf.
        """
        slack = self.combination(y, 1.0)
        if self._definite is None:
            return (-float(self.b @ y) if least_eigenvalue(slack) >= 0 else -np.inf), y
        direction, share, matrix = self._definite
        shift = max(-least_eigenvalue(slack, matrix), 0.0)
        if 1 + shift * share <= 0:
            return -np.inf, y
        y = (y + shift * direction) / (1 + shift * share)
        return -float(self.b @ y), y

    @cached_property
    def _definite(self) -> tuple[Array, float, Array] | None:
        """Weights of the constraints and the cost, and their sum: alternating projections onto sum >= I."""
        span = sparse.hstack([self._spread, self._constant[:, None]], format="csr")
        target, weights = np.eye(self.size), np.zeros(span.shape[1])
        for _ in range(np.clip(10**9 // self.size**3, 3, 200)):
            weights = lsqr(span, target[self._pattern], atol=1e-10, btol=1e-10, x0=weights)[0]
            matrix = self.combination(weights[:-1], weights[-1])
            if (least := least_eigenvalue(matrix)) > 0.3:
                break
            values, axes = np.linalg.eigh(matrix)
            target = matrix + 1.9 * (axes * np.maximum(1 - values, 0.0)) @ axes.T
        return (weights[:-1], weights[-1], matrix) if least > 1e-6 else None


class Linearised:
    """The constraints at one Y. J is the matrix whose row k is A[k] Y, flattened: half their Jacobian."""

    def __init__(self, products: Array, owner: Array, row: Array, Y: Array, b: Array) -> None:
        self._products, self._owner, self._row, self._shape, self._count = (
            products,
            owner,
            row,
            Y.shape,
            len(b),
        )
        self.residuals = self.times(Y) - b

    def times(self, step: Array) -> Array:
        return np.bincount(self._owner, np.einsum("ij,ij->i", self._products, step[self._row]), self._count)

    def transposed(self, y: Array) -> Array:
        slots = np.arange(len(self._row) + 1)
        gather = sparse.csc_array((y[self._owner], self._row, slots), (self._shape[0], len(self._row)))
        return gather @ self._products

    def gram_solver(self, weights: Array, ridge: float) -> Callable[[Array], Array]:
        """Factor J diag(weights) J', for one weight to each row of Y, with a ``ridge`` beside its mean."""
        n, rank = self._shape
        values = self._products * np.sqrt(weights)[self._row, None]
        shift = ridge * np.vdot(values, values) / self._count + 1e-300
        if np.bincount(self._row).max() == 1:  # no two constraints share a row of Y
            diagonal = np.bincount(self._owner, (values**2).sum(axis=1), self._count) + shift
            return lambda right: right / diagonal
        starts = np.searchsorted(self._owner, np.arange(self._count + 1))
        J = sparse.bsr_array((values[:, None, :], self._row, starts), (self._count, n * rank))
        if self._count <= 200 or len(self._row) > 0.1 * self._count * n:
            full = J.toarray()
            factor = linalg.cho_factor(full @ full.T + shift * np.eye(self._count), check_finite=False)
            return lambda right: linalg.cho_solve(factor, right, check_finite=False)
        gram = sparse.csc_array(J @ J.T) + shift * sparse.eye_array(self._count, format="csc")
        return splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve


def least_eigenvalue(matrix: Array, metric: Array | None = None) -> float:
    return float(
        linalg.eigh(matrix, metric, eigvals_only=True, subset_by_index=(0, 0), check_finite=False)[0]
    )
