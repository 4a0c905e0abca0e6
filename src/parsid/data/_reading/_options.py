"""The caller's choices, checked once."""

import codecs
import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from parsid import _checks
from parsid._errors import ParsidError, flag_of

Key = str | int
"""A column, by name or by number from 0."""

Moment = float | str | datetime.timedelta
"""A value of time, the text of a date or a time of day, or the time since the record began."""

WHITESPACE = " "
ANY_WORD = "unreadable"  # in ``missing``, stands for every cell that is no number
SECONDS_IN = {
    "ns": 1e-9,
    "us|[µμ]s|micros(?:ec(?:ond)?s?)?|usecs?": 1e-6,
    "ms(?:ecs?)?|millis(?:ec(?:ond)?s?)?": 1e-3,
    "s(?:ec(?:ond)?s?)?": 1.0,
    "min(?:ute)?s?": 60.0,
    "h|h(?:ou)?rs?": 3600.0,
    "d(?:ays?)?": 86400.0,
}
_FLAGS = {"inputs": "-u", "outputs": "-y", "start": "--from", "stop": "--to"}
_SPELT_MARKS = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "comma": ",", "semicolon": ";", "point": "."}


def option(name: str) -> str:
    """Spell an option for users of both Python and the command line."""
    return f"{name} ({_FLAGS.get(name, flag_of(name))})"


def seconds_in(unit: str) -> float | None:
    """Return the length of a unit of time, if it is one."""
    return next((size for name, size in SECONDS_IN.items() if re.fullmatch(name, unit.strip().lower())), None)


IGNORE_TIME = "time=False (--time none)"


@dataclass(frozen=True)
class Options:
    """The arguments of ``read``. Make it with ``checked_options``."""

    inputs: tuple[Key, ...] = ()
    outputs: tuple[Key, ...] | None = None
    time: tuple[Key, ...] | None = None  # None asks for a search, () for no time at all
    dt: float | None = None
    sheet: Key | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_line: int | None = None
    missing: tuple[str, ...] = ()
    start: Moment | None = None
    stop: Moment | None = None
    hold: tuple[Key, ...] | bool = ()  # these besides those whose pattern is plain; or all; or none
    model_dt: float | None = None  # serves a file without time, and signals that must be aligned
    wide: bool = False  # never take the table for one with a row for each tag and time

    @property
    def signals(self) -> tuple[Key, ...]:
        """The inputs and outputs asked for."""
        return (*self.inputs, *(self.outputs or ()))

    @property
    def names(self) -> list[str]:
        """The column names asked for. They tell which sheet, header line or code page is meant."""
        keys = (*self.signals, *(self.time or ()))
        parts = [part.strip() for key in keys if isinstance(key, str) for part in key.split(",")]
        return [part for part in parts if part and not part.isdecimal()]


def checked_options(
    inputs: Any = None,
    outputs: Any = None,
    *,
    time: Any = None,
    dt: Any = None,
    sheet: Any = None,
    encoding: Any = None,
    delimiter: Any = None,
    decimal: Any = None,
    date_order: Any = None,
    header_line: Any = None,
    missing: Any = None,
    start: Any = None,
    stop: Any = None,
    hold: Any = None,
) -> Options:
    """Return the arguments of ``read`` in one spelling each."""
    if time is False or (isinstance(time, str) and time.lower() == "none"):
        time = ()
    if delimiter is not None:
        delimiter = _SPELT_MARKS.get(str(delimiter).lower(), delimiter)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise ParsidError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if decimal is not None:
        decimal = _checks.choice(_SPELT_MARKS.get(str(decimal).lower(), decimal), "decimal", ".,")
    return Options(
        inputs=() if inputs is None else _keys(inputs, "inputs"),
        outputs=None if outputs is None else _keys(outputs, "outputs"),
        time=None if time is None else _keys(time, "time"),
        dt=None if dt is None else _checks.number(dt, "dt", above=0),
        sheet=None if sheet is None else _key(sheet, "sheet"),
        encoding=None if encoding is None else _encoding(encoding),
        delimiter=delimiter,
        decimal=decimal,
        date_order=None
        if date_order is None
        else _checks.choice(date_order, "date_order", ("dmy", "mdy", "ymd")),
        header_line=None if header_line is None else _checks.integer(header_line, "header_line", least=0),
        missing=() if missing is None else _missing(missing),
        start=None if start is None else _moment(start, "start"),
        stop=None if stop is None else _moment(stop, "stop"),
        hold=() if hold is None else _hold(hold),
    )


def _moment(value: Any, name: str) -> Moment:
    if getattr(value, "dtype", None) is not None and value.dtype.kind in "mM" and not value.ndim:
        value = value.astype(f"{value.dtype.kind}8[us]").item()
    if isinstance(value, datetime.timedelta):
        return value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, str):
        text = value.strip()
        amount = re.fullmatch(r"(\d{1,9}(?:\.\d*)?) ?([^\W\d]+)", text)
        if amount and (size := seconds_in(amount[2])):
            return datetime.timedelta(seconds=float(amount[1]) * size)
        with suppress(ValueError):
            value = float(text)
        if isinstance(value, str) and text:
            return text
    if not isinstance(value, Real):
        raise ParsidError(f"{option(name)} must be a number, a date or a time of day, not {value!r}.")
    return _checks.number(value, name)


def _hold(value: Any) -> tuple[Key, ...] | bool:
    if isinstance(value, bool):
        return value
    keys = _keys(value, "hold")
    return {"all": True, "none": False, "": False}.get(",".join(map(str, keys)).lower(), keys)


def _several(values: Any) -> tuple[Any, ...]:
    return (
        tuple(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else (values,)
    )


def _key(key: Any, name: str) -> Key:
    if isinstance(key, str):
        return str(key)
    if isinstance(key, Integral) and not isinstance(key, bool) and int(key) >= 0:
        return int(key)
    raise ParsidError(f"Give {name} by name or by number from 0, not as {key!r}.")


def _keys(keys: Any, name: str) -> tuple[Key, ...]:
    return tuple(_key(key, name) for key in _several(keys))


def _encoding(name: Any) -> str:
    try:
        "".encode(name)  # refuses codecs such as "zlib" that are not text encodings
        return codecs.lookup(name).name
    except (LookupError, TypeError, ValueError):
        raise ParsidError(f"encoding must be a name such as 'utf-8' or 'cp1252', not {name!r}.") from None


def _missing(values: Any) -> tuple[str, ...]:
    values = _several(values)
    if not all(isinstance(value, str | Real) for value in values):
        raise ParsidError(f"missing must list words or numbers, not {values!r}.")
    return tuple(str(value).strip().casefold() for value in values)
