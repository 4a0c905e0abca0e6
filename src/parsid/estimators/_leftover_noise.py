"""A small noise model for the errors of an estimator that fits none of its own."""

from collections.abc import Sequence

import numpy as np

from parsid._types import Array
from parsid.models._disturbance import Disturbance
from parsid.numerics._signals import autoregression

_LAGS = 4  # enough for drift and a hum, and still readable


def noise_model(errors: Sequence[Array]) -> tuple[Disturbance | None, Array]:
    """Return the autoregression of each output's errors in these runs, and the covariance that it leaves."""
    apart = np.full((_LAGS, errors[0].shape[1]), np.nan)  # keeps any lag from spanning two runs
    joined = np.concatenate([part for run in errors for part in (run, apart)])
    d = np.array([np.r_[1.0, -autoregression(channel, _LAGS)[0]] for channel in joined.T])
    d = d[:, : np.flatnonzero(d.any(axis=0))[-1] + 1]
    white = np.column_stack(
        [np.convolve(channel, row)[: len(channel)] for channel, row in zip(joined.T, d, strict=True)]
    )
    white = np.where(np.isnan(white).all(axis=0), joined, white)  # gaps may leave no complete set of lags
    white = np.nan_to_num(white) / np.sqrt(np.maximum((~np.isnan(white)).sum(axis=0), 1))
    return Disturbance(1.0, d) if d.shape[1] > 1 else None, white.T @ white
