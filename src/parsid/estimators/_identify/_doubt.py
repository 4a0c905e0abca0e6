"""Doubting the winner: bands that hold its rivals, and warnings about what the data does not settle."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parsid._types import Array
from parsid.estimators import _thresholds as T
from parsid.estimators._identify._contest import Entry, step_test
from parsid.models._model import Model
from parsid.numerics._least_squares import solve
from parsid.solvers._prediction_error._arma import innovations
from parsid.solvers._prediction_error._covariance import Accuracy
from parsid.solvers._prediction_error._fit import Fit, Run, run_errors

_POINTS = 16  # of the step response, at which models are compared
_SETTLED = 5.0  # time constants


def settling(fit: Fit, length: int) -> int:
    """Return the samples in which the step response settles; for an integrator, part of the record."""
    rates = -np.log(np.maximum(np.abs(np.linalg.eigvals(fit.A)), 1e-3))
    decaying = rates[rates > 1e-9]
    if rates.min() < -1e-9:
        return int(np.clip(1 / -rates.min(), _POINTS, max(length, _POINTS)))
    lags = _SETTLED / decaying.min(initial=np.inf) + T.RAMP * length * (len(decaying) < len(rates))
    return int(max(min(lags, T.BEYOND_RECORD * length), _POINTS)) + max(
        (lag for _, lag in fit.taps or ()), default=0
    )


def widened(doubt: Accuracy, best: Entry, rivals: Sequence[Entry], factor: int, horizon: int) -> Accuracy:
    """Return the accuracy with one more direction of error for each rival that the bands would not hold.

    That direction is the change of the winner's own parameters which best mimics the rival's step
    response, so every band, and the saved model, carries the doubt.
    """
    inputs, coarse = best.result.problem.runs[0].u.shape[1], max(horizon // factor, 1)
    times = np.unique(np.linspace(coarse / 4, coarse, _POINTS).astype(int))
    own = step_test(best.fit, inputs, factor * coarse + 1)
    rows = (np.arange(inputs)[:, None] * (factor * coarse + 1) + factor * times).ravel()
    count = doubt.parameters.shape[1]
    slopes = np.concatenate([block.values[:, :, :count] for block in own.jacobian(doubt.coordinates)])[rows]
    weights = np.tile(np.where(times == times[-1], _POINTS, 1.0), inputs)[
        :, None
    ]  # the final value matters most
    slopes = (slopes * weights[:, :, None]).reshape(-1, count)
    for rival in rivals:
        other = np.concatenate([run[times] for run in step_test(rival.fit, inputs, coarse + 1).errors])
        gap = ((own.innovations[rows] - other) * weights).ravel()
        shown = slopes @ doubt.parameters.T
        excess = np.max(gap**2 / ((shown**2).sum(axis=1) + T.FLOOR)) / T.REACH**2
        if np.isfinite(excess) and excess > 1:
            # In units of the standard errors, the smallest such change disturbs the rest of the model least.
            ridge = np.sqrt(np.mean(shown**2) + T.FLOOR) * np.eye(shown.shape[1])
            change = solve(np.vstack([shown, ridge]), np.r_[gap, np.zeros(len(ridge))]) @ doubt.parameters
            doubt = doubt.with_error(change * np.sqrt(1 - 1 / excess) / T.REACH)
    return doubt


def band_width(model: Model, u_scale: Array, horizon: int) -> Array | None:
    """Return each output's 95% half-width at the end of the step response, over the response's size."""
    if model.covariance is None or model.n_inputs == 0:
        return None
    band = model.step_band(horizon + 1)
    half, size = (band.upper - band.value)[-1], np.abs(band.value).max(axis=0)
    return np.linalg.norm(half * u_scale, axis=1) / (np.linalg.norm(size * u_scale, axis=1) + 1e-150)


def doubts(
    model: Model, best: Entry, widths: Array | None, bent: int | None, approximate: bool
) -> Iterator[str]:
    """Yield what a user should know before trusting the model. ``bent`` is from ``bent_input``."""
    judged, names = best.simulated, np.array(model.output_names)
    simulates = judged.simulates and not best.integrates
    left = judged.simulation[0] if simulates else np.diag(best.result.point.covariance())
    certain = (
        np.zeros(len(left), dtype=bool)
        if widths is None or approximate
        else (widths < T.UNSETTLED) & (left < T.POOR_SERIES)
    )
    if (poor := (left > (T.POOR if model.n_inputs else T.POOR_SERIES)) & ~certain).any():
        kind = "simulation" if simulates else "one-step prediction"
        yield (
            f"No model is good: the best explains only {max(0, 1 - left[poor].max()):.0%} of the variance of "
            f"{', '.join(names[poor])} ({kind} on the estimation data). Look for a missing input or "
            "nonlinearity, or excite the plant harder or for longer."
        )
    elif widths is not None and (unsettled := ~(widths <= T.UNSETTLED)).any():
        size = f"{widths.max():.0%}" if widths.max() < 1 else "more than its own size"
        yield (
            f"The data does not settle the gain to {', '.join(names[unsettled])}: where a step ends is "
            f"uncertain by {size}, counting the models that fit about as well. Hold the input at each level "
            "for longer, or make larger or more steps."
        )
    if bent is not None:
        yield (
            f"The static curve from {model.input_names[bent]} bends: the gain depends on the input's level, "
            "and this model has its average. For accuracy, fit a narrower range of the input."
        )


def bent_input(best: Entry) -> int | None:
    """Return an input whose square explains a good part of the errors, if there is one."""
    fit, runs, point = best.fit, best.result.problem.runs, best.result.point
    u = np.concatenate([run.u for run in runs])
    if (
        fit.K.any()
        or best.integrates
        or not best.simulated.simulates
        or u.shape[1] * len(fit.C) > T.MOST_PATHS
    ):
        return None
    bare = replace(fit, drift=0 * fit.drift, offset=0 * fit.offset, starts=0 * fit.starts)
    for index, channel in enumerate(u.T):
        low, high = np.quantile(channel, [0.02, 0.98])
        if (
            np.mean(np.abs(channel - (low + high) / 2) < (high - low) / 4) < T.FEW_GAPS
        ):  # two levels show no curve
            continue
        columns = []
        for power in (0, 1, 2):  # of the input, scaled to run from -1 to 1
            shaped = [
                Run(
                    (np.arange(u.shape[1]) == index) * ((2 * each - low - high) / (high - low)) ** power,
                    0 * y,
                )
                for each, y in ((run.u, run.y) for run in runs)
            ]
            columns.append(innovations(fit.noise, run_errors(bare, shaped), offset=False).values)
        level = innovations(fit.noise, [1 + 0 * run.y for run in runs], offset=False).values
        for output, errors in enumerate(point.innovations.T):
            known = ~np.isnan(errors)
            regressors = np.column_stack([each[known, output] for each in (level, *columns)])
            square = regressors[:, -1] - regressors[:, :-1] @ solve(regressors[:, :-1], regressors[:, -1])
            weight = errors[known] @ square / (square @ square + T.FLOOR)
            evidence = weight**2 * (square @ square) / (np.mean(errors[known] ** 2) + T.FLOOR)
            # The slope of x + c x^2 changes by 4 c between -1 and 1.
            if evidence > T.BEND_EVIDENCE and 4 * abs(weight) / ((high - low) / 2) > T.BEND:
                return index
    return None
