"""Finding where the data start among the first rows, and what the columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid.data._reading._options import WHITESPACE, Options, option
from parsid.data._reading._spelling import Shape, is_stamp, shape, unwrapped
from parsid.data._reading._table import Column, Repairs, counted, folded, quoted, split_unit

Row = tuple[int, list[Any]]
"""A line number from 1, and the cells on that line."""

_SAMPLE_ROWS = 40
_SOLID_ROWS = 3  # fewer in a row may be numbers in a title
_HEADER_ROWS = 30
_COMMENT = re.compile(r"\A(?:#+|//|%(?=\s*\w))\s*")
_SYMBOL = (
    r"(?:[munµμkMGhcd]?(?:s|m|g|V|A|W|Wh|N|Nm|J|Pa|Hz|[lL]|bar[ag]?|mol|rad|Ω|[oO]hms?)|[KCFht%1]|°\s?[CFK]?|℃"
    r"|(?i:deg ?[CF]?|degrees?|sec(?:ond)?s?|min(?:ute)?s?|h(?:ou)?rs?|volts?|amps?|rpm|psi[ag]?"
    r"|pp[mb]|[gl]pm|pct|percent|dB|ft|in|lbs?|counts?|a\.u\.))(?:\^?-?[123]|[²³])?"
)
_UNIT = re.compile(rf"\(.*\)|\[.*\]|-|{_SYMBOL}(?:[/*·. ]{_SYMBOL})*|[YyDdMmHh]{{2,4}}[-/.:][-/.: A-Za-z]+")
OTHER_SPLITS = (r"\s+", r"\s+(?![(\[])", r"\s{2,}|\t", r"\s*[,;]\s*")


@dataclass
class Layout:
    """Where the data are. ``valued`` lists the columns that hold numbers or dates."""

    start: int  # position of the first row of data
    valued: list[int]
    columns: list[Column] = field(default_factory=list)
    names_row: list[str] | None = None  # as it stands in the file, to be recognised if it comes again
    repairs: Repairs = field(default_factory=Repairs)


def texts(cells: Sequence[Any]) -> list[str]:
    """Return a row as trimmed text, without empty cells at its end."""
    row = [unwrapped(cell) if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def find_layout(head: list[Row], options: Options, delimiter: str | None) -> Layout:
    """Return the layout of a table whose first rows, blank ones left out, are ``head``."""
    width, valued = _body_shape(head)
    finder = _Finder(head, width, valued, options, delimiter)
    start, above, chosen = finder.locate()
    layout = Layout(start, valued)
    rows = {position: finder.fitted(position) for position in above}
    names = [] if chosen is None else finder.aligned(rows.pop(chosen), chosen, start)
    below = [row for position, row in rows.items() if chosen is not None and position > chosen]
    units = next((row for row in below if _are_units(row)), [])
    if chosen is not None:
        layout.names_row = texts(head[chosen][1])
        numbering = finder.is_numbering(chosen)
        unsure = "value" in finder.shapes(names) and not (
            finder.matches(names) or units or options.header_line
        )
        if numbering or unsure:
            layout.repairs.doubt(
                f"Took line {head[chosen][0]} for the header; "
                f"if it is data, set {option('header_line')} to 0."
            )
        names = [] if numbering else names
    for index in range(max(width, len(names))):
        name, unit = _cell(names, index), _cell(units, index)
        unit = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("()", "[]") else unit
        aliases = tuple(filter(None, (_cell(row, index) for row in rows.values())))
        layout.columns.append(Column(name, np.empty(0), unit=unit or split_unit(name)[1], aliases=aliases))
    if units:
        layout.repairs.note("Took units from the line under the names.")
    if skipped := start - (chosen is not None) - bool(units):
        lines = f"{counted(skipped, 'line')} above the data"
        after = head[start - 1 : start] if chosen != start - 1 and not units else []
        if any(len(cells) == width > 1 and "value" in finder.shapes(cells) for _, cells in after):
            layout.repairs.doubt(f"Skipped {lines}, ending with {quoted(' '.join(texts(after[0][1])))}.")
        else:
            layout.repairs.note(f"Skipped {lines}.")
    return layout


def _cell(row: list[str], index: int) -> str:
    return " ".join(row[index].split()) if index < len(row) else ""


def _are_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return 2 * sum(len(cell) < 40 and bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled)


def _body_shape(head: list[Row]) -> tuple[int, list[int]]:
    """Return the usual length of the last rows, which lie below any title, and their columns of values."""
    sample: list[list[Shape]] = []
    for _, cells in reversed(head):
        shapes = list(map(shape, cells))
        if "value" in shapes:
            sample.append(shapes)
        if len(sample) == 2 * _SAMPLE_ROWS:
            break
    if not sample:
        joined = any(re.search(r"\d[^\w\s.,]+\d|\d,\S+,", str(cell)) for _, cells in head for cell in cells)
        raise ParsidError("Found no rows of numbers." + f" Set {option('delimiter')}." * joined)
    sample = sample[: max(len(sample) // 2, 5)]
    lengths = Counter(map(len, sample))
    width = max(lengths, key=lambda length: (lengths[length], length))
    counts = [Counter(column) for column in zip(*(row for row in sample if len(row) == width), strict=True)]
    valued = [
        index
        for index, count in enumerate(counts)
        if count["value"] + count["missing"] >= max(3 * count["word"], 1)
    ]
    return width, valued or [index for index, count in enumerate(counts) if count["value"]]


@dataclass
class _Finder:
    head: list[Row]
    width: int
    valued: list[int]
    options: Options
    delimiter: str | None

    def __post_init__(self) -> None:
        self.wanted = set(map(folded, self.options.names))
        # In a long table the names asked for stand beside the numbers, and say nothing about the header.
        labels = [index for index in range(self.width) if index not in self.valued]
        for _, cells in self.head if self.wanted and len(labels) < 50 else ():
            tags = {folded(str(cells[index])) for index in labels if index < len(cells)} & self.wanted
            if tags and "value" in self.shapes(cells):
                self.wanted -= tags

    def shapes(self, cells: Sequence[Any]) -> list[Shape]:
        """Return the shapes of a row's filled cells in the columns of values."""
        shapes: list[Shape] = [
            "word" if isinstance(cell, str) and folded(cell) in self.wanted else shape(cell)
            for cell in (cells[index] for index in self.valued if index < len(cells))
        ]
        return [kind for kind in shapes if kind != "empty"]

    def is_data(self, position: int) -> bool:
        cells = self.head[position][1]
        shapes = self.shapes(cells)
        ruled = not "".join(texts(cells)).strip("-")  # dashes for no unit, or to underline the names
        if not shapes or ruled or self.is_numbering(position) or 2 * len(cells) <= self.width:
            return False
        if "word" not in shapes:
            return True
        row = texts(cells)  # a row of units may open with the unit 1
        return shapes[0] == "value" and not self.matches(row) and not all(map(_UNIT.fullmatch, row))

    def is_garbled(self, position: int) -> bool:
        """Whether a row is data whose first number is mistyped."""
        cells = self.head[position][1]
        opening = str(cells[self.valued[0]]) if len(cells) == self.width else ""
        return bool(re.search(r"\d", opening)) and set(self.shapes(cells)[1:]) == {"value"}

    def matches(self, row: list[str]) -> int:
        """Count the names asked for that are in ``row``."""
        return len(self.wanted & {folded(form) for cell in row for form in (cell, split_unit(cell)[0])})

    def is_numbering(self, position: int) -> bool:
        """Whether the first row is the 0,1,2 that pandas writes above unnamed columns of fractions."""
        if position > 0 or self.options.header_line == 0:
            return False
        row = texts(self.head[0][1])
        indexed = row[:1] == [""]
        below = [cell for _, cells in self.head[1:_SAMPLE_ROWS] for cell in cells[indexed:]]
        if self.delimiter:
            fractions = below and not any(str(cell).lstrip("-").isdigit() for cell in below)
        else:  # a worksheet does not tell 1 from 1.0, and a first sample of 0, 1 is nothing unusual
            fractions = self.width > 2 and any(isinstance(cell, float) and cell % 1 for cell in below)
        numbers = [str(index) for index in range(self.width - indexed)]
        return row[indexed:] == numbers and bool(indexed or fractions)

    def locate(self) -> tuple[int, list[int], int | None]:
        """Return the positions of the first row of data, of the header rows, and of the names among those."""
        count, line = len(self.head), self.options.header_line
        if line:
            chosen = next((position for position, row in enumerate(self.head) if row[0] == line), None)
            if chosen is None:
                raise ParsidError(f"Line {line} holds no column names. Correct {option('header_line')}.")
            start = next(filter(self.is_data, range(chosen + 1, count)), count)
            return start, list(range(chosen, start)), chosen
        solid = (
            position
            for position in range(count)
            if all(map(self.is_data, range(position, min(position + _SOLID_ROWS, count))))
        )
        start = next(chain(solid, filter(self.is_data, range(count))), count)
        above = [] if line == 0 else self.header_rows(start)
        if not above:
            # A line that gives a matrix's size is not of the usual width.
            usual = (p for p in range(start, count) if len(self.head[p][1]) == self.width)
            start = next(usual, start) if self.delimiter == WHITESPACE else start
            return self.first_sample(0, start), [], None
        chosen = max(above, key=self.merit)
        start = self.first_sample(chosen + 1, start)
        return start, [position for position in above if position < start], chosen

    def first_sample(self, low: int, start: int) -> int:
        """Return ``start``, or an earlier row of data that a remark or a typing error cuts off from it."""
        whole = (position for position in range(low, start) if len(self.head[position][1]) == self.width)
        filled = (p for p in whole if 2 * len(self.shapes(self.head[p][1])) > len(self.valued))
        return next((p for p in filled if self.is_data(p) or (low and self.is_garbled(p))), start)

    def header_rows(self, start: int) -> list[int]:
        """Return the last few rows above ``start`` that could name the columns."""
        found = filter(self.is_header, range(start - 1, -1, -1))
        return sorted(islice(found, _HEADER_ROWS))

    def is_header(self, position: int) -> bool:
        row = self.fitted(position)
        shapes = self.shapes(row)
        if self.delimiter == WHITESPACE:
            fits = len(row) == self.width or self.matches(row) > 0 or self.lacks_one(row, position + 1)
        else:
            fits = len(row) > 1 or self.width in (1, len(self.head[position][1]))
        wide = 2 * len(shapes) >= min(len(self.valued), len(row))
        worded = fits and wide and "word" in shapes and not self.is_data(position)
        return (worded and not self.is_title(position)) or self.is_numbering(position)

    def is_title(self, position: int) -> bool:
        """Whether a row of words is a title or a setting, which must not name the columns under it."""
        row, cells = self.fitted(position), texts(self.head[position][1])
        if self.matches(row) or self.lacks_one(row, position + 1):
            return False
        if len(row) == 1 < len(self.valued):
            return True
        has_value = "value" in map(shape, row)
        uneven = len(cells) == 1 < len(row) or len(row) <= self.valued[-1] or row[0].endswith(":")
        expects_none = any(re.fullmatch(r"c\d+", name) for name in self.wanted)
        return has_value + uneven + expects_none >= 2

    def merit(self, position: int) -> tuple[int, bool, bool, bool, int]:
        """Rank a header row as the one with the names."""
        row = self.fitted(position)
        filled = [cell for cell in row if cell]
        full = len(self.shapes(row)) >= len(self.valued) - 1 and len(row) >= self.valued[-1]
        worded = full and "value" not in self.shapes(row) and len(set(filled)) == len(filled)
        return (
            self.matches(row),
            full and len(filled) >= min(2, self.width),
            worded,
            not _are_units(row),
            position,
        )

    def fitted(self, position: int) -> list[str]:
        """Return a header row without its comment sign, split another way if only that fits the data."""
        row = texts(self.head[position][1])
        if (row and row[0] not in ("#", "%")) or len(row) > self.width:
            row[0] = _COMMENT.sub("", row[0])
            row = row[1:] if not row[0] and len(row) > self.width else row
        if self.delimiter and (len(row) == 1 or self.delimiter == WHITESPACE) and len(row) != self.width:
            line = _COMMENT.sub("", getattr(self.head[position][1], "line", " ".join(row)).strip())
            splits = (re.split(pattern, line) for pattern in OTHER_SPLITS)
            row = next((split for split in splits if len(split) == self.valued[-1] + 1), row)
        return [cell.rstrip(",") for cell in row] if self.delimiter == WHITESPACE else row

    def lacks_one(self, names: list[str], start: int) -> bool:
        """Whether ``names`` is one short because the rows are numbered or their time stamps split in two."""
        return len(names) == self.width - 1 and self.unnamed_column(start) is not None

    def unnamed_column(self, start: int) -> int | None:
        rows = [texts(cells) for _, cells in self.head[start : start + 3]]
        stamps = [index for index, cell in enumerate(rows[0] if rows else []) if is_stamp(cell)]
        if len(stamps) == 2 and stamps[1] == stamps[0] + 1:
            return stamps[1]
        firsts = "/".join(row[0] for row in rows if row)
        return 0 if firsts in ("0/1/2", "1/2/3") else None

    def aligned(self, names: list[str], position: int, start: int) -> list[str]:
        """Return ``names`` with one for every column of values, or refuse to guess which is which."""
        line, cells = self.head[position]
        given = len(names) if self.delimiter == WHITESPACE else max(len(names), len(cells))
        if given == self.width or (given > self.valued[-1] and self.delimiter != WHITESPACE):
            return names
        if self.lacks_one(names, start):
            index = self.unnamed_column(start)
            return [*names[:index], "", *names[index:]]
        cause = " Decimal commas need another delimiter, or quotes." if self.delimiter == "," else ""
        raise ParsidError(
            f"Line {line} names {counted(given, 'column')}, but the rows under it have {self.width}.{cause} "
            f"Correct that line, or set {option('header_line')} to 0 and choose columns by number."
        )
