"""Reading measurements from a file."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

from parsid._errors import ParsidError, warn
from parsid._files import expanded
from parsid._types import FilePath
from parsid.data._data import Data, aligned, from_runs, merge
from parsid.data._reading._assemble import choose, place
from parsid.data._reading._clocks import has_signals, joined
from parsid.data._reading._formats import load_table
from parsid.data._reading._options import Options, checked_options
from parsid.data._reading._table import Table

Columns = str | int | Sequence[str | int]


def read(
    path: FilePath | Sequence[FilePath],
    inputs: Columns | None = None,
    outputs: Columns | None = None,
    *,
    time: Columns | Literal[False] | None = None,
    dt: float | None = None,
    start: Any = None,
    stop: Any = None,
    hold: Columns | bool | None = None,
    u_before: float | Sequence[float] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header_line: int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> Data:
    """Read text, xlsx, MAT, npz, Parquet, lvm, TDMS or MDF, and align the chosen signals by their times.

    The layout is found from the file. The options from ``sheet`` on are for when a message asks for one.

    Parameters
    ----------
    path : str or path, or a list of them
        Several files are separate runs, or, if none holds all the signals, parts of one record.
    inputs, outputs : column or sequence of columns, optional
        A column is a name, in any letter case, or a number from 0. Without a header the names are c1, c2, ...
        In a table with a row for each tag and time, the tags are the columns.
        By default there is no input, and every other signal is an output.
    time : column or False, optional
        Numbers or dates; found unaided by default. False takes the rows as evenly spaced.
    dt : float, optional
        The grid for signals that are held, irregular or on clocks of their own. Otherwise the sample time, in
        place of the file's. With neither it is 1.
    start, stop : number, str, datetime or timedelta, optional
        The first and last time to keep: a value of the file's time, a date, a time of day, or the time since
        the first sample, as in "10min". Against dates a number counts seconds from the first sample.
    hold : column, sequence of columns or bool, optional
        Signals that are logged only when they change, besides those for which that is plain. True holds all,
        False none.
    u_before : float or sequence of float, optional
        The level of the inputs before each run, if logging began at the step.
    sheet : str or int, optional
        The sheet of a workbook, or the file in a zip archive.
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    date_order : {"dmy", "mdy", "ymd"}, optional
    header_line : int, optional
        The line of column names, counted from 1; 0 if there is none.
    missing : str, float or sequence of them, optional
        Further values that mean "missing", such as -9999. With "" a blank row is a missing sample,
        and with "unreadable" so is every cell that is no number.

    Returns
    -------
    Data
        ``u`` (samples, inputs) and ``y`` (samples, outputs) on a regular grid, NaN in the gaps, with a run
        for each record. ``notes`` lists the repairs.

    Warns
    -----
    ParsidWarning
        Once, if values were altered or dropped.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("run.csv").write_text("Time;Heater;Temp\\n0;0;20,5\\n0,5;1;20,5\\n1;1;21,25\\n")
    >>> data = read("run.csv", inputs="heater", outputs="temp")
    >>> data
    Data(3 samples, heater -> temp, dt=0.5)
    >>> data.notes
    ('Read decimal commas.',)
    """
    paths = list(path) if isinstance(path, list | tuple) and path else [path]
    for each in paths:
        if not isinstance(each, str | os.PathLike):
            raise ParsidError(
                f"path must name a file, not be a {type(each).__name__}. For a table use Data.from_frame."
            )
    parts = read_quietly(
        paths,
        inputs=inputs,
        outputs=outputs,
        time=time,
        dt=dt,
        start=start,
        stop=stop,
        hold=hold,
        u_before=u_before,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        header_line=header_line,
        missing=missing,
    )
    data = as_runs(parts)
    if doubts := [f"{part.name}: {' '.join(part.doubts)}" for part in parts if part.doubts]:
        warn(" ".join(doubts))
    return data


class FileData(NamedTuple):
    """What was read from one file, or from several that each hold some of the signals."""

    name: str
    data: Data
    doubts: list[str]


def read_quietly(
    paths: Sequence[Any], *, model_dt: float | None = None, u_before: Any = None, **keywords: Any
) -> list[FileData]:
    """Return what ``read`` does for each file, without warning.

    ``model_dt`` serves a file that has no time, and is the grid for signals that must be aligned.
    With ``outputs=()`` the inputs are read alone, as outputs.
    """
    options = dataclasses.replace(checked_options(**keywords), model_dt=model_dt)
    parts = []
    for name, table in tables(paths, options):
        with named_errors(name):
            reading = place(choose(table, options, surveying=options.outputs == ()), options)
            reading.timing.dt = reading.timing.dt or model_dt
            if not reading.outputs:
                reading.inputs, reading.outputs = [], reading.inputs
            data = from_runs(reading.arguments(), u_before, dt_assumed=reading.timing.dt is None)
            parts.append(FileData(name, data, reading.repairs.doubts))
    return parts


def as_runs(parts: Sequence[FileData]) -> Data:
    """Return the files' data as runs of one ``Data``."""
    first, runs = parts[0].data, []
    for part in parts:
        with named_errors(part.name):
            runs.append(aligned(part.data, first.input_names, first.output_names, first.dt, parts[0].name))
    return first if len(runs) == 1 else merge(*runs)


def tables(paths: Sequence[FilePath], options: Options) -> Iterator[tuple[str, Table]]:
    """Yield each file's table; or one for all, if none of the files holds all the signals."""
    partial: dict[str, Table] = {}
    whole = len(paths) == 1
    for path in paths:
        with named_errors(str(path)):
            partial[str(path)] = table = load_table(expanded(path), options)
        if whole := whole or has_signals(table, options):
            yield from partial.items()
            partial = {}
    if partial:
        with named_errors(name := ", ".join(partial)):
            table = joined(partial, options)
        yield name, table


@contextmanager
def named_errors(name: str) -> Iterator[None]:
    """Put a file's name before the errors that are raised in the block."""
    try:
        yield
    except ParsidError as error:
        raise ParsidError(f"{name}: {error}") from error.__cause__
