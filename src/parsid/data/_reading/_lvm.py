"""LabVIEW measurement files: text with a header of settings above each segment."""

import dataclasses
import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._clocks import clock_of
from parsid.data._reading._dates import DAY, time_of_day
from parsid.data._reading._header import Row
from parsid.data._reading._options import Options
from parsid.data._reading._rows import table_from_rows
from parsid.data._reading._spelling import STAMP, parse_number, shape
from parsid.data._reading._table import Table

_DELTA_X_ROUNDING = 5e-7  # it is printed with six decimals
_SHORTEST_RECORD = 100  # smaller blocks are the writes of one continuous log

_Settings = dict[str, list[list[str]]]
"""For each key, its values per channel in every segment."""


def read_lvm(head: list[str], rest: Iterator[str], options: Options) -> Table:
    """Return the channels of a file whose first lines are ``head``."""
    delimiter = "," if any(line.startswith("Separator,") for line in head) else "\t"
    names_line = next((number for number, line in enumerate(head, 1) if line.startswith("X_Value")), None)
    if names_line is None:
        raise ParsidError("The LabVIEW file has no line of channel names (X_Value ...). Export it again.")
    declared = next((line[18:19] for line in head if line.startswith("Decimal_Separator")), None)
    decimal = options.decimal or (declared if declared in (".", ",") else None)
    settings: _Settings = {}
    rows = _rows(chain(head, rest), delimiter, settings)
    table = table_from_rows(
        rows, dataclasses.replace(options, header_line=names_line, decimal=decimal, wide=True), delimiter
    )

    units = next(iter(settings.get("Y_Unit_Label", [])), [])
    for column, unit in zip(table.columns[1:], units, strict=False):
        column.unit = _unescaped(unit.strip())
    for column in table.columns:
        if column.name == "X_Value" and column.kind == "number" and np.isfinite(column.values).any():
            column.is_time, column.unit = True, "s"
        column.name = _unescaped(column.name)
    _add_times(table, settings)
    return table


def _unescaped(text: str) -> str:
    """LabVIEW writes a separator inside a name as a backslash and its code."""
    return re.sub(r"\\([0-7][0-9A-F])", lambda match: " ".join(chr(int(match[1], 16)).splitlines()), text)


def _add_times(table: Table, settings: _Settings) -> None:
    """Time the channels by their headers, where no column of X values does."""
    timed = [column for column in table.columns if column.is_time]
    channels = [
        i for i, column in enumerate(table.columns) if i and column.name not in ("Comment", "X_Value")
    ]
    rows = np.split(np.arange(len(table.columns[0].values)), table.starts)
    steps, counts = (_per_channel(settings, key, channels, len(rows)) for key in ("Delta_X", "Samples"))
    if len(timed) > 1 or not channels or not (steps > 0).all():
        return
    starts = np.nan_to_num(_per_channel(settings, "X0", channels, len(rows)))
    if not np.ptp(starts, axis=0).any():  # then only the time of day tells the segments apart
        stamps = _per_channel(settings, "Time", channels, len(rows))
        if len(rows) > 1 and np.isfinite(stamps).all():
            starts += np.unwrap(stamps[:, :1] - stamps[0, 0], period=DAY, axis=0)
    single = len(rows) > 1 and all(len(own) == 1 for own in rows) and np.ptp(starts[:, 0]) > 0
    if np.ptp(steps, axis=1).any() or (np.ptp(starts, axis=1) >= steps[:, 0]).any() or single:
        for place, index in enumerate(channels):
            column = table.columns[index]
            own = [_filled(part, counts[k], place) for k, part in enumerate(rows)]
            times = [starts[k, place] + steps[k, place] * np.arange(len(part)) for k, part in enumerate(own)]
            column.values, column.flagged = column.values[np.concatenate(own)], None
            column.clock = clock_of(np.concatenate(times))
    elif not timed:
        _time_segments(table, np.array(list(map(len, rows))), starts[:, 0], steps[:, 0], counts[0, 0])


def _filled(rows: Array, counts: Array, place: int) -> Array:
    """Return the rows of a segment that hold a channel; in each block a slower one ends sooner."""
    return rows[np.arange(len(rows)) % counts.max() < counts[place]] if (counts > 0).all() else rows


def _time_segments(table: Table, lengths: Array, starts: Array, steps: Array, block: float) -> None:
    if np.ptp(steps):
        raise ParsidError(
            f"The segments have different sample times, {sorted({*steps.tolist()})}. Export them apart."
        )
    table.dt = float(steps[0])
    misfit = np.abs(np.diff(starts) - lengths[:-1] * table.dt)
    follows = (misfit <= 0.5 * table.dt + lengths[:-1] * _DELTA_X_ROUNDING) & (np.diff(starts) > 0)
    if len(lengths) == 1 and block >= _SHORTEST_RECORD:
        table.starts = list(range(int(block), lengths[0], int(block)))
    else:
        table.starts = [row for row, joined in zip(table.starts, follows, strict=True) if not joined]


def _rows(lines: Iterable[str], delimiter: str, settings: _Settings) -> Iterator[Row]:
    """Yield the lines of names and of data, and collect the others in ``settings``."""
    width, special = 0, False
    for number, line in enumerate(lines, 1):
        cells = line.rstrip("\n").split(delimiter)
        key = cells[0]
        if key.startswith("***") and "Special" in key:
            special = "Start" in key
        elif special or not line.strip(delimiter + "\n "):
            continue
        elif key == "X_Value":
            width = len(cells)
            yield number, cells
        elif (key[:1].isalpha() and shape(key) == "word") or key.startswith("***"):
            settings.setdefault(key, []).append(cells[1:])
        elif width:
            yield number, cells + [""] * (width - len(cells))


def _per_channel(settings: _Settings, key: str, channels: list[int], segments: int) -> Array:
    """Return a setting as (segments, channels), NaN where it is not given."""
    rows = settings.get(key, [])[-segments:] or [[]]
    rows = rows if len(rows) == segments else rows[:1] * segments
    return np.array([[_number(row[i - 1]) if i <= len(row) else np.nan for i in channels] for row in rows])


def _number(cell: str) -> float:
    text = cell.strip().replace(",", ".")
    if ":" in text and (match := STAMP.fullmatch(text)):
        return time_of_day(match) or 0.0
    number = parse_number(text, ".")
    return number[0] if number and math.isfinite(number[0]) else math.nan
