"""Instrumental variables for nuclear-norm identification, with the weightings of subspace methods.

The matrix of low rank is  W1 Y P Z' W2.  Y is the Hankel matrix of the future outputs, P projects out the
future inputs and a constant, and the instruments Z are the past inputs and outputs, which the noise in Y
does not depend on.
"""

from collections.abc import Sequence

import numpy as np

from parsid._types import Array
from parsid.numerics._signals import windows
from parsid.solvers._nuclear._singular import left_svd
from parsid.solvers._prediction_error._fit import Run, with_constant

WEIGHTINGS = ("cva", "moesp", "n4sid", "ivm", "unweighted")

_NEGLIGIBLE = 1e-9  # of the largest singular value that signals of unit variance can be expected to have
_WHITENING_FLOOR = 1e-4  # exact data has no noise to whiten


def instrument_weights(runs: Sequence[Run], block_rows: int, weighting: str) -> tuple[Array | None, Array]:
    """Return W1, or None for the identity, and the thin factor P Z' W2. The runs have no gaps."""
    known = with_constant(np.vstack([windows(run.u[block_rows:], block_rows) for run in runs]))
    inputs = _thin_svd(known)[0]
    past = np.vstack([windows(np.hstack(run)[:-block_rows], block_rows) for run in runs])
    past -= past.mean(axis=0)
    right = past - inputs @ (inputs.T @ past)
    if weighting == "ivm":  # W2 = (Z Z')^(-1/2)
        _, values, axes = _thin_svd(past)
        right = right @ (axes / values)
    elif weighting != "unweighted":  # W2 = (Z P Z')^(-1/2)
        right, values, axes = _thin_svd(right)
        if weighting == "n4sid":  # W2 = (Z P Z')^(-1) Z, less an orthogonal factor
            directions, sizes = left_svd((past @ (axes / values)).T)
            right = right @ (directions * sizes)
    if weighting not in ("cva", "ivm"):
        return None, right
    future = np.vstack([windows(run.y[block_rows:], block_rows) for run in runs])
    directions, sizes = left_svd((future - inputs @ (inputs.T @ future)).T)
    floor = _WHITENING_FLOOR * np.sqrt(len(future))
    return (directions / (sizes + floor)) @ directions.T, right  # W1 = (Y P Y')^(-1/2)


def _thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V of a tall matrix, without the directions that are only rounding; one at least."""
    columns, values, axes = np.linalg.svd(matrix, full_matrices=False)
    floor = _NEGLIGIBLE * np.sqrt(len(matrix))
    rank = max(int((values > floor).sum()), 1)
    return columns[:, :rank], np.maximum(values[:rank], floor), axes[:rank].T
