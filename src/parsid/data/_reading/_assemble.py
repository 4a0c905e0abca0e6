"""A ``Table`` and the caller's choices to ``Data``."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._limits import MAX_CHANNELS
from parsid.data._reading import _choose
from parsid.data._reading._align import Signal
from parsid.data._reading._clocks import attach_clocks
from parsid.data._reading._options import Options, option
from parsid.data._reading._spelling import parse_number
from parsid.data._reading._table import Repairs, Table, counted, listed, quoted
from parsid.data._reading._timing import Timing, by_own_clocks, by_rows, by_shared_time, clock_columns

_CODES = (-999, -999.25, -9999, 9999, -99999, 99999, -32768, 9.9e37, 9.91e37)


@dataclass
class Reading:
    """The chosen signals of a table on a regular grid, and how they got there."""

    table: Table
    inputs: list[tuple[int, str]]  # position in the table, and the channel's name
    outputs: list[tuple[int, str]]
    signals: list[Signal] = field(default_factory=list)  # the inputs, then the outputs
    candidates: list[list[int]] = field(default_factory=list)  # for a time that all signals share
    stated: bool = False  # whether those are more than guesses
    run_column: int | None = None
    timing: Timing = field(default_factory=Timing)
    repairs: Repairs = field(default_factory=Repairs)

    @property
    def indices(self) -> list[int]:
        """The positions of the signals in the table."""
        return [index for index, _ in self.inputs + self.outputs]

    @property
    def has_own_clocks(self) -> bool:
        """Whether the signals bring their own times."""
        return any(self.table.columns[index].clock for index in self.indices)

    def arguments(self) -> list[dict[str, Any]]:
        """Return the arguments of ``Data`` for each run."""
        count = len(self.inputs)
        if count + len(self.outputs) > MAX_CHANNELS:
            raise ParsidError(
                f"{count + len(self.outputs)} channels are over the limit of {MAX_CHANNELS}. "
                f"Choose fewer with {option('inputs')} and {option('outputs')}."
            )
        labels = {
            "dt": self.timing.dt or 1.0,
            "input_names": [name for _, name in self.inputs],
            "output_names": [name for _, name in self.outputs],
            "input_units": [self.table.columns[index].unit for index, _ in self.inputs],
            "output_units": [self.table.columns[index].unit for index, _ in self.outputs],
            "notes": self.repairs.notes,
        }
        runs = self.timing.runs
        return [{"u": run[:, :count] if count else None, "y": run[:, count:], **labels} for run in runs]


def choose(table: Table, options: Options, *, surveying: bool = False) -> Reading:
    """Choose the columns, and check their values.

    When ``surveying``, a faulty column is no error unless it was chosen, and inputs need no output.
    """
    attach_clocks(table, options)
    own_clocks = any(column.clock for column in table.columns)
    inputs = _choose.find_columns(table, options.inputs, "inputs")
    outputs = _choose.find_columns(table, options.outputs or (), "outputs")
    named = () if own_clocks else options.time or ()  # or else it has served to find the clocks
    named_time = [index for index, _ in _choose.find_columns(table, named, "time")]
    taken = [index for index, _ in inputs + outputs]
    for index in taken:
        if (taken + named_time).count(index) > 1:
            raise ParsidError(
                f"Column {quoted(table.label(index))} is chosen twice. Give each column one role."
            )
    candidates, stated = _choose.time_candidates(table, set(taken))
    if own_clocks:
        candidates, stated = [], True
    elif options.time:
        if len(named_time) > 1 and any(table.columns[index].kind != "date" for index in named_time):
            raise ParsidError(
                f"{option('time')} takes a column, a pair of date and time, or one for each signal."
            )
        candidates, stated = [_choose.with_partner(table, named_time)], True
    run_column = None if own_clocks else _choose.run_column(table, set(taken))
    reading = Reading(table, inputs, outputs, [], candidates, stated, run_column)
    reading.repairs.extend(table.repairs)
    if options.outputs is None:
        times = (
            [index for indices in candidates for index in indices] if stated or options.time is None else []
        )
        times += clock_columns(table, list(range(len(table.columns))))
        times += [index for index, column in enumerate(table.columns) if own_clocks and not column.clock]
        faulty = [index for index, column in enumerate(table.columns) if surveying and column.problem]
        reading.outputs = _other_signals(reading, {*taken, *times, *faulty, run_column})
    if not (reading.outputs or (surveying and inputs)):
        problems = [column.problem for column in table.columns if column.problem and options.outputs is None]
        nothing = f"There is no column left to be an output. Choose one with {option('outputs')}."
        raise ParsidError(problems[0] if problems else nothing)
    reading.inputs, reading.outputs = _distinct(reading.inputs), _distinct(reading.outputs)
    held = _held(reading, options)
    for place, (index, name) in enumerate(reading.inputs + reading.outputs):
        values, column = _signal(reading, index, options), table.columns[index]
        logged = ~np.isnan(column.values)
        if column.flagged is not None:
            logged[column.flagged] = True
        hold = options.hold if isinstance(options.hold, bool) else (index in held or None)
        open_role = surveying and own_clocks and not options.signals
        reading.signals.append(Signal(name, values, logged, place < len(inputs), hold, open_role))
    return reading


def _held(reading: Reading, options: Options) -> list[int]:
    keys = () if isinstance(options.hold, bool) else options.hold
    return [index for index, _ in _choose.find_columns(reading.table, keys, "hold")]


def place(reading: Reading, options: Options) -> Reading:
    """Find the time of the chosen signals, and put their samples on its grid."""
    table, signals, repairs = reading.table, reading.signals, reading.repairs
    timing = None
    if options.time != () and reading.has_own_clocks:
        timing = by_own_clocks(table, reading.indices, signals, options, repairs)
    elif options.time != ():
        timing = by_shared_time(table, signals, reading.candidates, reading.stated, options, repairs)
    elif len({id(table.columns[index].clock) for index in reading.indices}) > 1:
        repairs.doubt("Paired the signals by row as asked, though each has its own times.")
    reading.timing = timing or by_rows(table, signals, reading.run_column, options, repairs)
    if timing is None and options.time is None:
        _offer_time(reading)
    return reading


def _other_signals(reading: Reading, taken: set[int | None]) -> list[tuple[int, str]]:
    table = reading.table
    free = [
        index
        for index in range(len(table.columns))
        if index not in taken and not table.columns[index].is_label
    ]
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
        raise ParsidError(f"Column {label} holds dates or times, not a signal. Choose another.")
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
    if rest.size and 0 < np.ptp(rest / 2) < abs(values[coded][0] - rest[0]) / 20:
        repairs.doubt(
            f"Column {label} holds {values[coded][0]:g}, far from its other values; "
            f"if that means no value, list it in {option('missing')}."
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
        elif reading.timing.dt is None and _choose.rises_evenly(column):
            reading.repairs.doubt(f"Took the sample time as 1; if {label} is time, set {option('time')}.")
