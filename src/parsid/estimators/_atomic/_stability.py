"""Signs that the plant is not stable, which every atom is."""

import math
from dataclasses import replace

import numpy as np

from parsid.estimators._atomic._record import Record
from parsid.numerics._least_squares import solve, spectral_radius
from parsid.numerics._signals import windows
from parsid.solvers._atomic._refit import ModalFit, ModalProblem
from parsid.solvers._atomic._region import Sector
from parsid.solvers._innovation import with_constant

_EVIDENCE = 25.0  # drop in cost, five standard deviations, that a pole outside the circle must bring
_POOR = 0.02  # share of an output's variance left unexplained, above which feedback is looked for
_MOST_ROWS = 20_000


def unstable_modulus(record: Record, problem: ModalProblem, fit: ModalFit, worth: float) -> float | None:
    """Return the modulus of an unstable pole that explains the data clearly better, if there is one."""
    length = int(np.diff(record.starts).max())
    if np.abs(fit.modes.poles).max() > 1 - 1e-6:
        outer = math.exp(10 / length)
        wider = replace(problem, sector=Sector(np.array([0, outer, 0, math.pi, 0]), ((-outer, outer),)))
        freed = wider.polish(fit, 1.0, 15)[0]
        modulus = float(np.abs(freed.modes.poles).max())
        if worth * (fit.cost - freed.cost) > _EVIDENCE and modulus > math.exp(0.1 / length):
            return modulus
    if fit.variances.max() > _POOR:
        # Under feedback the signals stay bounded and no pole is drawn to the circle, but a predictor sees it.
        modulus, variance = _autoregression(record)
        if modulus > math.exp(3 / length) and variance < fit.variances.mean() / 2:
            return modulus
    return None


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
