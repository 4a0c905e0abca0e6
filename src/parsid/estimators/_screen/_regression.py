"""The quick regressions that tell what a plant could have done from what only a fault could."""

from collections.abc import Sequence

import numpy as np

from parsid._types import Array
from parsid.numerics._least_squares import solve

_MOST_ROWS = 20_000


def lagged(signal: Array, lags: Sequence[int], lengths: Sequence[int]) -> Array:
    """Return the (samples, lags * channels) past of runs laid end to end; before a run, its first sample."""
    first = np.repeat(np.cumsum([0, *lengths[:-1]]), lengths)
    index = np.maximum(np.arange(len(signal))[:, None] - np.array(lags, dtype=int), first[:, None])
    return signal[index].reshape(len(signal), -1)


def surprises(target: Array, regressors: Sequence[Array], rows: Array) -> Array:
    """Return what a regression with a constant, fitted on ``rows``, leaves of every sample of ``target``."""
    return regress(target, regressors, rows)[0]


def regress(target: Array, regressors: Sequence[Array], rows: Array) -> tuple[Array, Array]:
    """Return the same with the coefficients."""
    columns, chosen = np.column_stack([*regressors, np.ones(len(target))]), np.flatnonzero(rows)
    if len(chosen) > _MOST_ROWS:  # the rows where most happens, and an even sample of the others
        liveliest = np.argsort(-np.abs(np.diff(target, prepend=target[0]))[chosen])[: _MOST_ROWS // 2]
        chosen = np.union1d(chosen[liveliest], chosen[:: 2 * len(chosen) // _MOST_ROWS])
    coefficients = solve(columns[chosen], target[chosen])
    return target - columns @ coefficients, coefficients


def typical(errors: Array) -> float:
    """Return the standard deviation as the middle of the errors shows it, so that a few do not count."""
    return float(np.quantile(np.abs(errors), 0.9) / 1.645) if errors.size else 0.0
