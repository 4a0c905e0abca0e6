"""Recursions of x+ = A x + F products(x) + drive + K (y - C x), where a product is x[i] x[j]."""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel


@kernel(inner=True)
def _advance(A: Array, F: Array, terms: Array, x: Array, drive: Array, following: Array) -> None:
    for i in range(len(x)):
        total = drive[i]
        for j in range(len(x)):
            total += A[i, j] * x[j]
        for k in range(len(terms)):
            total += F[i, k] * x[terms[k, 0]] * x[terms[k, 1]]
        following[i] = total


@kernel()
def observe(A: Array, F: Array, terms: Array, C: Array, K: Array, drive: Array, y: Array, x: Array) -> None:
    """Fill in the states after ``x[0]``. A NaN in ``y`` corrects nothing."""
    for t in range(len(x) - 1):
        _advance(A, F, terms, x[t], drive[t], x[t + 1])
        for j in range(len(C)):
            error = y[t, j]
            if not np.isnan(error):
                for i in range(len(A)):
                    error -= C[j, i] * x[t, i]
                for i in range(len(A)):
                    x[t + 1, i] += K[i, j] * error


@kernel()
def run_ahead(A: Array, F: Array, terms: Array, drive: Array, x: Array) -> None:
    """Replace each state but the first by the uncorrected successor of the one before it."""
    for t in range(len(x) - 2, -1, -1):
        _advance(A, F, terms, x[t], drive[t], x[t + 1])


@kernel()
def running_products(steps: Array, products: Array) -> None:
    """Set products[t + 1] = steps[t] products[t], given ``products[0]`` and zeros after it."""
    samples, n, _ = steps.shape
    for t in range(samples - 1):
        for i in range(n):
            for k in range(n):
                for j in range(n):
                    products[t + 1, i, j] += steps[t, i, k] * products[t, k, j]


def product_slopes(terms: Array, x: Array) -> Array:
    """Return the (samples, terms, states) derivative of the products at each of the states ``x``."""
    unit, (first, second) = np.eye(x.shape[1]), terms.T
    return x[:, second, None] * unit[first] + x[:, first, None] * unit[second]
