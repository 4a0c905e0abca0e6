"""Newton systems of a chain: block tridiagonal, solved in time linear in the chain's length.

The system minimises, over x (K, d) with steps r[k] = x[k+1] - x[k],

    sum_k  x[k]' H[k] x[k] / 2 + gradient[k]' x[k]  +  sum_k  r[k]' W[k] r[k] / 2 - pull[k]' r[k].

The steps are eliminated, not the levels. A link that an interior-point method has all but closed has a huge
W, and this order neither subtracts huge numbers nor finds a tiny step as the difference of two levels.
"""

from math import sqrt
from typing import Any

from parsid._types import Array
from parsid.numerics._jit import kernel

_SMALLEST_PIVOT = 1e-15

INNER: dict[str, Any] = {"inner": True, "fastmath": {"contract"}}


@kernel(inline="always")
def cholesky(blocks: Array, k: int) -> None:
    """Overwrite the lower triangle of ``blocks[k]`` with its factor, the diagonal holding reciprocals.

    A direction without curvature, as a missing sample leaves, gets a zero and so takes no step.
    """
    for i in range(blocks.shape[1]):
        for j in range(i + 1):
            entry = blocks[k, i, j]
            for m in range(j):
                entry -= blocks[k, i, m] * blocks[k, j, m]
            if j < i:
                blocks[k, i, j] = entry * blocks[k, j, j]
            else:
                blocks[k, i, i] = 1.0 / sqrt(entry) if entry > _SMALLEST_PIVOT * blocks[k, i, i] else 0.0


@kernel(**INNER)
def factor_chain(hessians: Array, links: Array, couplings: Array) -> None:
    """Factor in place. All three are (K, d, d); ``links`` holds W (lower triangle) and a last block of zeros.

    With P[k] the curvature gathered from blocks 0 to k, ``links`` becomes the Cholesky factor L of P + W and
    ``couplings`` the transpose of L^-1 P.
    """
    count, size = hessians.shape[0], hessians.shape[1]
    for k in range(count):
        for i in range(size):
            for j in range(i + 1):
                entry = hessians[k, i, j] + (couplings[k, i, j] if k else 0.0)
                couplings[k, i, j] = couplings[k, j, i] = entry
                links[k, i, j] += entry
                if k + 1 < count:
                    couplings[k + 1, i, j] = entry
        cholesky(links, k)
        if k + 1 == count:
            return
        for j in range(size):
            for i in range(size):
                entry = couplings[k, i, j]
                for m in range(j):
                    entry -= links[k, j, m] * couplings[k, i, m]
                couplings[k, i, j] = entry * links[k, j, j]
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0
                for m in range(size):
                    entry += couplings[k, i, m] * couplings[k, j, m]
                couplings[k + 1, i, j] -= entry


@kernel(**INNER)
def solve_chain(links: Array, couplings: Array, gradient: Array, pull: Array, x: Array, r: Array) -> None:
    """Fill ``x`` and ``r`` from the factors. All vectors are (K, d); the last row of ``pull`` is zero."""
    count, size = gradient.shape
    for k in range(count):  # x[k] holds the gradient gathered from blocks 0 to k
        for i in range(size):
            entry = gradient[k, i]
            if k:
                entry += x[k - 1, i]
                for m in range(size):
                    entry -= couplings[k - 1, i, m] * r[k - 1, m]
            x[k, i] = entry
            entry += pull[k, i]
            for m in range(i):
                entry -= links[k, i, m] * r[k, m]
            r[k, i] = entry * links[k, i, i]
    for k in range(count - 1, -1, -1):  # the last block is a step to a level of zero
        inner = k + 1 < count
        for i in range(size - 1, -1, -1):
            entry = r[k, i]
            if inner:
                for m in range(size):
                    entry += couplings[k, m, i] * x[k + 1, m]
            for m in range(i + 1, size):
                entry -= links[k, m, i] * r[k, m]
            r[k, i] = entry * links[k, i, i]
            x[k, i] = (x[k + 1, i] if inner else 0.0) - r[k, i]
