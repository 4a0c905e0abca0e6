"""Least squares over more rows than should be held at once."""

import functools
from collections.abc import Iterable
from itertools import chain

import numpy as np
from scipy.linalg import lapack

from parsid._types import Array
from parsid.numerics._jit import kernel


@functools.lru_cache(maxsize=64)
def _upper(size: int) -> Array:
    return ~np.tri(size, k=-1, dtype=bool)


def absorb(factor: Array | None, rows: Array) -> Array:
    """Return the square triangular R with R'R = factor'factor + rows'rows."""
    stacked = rows if factor is None else np.concatenate([factor, rows])
    size = stacked.shape[1]
    if len(stacked) < size:
        stacked = np.concatenate([stacked, np.zeros((size - len(stacked), size))])
    return np.where(_upper(size), lapack.dgeqrt(min(size, 16), stacked)[0][:size], 0.0)


def normal_equations_by_run(
    blocks: Iterable[tuple[int, slice, Array]], errors: Array, runs: int, own: int
) -> tuple[Array, Array, Array]:
    """Return J'J and J' errors, from J in blocks (run, samples, values).

    The last ``own`` unknowns belong to the run, and the others are shared. The results are J'J among the
    shared ones, each run's own rows of J'J, and each run's part of J' errors.
    """
    first = next(blocks := iter(blocks))
    size = first[2].shape[-1] - own
    shared, border = np.zeros((size, size)), np.zeros((runs, own, size + own))
    products = np.zeros((runs, size + own))
    for run, samples, values in chain([first], blocks):
        flat = values.reshape(errors[samples].size, size + own)
        gram = flat.T @ flat
        shared += gram[:size, :size]
        border[run] += gram[size:]
        products[run] += errors[samples].ravel() @ flat
    return shared, border, products


@kernel(inner=True)
def rotate_into(factor: Array, row: Array) -> None:
    """Add ``row`` to the triangular ``factor`` by Givens rotations."""
    for i in range(len(factor)):
        if row[i] != 0:
            length = np.hypot(factor[i, i], row[i])
            cosine, sine = factor[i, i] / length, row[i] / length
            for c in range(i, len(row)):
                factor[i, c], row[c] = (
                    cosine * factor[i, c] + sine * row[c],
                    cosine * row[c] - sine * factor[i, c],
                )


def solve(regressors: Array, target: Array, rcond: float = 1e-11) -> Array:
    """Return argmin_x |regressors x - target|, whatever the columns' units; the shortest if not unique."""
    if regressors.size == 0 or target.size == 0:
        return np.zeros((regressors.shape[1], *target.shape[1:]))
    scale = np.abs(regressors).max(axis=0)
    scale[scale == 0] = 1.0
    rows, columns = regressors.shape
    right = np.zeros((max(rows, columns), target.size // rows), order="F")
    right[:rows] = target.reshape(rows, -1)
    pivots, work = np.zeros(columns, dtype=np.int32), 40 * (columns + right.shape[1] + 1)
    solution = lapack.dgelsy(regressors / scale, right, pivots, rcond, work)[1][:columns]
    return (solution / scale[:, None]).reshape(columns, *target.shape[1:])


def spectral_radius(matrix: Array) -> float:
    """Return the largest modulus of an eigenvalue; infinite if an entry is not finite."""
    if not np.isfinite(matrix).all():
        return np.inf
    real, imaginary = lapack.dgeev(matrix, compute_vl=False, compute_vr=False)[:2]
    return float(np.hypot(real, imaginary).max())
