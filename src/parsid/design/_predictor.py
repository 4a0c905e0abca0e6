"""How a structure's predictions of a planned record depend on its parameters."""

from collections.abc import Sequence

import numpy as np

from parsid._types import Array
from parsid.solvers._prediction_error._fit import with_constant
from parsid.solvers._prediction_error._sensitivity import predictor_jacobian

_BLOCK_ENTRIES = 2**20


def delayed(u: Array, delay: Sequence[int]) -> Array:
    """Return each input shifted by its dead time, with zeros before the record."""
    shifted = np.zeros(u.shape)
    for index, lag in enumerate(delay):
        shifted[lag:, index] = u[: max(len(u) - lag, 0), index]
    return shifted


def prediction_slopes(system: Array, derivatives: Array, u: Array, y: Array, x0: Array) -> Array:
    """Return the (samples, outputs, parameters + states) derivative of the predictions, x0 last.

    ``derivatives`` is that of ``system`` by each parameter.
    """
    n, p = len(x0), y.shape[1]
    rows, columns = np.nonzero(derivatives.any(axis=0))
    chain, count = derivatives[:, rows, columns].T, len(rows)
    result = np.empty((len(y), p, len(derivatives) + n))
    x, slopes, inputs = x0.copy(), np.eye(n, count + n, count), with_constant(u)
    length = max(64, _BLOCK_ENTRIES // ((count + n) * p))
    for start in range(0, len(y), length):
        block = slice(start, start + length)
        by_entry = predictor_jacobian(system, inputs[block], y[block], rows, columns, x, slopes)
        result[block, :, :-n] = np.tensordot(by_entry[..., :count], chain, 1)
        result[block, :, -n:] = by_entry[..., count:]
    return result


def noise_whitener(covariance: Array) -> Array:
    """Return W with W covariance W' = I."""
    return np.linalg.inv(np.linalg.cholesky(covariance))
