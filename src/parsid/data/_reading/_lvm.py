"""LabVIEW measurement files: text with a header of settings above each segment."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from parsid._errors import ParsidError
from parsid.data._reading._header import Row
from parsid.data._reading._options import Options, option
from parsid.data._reading._rows import table_from_rows
from parsid.data._reading._spelling import parse_number, shape
from parsid.data._reading._table import Table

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
        rows, dataclasses.replace(options, header_line=names_line, decimal=decimal), delimiter
    )

    units = next(iter(settings.get("Y_Unit_Label", [])), [])
    for column, unit in zip(table.columns[1:], units, strict=False):
        column.unit = unit.strip()
    for column in table.columns:
        if column.name == "X_Value" and column.kind == "number" and np.isfinite(column.values).any():
            column.is_time, column.unit = True, "s"
    if not any(column.is_time for column in table.columns):
        steps = _numbers(settings, "Delta_X")
        if len(steps) > 1 and options.dt is None:
            raise ParsidError(
                f"The channels or segments have different sample times, {sorted(steps)}. "
                f"Export them apart, or set {option('dt')}."
            )
        table.dt = max(steps, default=None)
        sizes, length = _numbers(settings, "Samples"), len(table.columns[0].values)
        if not table.starts and len(sizes) == 1 and (size := int(min(sizes))) >= _SHORTEST_RECORD:
            table.starts = list(range(size, length, size))
    return table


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


def _numbers(settings: _Settings, key: str) -> set[float]:
    parsed = (
        parse_number(cell.strip().replace(",", "."), ".") for row in settings.get(key, []) for cell in row
    )
    return {number[0] for number in parsed if number and 0 < number[0] < math.inf}
