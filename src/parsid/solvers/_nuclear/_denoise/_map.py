"""The map from an output signal to its weighted, projected Hankel matrix."""

import numpy as np
from scipy.linalg import blas, lapack

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.solvers._nuclear._hankel_maps import add_antidiagonals, fill_hankel
from parsid.solvers._nuclear._hankel_runs import HankelRuns


def _row_space(matrix: Array) -> Array:
    """Return orthonormal rows that span those of ``matrix``, without the directions lost in rounding."""
    if len(matrix) == 0:
        return matrix
    # Two Cholesky passes are as accurate as a QR factorisation when the condition number is moderate.
    basis = matrix
    for _ in range(2):
        factor, failed = lapack.dpotrf(basis @ basis.T, lower=True)
        inverse = factor if failed else lapack.dtrtri(factor, lower=True)[0]
        if failed or np.linalg.norm(factor) * np.linalg.norm(inverse) > 1e6:
            columns, values, _ = np.linalg.svd(matrix.T, full_matrices=False)
            independent = values > np.finfo(float).eps * max(matrix.shape) * values[0]
            return np.ascontiguousarray(columns[:, independent].T)
        basis = inverse @ basis
    return basis


class HankelOperator:
    """y -> left_weight Hankel(y) (I - Q Q'), or left_weight Hankel(y) right_factor.

    The columns of Q span the rows of the input's Hankel matrix, so the projector has the same effect on the
    singular values as a basis of that matrix's null space, which is never formed. The weights are kept at
    unit norm; ``gain`` is what they were divided by.
    """

    def __init__(self, runs: HankelRuns, left_weight: Array | None, right_factor: Array | None) -> None:
        self.runs, self.gain = runs, 1.0
        rows = runs.block_rows * len(runs.y)
        self.base = runs.y.ravel()
        self.weights = runs.observed.ravel().astype(float)
        self.projects = right_factor is None
        self.left = None
        if left_weight is not None:
            self.left = self._normalised(
                _checks.matrix(left_weight, "left_weight", None, rows), "left_weight"
            )
        if right_factor is None:
            self.right = self._input_row_space()
        else:
            factor = _checks.matrix(right_factor, "right_factor", runs.columns, None)
            self.right = self._normalised(np.ascontiguousarray(factor.T), "right_factor")
        self.shape = (
            rows if self.left is None else len(self.left),
            runs.columns if self.projects else len(self.right),
        )
        self.norm_bound = float(runs.block_rows)
        plain = self.projects and self.left is None
        self._hankel = np.empty((0 if plain else rows, runs.columns))
        self._thin = np.empty((rows, len(self.right)))
        self._probe = np.cos(np.arange(len(self.right)) ** 2) @ self.right

    def _normalised(self, weight: Array, name: str) -> Array:
        if not weight.any():
            raise ParsidError(f"{name} is zero or empty, so there is nothing to minimise.")
        norm = float(np.linalg.norm(weight, 2))
        self.gain *= norm
        return weight / norm

    def _input_row_space(self) -> Array:
        runs = self.runs
        peaks = np.abs(runs.u).max(axis=1, keepdims=True)
        inputs = (runs.u / np.where(peaks > 0, peaks, 1.0))[peaks[:, 0] > 0]
        hankel = np.empty((runs.block_rows * len(inputs), runs.columns))
        if len(inputs):
            fill_hankel(inputs, runs.bounds, hankel)
        basis = _row_space(hankel)
        if len(basis) == runs.columns:
            raise ParsidError(
                f"The input's Hankel matrix has no null space with block_rows={runs.block_rows} and "
                f"{runs.bounds[-1]} samples. Lower block_rows or give a longer record."
            )
        return basis

    def apply(self, x: Array, out: Array) -> None:
        hankel = self._hankel if self._hankel.size else out
        fill_hankel(x.reshape(self.runs.y.shape), self.runs.bounds, hankel)
        thin = np.matmul(hankel, self.right.T, out=self._thin)
        if not self.projects:
            out[:] = thin if self.left is None else self.left @ thin
            return
        if thin.size:
            blas.dgemm(-1.0, self.right.T, thin.T, 1.0, hankel.T, overwrite_c=True)
        if self.left is not None:
            np.matmul(self.left, hankel, out=out)

    def _projected(self, matrix: Array) -> Array:
        """Apply the projector, unless one probe shows that there is nothing to remove.

        The solvers' matrices have all been through it, and hold only rounding outside its range. That matters
        when they are tiny beside the data.
        """
        outside = matrix @ self._probe
        if outside @ outside <= 1e-22 * np.vdot(matrix, matrix):
            return matrix
        return matrix - matrix @ self.right.T @ self.right

    def add_adjoint(self, matrix: Array, out: Array) -> None:
        if not self.projects:
            thin = matrix if self.left is None else self.left.T @ matrix
            matrix = np.matmul(thin, self.right, out=self._hankel)
        elif self.left is None:
            matrix = self._projected(matrix)
        else:
            matrix = np.matmul(self.left.T, self._projected(matrix), out=self._hankel)
        add_antidiagonals(matrix, self.runs.bounds, out.reshape(self.runs.y.shape))
