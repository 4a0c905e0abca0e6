"""The normal equations of a ``HankelOperator``, solved in time and memory linear in the record's length.

With R the input's row space or the right factor, A'A is (a banded matrix, if the map projects) -+ G G',
where G comes from the shifts of R along the time axis. R is made of Hankel rows, which are each other's
shifts, so G has few columns however long the record is, and the Woodbury identity does the rest.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve_banded, cholesky, cholesky_banded, lapack

from parsid._types import Array
from parsid.solvers._nuclear._bounds import Correction
from parsid.solvers._nuclear._denoise._map import HankelOperator
from parsid.solvers._nuclear._hankel_maps import column_starts, occurrences
from parsid.solvers._nuclear._hankel_runs import once_each

_SHORT = 400
"""Up to this many samples an unweighted system is cheaper to hold dense."""
_MOST_ENTRIES = 5e7
"""Past this size of G, or of the band, conjugate gradients take over."""


def _gram_factor(gram: Array, tol: float) -> Array:
    """Return F with F'F = ``gram`` to within ``tol``, and as few rows as possible."""
    factor, order, rank, _ = lapack.dpstrf(gram, tol=tol)
    rows = np.empty((rank, len(gram)))
    rows[:, order - 1] = np.triu(factor[:rank])
    return rows


def _shift_structure(rows: Array) -> tuple[Array, Array, Array]:
    """For orthonormal ``rows`` ending in zeros, return T, C and E with delayed(rows) = T rows + C E."""
    rest = np.roll(rows, 1, axis=1)
    carried = rest @ rows.T
    rest -= carried @ rows
    coupling = _gram_factor(rest @ rest.T, 1e-14).T
    return carried, coupling, np.linalg.pinv(coupling) @ rest


class HankelMap(HankelOperator):
    """The operator with its normal equations, as the solvers take it."""

    @cached_property
    def _normal(self) -> "NormalEquations":
        return NormalEquations(self)

    def factorise(self, diagonal: Array) -> Correction:
        return self._normal.factorise(diagonal)


class NormalEquations:
    """Factorisations of diag(diagonal) + A'A for one map."""

    def __init__(self, linear: HankelOperator) -> None:
        self._map, runs = linear, linear.runs
        self._outputs, self._samples = runs.y.shape
        self._sign = -1.0 if linear.projects else 1.0
        self._count = occurrences(runs.bounds, runs.block_rows)[0]
        self._starts = column_starts(runs.bounds, runs.block_rows)

    def _shifts(self) -> tuple[Array, Array] | None:
        """Return c (lags, k, d) and F (d, samples) such that R delayed by ``lag`` is c[lag] F."""
        linear, lags = self._map, self._map.runs.block_rows
        basis, mixing = linear.right, np.eye(len(linear.right))
        if not linear.projects:
            columns, values, mixing = np.linalg.svd(basis.T, full_matrices=False)
            kept = values > 1e-9
            basis, mixing = columns[:, kept].T, np.diag(values[kept])
        rows = np.zeros((len(basis), self._samples))
        rows[:, self._starts] = basis
        carried, coupling, fresh = _shift_structure(rows)
        k, e = coupling.shape
        size = min(k + (lags - 1) * e, self._samples)
        coupled = 1 if linear.left is None else self._outputs
        if coupled**2 * size * max(self._samples, lags * k) > _MOST_ENTRIES:
            return None
        if size == self._samples:
            rows = mixing @ rows
            return np.array([np.roll(rows, lag, axis=1) for lag in range(lags)]), np.eye(size)
        coefficients, span = np.zeros((lags, k, size)), np.zeros((size, self._samples))
        coefficients[0, :, :k], span[:k] = mixing, rows
        for lag in range(lags - 1):
            span[k + lag * e : k + (lag + 1) * e, lag:] = fresh[:, : self._samples - lag]
            now, then = coefficients[lag], coefficients[lag + 1]
            then[:, :k], then[:, k : k + e] = now[:, :k] @ carried, now[:, :k] @ coupling
            then[:, k + e :] = now[:, k : size - e]
        return coefficients, span

    @cached_property
    def _low_rank(self) -> Array | None:
        """G', for one output, or with a left weight for all of them end to end; None if it is too large."""
        left = self._map.left
        coupled = 1 if left is None else self._outputs
        if left is not None and self._map.projects and left.shape[1] * self._map.base.size > _MOST_ENTRIES:
            return None
        if len(self._map.right) == 0:
            return np.empty((0, coupled * self._samples))
        if (shifts := self._shifts()) is None:
            return None
        coefficients, span = shifts
        if left is not None:
            blocks = left.reshape(len(left), len(coefficients), coupled)
            coefficients = np.tensordot(blocks, coefficients, (1, 0)).transpose(0, 2, 1, 3)
        flat = coefficients.reshape(-1, coupled * len(span))
        gram = flat.T @ flat
        factor = _gram_factor(gram, 1e-15 * gram.diagonal().max())
        return (factor.reshape(-1, len(span)) @ span).reshape(len(factor), -1)

    def _band(self, left: Array) -> Array:
        """Return H' left' left H in lower banded storage, with the outputs of one sample adjacent."""
        product = left.T @ left
        band = np.zeros((len(product), self._outputs * self._samples))
        for column in range(len(product)):
            below = product[column:, column, None]
            band[: len(below), self._outputs * self._starts + column] += below
        return band

    def _woodbury(self, low_rank: Array, divided: Array) -> Correction:
        """Return what turns D^-1 r into (D -+ G G')^-1 r, given G' and G' D^-1."""
        if len(low_rank) == 0:
            return lambda x: x
        capacitance = self._sign * (divided @ low_rank.T)
        capacitance.flat[:: len(capacitance) + 1] += 1.0
        factor, pivots, _ = lapack.dgetrf(capacitance)
        return lambda x: x - self._sign * lapack.dgetrs(factor, pivots, low_rank @ x)[0] @ divided

    @cached_property
    def _dense(self) -> Array:
        """A'A for one output without weights. Its diagonals are moving sums of the projector's."""
        size, lags = self._samples + 1, self._map.runs.block_rows
        rows = np.zeros((len(self._map.right), size))
        rows[:, self._starts] = self._map.right
        delayed = np.roll(rows, lags, axis=1)
        # Read with one more column, the matrix has its diagonals as columns. Each ends in a sum of zero.
        skewed = np.zeros((size, size + 1))
        matrix = skewed.reshape(-1)[: size * size].reshape(size, size)
        np.matmul(np.vstack([delayed, -rows]).T, np.vstack([delayed, rows]), out=matrix)
        np.cumsum(skewed, axis=0, out=skewed)
        skewed[:-1, 0] += self._count
        return matrix[:-1, :-1]

    def _one_output(self, diagonal: Array, low_rank: Array | None) -> Correction:
        """Factorise by the Woodbury identity, or densely if ``low_rank`` is None."""
        if low_rank is None:
            matrix = self._dense.copy()
            matrix.flat[:: len(matrix) + 1] += diagonal
            factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            return lambda r: blas.dtrsv(factor, blas.dtrsv(factor, r, lower=True), lower=True, trans=1)
        pivots = 1 / (diagonal + self._map.projects * self._count)
        finish = self._woodbury(low_rank, low_rank * pivots)
        return lambda r: finish(r * pivots)

    def factorise(self, diagonal: Array) -> Correction:
        """Return a function from r to the x of (diag(diagonal) + A'A) x = r."""
        linear = self._map
        # Gaps can leave the system singular. The loop corrects with true gradients, so a ridge adds no bias.
        diagonal = diagonal + 1e-11 * linear.norm_bound
        dense = linear.left is None and linear.projects and self._samples <= _SHORT
        low_rank = None if dense else self._low_rank
        if linear.left is None and (dense or low_rank is not None):
            # The outputs are not coupled, and those with the same gaps share their factors.
            rows = diagonal.reshape(self._outputs, -1)
            solvers = once_each(lambda row: self._one_output(row, low_rank), rows)
            return lambda r: np.concatenate(
                [solve(part) for solve, part in zip(solvers, r.reshape(rows.shape), strict=True)]
            )
        if low_rank is None:
            return self._conjugate_gradients(diagonal)
        return self._weighted(diagonal, low_rank)

    def _weighted(self, diagonal: Array, low_rank: Array) -> Correction:
        """A left weight couples the outputs, and turns the projected map's diagonal into a band."""
        linear = self._map
        assert linear.left is not None
        if not linear.projects:
            finish = self._woodbury(low_rank, low_rank / diagonal)
            return lambda r: finish(r / diagonal)
        by_time = np.arange(diagonal.size).reshape(self._outputs, -1).T.ravel()
        band = self._band(linear.left)
        band[0] += diagonal[by_time]
        factor = cholesky_banded(band, lower=True)

        def divide(r: Array) -> Array:
            x = np.empty_like(r)
            x[..., by_time] = cho_solve_banded((factor, True), r[..., by_time].T, check_finite=False).T
            return x

        finish = self._woodbury(low_rank, divide(low_rank))
        return lambda r: finish(divide(r))

    def _conjugate_gradients(self, diagonal: Array) -> Correction:
        from scipy.sparse.linalg import LinearOperator, cg

        linear, image = self._map, np.empty(self._map.shape)
        pivots = 1 / (diagonal + np.tile(self._count, self._outputs))

        def multiply(x: Array) -> Array:
            product = diagonal * x
            linear.apply(x, image)
            linear.add_adjoint(image, product)
            return product

        matrix, preconditioner = (
            LinearOperator((diagonal.size,) * 2, action, dtype=float) for action in (multiply, pivots.__mul__)
        )
        return lambda r: cg(matrix, r, rtol=1e-3, maxiter=200, M=preconditioner)[0]
