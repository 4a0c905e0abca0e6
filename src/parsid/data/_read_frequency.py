"""Reading a frequency response from a file."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._files import expanded
from parsid._types import FilePath
from parsid.data._frequency import FrequencyData
from parsid.data._read import Columns, named_errors
from parsid.data._reading._choose import find_columns
from parsid.data._reading._formats import load_table, readable
from parsid.data._reading._options import Key, Options, checked_options, option
from parsid.data._reading._response_formats import reader_for
from parsid.data._reading._response_table import (
    FORMS,
    RADIANS_IN,
    ResponseLayout,
    radians_in,
    response_arguments,
)
from parsid.data._reading._table import Column, Table

_PHASE_UNITS = ("deg", "rad", "degrees", "radians")


def read_frequency(
    path: FilePath,
    inputs: Columns | None = None,
    outputs: Columns | None = None,
    *,
    dt: float | None = None,
    columns: Columns | None = None,
    form: str | None = None,
    frequency_unit: str | None = None,
    phase_unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> FrequencyData:
    """Read a frequency response from a table, a Touchstone file (.s2p and so on) or a UFF file (.uff, .unv).

    A table may be of any kind that ``read`` takes. Its header names a frequency and each response's real and
    imaginary parts, or its magnitude and phase, with their units. Names such as "H21", "y/u" or "u -> y" tell
    the paths of several inputs apart. Columns named variance and coherence are read too. The options from
    ``columns`` on are for when a message asks for one.

    Parameters
    ----------
    path : str or path
    inputs, outputs : names or numbers from 0, optional
        The channels to keep; by default all.
    dt : float, optional
        The sample time, if the response is that of a discrete-time system.
    columns : sequence of names or numbers from 0, optional
        The frequency's column, and then two for each response.
    form : {"ri", "ma", "db"}, optional
        Real and imaginary parts; magnitude and phase; or decibels and phase.
    frequency_unit : {"Hz", "kHz", "MHz", "GHz", "THz", "mHz", "rad/s", "rpm"}, optional
    phase_unit : {"deg", "rad"}, optional
    sheet, encoding, delimiter, decimal, header_line, missing : optional
        As in ``read``.

    Returns
    -------
    FrequencyData
        With ``w`` in radians per second. ``notes`` lists the repairs.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("sweep.csv").write_text("Frequency (Hz),Gain (dB),Phase (deg)\\n1,0,0\\n10,-20,-90\\n")
    >>> read_frequency("sweep.csv").response[:, 0, 0].round(3)
    array([1.+0.j , 0.-0.1j])
    """
    if not isinstance(path, str | os.PathLike):
        raise ParsidError(f"path must name a file, not be a {type(path).__name__}.")
    text: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    options = checked_options(inputs, outputs, dt=dt, header_line=header_line, missing=missing, **text)
    frf, doubts = read_response(path, options, checked_layout(columns, form, frequency_unit, phase_unit))
    if doubts:
        warn(f"{path}: {' '.join(doubts)}")
    return frf


def checked_layout(columns: Any, form: Any, frequency_unit: Any, phase_unit: Any) -> ResponseLayout:
    """Return these arguments of ``read_frequency`` in one spelling each."""
    if frequency_unit is not None and not radians_in(str(frequency_unit)):
        _checks.choice(frequency_unit, option("frequency_unit"), RADIANS_IN)
    return ResponseLayout(
        checked_options(outputs=columns).outputs,
        None if form is None else _checks.choice(form, option("form"), FORMS),
        frequency_unit,
        None if phase_unit is None else _checks.choice(phase_unit, option("phase_unit"), _PHASE_UNITS)[:3],
    )


def response_table(path: FilePath, options: Options, columns: tuple[Key, ...] | None = None) -> Table:
    """Return a file's table. The channels that ``options`` name are not its columns."""
    return load_table(
        expanded(path), dataclasses.replace(options, inputs=(), outputs=columns, time=(), wide=True)
    )


def read_response(
    path: FilePath, options: Options, layout: ResponseLayout
) -> tuple[FrequencyData, list[str]]:
    """Return what ``read_frequency`` does, and its warnings."""
    with named_errors(str(path)):
        if reader := reader_for(file := expanded(path)):
            if layout.columns or layout.form or layout.phase_unit:
                raise ParsidError(
                    f"The file is not a table. Leave out {option('columns')}, {option('form')} and "
                    f"{option('phase_unit')}."
                )
            with readable(file, lambda: f"a {file.suffix} file"):
                arguments, repairs = reader(file, layout.frequency_unit)
        else:
            arguments, repairs = response_arguments(response_table(path, options, layout.columns), layout)
        frf = FrequencyData(**arguments, dt=options.dt, notes=repairs.notes)
        chosen = (
            _chosen(options.inputs, frf.input_names, "inputs"),
            _chosen(options.outputs, frf.output_names, "outputs"),
        )
        return frf._channels(*chosen), repairs.doubts


def _chosen(keys: tuple[Key, ...] | None, names: Sequence[str], role: str) -> list[int]:
    if not keys:
        return list(range(len(names)))
    try:
        return [
            index
            for index, _ in find_columns(Table([Column(name, np.empty(0)) for name in names]), keys, role)
        ]
    except ParsidError as error:
        raise ParsidError(str(error).replace("column", role[:-1])) from None
