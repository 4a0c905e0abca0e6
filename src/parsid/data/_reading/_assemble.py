"""A ``Table`` and the caller's choices to ``Data``."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._limits import MAX_CHANNELS
from parsid.data._reading import _choose
from parsid.data._reading._dates import Times, times_from_dates, times_from_numbers
from parsid.data._reading._grid import Gridded, place_on_grid
from parsid.data._reading._options import IGNORE_TIME, Options, option
from parsid.data._reading._spelling import parse_number
from parsid.data._reading._table import Repairs, Table, counted, listed, quoted

_CODES = (-999, -999.25, -9999, 9999, -99999, 99999, -32768, 9.9e37, 9.91e37)
_SECONDS = ("s", "sec", "second", "seconds")


@dataclass
class Reading:
    """The chosen signals of a table on a regular grid, and how they got there."""

    table: Table
    inputs: list[tuple[int, str]]  # position in the table, and the channel's name
    outputs: list[tuple[int, str]]
    runs: list[Array] = field(default_factory=list)  # (samples, inputs + outputs)
    dt: float | None = None  # None if neither the file nor the caller gives it
    time: list[int] = field(default_factory=list)
    time_unit: str = ""
    repairs: Repairs = field(default_factory=Repairs)

    def arguments(self) -> list[dict[str, Any]]:
        """Return the arguments of ``Data`` for each run."""
        count = len(self.inputs)
        if count + len(self.outputs) > MAX_CHANNELS:
            raise ParsidError(
                f"{count + len(self.outputs)} channels are over the limit of {MAX_CHANNELS}. "
                f"Choose fewer with {option('inputs')} and {option('outputs')}."
            )
        labels = {
            "dt": self.dt or 1.0,
            "input_names": [name for _, name in self.inputs],
            "output_names": [name for _, name in self.outputs],
            "input_units": [self.table.columns[index].unit for index, _ in self.inputs],
            "output_units": [self.table.columns[index].unit for index, _ in self.outputs],
            "notes": self.repairs.notes,
        }
        return [{"u": run[:, :count] if count else None, "y": run[:, count:], **labels} for run in self.runs]


def assemble(table: Table, options: Options, *, surveying: bool = False) -> Reading:
    """Choose the columns, find time, and put the samples on its grid.

    When ``surveying``, a faulty column is no error unless it was chosen, and inputs need no output.
    """
    inputs = _choose.find_columns(table, options.inputs, "inputs")
    outputs = _choose.find_columns(table, options.outputs or (), "outputs")
    named_time = [index for index, _ in _choose.find_columns(table, options.time or (), "time")]
    taken = [index for index, _ in inputs + outputs]
    for index in taken:
        if (taken + named_time).count(index) > 1:
            raise ParsidError(
                f"Column {quoted(table.label(index))} is chosen twice. Give each column one role."
            )
    candidates, stated = _choose.time_candidates(table, set(taken))
    if options.time:
        if len(named_time) > 1 and any(table.columns[index].kind != "date" for index in named_time):
            raise ParsidError(f"{option('time')} takes one column, or one of dates and one of times of day.")
        candidates, stated = [_choose.with_partner(table, named_time)], True
    reading = Reading(table, inputs, outputs)
    reading.repairs.extend(table.repairs)
    run_column = _choose.run_column(table, set(taken))
    if options.outputs is None:
        times = (
            [index for indices in candidates for index in indices] if stated or options.time is None else []
        )
        faulty = [index for index, column in enumerate(table.columns) if surveying and column.problem]
        reading.outputs = _other_signals(reading, {*taken, *times, *faulty, run_column})
    if not (reading.outputs or (surveying and inputs)):
        problems = [column.problem for column in table.columns if column.problem and options.outputs is None]
        nothing = f"There is no column left to be an output. Choose one with {option('outputs')}."
        raise ParsidError(problems[0] if problems else nothing)
    reading.inputs, reading.outputs = _distinct(reading.inputs), _distinct(reading.outputs)
    signals = np.column_stack(
        [_signal(reading, index, options) for index, _ in reading.inputs + reading.outputs]
    )
    if options.time == () or not _use_time(reading, signals, candidates, stated, options):
        _use_rows(reading, signals, run_column, options)
    return reading


def _other_signals(reading: Reading, taken: set[int | None]) -> list[tuple[int, str]]:
    table = reading.table
    free = [index for index in range(len(table.columns)) if index not in taken]
    numeric = [
        i for i in free if table.columns[i].kind == "number" and np.isfinite(table.columns[i].values).any()
    ]
    signals = [index for index in numeric if not _choose.is_counter(table, index)] or numeric
    if unused := [index for index in free if index not in signals and table.columns[index].kind != "number"]:
        reading.repairs.note(f"Left out {listed(map(table.label, unused), 8)}, for holding text.")
    return [(index, table.label(index)) for index in signals]


def _distinct(channels: list[tuple[int, str]]) -> list[tuple[int, str]]:
    names = [name for _, name in channels]
    return [
        (index, name if names.count(name) == 1 else f"{name} (column {index})") for index, name in channels
    ]


def _signal(reading: Reading, index: int, options: Options) -> Array:
    column, label = reading.table.columns[index], quoted(reading.table.label(index))
    if column.kind == "date":
        raise ParsidError(f"Column {label} holds dates or times, not a signal. Give it as {option('time')}.")
    if column.problem:
        raise ParsidError(column.problem)
    reading.repairs.extend(column.repairs)
    codes = [number[0] for word in options.missing if (number := parse_number(word.replace(",", "."), "."))]
    unusable = np.isinf(column.values) | np.isin(column.values, codes)
    values = column.values
    if unusable.any():
        spelt = ", ".join(f"{value:g}" for value in np.unique(values[unusable]))
        reading.repairs.doubt(
            f"Read {counted(int(unusable.sum()), 'value')} of column {label} as missing: {spelt}."
        )
        values = np.where(unusable, np.nan, values)
    _doubt_codes(values, label, reading.repairs)
    if np.isnan(values).all():
        raise ParsidError(
            f"Column {label} is empty: it holds no numbers. Choose another.{reading.table.hint}"
        )
    return values


def _doubt_codes(values: Array, label: str, repairs: Repairs) -> None:
    """Point out, but keep, the numbers that loggers write for no value."""
    coded = np.isin(values, _CODES)
    rest = values[~coded & np.isfinite(values)] if coded.any() else np.empty(0)
    if rest.size and 0 < 10 * np.ptp(rest) < abs(values[coded][0] - rest[0]):
        repairs.doubt(
            f"Column {label} holds {values[coded][0]:g}, far from its other values; "
            f"if that means no value, list it in {option('missing')}."
        )


def _times(table: Table, indices: list[int], options: Options) -> Times:
    column = table.columns[indices[0]]
    if column.kind == "date":
        return times_from_dates(table, indices, options.date_order)
    if column.problem:
        raise ParsidError(f"{column.problem} To do without this time, set {IGNORE_TIME} and {option('dt')}.")
    times = times_from_numbers(column.values, _choose.time_unit(column), column.name)
    times.repairs.extend(column.repairs)
    return times


def _use_time(
    reading: Reading, signals: Array, candidates: list[list[int]], stated: bool, options: Options
) -> bool:
    """Place the signals by the candidates that work, provided they agree. Return whether there was one."""
    table = reading.table
    found: list[tuple[list[int], str, Gridded]] = []
    errors = []
    for indices in candidates:
        label = "column " + " and ".join(quoted(table.label(index)) for index in indices)
        try:
            times = _times(table, indices, options)
            dt = options.dt if stated else None
            found.append((indices, times.unit, place_on_grid(times, signals, label, dt, len(reading.inputs))))
        except ParsidError as error:
            errors.append(error)
    if not found:
        if errors and stated:
            raise errors[0]
        return False
    found.sort(key=lambda candidate: candidate[1].lower() not in _SECONDS)
    indices, unit, gridded = found[0]
    for _, other_unit, other in found[1:]:
        comparable = options.dt is None and (other_unit == unit or not unit)
        same_rows = list(map(len, other.runs)) == list(map(len, gridded.runs))
        if not same_rows or (comparable and not math.isclose(other.dt, gridded.dt, rel_tol=0.01)):
            raise ParsidError(
                f"{listed(table.label(candidate[0][0]) for candidate in found)} could each be time, and they "
                f"disagree. Choose one with {option('time')}."
            )
    reading.runs, reading.time, reading.time_unit = gridded.runs, indices, unit
    reading.repairs.extend(gridded.repairs)
    label = quoted(table.label(indices[0]))
    if not stated and (_choose.is_counter(table, indices[0]) or table.dt):
        reading.dt = options.dt or table.dt
        return True
    reading.dt = options.dt or gridded.dt
    if not stated:
        reading.repairs.note(f"Took column {label} for time; if it is a signal, set {IGNORE_TIME}.")
    if not math.isclose(reading.dt, gridded.dt, rel_tol=0.01):
        reading.time_unit = ""
        report = reading.repairs.doubt if stated else reading.repairs.note
        report(f"Used dt = {reading.dt:g} as given, though column {label} advances by {gridded.dt:g}.")
    return True


def _use_rows(reading: Reading, signals: Array, run_column: int | None, options: Options) -> None:
    table, starts = reading.table, set(reading.table.starts)
    if run_column is not None:
        starts |= set(np.flatnonzero(np.diff(table.columns[run_column].values)) + 1)
    reading.runs = [run for run in np.split(signals, sorted(starts)) if len(run)]
    reading.dt = options.dt or table.dt
    if options.time is None:
        _offer_time(reading)
    if len(reading.runs) > 1:
        reading.repairs.note(f"The file holds {len(reading.runs)} records; each is a separate run.")
    if table.blank_rows:
        reading.repairs.doubt(
            f"Skipped {counted(table.blank_rows, 'blank row')} between samples; if they stand for missing "
            f"samples, set {option('missing')} to ''."
        )


def _offer_time(reading: Reading) -> None:
    """Point out an unused column that might be time after all."""
    table, used = reading.table, dict(reading.inputs + reading.outputs)
    for index, column in enumerate(table.columns):
        label = quoted(table.label(index))
        if index in used:
            continue
        if _choose.is_index(table, index):
            steps = np.diff(column.values)
            if np.median(np.abs(steps) if steps.size else 0) == 1 and (np.abs(steps) > 1).any():
                reading.repairs.doubt(
                    f"Took the rows as consecutive, though the numbers in column {label} jump; "
                    f"if they count samples, give that column as {option('time')}."
                )
        elif reading.dt is None and _choose.rises_evenly(column):
            reading.repairs.doubt(f"Took the sample time as 1; if {label} is time, set {option('time')}.")
