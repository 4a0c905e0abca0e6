"""Putting rows in the order of time: reversed files, clock changes, stray rows and restarts."""

import datetime

import numpy as np

from parsid._types import Array
from parsid.data._reading._dates import DAY, Times
from parsid.data._reading._table import Repairs, counted

_HOUR = 3600.0
_CHANGE_MONTHS = {1: (3, 4, 9, 10), -1: (3, 4, 10, 11)}  # forward and back, in either hemisphere


def usual_step(steps: Array) -> float:
    """Return the median of the positive steps, which is always one of them; 0 if there are none."""
    positive = steps[steps > 0]
    return float(np.quantile(positive, 0.5, method="lower")) if positive.size else 0.0


def conflicting(signals: Array, pairs: Array) -> Array:
    """Return whether each row in ``pairs`` differs from the next in a signal that both have."""
    return np.asarray((np.abs(signals[pairs + 1] - signals[pairs]) > 0).any(axis=1))


def put_in_order(times: Times, signals: Array, repairs: Repairs) -> tuple[Array, Array, Array]:
    """Return times that never fall within a run, their signals, and a mask of the steps between runs."""
    t = times.values
    known = np.isfinite(t)
    if not known.all():
        if lost := int(np.isfinite(signals[~known]).any(axis=1).sum()):
            repairs.doubt(f"Left out {counted(lost, 'row')} without a time.")
        t, signals = t[known], signals[known]
    steps = np.diff(t)
    if (steps < 0).sum() > 4 * (steps > 0).sum():
        t, signals = t[::-1], signals[::-1]
        repairs.note("Reversed the rows, since time ran backwards.")
    t = _undo_clock_changes(t, signals, times, repairs)
    steps = np.diff(t)
    back = steps < 0
    if not back.any():
        return t, signals, back
    step = usual_step(steps)
    restarts = _restarts(t, signals, step) if back.mean() < 0.3 else np.zeros_like(back)
    if restarts.any():
        repairs.note(
            f"Time starts again {counted(int(restarts.sum()), 'time')}; each record is a separate run."
        )
    if (back & ~restarts).any():
        order = np.lexsort((t, np.concatenate([[0], np.cumsum(restarts)])))
        t, signals = t[order], signals[order]
        repairs.note("Sorted the rows by time.")
    return t, signals, restarts


def _restarts(t: Array, signals: Array, step: float) -> Array:
    """Return the steps back that open a new record, unlike those that sorting mends."""
    steps = np.diff(t)
    jumps = steps < -1.5 * step
    order = np.argsort(t, kind="stable")
    record = np.concatenate([[0], np.cumsum(jumps)])[order]
    close = np.flatnonzero((np.diff(t[order]) <= 0.55 * step) & (np.diff(record) != 0))
    clashes = conflicting(signals[order], close).sum()
    return jumps if clashes > jumps.sum() else np.zeros_like(jumps)


def _undo_clock_changes(t: Array, signals: Array, times: Times, repairs: Repairs) -> Array:
    steps = np.diff(t)
    step = usual_step(steps)
    if not times.is_clock or not 0 < step <= _HOUR:
        return undo_changes(t, times.changes)
    shifts = np.zeros(len(t))
    for sign in (1, -1):
        for row in np.flatnonzero(np.abs(steps - step - sign * _HOUR) < max(0.5 * step, 1.0)).tolist():
            if _is_clock_change(t, signals, row, sign, step, times.origin):
                shifts[row + 1] = -sign * _HOUR
                times.changes.append((_HOUR * round((t[row] + step) / _HOUR), -sign * _HOUR))
                repairs.doubt(
                    f"Undid a clock change: the clock went {'forward' if sign > 0 else 'back'} "
                    f"one hour after {times.spelt(t[row])}."
                )
    return t + np.cumsum(shifts)


def _is_clock_change(
    t: Array, signals: Array, row: int, sign: int, step: float, first_day: int | None
) -> bool:
    if sign < 0 and step < _HOUR:
        # The hour comes twice. Only if its values do too is it an overlap of two exports.
        earlier = row + 1 - round(_HOUR / step)
        if earlier < 0:
            return True
        again = signals[row + 1 : 2 * row + 2 - earlier]
        return not np.array_equal(signals[earlier : earlier + len(again)], again, equal_nan=True)
    # An hour may be lost or repeated for other reasons, so ask for a night on which clocks change.
    if first_day is None or not 0 < first_day + t[row + 1] // DAY <= datetime.date.max.toordinal():
        return False
    day = datetime.date.fromordinal(first_day + int(t[row + 1] // DAY))
    hour, past = divmod(t[row + 1] % DAY, _HOUR)
    return day.weekday() == 6 and day.month in _CHANGE_MONTHS[sign] and 1 <= hour <= 4 and past < 1.5 * step


def undo_changes(t: Array, changes: list[tuple[float, float]]) -> Array:
    """Return rising times without the clock changes that were found in another signal's."""
    shifts = np.zeros(len(t))
    for edge, shift in changes:
        again = np.append(False, t[1:] < t[:-1]) & (edge - _HOUR <= t) & (t < edge)
        shifts += shift * np.maximum.accumulate((t >= edge) | again)
    return t + shifts
