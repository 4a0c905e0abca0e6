"""Shrinking the singular values of a wide matrix, which never needs its long right singular vectors."""

import math

import numpy as np
from scipy.linalg import lapack

from parsid._types import Array, Matrix, Vector
from parsid.numerics._jit import REORDER, kernel
from parsid.numerics._least_squares import absorb
from parsid.solvers._nuclear._small_eigen import symmetric_eigen

_MOST_COMPILED_ROWS = 48
_BLOCK = 256


def left_svd(matrix: Array) -> tuple[Array, Array]:
    """Return the left singular vectors (rows, k) and descending singular values (k,), k = min(shape)."""
    triangle = absorb(None, matrix[:, : 16 * _BLOCK].T)
    for first in range(16 * _BLOCK, matrix.shape[1], 16 * _BLOCK):
        triangle = absorb(triangle, matrix[:, first : first + 16 * _BLOCK].T)
    left, values, _ = np.linalg.svd(triangle.T)
    return left[:, : min(matrix.shape)], values[: min(matrix.shape)]


@kernel(fastmath=REORDER)
def _fill_gram(matrix: Matrix, gram: Matrix) -> None:
    """Set ``gram`` to matrix matrix', formed in 3 x 3 tiles that stay in registers."""
    last = len(matrix) - 1
    for i in range(last + 1):
        for j in range(i + 1):
            gram[i, j] = 0.0
    for first in range(0, matrix.shape[1], _BLOCK):
        for i in range(0, last + 1, 3):
            a, b, c = (
                matrix[i, first : first + _BLOCK],
                matrix[min(i + 1, last), first:],
                matrix[min(i + 2, last), first:],
            )
            for j in range(0, i + 1, 3):
                x, y, z = (
                    matrix[j, first:],
                    matrix[min(j + 1, last), first:],
                    matrix[min(j + 2, last), first:],
                )
                ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
                for k in range(a.size):
                    ax, ay, az = ax + a[k] * x[k], ay + a[k] * y[k], az + a[k] * z[k]
                    bx, by, bz = bx + b[k] * x[k], by + b[k] * y[k], bz + b[k] * z[k]
                    cx, cy, cz = cx + c[k] * x[k], cy + c[k] * y[k], cz + c[k] * z[k]
                for k, total in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
                    if j + k % 3 <= i + k // 3 <= last:
                        gram[i + k // 3, j + k % 3] += total
    for i in range(last + 1):
        for j in range(i):
            gram[j, i] = gram[i, j]


@kernel(fastmath=REORDER)
def _fill_reflector(threshold: float, squares: Vector, vectors: Matrix, square: Matrix) -> int:
    """Set ``square`` to the matrix that ``Shrinker.reflect`` multiplies by, and return the rank."""
    rank = 0
    for j in range(len(square)):
        for k in range(len(square)):
            square[j, k] = -1.0 if j == k else 0.0
    for i in range(len(square)):
        if squares[i] > threshold * threshold:
            rank += 1
            twice_kept = 2 - 2 * threshold / math.sqrt(squares[i])
            for j in range(len(square)):
                share = twice_kept * vectors[i, j]
                for k in range(len(square)):
                    square[j, k] += share * vectors[i, k]
    return rank


class Shrinker:
    """Work space for matrices of ``rows`` rows.

    Singular values come from the Gram matrix, which loses those below 1e-8 of the largest, unless the
    caller asks for ``precise`` ones.
    """

    def __init__(self, rows: int) -> None:
        self._compiled = rows <= _MOST_COMPILED_ROWS
        self._square, self._vectors = np.empty((2, rows, rows))
        self._squares, self._work = np.empty((2, rows))

    def values(self, matrix: Array, precise: bool) -> Array:
        """Return the singular values, in no particular order."""
        if precise:
            return left_svd(matrix)[1]
        if self._compiled:
            _fill_gram(matrix, self._square)
            symmetric_eigen(self._square, self._squares, self._work, self._vectors[:0])
            return np.sqrt(np.abs(self._squares))
        gram = np.matmul(matrix, matrix.T, out=self._square)
        return np.sqrt(np.abs(lapack.dsyevd(gram.T, compute_v=False, overwrite_a=True)[0]))

    def reflect(self, matrix: Array, threshold: float, precise: bool, out: Array) -> int:
        """Return the rank of Z = argmin threshold |Z|_* + |Z - matrix|^2 / 2; ``out`` gets 2 Z - matrix."""
        if precise:
            left, values = left_svd(matrix)
        elif self._compiled:
            _fill_gram(matrix, self._square)
            symmetric_eigen(self._square, self._squares, self._work, self._vectors)
            rank = _fill_reflector(threshold, self._squares, self._vectors, self._square)
            np.dot(self._square, matrix, out)
            return rank
        else:
            gram = np.matmul(matrix, matrix.T, out=self._square)
            squares, left, _ = lapack.dsyevd(gram.T, overwrite_a=True)
            values = np.sqrt(np.abs(squares))
        kept = values > threshold
        left = left[:, kept]
        operator = (left * (2 - 2 * threshold / values[kept])) @ left.T
        operator.flat[:: len(operator) + 1] -= 1.0
        np.matmul(operator, matrix, out=out)
        return left.shape[1]
