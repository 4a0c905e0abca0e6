"""DataFrames, and Parquet files by way of them."""

import datetime
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid.data._reading._cells import ColumnBuilder, finish_columns
from parsid.data._reading._options import Options
from parsid.data._reading._sizes import check_bytes, check_shape
from parsid.data._reading._table import Column, Table, split_unit, trimmed

_BLOCK_ROWS = 10_000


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
        source = parquet.ParquetFile(file, read_dictionary=names, page_checksum_verification=True)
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
    if frame.index.nlevels == 1 and (
        frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex)
    ):
        index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        unnamed = "time" if index.dtype.kind in "fmM" else "index"
        series.append((unnamed if index.name is None else _name(index.name), index.to_series()))
    table, builders = Table([]), {}
    for position, (name, values) in enumerate(series):
        column = Column(name, np.empty(0), unit=split_unit(name)[1])
        table.columns.append(column)
        if not _take_typed(column, values):
            builders[position] = ColumnBuilder(options)
            for start in range(0, len(values), _BLOCK_ROWS):
                block = values.iloc[start : start + _BLOCK_ROWS].astype(object)
                builders[position].add([_cell(cell) for cell in block.where(block.notna(), "")])
    finish_columns(table, builders)
    return table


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
        column.kind, column.zoned = "date", values.dt.tz is not None
        column.values = np.asarray(
            values.dt.tz_convert(None) if column.zoned else values, dtype="datetime64[us]"
        )
    return kind in "biufmM"


def _cell(value: Any) -> str | float:
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)[:400]
