"""DataFrames, and Parquet files by way of them."""

import datetime
from collections.abc import Iterator
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._cells import ColumnBuilder, finish_columns
from parsid.data._reading._choose import is_time_name
from parsid.data._reading._header import Row, texts
from parsid.data._reading._long import LongLayout, long_layout, table_from_long, tag_filter
from parsid.data._reading._options import Options
from parsid.data._reading._sizes import check_bytes, check_shape
from parsid.data._reading._table import Column, Table, split_unit, trimmed

_BLOCK_ROWS = 10_000
_SAMPLE_ROWS = 300


def read_parquet(path: Path, options: Options) -> Table:
    """Return the columns of a Parquet file, after checking the sizes in its footer."""
    import pyarrow
    from pyarrow import parquet

    with path.open("rb") as file:
        source = parquet.ParquetFile(file)
        footer = source.metadata
        groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
        check_shape(max(footer.num_rows, sum(group.num_rows for group in groups)), footer.num_columns)
        check_bytes(sum(group.total_byte_size for group in groups), "unpacks to")
        # Lists could hide any number of values, and one long string may be repeated in every row.
        fields = [field for field in source.schema_arrow if not pyarrow.types.is_nested(field.type)]
        names = [field.name for field in fields]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        deltas = {
            chunk.path_in_schema for chunk in chunks if any("DELTA" in name for name in chunk.encodings)
        }
        shared = [name for name in names if name not in deltas]  # Arrow cannot read those as a dictionary
        source = parquet.ParquetFile(file, read_dictionary=shared, page_checksum_verification=True)
        frame = source.read(names, use_threads=False).to_pandas(use_threads=False)
    return table_from_frame(frame, options)


def table_from_frame(frame: Any, options: Options) -> Table:
    """Return the columns of a DataFrame, followed by its index unless that only numbers the rows."""
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise ParsidError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")
    if frame.empty:
        raise ParsidError("The table is empty.")
    check_shape(*frame.shape)
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    series = [("" if numbered else _name(label), values) for label, values in frame.items()]
    levels = _levels(frame.index)
    series += levels
    sample = list(zip(*(_cells(values.iloc[:_SAMPLE_ROWS]) for _, values in series), strict=True))
    if long := long_layout([name for name, _ in series], sample, options):
        return table_from_long(
            long, _long_rows([values for _, values in series], long, options), options, None
        )
    table, builders = Table([]), {}
    if len(levels) > 1:
        order, table.experiments = _experiments(levels)
        series = [(name, values.iloc[order]) for name, values in series]
    for position, (name, values) in enumerate(series):
        parts = values.name if isinstance(values.name, tuple) else ()
        column = Column(name, np.empty(0), unit=split_unit(name)[1], aliases=tuple(map(str, parts)))
        table.columns.append(column)
        if not _take_typed(column, values):
            builders[position] = ColumnBuilder(options)
            for start in range(0, len(values), _BLOCK_ROWS):
                builders[position].add(_cells(values.iloc[start : start + _BLOCK_ROWS]))
        column.is_label = len(levels) > 1 and position >= frame.shape[1]
    finish_columns(table, builders)
    return table


def _levels(index: Any) -> list[tuple[str, Any]]:
    """Return the name and the values of each level of an index, unless it only numbers the rows."""
    import pandas as pd

    if isinstance(index, pd.RangeIndex) and index.name is None:
        return []
    levels = []
    for number in range(index.nlevels):
        level = index.get_level_values(number)
        level = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level
        inner = number == index.nlevels - 1
        unnamed = "time" if level.dtype.kind in ("fmM" if inner else "mM") else "index" if inner else "run"
        levels.append((unnamed if level.name is None else _name(level.name), pd.Series(level)))
    return levels


def _is_time(name: str, values: Any) -> bool:
    return values.dtype.kind in "mM" or is_time_name(split_unit(name)[0])


def _experiments(levels: list[tuple[str, Any]]) -> tuple[Array, list[int]]:
    """Return an order of the rows by the levels that are not time, and where each further label starts."""
    import pandas as pd

    labels = [values for name, values in levels if not _is_time(name, values)]
    labels = labels[: len(levels) - 1]  # without a time, the last level counts the samples
    codes = pd.MultiIndex.from_arrays(labels).factorize()[0] if labels else np.zeros(len(levels[0][1]), int)
    if 2 * codes.max() >= len(codes):  # a label for each row marks no experiment
        codes[:] = 0
    return np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1].tolist()


def _long_rows(series: list[Any], layout: LongLayout, options: Options) -> Iterator[Row]:
    """Yield the rows of the tags that are needed, and the first row of each other tag."""
    codes, tags = series[layout.tag].factorize()
    is_needed = tag_filter(options)
    names = ["".join(texts([_cell(tag)])) for tag in tags]
    kept = np.array([*(is_needed(name, number) for number, name in enumerate(names)), False])[codes]
    kept[np.unique(codes, return_index=True)[1]] = True
    rows = np.flatnonzero(kept)
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = rows[start : start + _BLOCK_ROWS]
        cells = [
            _cells(values.iloc[block]) if i in layout.used else [""] * len(block)
            for i, values in enumerate(series)
        ]
        yield from zip(block.tolist(), map(list, zip(*cells, strict=True)), strict=True)


def _cells(values: Any) -> list[str | float]:
    block = values.astype(object)
    return [_cell(cell) for cell in block.where(block.notna(), "")]


def _name(label: Any) -> str:
    return trimmed(" ".join(map(str, label)) if isinstance(label, tuple) else str(label))


def _take_typed(column: Column, values: Any) -> bool:
    """Fill in a column of numbers, dates or durations, and return whether ``values`` was one."""
    kind = values.dtype.kind
    if kind in "biuf":
        column.values = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    elif kind == "m":
        column.values = values.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
        column.unit, column.is_time = "s", True
    elif kind == "M":
        column.kind = "date"
        if not str(values.dtype).startswith(("date32", "date64")) and values.dt.tz:
            known = values.dropna()
            column.utc_offset = known.iloc[0].utcoffset().total_seconds() if len(known) else 0.0
            values = values.dt.tz_convert(None)
        column.values = values.astype("datetime64[us]").to_numpy()
    return kind in "biufmM"


def _cell(value: Any) -> str | float:
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)[:400]
