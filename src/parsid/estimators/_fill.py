"""Estimates of missing inputs and outputs, by low-rank completion of their stacked Hankel matrices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data, merge, require_data
from parsid.data._limits import MAX_BLOCK_ROWS, MAX_HANKEL_ROWS
from parsid.estimators._dead_time import guess_delay
from parsid.estimators._prepare import Prepared
from parsid.numerics._signals import spread
from parsid.numerics._threads import single_threaded
from parsid.solvers._nuclear import _completion
from parsid.solvers._prediction_error._fit import Run
from parsid.solvers._result import Status, summary, warn_unless_converged

_TOL, _MAX_ITERATIONS = 1e-4, 2000
_FEW_CHANGES = 0.15  # expected in a gap; there and back again then has a chance of 1%
_STEPS = 4  # the most in a run of a step test
_PROBE = 4000  # samples in which dead time is looked for
_START_TOL = 1e-2  # reweighting needs only the neighbourhood of the convex solution


@single_threaded()
def fill(
    data: Data,
    *,
    block_rows: int | None = None,
    reweight: bool = True,
    tol: float = _TOL,
    max_iterations: int = _MAX_ITERATIONS,
) -> Data:
    """Return ``data`` with its missing inputs and outputs estimated, and marked as such.

    The gaps get the values that best continue the linear relations among all channels, so no model or order
    is needed. Measured values are not changed. With the defaults this is the record that the estimators use.

    Parameters
    ----------
    data : Data
        One or more runs, with NaN for each missing sample, scattered or in blocks of any length.
    block_rows : int, optional
        How many consecutive samples a relation may span: 15, or fewer for a short record or many channels.
        A longer dead time is looked for and allowed for.
    reweight : bool
        False stops at the convex completion, whose estimates are pulled towards the mean.
    tol, max_iterations
        Of the last stage. Missing ``tol`` gives a ``ParsidWarning``.

    Returns
    -------
    Data
        Without gaps; ``u_filled`` and ``y_filled`` are True at the estimates.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> y = parsid.Model(0.8, 1, 1, 0).simulate(u)
    >>> gappy = y.copy()
    >>> gappy[50:90] = np.nan
    >>> filled = parsid.fill(parsid.Data(u, gappy))
    >>> int(filled.y_filled.sum()), np.allclose(filled.y, y, atol=1e-4)
    (40, True)
    """
    data = require_data(data)
    signals, m = [np.hstack([run.u, run.y]) for run in data.runs], data.n_inputs
    reweight = _checks.flag(reweight, "reweight")
    tol = _checks.number(tol, "tol", above=0, below=1)
    max_iterations = _checks.integer(max_iterations, "max_iterations")
    if block_rows is not None:
        most = min(MAX_BLOCK_ROWS, MAX_HANKEL_ROWS // signals[0].shape[1], max(2, *map(len, signals)))
        block_rows = _checks.integer(block_rows, "block_rows", least=2, most=most)
    for name, channel in zip(data.input_names + data.output_names, np.concatenate(signals).T, strict=True):
        if np.isnan(channel).all():
            raise ParsidError(f"Channel {name} is empty, so there is nothing to fill it from. Leave it out.")
    notes = data.notes
    if data.has_gaps:
        signals, _ = _filled(
            signals, m, block_rows, reweight=reweight, tol=tol, max_iterations=max_iterations
        )
        counts = ", ".join(f"{count} of {name}" for name, count in _missing(data))
        notes = (*notes, f"Filled missing samples by low-rank completion: {counts}.")
    labels = {
        name: getattr(data, name) for name in ("input_names", "output_names", "input_units", "output_units")
    }
    return merge(
        *(
            Data(
                signal[:, :m],
                signal[:, m:],
                data.dt,
                notes=notes,
                u_filled=run.u_filled | np.isnan(run.u),
                y_filled=run.y_filled | np.isnan(run.y),
                **labels,
            )
            for signal, run in zip(signals, data.runs, strict=True)
        )
    )


def completed(prepared: Prepared) -> tuple[list[Run], dict[str, Any]]:
    """Return the scaled runs with their gaps filled, and ``info["filling"]``, which is empty without gaps."""
    if not any(np.isnan(signal).any() for run in prepared.runs for signal in run):
        return list(prepared.runs), {}
    m = prepared.data.n_inputs
    signals, report = _filled([np.hstack(run) for run in prepared.runs], m, None)
    runs = [Run(signal[:, :m].copy(), signal[:, m:].copy()) for signal in signals]
    return runs, {**report, "missing": dict(_missing(prepared.data))}


def _missing(data: Data) -> list[tuple[str, int]]:
    """Return the name of each channel with gaps, and how many samples it lacks."""
    counts = np.isnan(np.hstack([data.u, data.y])).sum(axis=0).tolist()
    return [pair for pair in zip(data.input_names + data.output_names, counts, strict=True) if pair[1]]


def _filled(
    signals: Sequence[Array],
    inputs: int,
    block_rows: int | None,
    *,
    reweight: bool = True,
    tol: float = _TOL,
    max_iterations: int = _MAX_ITERATIONS,
) -> tuple[list[Array], dict[str, Any]]:
    """Return (samples, channels) signals in any units with their gaps filled, and the solver's summary."""
    signals = _with_levels_held(signals, inputs)
    stacked = np.concatenate(signals)
    if not np.isnan(stacked).any():
        return signals, {"status": str(Status.SOLVED), "iterations": 0}
    centre, scale = np.nanmean(stacked, axis=0), spread(stacked)
    scaled = [(signal - centre) / scale for signal in signals]
    rows = block_rows or _default_block_rows(signals)

    def solve(record: Sequence[Array]) -> _completion.Completion:
        convex_tol = _START_TOL if reweight else tol
        found = _completion.complete(record, rows, tol=convex_tol, max_iterations=max_iterations)
        if reweight:
            found = _completion.reweight(record, found.signals, rows, tol=tol, max_iterations=max_iterations)
        return found

    result = solve(scaled)
    if (lags := _unseen_delay(scaled, inputs, rows)).any():
        moved = solve([_moved(signal, lags) for signal in scaled])
        if moved.objective < result.objective:
            result = replace(moved, signals=[_moved_back(signal, lags) for signal in moved.signals])
    warn_unless_converged(result, "Filling the gaps (parsid.fill)")
    pairs = zip(signals, result.signals, strict=True)
    filled = [np.where(np.isnan(signal), centre + scale * estimate, signal) for signal, estimate in pairs]
    return filled, {**summary(result), "block_rows": rows}


def _unseen_delay(signals: Sequence[Array], inputs: int, block_rows: int) -> Array:
    """Return how much later each channel must move for a window to span an input and its effect."""
    count = 1 + int(np.searchsorted(np.cumsum([len(signal) for signal in signals]), _PROBE))
    delay = guess_delay([Run(*np.hsplit(signal[:_PROBE], [inputs])) for signal in signals[:count]])
    lags = np.zeros(signals[0].shape[1], dtype=int)
    lags[:inputs] = [lag - 2 if lag > max(block_rows - 4, 2) else 0 for lag in delay]  # the guess may be late
    return lags


def _moved(signal: Array, lags: Array) -> Array:
    """Return a longer signal with each channel ``lags`` later, and missing where that leaves no sample."""
    longer = np.full((len(signal) + lags.max(), len(lags)), np.nan)
    np.put_along_axis(longer, np.arange(len(signal))[:, None] + lags, signal, axis=0)
    return longer


def _moved_back(longer: Array, lags: Array) -> Array:
    return np.take_along_axis(longer, np.arange(len(longer) - lags.max())[:, None] + lags, axis=0)


def _with_levels_held(signals: Sequence[Array], inputs: int) -> list[Array]:
    """Return copies in which an input that seldom changes keeps its level across short gaps.

    No linear relation can express that, and a ripple filled into a step test would pass for excitation.
    """
    held = [signal.copy() for signal in signals]
    for column in range(inputs):
        channels = [signal[:, column] for signal in held]
        known = [channel[~np.isnan(channel)] for channel in channels]
        changes = max(sum(int(np.count_nonzero(np.diff(values))) for values in known), 1)
        longest = _FEW_CHANGES * sum(map(len, known)) / changes
        for channel in channels:
            _hold(channel, longest, step_test=changes <= _STEPS * len(channels))
    return held


def _hold(channel: Array, longest: float, *, step_test: bool) -> None:
    """Fill in place the gaps shorter than ``longest`` that have one level on both sides, or lie at an end."""
    times, gaps = np.flatnonzero(~np.isnan(channel)), np.flatnonzero(np.isnan(channel))
    if times.size == 0:
        return
    following = np.searchsorted(times, gaps)
    before, after = times[np.maximum(following - 1, 0)], times[np.minimum(following, times.size - 1)]
    span = np.maximum(after, gaps) - np.minimum(before, gaps)
    # Nothing tells when a lone step came. One sample into its gap is at most one sample from the truth.
    sure = (span < longest) & ((channel[before] == channel[after]) | (step_test & (span <= 3)))
    channel[gaps[sure]] = channel[np.where(gaps == before + 1, before, after)[sure]]


def _default_block_rows(signals: Sequence[Array]) -> int:
    """Return the most block rows, up to 15, that leave three columns for each row of the Hankel matrix."""
    channels, lengths = signals[0].shape[1], np.array([len(signal) for signal in signals])
    most = min(15, max(4, 120 // channels))
    fitting = (
        rows for rows in range(most, 2, -1) if np.maximum(lengths - rows + 1, 0).sum() >= 3 * rows * channels
    )
    return next(fitting, 2)
