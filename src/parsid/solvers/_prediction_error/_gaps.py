"""Missing inputs, as a fit and the outputs imply them."""

from collections.abc import Sequence

import numpy as np

from parsid.numerics._arma import with_filter_states
from parsid.numerics._signals import interpolate_gaps
from parsid.numerics._smoother import estimate_inputs
from parsid.solvers._prediction_error._fit import Run, tap_samples, tapped
from parsid.solvers._prediction_error._linearise import FitPoint


def with_inputs_estimated(point: FitPoint, runs: Sequence[Run]) -> list[Run]:
    """Return ``runs`` with their missing inputs estimated; ``point`` is on the previous estimates."""
    fit, noise = point.fit, np.diag(np.diag(point.covariance()))
    level = fit.C @ np.linalg.lstsq(np.eye(fit.order) - fit.A, fit.drift, rcond=None)[0] + fit.offset
    A, B, C, K = fit.A, fit.B, fit.C, fit.K
    if fit.noise is not None:
        A, B, C, K = with_filter_states(A, B, C, K, *fit.noise.polynomials())
    filled = []
    for run in runs:
        u, inputs = interpolate_gaps(run.u), tapped(run, fit.taps)
        found = estimate_inputs(A, B, C, fit.D, K, noise, inputs, run.y - level)
        for column, (index, lag) in enumerate(fit.taps or ((index, 0) for index in range(u.shape[1]))):
            u[tap_samples(run, lag), index] = found[:, column]
        filled.append(Run(u, run.y))
    return filled
