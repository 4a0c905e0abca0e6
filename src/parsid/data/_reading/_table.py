"""What the reader of every format returns."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from parsid._types import Array

_BRACKETED_UNIT = re.compile(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad\x00\x1a"))


@dataclass
class Repairs:
    """Sentences on what was done. ``doubts`` are those notes that concern values and not mere layout."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        """Record a repair that leaves every value as it was."""
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str) -> None:
        """Record a repair that alters or drops values, or rests on a guess."""
        self.note(text)
        if text not in self.doubts:
            self.doubts.append(text)

    def extend(self, other: "Repairs", prefix: str = "") -> None:
        """Take over another's sentences."""
        for text in other.notes:
            (self.doubt if text in other.doubts else self.note)(prefix + text)


@dataclass
class Column:
    """One column. Its ``problem`` and ``repairs`` matter only if it is used."""

    name: str  # empty if the file gives none
    values: Array  # (rows,) floats; for "date" strings or datetime64; for "text" all NaN
    kind: Literal["number", "date", "text"] = "number"
    unit: str = ""
    aliases: tuple[str, ...] = ()  # other header lines, or the short name of a struct's field
    group: str = ""  # the matrix that it came from
    is_time: bool = False  # the format says so
    is_label: bool = False  # a level of an index, and so no signal unless it is chosen
    utc_offset: float | None = None  # for dates in UTC, the seconds by which their zone is ahead of it
    clock: "Table | None" = None  # its own time: one column, or one of dates and one of times of day
    flagged: Array | None = None  # the rows whose NaN was written as bad, and not left blank
    problem: str = ""
    repairs: Repairs = field(default_factory=Repairs)


@dataclass
class Table:
    """Columns of equal length, except those that have their own clock."""

    columns: list[Column]
    repairs: Repairs = field(default_factory=Repairs)
    starts: list[int] = field(default_factory=list)  # rows that open a further record
    experiments: list[int] = field(default_factory=list)  # rows that open one whatever the time says
    dt: float | None = None  # if the file states it
    lines: Array | None = None  # (rows,) where each row stands in the file
    blank_rows: int = 0  # skipped between rows of data
    hint: str = ""  # what else to try if a column is not found

    def label(self, index: int) -> str:
        """Return a column's name, or c1, c2, ... if it has none."""
        return self.columns[index].name or f"c{index + 1}"

    def where(self, row: int) -> str:
        """Return "line 12" or "row 11", as the user would look it up."""
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"


def trimmed(text: str) -> str:
    """Return ``text`` without surrounding space and invisible characters."""
    return text.translate(_INVISIBLE).strip()


def folded(name: str) -> str:
    """Return the form in which names are compared: no letter case, and one kind of space."""
    return " ".join(unicodedata.normalize("NFKC", trimmed(name)).casefold().replace("_", " ").split())


def split_unit(name: str) -> tuple[str, str]:
    """Return ("Level", "cm") for "Level (cm)" or "Level [cm]"."""
    match = _BRACKETED_UNIT.fullmatch(name) if len(name) < 500 else None
    return (match[1], match[2] or match[3] or "") if match else (name, "")


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """Return a cell or name for a message, cut to a readable length."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Iterable[object], most: int = 30) -> str:
    """Return the first few of ``texts``, quoted."""
    texts = list(texts)
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + rest
