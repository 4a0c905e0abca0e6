"""Signals that are logged only when they change."""

import numpy as np

from parsid._types import Array
from parsid.data._reading._order import usual_step

_CHANCE = 1e-3  # of a pattern under random loss, below which it is plain
_SPARSE = 0.2  # share of the sample times at which an input is logged
_VERY_SPARSE = 0.05  # nobody would identify from an input that has lost more than this leaves


def is_even(gaps: Array, share: float = 0.9) -> bool:
    """Whether ``share`` of the gaps are the usual one, and hardly any is shorter."""
    ratios = gaps / usual_step(gaps)
    return bool((np.abs(ratios - 1) < 0.4).mean() >= share and (ratios < 0.6).mean() < 0.05)


def finest_step(t: Array) -> float:
    """Return the step at which a signal was looked at, also if it was seldom written down."""
    gaps = np.diff(t)
    if not (gaps := gaps[gaps > 0]).size:
        return np.inf
    return usual_step(gaps) if is_even(gaps, 0.6) else float(np.quantile(gaps, 0.1, method="lower"))


def is_logged_on_change(t: Array, values: Array, *, is_input: bool, step: float, span: float) -> bool:
    """Whether samples plainly stand for the time until the next, in a record of that ``step`` and ``span``.

    A signal that loses samples at random repeats its value as often as chance has it, and its gaps are
    geometric. One that is logged on change never repeats it.
    """
    known = ~np.isnan(values)
    t, values = t[known], values[known]
    gaps, moves = np.diff(t), np.abs(np.diff(values))
    gaps, moves = gaps[gaps > 0], moves[gaps > 0]
    count, repeats = len(gaps), (moves == 0).any()
    filled = (count + 1) / (span / step + 1)
    if count >= 10 and not repeats:
        waits = gaps > 1.5 * finest_step(t)
        # However long the wait, the value has moved by just the sensor's resolution or the dead band.
        least = (moves[waits] < 1.25 * moves.min()).sum()
        if waits.mean() >= 0.1 and least >= max(8, 0.25 * waits.sum()):
            return True
        uses = np.unique(values, return_counts=True)[1]
        coincidence = (uses * (uses - 1.0)).sum() / (len(values) * (len(values) - 1))
        if is_input and waits.mean() >= 0.2 and (1 - coincidence) ** count < _CHANCE:
            return True
    if not is_input or filled > _SPARSE:
        return False
    if count >= 10 and (is_even(gaps, 0.6) if repeats else count >= 30 and is_even(gaps)):
        return False  # only a slower clock
    if filled <= _VERY_SPARSE or count == 0:
        return True
    return bool((1 - filled) ** ((gaps.min() / step - 1) * count) < _CHANCE or gaps.std() < 0.6 * gaps.mean())
