"""Placing timed rows on a regular grid."""

import math
from dataclasses import dataclass

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._dates import Times
from parsid.data._reading._options import IGNORE_TIME, option
from parsid.data._reading._order import conflicting, put_in_order, usual_step
from parsid.data._reading._sizes import check_shape
from parsid.data._reading._table import Repairs, counted

LONGEST_GAP = 1000  # samples; a longer pause starts a new run
_PHASE_WINDOW = 31


@dataclass
class Gridded:
    """Runs of (samples, signals) on a regular grid."""

    runs: list[Array]
    dt: float
    repairs: Repairs


def place_on_grid(
    times: Times, signals: Array, label: str, dt: float | None, inputs: int, *, resample: bool = True
) -> Gridded:
    """Return ``signals`` with one row per sample time. Irregular times are resampled only if ``dt`` is given.

    The first ``inputs`` signals are held between samples, and the others interpolated.
    """
    repairs = Repairs()
    repairs.extend(times.repairs)
    t, signals, breaks = put_in_order(times, signals, repairs)
    if len(t) == 0:
        raise ParsidError(f"There is no time in {label}. Set {IGNORE_TIME} to take the rows as they come.")
    if len(t) == 1:
        return Gridded([signals], dt or 1.0, repairs)
    steps = np.diff(t)
    step = usual_step(steps[~breaks])
    cure = f"set {IGNORE_TIME} and {option('dt')} to take the rows as evenly spaced."
    if step == 0 or not np.isfinite(steps).all():
        raise ParsidError(f"The time in {label} does not advance. Correct it, or {cure}")
    if (
        dt
        and not breaks.any()
        and np.ptp(t - dt * np.arange(len(t))) <= (1.01 * step if step > 1.5 * dt else 0.9 * dt)
    ):
        return Gridded([signals], dt, repairs)  # even if the clock is too coarse to show every step
    repeats = np.flatnonzero(steps == 0)
    if conflicting(signals, repeats).sum() > max(0.2 * len(t), 2):
        raise ParsidError(
            f"Many rows share a time in {label} but not their values. Give each signal a column of its own; "
            f"or, if the clock is coarser than the sampling, {cure}"
        )
    pauses = ~breaks & (steps > step * min(LONGEST_GAP, max(len(t), 100)))
    if pauses.any():
        repairs.note(f"Started a new run after {counted(int(pauses.sum()), 'long pause')}.")
    breaks = breaks | pauses
    counts = _count_steps(np.where(breaks, step, steps) / step)
    if counts is None:
        if dt is None or not resample:
            low, high = np.quantile(steps[~breaks], [0.05, 0.95])
            raise ParsidError(
                f"The time in {label} is irregular: steps run from {low:.3g} to {high:.3g}. "
                f"Set {option('dt')} to resample, or {cure}"
            )
        return _resample(t, signals, breaks, dt, inputs, repairs)
    return _place(t, signals, breaks, counts, repairs)


def _count_steps(steps: Array) -> Array | None:
    """Return how many sample times each step spans, or None if no grid fits. The median step is 1."""
    moves = steps > 0
    counts = np.zeros(len(steps), dtype=np.int64)
    found = _fit_grid(steps[moves])
    if (
        found is None
        or found.sum() > 10 * len(found) + LONGEST_GAP
        or (found == 0).sum() > 0.1 * len(found) + 1
    ):
        return None
    counts[moves] = found
    return counts


def _fit_grid(steps: Array) -> Array | None:
    def misfit(unit: float) -> Array:
        return np.abs(steps / unit - np.rint(steps / unit))

    if misfit(1.0).max() < 0.1:
        return np.rint(steps)
    t = np.concatenate([[0], np.cumsum(steps)])
    slope, wobble = _line(np.arange(len(t)), t)
    if wobble < 0.85 * slope:
        return np.ones(len(steps))
    shortest = float(np.quantile(steps, 0.05, method="lower"))
    if shortest < 0.6 and misfit(shortest).max() < 0.1:  # more samples are missing than present
        return np.rint(steps / shortest)
    unit = 1.0
    for _ in range(3):
        single = np.abs(steps / unit - 1) < 0.5
        unit = float(steps[single].mean()) if single.any() else unit
    if misfit(unit).max() < 0.3:
        return np.rint(steps / unit)
    slots = _follow_phase(t / unit)
    if slots is not None:
        return np.diff(slots)
    return np.rint(steps / unit) if single.mean() > 0.95 else None


def _follow_phase(t: Array) -> Array | None:
    """Return the slots of times that scatter about a slowly drifting grid of spacing near 1.

    Rounding each step alone would take a late stamp before an early one for a lost sample.
    """
    window = np.ones(min(_PHASE_WINDOW, len(t)))

    def phasors(times: Array) -> Array:
        return np.convolve(np.exp(2j * np.pi * times), window, mode="same") / len(window)

    rate = max(np.linspace(0.94, 1.06, 49), key=lambda rate: np.abs(phasors(rate * t[:2000])).mean())
    local = phasors(rate * t)
    if np.abs(local).mean() < max(0.35, 1.8 / math.sqrt(len(window))):
        return None
    return np.maximum.accumulate(np.rint(rate * t - np.unwrap(np.angle(local)) / (2 * np.pi)))


def _line(slots: Array, t: Array) -> tuple[float, float]:
    """Return the slope of the least-squares line, and the range of the times about it."""
    x, y = slots - slots.mean(), t - t[0]
    slope = float((x * y).sum() / (x * x).sum())
    return slope, float(np.ptp(y - slope * x))


def simplest(dt: float, tolerance: float) -> float:
    """Return the sample time, or the inverse of the rate, with the fewest digits within ``tolerance``."""
    for digits in range(15):
        for candidate in (float(f"{dt:.{digits}e}"), 1 / float(f"{1 / dt:.{digits}e}")):
            if abs(candidate - dt) <= tolerance:
                return candidate
    return dt


def _place(t: Array, signals: Array, breaks: Array, counts: Array, repairs: Repairs) -> Gridded:
    counts[breaks] = 1
    _separate_late_stamps(counts, signals)
    slots = np.concatenate([[0], np.cumsum(counts)])
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(t)]])
    longest = int(np.argmax(slots[edges[1:] - 1] - slots[edges[:-1]]))
    run = slice(edges[longest], edges[longest + 1])
    slope, wobble = _line(slots[run], t[run])
    noise = wobble + 4 * np.spacing(np.abs(t[run]).max())
    dt = simplest(slope, min(1.5 * noise / np.ptp(slots[run]) + 1e-13 * slope, 0.02 * slope))
    jitter = np.abs(np.diff(t) / dt - counts)[~breaks].max()
    if jitter > 0.01:
        report = repairs.doubt if jitter > 0.25 else repairs.note
        report(
            f"Took the samples as evenly spaced, "
            f"though steps are off by up to {jitter:.0%} of the sample time."
        )
    if not (counts == 1).all():
        rounded = (
            not breaks.any()
            and (counts > 1).sum() + conflicting(signals, np.flatnonzero(counts == 0)).sum() > 5
        )
        signals = _spread(signals, slots, counts, repairs)
        mean_step, scatter = _line(np.arange(len(t)), t)
        if rounded and scatter < 0.99 * np.diff(t).max():
            repairs.doubt(
                f"If the times are only rounded, set {IGNORE_TIME} and {option('dt')}, "
                f"which is near {mean_step:.4g}."
            )
    runs = np.split(signals, slots[edges[1:-1]])
    if lone := sum(len(run) == 1 for run in runs):
        repairs.doubt(f"Left out {counted(lone, 'row')} whose time is far from all others.")
    return Gridded([run for run in runs if len(run) > 1], dt, repairs)


def _separate_late_stamps(counts: Array, signals: Array) -> None:
    """Two different rows in one slot, next to an empty slot, are two samples with one poor stamp."""
    shared = np.flatnonzero(counts == 0)
    for row in shared[conflicting(signals, shared)]:
        for beside in (row + 1, row - 1):
            if 0 <= beside < len(counts) and counts[beside] == 2:
                counts[row] = counts[beside] = 1
                break


def _spread(signals: Array, slots: Array, counts: Array, repairs: Repairs) -> Array:
    check_shape(int(slots[-1]) + 1, signals.shape[1])
    grid = np.full((slots[-1] + 1, signals.shape[1]), np.nan)
    for target, values in zip(grid.T, signals.T, strict=True):
        known = np.flatnonzero(~np.isnan(values))
        first = known[np.diff(slots[known], prepend=-1) > 0]
        target[slots[first]] = values[first]
    if (shared := np.flatnonzero(counts == 0)).size:
        differing = int(conflicting(signals, shared).sum())
        kept = f"; {differing:,} had other values, and the first were kept" if differing else ""
        repairs.doubt(f"Merged {counted(len(shared), 'row')} with a repeated time{kept}.")
    if (gaps := counts[counts > 1] - 1).size:
        repairs.doubt(
            f"Marked {counted(int(gaps.sum()), 'sample')} as missing in {counted(len(gaps), 'gap')} in time."
        )
    return grid


def _resample(t: Array, signals: Array, breaks: Array, dt: float, inputs: int, repairs: Repairs) -> Gridded:
    starts = np.flatnonzero(breaks) + 1
    parts = [
        part for part in zip(np.split(t, starts), np.split(signals, starts), strict=True) if len(part[0]) > 1
    ]
    check_shape(int(min(sum(float(np.ptp(times)) for times, _ in parts) / dt, 1e18)), signals.shape[1])
    runs = []
    for times, values in parts:
        grid = times[0] + dt * np.arange(int((times[-1] - times[0]) / dt + 1e-9) + 1)
        held = values[np.searchsorted(times, grid, side="right") - 1, :inputs]
        runs.append(
            np.column_stack([held, *(np.interp(grid, times, output) for output in values.T[inputs:])])
        )
    repairs.doubt(f"Resampled irregular times at dt = {dt:g}: inputs were held and outputs interpolated.")
    return Gridded(runs, dt, repairs)
