"""Eigenvectors of small symmetric matrices, where LAPACK's overheads exceed the arithmetic."""

import math

from parsid._types import Array, Matrix, Vector
from parsid.numerics._jit import REORDER, kernel


def symmetric_eigen(matrix: Array, values: Array, work: Array, vectors: Array) -> None:
    """Set ``values`` (unsorted) and the rows of ``vectors``, unless it has none; ``matrix`` is destroyed.

    Errors are rounding of the largest value.
    """
    _tridiagonalise(matrix, values, work)
    _accumulate(matrix, vectors)
    _diagonalise(values, work, vectors)


@kernel(fastmath=REORDER)
def _tridiagonalise(matrix: Matrix, diagonal: Vector, beside: Vector) -> None:
    """Reduce by Householder reflections I - v v', leaving the v of step i in ``matrix[i, :i]``."""
    for i in range(len(matrix) - 1, 0, -1):
        square = 0.0
        for k in range(i):
            square += matrix[i, k] ** 2
        beside[i - 1] = -math.copysign(math.sqrt(square), matrix[i, i - 1])
        half = square - matrix[i, i - 1] * beside[i - 1]
        scale = 1 / math.sqrt(half) if half > 1e-290 else 0.0
        matrix[i, i - 1] -= beside[i - 1]
        for k in range(i):
            matrix[i, k] *= scale
        overlap = 0.0
        for j in range(i):
            total = 0.0
            for k in range(i):
                total += matrix[j, k] * matrix[i, k]
            diagonal[j] = total
            overlap += total * matrix[i, j]
        for j in range(i):
            diagonal[j] -= 0.5 * overlap * matrix[i, j]
        for j in range(i):
            v, w = matrix[i, j], diagonal[j]
            for k in range(i):
                matrix[j, k] -= v * diagonal[k] + w * matrix[i, k]
        diagonal[i] = matrix[i, i]
    diagonal[0], beside[len(matrix) - 1] = matrix[0, 0], 0.0


@kernel(fastmath=REORDER)
def _accumulate(matrix: Matrix, vectors: Matrix) -> None:
    """Set the rows of ``vectors`` to the basis in which ``_tridiagonalise`` left the matrix."""
    for i in range(len(vectors)):
        for k in range(len(vectors)):
            vectors[i, k] = 1.0 if i == k else 0.0
        for j in range(i):
            total = 0.0
            for k in range(i):
                total += vectors[j, k] * matrix[i, k]
            for k in range(i):
                vectors[j, k] -= total * matrix[i, k]


@kernel(fastmath={"contract"})
def _diagonalise(values: Vector, work: Vector, vectors: Matrix) -> None:
    """Rotate away ``work``, the entries beside the diagonal, by implicit QL with Wilkinson's shift."""
    size, negligible = len(values), 1e-150
    for i in range(size):
        negligible = max(negligible, 1e-16 * (abs(values[i]) + abs(work[i])))
    for top in range(size):
        for _ in range(50):
            end = top
            while abs(work[end]) > negligible:
                end += 1
            if end == top:
                break
            g = (values[top + 1] - values[top]) / (2 * work[top])
            g = values[end] - values[top] + work[top] / (g + math.copysign(math.sqrt(g * g + 1), g))
            sine, cosine, change = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                f, b = sine * work[i], cosine * work[i]
                work[i + 1] = radius = math.sqrt(f * f + g * g)
                sine, cosine = (f / radius, g / radius) if radius > 0 else (0.0, 1.0)
                g = values[i + 1] - change
                radius = (values[i] - g) * sine + 2 * cosine * b
                change = sine * radius
                values[i + 1] = g + change
                g = cosine * radius - b
                if len(vectors):
                    for k in range(size):
                        upper, lower = vectors[i, k], vectors[i + 1, k]
                        vectors[i, k] = cosine * upper - sine * lower
                        vectors[i + 1, k] = sine * upper + cosine * lower
            values[top] -= change
            work[top], work[end] = g, 0.0
