"""Finding the chosen signals' times, and putting the signals on a grid by them."""

import dataclasses
import math
from dataclasses import dataclass, field
from itertools import pairwise, starmap

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading import _choose
from parsid.data._reading._align import Signal, align, records, report_held
from parsid.data._reading._dates import Times, on_one_scale, times_from_dates, times_from_numbers
from parsid.data._reading._grid import Gridded, place_on_grid
from parsid.data._reading._holding import is_even, is_logged_on_change
from parsid.data._reading._options import IGNORE_TIME, Options, option
from parsid.data._reading._stretch import stretch
from parsid.data._reading._table import Repairs, Table, counted, listed, quoted

_SECONDS = ("s", "sec", "second", "seconds")


@dataclass
class Timing:
    """Signals on a regular grid, and the times that put them there."""

    runs: list[Array] = field(default_factory=list)  # (samples, signals)
    dt: float | None = None  # None if neither the file nor the caller gives it
    columns: list[int] = field(default_factory=list)  # of time
    unit: str = ""
    clocks: list[Times] = field(default_factory=list)  # one for each signal


def times_of(table: Table, indices: list[int], order: str | None) -> Times:
    """Return the time in some columns of a table."""
    column = table.columns[indices[0]]
    if column.kind == "date":
        return times_from_dates(table, indices, order)
    if column.problem:
        raise ParsidError(column.problem)
    times = times_from_numbers(column.values, _choose.time_unit(column), column.name)
    times.repairs.extend(column.repairs)
    return times


def own_times(table: Table, indices: list[int], options: Options) -> list[Times]:
    """Return the times of signals that have their own, from one origin and in one unit."""
    clocks = [table.columns[index].clock for index in indices]
    if lacking := [table.label(index) for index, clock in zip(indices, clocks, strict=True) if clock is None]:
        raise ParsidError(f"Found no time for {listed(lacking)}, though the other signals have their own.")
    distinct = {id(clock): clock for clock in clocks if clock}

    def parsed(clock: Table, order: str | None) -> Times:
        return times_of(clock, list(range(len(clock.columns))), order)

    # A sparse signal's few dates may not show whether the day or the month comes first.
    longest = max(distinct.values(), key=lambda clock: len(clock.columns[0].values))
    first = parsed(longest, options.date_order)
    errors: list[ParsidError] = []
    for order in tuple(first.orders) or (options.date_order,):
        try:
            lead = parsed(longest, order) if errors else first
            found = {
                key: lead if clock is longest else parsed(clock, order) for key, clock in distinct.items()
            }
        except ParsidError as error:
            errors.append(error)
            continue
        on_one_scale([lead, *(times for times in found.values() if times is not lead)])
        return [found[id(clock)] for clock in clocks]
    raise errors[0]


def by_own_clocks(
    table: Table, indices: list[int], signals: list[Signal], options: Options, repairs: Repairs
) -> Timing:
    """Align signals that each have their own times."""
    clocks = own_times(table, indices, options)
    # On its own clock a signal has a row only where it was logged, so an empty cell is a bad value.
    signals = [
        dataclasses.replace(s, logged=np.isfinite(t.values)) for s, t in zip(signals, clocks, strict=True)
    ]
    longest = max(clocks, key=lambda times: len(times.values))
    found = records(signals, clocks, repairs)
    gridded = align(
        found, options.dt or options.model_dt, stretch([longest, *clocks], options), longest, repairs
    )
    _offer_hold(signals, gridded.runs, repairs)
    return Timing(gridded.runs, gridded.dt, clock_columns(table, indices), longest.unit, clocks)


def clock_columns(table: Table, indices: list[int]) -> list[int]:
    """Return the positions of the columns that are the own times of the signals at ``indices``."""
    clocks = filter(None, (table.columns[index].clock for index in indices))
    used = {id(column) for clock in clocks for column in clock.columns}
    return [index for index, column in enumerate(table.columns) if id(column) in used]


def by_shared_time(
    table: Table,
    signals: list[Signal],
    candidates: list[list[int]],
    stated: bool,
    options: Options,
    repairs: Repairs,
) -> Timing | None:
    """Place the signals by the candidates that work, provided they agree. Return None if there is none."""
    found: list[tuple[list[int], Times, Gridded]] = []
    errors = []
    for indices in candidates:
        label = "column " + " and ".join(quoted(table.label(index)) for index in indices)
        try:
            times = _shared_times(table, indices, stated, options)
            found.append((indices, times, _on_grid(table, times, signals, label, stated, options)))
        except ParsidError as error:
            errors.append(error)
    if not found:
        if errors and (stated or options.start is not None or options.stop is not None):
            raise errors[0]
        return None
    found.sort(key=lambda candidate: candidate[1].unit.lower() not in _SECONDS)
    indices, times, gridded = found[0]
    for _, other_times, other in found[1:]:
        if options.start is not None or options.stop is not None:
            break  # a stretch means something else on each of them
        comparable = options.dt is None and (other_times.unit == times.unit or not times.unit)
        same_rows = list(map(len, other.runs)) == list(map(len, gridded.runs))
        if not same_rows or (comparable and not math.isclose(other.dt, gridded.dt, rel_tol=0.01)):
            raise ParsidError(
                f"{listed(table.label(candidate[0][0]) for candidate in found)} could each be time, and they "
                f"disagree. Choose one with {option('time')}."
            )
    timing = Timing(gridded.runs, options.dt or gridded.dt, indices, times.unit, [times] * len(signals))
    repairs.extend(gridded.repairs)
    _offer_hold(signals, gridded.runs, repairs)
    label = quoted(table.label(indices[0]))
    if not stated and (_choose.is_counter(table, indices[0]) or table.dt):
        timing.dt = options.dt or table.dt
        return timing
    if not stated:
        repairs.note(f"Took column {label} for time; if it is a signal, set {IGNORE_TIME}.")
    if options.dt and not math.isclose(options.dt, gridded.dt, rel_tol=0.01):
        timing.unit = ""
        report = repairs.doubt if stated else repairs.note
        report(f"Used dt = {options.dt:g} as given, though column {label} advances by {gridded.dt:g}.")
    return timing


def _shared_times(table: Table, indices: list[int], stated: bool, options: Options) -> Times:
    try:
        times = times_of(table, indices, options.date_order)
    except ParsidError as error:
        raise ParsidError(f"{error} To do without this time, set {IGNORE_TIME} and {option('dt')}.") from None
    if not stated and (dt := options.dt or table.dt) and _choose.is_counter(table, indices[0], named=False):
        times.values = (times.values - np.nanmin(times.values)) * dt  # so that a stretch is chosen by time
    return times


def _on_grid(
    table: Table, times: Times, signals: list[Signal], label: str, stated: bool, options: Options
) -> Gridded:
    """Return the grid of signals that share their rows. Blank cells may still give each its own times."""
    if not stated:  # a mere guess at time is in a unit of its own
        options = dataclasses.replace(options, dt=None, model_dt=None)
    span = stretch([times], options)
    repairs, runs = Repairs(), []
    for rows in starmap(slice, pairwise([0, *table.experiments, None])):
        part = dataclasses.replace(times, values=times.values[rows], changes=[])
        parts = [dataclasses.replace(s, values=s.values[rows], logged=s.logged[rows]) for s in signals]
        gridded = _on_grid_once(part, parts, label, table.dt if stated else None, options, span)
        repairs.extend(gridded.repairs)
        runs += gridded.runs
    return Gridded(runs, gridded.dt, repairs)


def _on_grid_once(
    times: Times,
    signals: list[Signal],
    label: str,
    stated_dt: float | None,
    options: Options,
    span: tuple[float, float],
) -> Gridded:
    logged = np.column_stack([signal.logged for signal in signals])
    repairs, found, dt = Repairs(), [], options.dt
    if not logged.all() or any(signal.hold for signal in signals):
        found = records(signals, [times] * len(signals), repairs)
        shares, traces = logged.mean(axis=0), found[0]
        apart = shares.max() < 0.9 and logged.all(axis=1).mean() < 0.1 * shares.prod()
        slow = (
            t.signal.is_input
            and t.signal.hold is None
            and share < 0.35
            and len(t.t) > 2
            and is_even(np.diff(t.t))
            for t, share in zip(traces, shares, strict=True)
        )
        if apart or any(trace.held for trace in traces) or any(slow):
            return align(found, dt or options.model_dt, span, times, repairs)
    outside = (times.values < span[0]) | (times.values > span[1])
    rows = ~outside if outside.any() else slice(None)
    values = np.column_stack([signal.values[rows] for signal in signals])
    kept = dataclasses.replace(times, values=times.values[rows], changes=[])
    inputs = sum(signal.is_input for signal in signals)
    if stated_dt and not dt and len(values) > 1:
        # An instrument's header is more exact than the times that it prints, if it is about them at all.
        mean_step = (kept.values[-1] - kept.values[0]) / (len(values) - 1)
        dt = stated_dt if math.isclose(mean_step, stated_dt, rel_tol=1e-3) else None
    if not found:
        return place_on_grid(kept, values, label, dt, inputs)
    try:
        return place_on_grid(kept, values, label, dt, inputs, resample=logged.mean() > 0.9)
    except ParsidError:
        if logged.mean() > 0.9:
            raise
        return align(found, options.dt or options.model_dt, span, times, repairs)  # several clocks share rows


def _offer_hold(signals: list[Signal], runs: list[Array], repairs: Repairs) -> None:
    for index, signal in enumerate(signals):
        if signal.is_input and signal.hold is None:
            share = np.mean(np.concatenate([np.isnan(run[:, index]) & ~np.isnan(run[:, -1]) for run in runs]))
            if share > 0.5:
                repairs.doubt(
                    f"Input {quoted(signal.label)} is missing in {share:.0%} of the samples; if it is logged "
                    f"only when it changes, name it in {option('hold')}."
                )


def by_rows(
    table: Table, signals: list[Signal], run_column: int | None, options: Options, repairs: Repairs
) -> Timing:
    """Take the rows as evenly spaced."""
    if len({len(signal.values) for signal in signals}) > 1:
        cure = f"Leave out {option('time')}." if options.time == () else "Export them with their times."
        raise ParsidError(f"The signals differ in their number of samples, so rows cannot be paired. {cure}")
    starts = {*table.starts, *table.experiments}
    if run_column is not None:
        starts |= set(np.flatnonzero(np.diff(table.columns[run_column].values)) + 1)
    count, dt = len(signals[0].values), options.dt or table.dt or options.model_dt
    parts = [rows for rows in np.split(np.arange(count), sorted(starts)) if len(rows)]
    times = Times(np.concatenate([np.arange(len(rows)) for rows in parts]) * (dt or 1.0))
    low, high = stretch([times], options)
    values = np.column_stack([signal.values for signal in signals])
    held = [index for index, signal in enumerate(signals) if _is_held(signal)]
    for index in held:
        fresh = signals[index].logged | (times.values == 0)
        values[:, index] = values[np.maximum.accumulate(np.where(fresh, np.arange(count), 0)), index]
    report_held([signals[index] for index in held], repairs)
    kept = (low <= times.values) & (times.values <= high)
    runs = [values[rows[kept[rows]]] for rows in parts if kept[rows].any()]
    _offer_hold(signals, runs, repairs)
    if len(runs) > 1:
        repairs.note(f"The file holds {len(runs)} records; each is a separate run.")
    if table.blank_rows:
        repairs.doubt(
            f"Skipped {counted(table.blank_rows, 'blank row')} between samples; if they stand for missing "
            f"samples, set {option('missing')} to ''."
        )
    return Timing(runs, dt, clocks=[times] * len(signals))


def _is_held(signal: Signal) -> bool:
    if signal.hold is not None or signal.logged.all():
        return bool(signal.hold)
    rows, span = np.flatnonzero(signal.logged), len(signal.values) - 1
    return is_logged_on_change(rows, signal.values[rows], is_input=signal.is_input, step=1, span=span)
