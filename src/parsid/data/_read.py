"""Reading measurements from a file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from parsid._errors import ParsidError, warn
from parsid._types import FilePath
from parsid.data._data import Data, from_runs
from parsid.data._reading._assemble import assemble
from parsid.data._reading._formats import load_table
from parsid.data._reading._options import checked_options

Columns = str | int | Sequence[str | int]


def read(
    path: FilePath,
    inputs: Columns | None = None,
    outputs: Columns | None = None,
    *,
    time: Columns | Literal[False] | None = None,
    dt: float | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header_line: int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> Data:
    """Read delimited text, xlsx, MAT, npz, Parquet or LabVIEW lvm.

    The layout is found from the file. The options from ``sheet`` on are for when a message asks for one.

    Parameters
    ----------
    path : str or path
    inputs, outputs : column or sequence of columns, optional
        A column is a name, in any letter case, or a number from 0. Without a header the names are c1, c2, ...
        By default there is no input, and every other signal is an output.
    time : column or False, optional
        Numbers or dates; found unaided by default. False takes the rows as evenly spaced.
    dt : float, optional
        Sample time, in place of the file's. Irregular times are resampled to it. With neither it is 1.
    sheet : str or int, optional
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    date_order : {"dmy", "mdy", "ymd"}, optional
    header_line : int, optional
        The line of column names, counted from 1; 0 if there is none.
    missing : str, float or sequence of them, optional
        Further values that mean "missing", such as -9999. With "" a blank row is a missing sample.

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
    if not isinstance(path, str | os.PathLike):
        raise ParsidError(
            f"path must name a file, not be a {type(path).__name__}. For a table use Data.from_frame."
        )
    data, doubts = read_quietly(
        path,
        inputs=inputs,
        outputs=outputs,
        time=time,
        dt=dt,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        header_line=header_line,
        missing=missing,
    )
    if doubts:
        warn(f"{path}: {' '.join(doubts)}")
    return data


def read_quietly(path: FilePath, *, untimed_dt: float = 1.0, **keywords: Any) -> tuple[Data, Sequence[str]]:
    """Return what ``read`` does, and its warnings. ``untimed_dt`` serves a file that has no time."""
    options = checked_options(**keywords)
    try:
        reading = assemble(load_table(Path(os.path.expanduser(path)), options), options)
        reading.dt = reading.dt or untimed_dt
        return from_runs(reading.arguments()), reading.repairs.doubts
    except ParsidError as error:
        raise ParsidError(f"{path}: {error}") from error.__cause__
