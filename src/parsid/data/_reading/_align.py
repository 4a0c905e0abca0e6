"""Bringing signals, each with its own times, onto one grid."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._dates import Times
from parsid.data._reading._grid import LONGEST_GAP, Gridded, place_on_grid, simplest
from parsid.data._reading._holding import finest_step, is_logged_on_change
from parsid.data._reading._options import option
from parsid.data._reading._order import put_in_order, undo_changes, usual_step
from parsid.data._reading._sizes import check_shape
from parsid.data._reading._table import Repairs, counted, listed, quoted

_SAME_INSTANT = 0.25  # of a step; loggers stamp one scan's tags a little apart
_MOST_FINER = 10  # an input may make the grid this much finer than the outputs
_MOST_AVERAGED_AWAY = 0.25  # of an input's variance; outputs with gaps are far slower to fit
_LONGEST_BRIDGE = 10  # usual steps over which an irregular output is interpolated


@dataclass
class Signal:
    """A chosen column. ``logged`` is false where its cell is blank, and true where it is marked as bad."""

    label: str
    values: Array
    logged: Array
    is_input: bool
    hold: bool | None  # None leaves it to the pattern
    may_be_input: bool = False  # nobody has chosen the inputs yet


@dataclass
class Trace:
    """A signal's own samples in one record, in the order of time. NaN is a sample marked as bad."""

    signal: Signal
    t: Array
    values: Array
    end: float  # of its clock, which goes on while nothing is logged
    held: bool = False
    step: float = math.inf
    regular: Gridded | None = None  # its values and times on its own grid, if it has one


def records(signals: list[Signal], clocks: list[Times], repairs: Repairs) -> list[list[Trace]]:
    """Return the signals' traces for each record, and say which are held. ``clocks`` has one for each."""
    pieces: dict[int, list[Trace]] = {}
    distinct = sorted({id(times): times for times in clocks}.values(), key=lambda times: -len(times.values))
    for times in distinct:
        own = [index for index, other in enumerate(clocks) if other is times]
        marks = [np.where(signals[index].logged, 1.0, np.nan) for index in own]
        table = np.column_stack([*(signals[index].values for index in own), *marks])
        repairs.extend(times.repairs)
        if times is not distinct[0]:  # a sparse signal cannot show that the clock was put back
            times = dataclasses.replace(times, is_clock=False, changes=distinct[0].changes)
        t, table, breaks = put_in_order(times, table, repairs)
        starts = np.flatnonzero(breaks) + 1
        for place, index in enumerate(own):
            parts = (np.split(part, starts) for part in (t, table[:, place], table[:, len(own) + place] == 1))
            pieces[index] = [
                Trace(signals[index], t[kept], v[kept], t.max(initial=-np.inf))
                for t, v, kept in zip(*parts, strict=True)
            ]
    if len({len(traces) for traces in pieces.values()}) > 1:
        raise ParsidError("Time starts again for some signals and not for others. Export each record apart.")
    found = [list(traces) for traces in zip(*(pieces[index] for index in range(len(signals))), strict=True)]
    longest = max(found, key=lambda traces: sum(len(trace.t) for trace in traces))
    step = min(finest_step(trace.t) for trace in longest)
    span = max(trace.end - trace.t[0] if len(trace.t) else 0.0 for trace in longest)
    for index, trace in enumerate(longest):
        held = trace.signal.hold
        if held is None:
            is_input = trace.signal.is_input or trace.signal.may_be_input
            held = is_logged_on_change(trace.t, trace.values, is_input=is_input, step=step, span=span)
        for traces in found:
            traces[index].held = held
    return found


def align(
    found: list[list[Trace]], dt: float | None, stretch: tuple[float, float], clock: Times, repairs: Repairs
) -> Gridded:
    """Return every signal on the grid of the fastest output, or on one of step ``dt``, within ``stretch``."""
    low, high = undo_changes(np.array(stretch), clock.changes)
    runs: list[Array] = []
    for traces in sorted(found, key=lambda traces: -sum(len(trace.t) for trace in traces)):
        if all(np.isfinite(trace.values).any() for trace in traces):
            for trace in traces:
                _prepare(trace, low, high, repairs)
            dt = dt or _sample_time(traces, repairs)
    for traces in found:
        if dt is None or not all(np.isfinite(trace.values).any() for trace in traces):
            repairs.doubt("Left out a record in which a signal has no value.")
            continue
        leader = _leader(traces, dt)
        for grid, own in _grids(traces, leader, dt, (low, high), repairs):
            columns = [
                own if trace is leader and own is not None else _sampled(trace, grid, dt, repairs)
                for trace in traces
            ]
            runs.append(np.column_stack(columns))
    if dt is None or not runs:
        raise ParsidError(_no_overlap(found[0], clock, any(map(math.isfinite, stretch))))
    _report(found[0], runs, dt, repairs)
    return Gridded(runs, dt, repairs)


def _no_overlap(traces: list[Trace], clock: Times, stretched: bool) -> str:
    spans = [
        f"{quoted(trace.signal.label)} runs from {clock.spelt(trace.t[0])} to {clock.spelt(trace.t[-1])}"
        for trace in traces[:4]
        if len(trace.t)
    ]
    where = " in the stretch chosen" if stretched else ""
    return f"The signals share no two sample times{where}: {'; '.join(spans)}."


def _prepare(trace: Trace, low: float, high: float, repairs: Repairs) -> None:
    """Keep one sample for each time, and only those that bear on the stretch; find the signal's step."""
    first, last = np.searchsorted(trace.t, low), np.searchsorted(trace.t, high, side="right")
    t, values = (array[max(first - 1, 0) : last + 1] for array in (trace.t, trace.values))
    label = quoted(trace.signal.label)
    again = np.diff(t) == 0
    clashes = int((again & (np.abs(np.diff(values)) > 0)).sum())
    if not trace.held and clashes > max(0.2 * len(t), 2) and not again.all():
        ticks, starts, counts = np.unique(t, return_index=True, return_counts=True)
        place = np.arange(len(t)) - np.repeat(starts, counts)
        t = t + usual_step(np.diff(ticks)) * place / np.repeat(np.maximum(counts, np.median(counts)), counts)
        repairs.doubt(f"Spread the values of {label} that share a time evenly until the next time.")
    else:
        kept = np.append(~again, True) if trace.held else np.insert(~again, 0, True)
        t, values = t[kept], values[kept]
        if clashes and not trace.held:
            repairs.doubt(
                f"Kept the first where {label} has {counted(clashes, 'further value')} at one time."
            )
    trace.t, trace.values = t, values
    if len(t) > 1:
        trace.step = usual_step(np.diff(t))
    if len(t) > 2 and not trace.held:
        try:
            trace.regular = place_on_grid(Times(t), np.column_stack([values, t]), label, None, 0)
            trace.step = trace.regular.dt
        except ParsidError:
            trace.regular = None


def _outputs(traces: list[Trace]) -> list[Trace]:
    return [trace for trace in traces if not trace.signal.is_input] or traces


def _sample_time(traces: list[Trace], repairs: Repairs) -> float | None:
    """Return the step of the fastest output, or of an input that would lose much by it."""
    outputs = _outputs(traces)
    fastest = min(outputs, key=lambda trace: trace.step)
    if fastest.step == math.inf:
        return None
    if fastest.regular:
        dt = fastest.step
    else:
        gaps, unit = np.diff(fastest.t), finest_step(fastest.t)
        slots = np.rint(gaps / unit)
        if (np.abs(gaps / unit - slots) < 0.1).mean() > 0.9 and fastest.step <= _MOST_FINER * unit:
            dt = simplest(float(gaps.sum() / slots.sum()), 0.01 * unit)
        else:
            dt = simplest(fastest.step, 0.2 * fastest.step)
    for trace in sorted(traces, key=lambda trace: trace.step):
        ratio = dt / trace.step
        if trace.regular and 0.9 < ratio < _MOST_FINER + 0.5 and (fastest.held or _moves(trace, ratio)):
            return trace.step
    if not fastest.regular:
        repairs.doubt(f"No output has a regular clock, so chose dt = {dt:g}; set {option('dt')} for another.")
    return dt


def _moves(trace: Trace, ratio: float) -> bool:
    """Whether an input that is a whole ``ratio`` faster than the outputs would lose much by averaging."""
    size = round(ratio)
    known = trace.values[~np.isnan(trace.values)]
    if size < 2 or abs(ratio - size) > 0.01 or len(known) < 2 * size:
        return False
    blocks = known[: len(known) // size * size].reshape(-1, size)
    return bool(blocks.var(axis=1).mean() > _MOST_AVERAGED_AWAY * blocks.var())


def _leader(traces: list[Trace], dt: float) -> Trace:
    """Return the signal whose times the grid follows: an output if possible, on a clock of that step."""

    def rank(trace: Trace) -> tuple[bool, bool, bool, int]:
        return not _has_step(trace, dt), trace.signal.is_input, trace.held, -len(trace.t)

    return min(traces, key=rank)


def _has_step(trace: Trace, dt: float) -> bool:
    return trace.regular is not None and math.isclose(trace.step, dt, rel_tol=0.01)


def _grids(
    traces: list[Trace], leader: Trace, dt: float, stretch: tuple[float, float], repairs: Repairs
) -> list[tuple[Array, Array | None]]:
    """Return each run's times while the inputs and an output are known, and the leader's own values."""
    slack = _SAME_INSTANT * dt
    end = max(trace.t[-1] if trace.regular else max(trace.t[-1], trace.end) for trace in traces)

    def last(trace: Trace) -> float:
        if trace.held or (trace.signal.is_input and not trace.regular):
            return end + slack
        return trace.t[-1] + (max(trace.step - 2 * slack, slack) if trace.regular else slack)

    inputs, outputs = [trace for trace in traces if trace.signal.is_input], _outputs(traces)
    begin = max([min(trace.t[0] for trace in outputs), *(trace.t[0] for trace in inputs)]) - slack
    finish = min([max(map(last, outputs)), *map(last, inputs), end + slack])
    low, high = max(begin, stretch[0]), min(finish, stretch[1])
    grids: list[tuple[Array, Array | None]] = []
    if leader.regular and _has_step(leader, dt):
        repairs.extend(leader.regular.repairs)
        for run in leader.regular.runs:
            known = np.flatnonzero(~np.isnan(run[:, 1]))
            grids.append((np.interp(np.arange(len(run)), known, run[known, 1]), run[:, 0]))
    elif low < high:
        pauses = np.flatnonzero((np.diff(leader.t) > LONGEST_GAP * max(dt, leader.step)) & (not leader.held))
        edges = zip([leader.t[0], *leader.t[pauses + 1]], [*leader.t[pauses], high], strict=True)
        for number, (anchor, until) in enumerate(edges):
            first = math.ceil(((max(low, anchor) if number else low) - anchor) / dt)
            count = math.floor(min((min(until, high) - anchor) / dt + 1e-9, 1e18)) + 1 - first
            check_shape(count, len(traces))
            grids.append((anchor + dt * np.arange(first, first + count), None))
    if max(stretch[0], min(trace.t[0] for trace in outputs)) + dt < low or finish + dt < min(
        stretch[1], max(trace.t[-1] for trace in outputs)
    ):
        repairs.doubt("Left out the outputs before the first value of an input, or after its last.")
    kept = [(grid, own, (low <= grid) & (grid <= high)) for grid, own in grids]
    return [(grid[rows], None if own is None else own[rows]) for grid, own, rows in kept if rows.sum() > 1]


def _sampled(trace: Trace, grid: Array, dt: float, repairs: Repairs) -> Array:
    """Return a signal's values at the times ``grid``."""
    label, is_input = quoted(trace.signal.label), trace.signal.is_input
    if trace.held or (is_input and not trace.regular):
        if not trace.held:
            repairs.doubt(f"Held {label} between its irregular times.")
        return _latest(trace.t, trace.values, grid + _SAME_INSTANT * dt, math.inf)
    inside = trace.t[(grid[0] <= trace.t) & (trace.t <= grid[-1])]
    turn = np.exp(2j * np.pi * np.interp(inside, grid, np.arange(len(grid)))).sum() / max(len(inside), 1)
    lag = (
        float(np.angle(turn)) / (2 * np.pi) if abs(turn) > 0.5 else None
    )  # steps by which it trails the grid
    if is_input and trace.step < dt / 1.5:
        repairs.doubt(f"Averaged {label} over each step of the grid, which is coarser than its own.")
        return _averaged(trace, grid, dt)
    if is_input:
        if trace.step > 1.5 * dt:
            repairs.note(f"Held {label} for each of its own steps of {trace.step:g}.")
        ahead = _SAME_INSTANT if lag is None else lag + 0.5
        return _latest(trace.t, trace.values, grid + ahead * dt, trace.step)
    on_grid = lag is not None and abs(lag) <= _SAME_INSTANT and trace.step > 0.9 * dt
    if on_grid or (trace.step >= 1.9 * dt and (trace.regular or len(trace.t) < 3)):
        if trace.step > 1.5 * dt:
            repairs.note(f"{label} has a sample every {trace.step:g}, and is missing in between.")
        return _nearest(trace, grid, 0.5 * dt)
    exact = _nearest(trace, grid, 1e-3 * min(dt, trace.step))
    after = np.clip(np.searchsorted(trace.t, grid), 1, len(trace.t) - 1)
    bridged = trace.t[after] - trace.t[after - 1] <= trace.step * (1.5 if trace.regular else _LONGEST_BRIDGE)
    between = np.where(bridged, np.interp(grid, trace.t, trace.values, np.nan, np.nan), np.nan)
    if (np.isnan(exact) & ~np.isnan(between)).any():
        repairs.doubt(f"Interpolated {label} between its own times.")
    return np.where(np.isnan(exact), between, exact)


def _latest(t: Array, values: Array, moments: Array, step: float) -> Array:
    """Return the last value up to each moment. Before a gap in a regular clock it lasts one ``step``."""
    rows = np.searchsorted(t, moments, side="right") - 1
    lasting = (np.diff(t, append=np.inf)[rows] <= 1.5 * step) | (moments - t[rows] < step)
    return np.where((rows >= 0) & lasting, values[rows], np.nan)


def _nearest(trace: Trace, grid: Array, reach: float) -> Array:
    rows = np.searchsorted((trace.t[1:] + trace.t[:-1]) / 2, grid)
    late = trace.t[rows] - grid
    return np.where((-reach < late) & (late <= reach), trace.values[rows], np.nan)


def _averaged(trace: Trace, grid: Array, dt: float) -> Array:
    """Return the mean over each step: the constant input that does most nearly the same to the plant."""
    known = ~np.isnan(trace.values)
    t, values = trace.t[known], trace.values[known]
    slots = np.searchsorted(np.append(grid, grid[-1] + dt), t + trace.step / 2, side="right")
    # As deviations from one sample of the step, so that a constant input comes back exactly.
    level = np.full(len(grid) + 2, np.nan)
    level[slots] = values
    sums = np.bincount(slots, values - level[slots], len(level))
    return (level + sums / np.maximum(np.bincount(slots, minlength=len(level)), 1))[1:-1]


def _report(traces: list[Trace], runs: list[Array], dt: float, repairs: Repairs) -> None:
    repairs.note(f"Aligned the signals by their own times, at dt = {dt:g}.")
    report_held([trace.signal for trace in traces if trace.held], repairs)
    for index, trace in enumerate(traces):
        if all(np.isnan(run[:, index]).all() for run in runs):
            raise ParsidError(f"{quoted(trace.signal.label)} has no value while the other signals have.")


def report_held(signals: list[Signal], repairs: Repairs) -> None:
    """Say which signals were held."""
    if asked := [signal.label for signal in signals if signal.hold]:
        repairs.note(f"Held each value of {listed(asked, 8)} until the next.")
    if found := [signal.label for signal in signals if not signal.hold]:
        repairs.doubt(
            f"Held each value of {listed(found, 8)} until the next, as only changes seem to be logged; "
            "if samples were lost instead, set hold=False (--hold none)."
        )
