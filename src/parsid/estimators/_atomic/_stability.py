"""Signs that the plant is not stable, which every atom is."""

import math

import numpy as np

from parsid.estimators._atomic._record import Record
from parsid.numerics._least_squares import solve, spectral_radius
from parsid.numerics._signals import windows
from parsid.solvers._atomic._refit import RESOLVED, ModalFit
from parsid.solvers._prediction_error._fit import with_constant

_GROWTH = 2.0  # a pole counts as unstable if it grows by this many e-folds over the longest run
_MOST_ROWS = 20_000


def unstable_modulus(record: Record, fit: ModalFit, radius: float) -> float | None:
    """Return the modulus of an unstable pole that a one-step predictor finds, if ``fit`` bears that out.

    A stable fit to an unstable plant crowds its poles against the largest ``radius``, or simulates badly.
    """
    length = int(np.diff(record.starts).max())
    modulus, variance = _autoregression(record)
    strained = (
        np.abs(fit.modes.poles).max() > radius - 0.1 / length
        or fit.variances.mean() > 2 * variance + RESOLVED
    )
    return modulus if strained and modulus > math.exp(_GROWTH / length) else None


def _autoregression(record: Record) -> tuple[float, float]:
    """Return the largest pole modulus and the mean squared error of an ARX model; zeros if none fits."""
    m, p = record.u.shape[1], record.y.shape[1]
    for lags in (6, 3, 1):
        rows = np.concatenate([windows(np.hstack(run)[:_MOST_ROWS], lags + 1) for run in record.runs])
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows) >= 5 * rows.shape[1]:
            regressors = with_constant(rows[:, :-p])
            entries = solve(regressors, rows[:, -p:], 1e-8)
            companion = np.eye(lags * p, k=p)
            companion[-p:] = entries[: lags * (m + p)].reshape(lags, m + p, p)[:, m:].reshape(-1, p).T
            return spectral_radius(companion), float(np.mean((rows[:, -p:] - regressors @ entries) ** 2))
    return 0.0, 0.0
