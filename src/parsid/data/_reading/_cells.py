"""Cells to columns of numbers, a block of rows at a time, so that the text is never all in memory."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.data._reading._options import ANY_WORD, Options, option
from parsid.data._reading._spelling import (
    DECIMAL_PROOF,
    STATES,
    is_missing,
    is_stamp,
    parse_number,
    unwrapped,
)
from parsid.data._reading._table import Column, Repairs, Table, counted, listed, quoted

_TEXT = np.dtypes.StringDType()
_MOST_WORDS = 100  # distinct ones remembered for the report


class ColumnBuilder:
    """Collects the cells of one column: strings, or floats where the format stores numbers."""

    def __init__(self, options: Options) -> None:
        self.mark = options.decimal  # or else what the cells prove, once they do
        self._missing = options.missing
        self._blocks: list[Array] = []
        self._rows = 0
        self._undecided: list[tuple[int, Array, Array]] = []  # first row, its block, texts such as 1.234
        self._is_date: bool | None = None
        self._words: Counter[str] = Counter()
        self._unknown = 0
        self._first_unknown = ""
        self._states: set[str] = set()
        self._units: dict[str, tuple[int, str]] = {}  # the first row and cell with each unit
        self._garbled: tuple[int, str] | None = None
        self._more_garbled = False
        self._flagged: list[Array] = []

    def add(self, cells: Sequence[Any]) -> None:
        """Append a block of cells."""
        block = np.full(len(cells), np.nan)
        try:
            joined = "\n".join(cells)
        except TypeError:
            block[:] = [math.nan if isinstance(cell, str) else cell for cell in cells]
            cells = [cell if isinstance(cell, str) else "" for cell in cells]
            joined = "\n".join(cells)
        if self._is_date is None:
            self._is_date = _holds_dates(cells, block)
        if self._is_date:
            block = np.array(cells, dtype=_TEXT)
        elif self._learn_mark(joined):
            self._convert(self._rows, block, cells, joined, self.mark or ".")
        else:
            self._undecided.append((self._rows, block, np.array(cells, dtype=_TEXT)))
        self._blocks.append(block)
        self._rows += len(cells)

    def _learn_mark(self, joined: str) -> bool:
        """Look for proof of the decimal mark, and return whether these cells can be read now."""
        if self.mark is None:
            present = [mark for mark in ".," if mark in joined]
            proven = [mark for mark in ".," if present and DECIMAL_PROOF[mark].search(joined)]
            if not proven:
                return not present
            self.mark = max(
                proven, key=lambda mark: len(proven) > 1 and len(DECIMAL_PROOF[mark].findall(joined))
            )
        return True

    def _convert(self, start: int, block: Array, cells: Sequence[str], joined: str, mark: str) -> None:
        # float() rounds correctly, so a value is the same however the file spells it.
        plain = "_" not in joined and (mark == "." or "." not in joined)
        if plain:
            spelt = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            with suppress(ValueError):
                block[:] = np.fromiter(map(float, spelt), float, len(cells))
                self._note_plain(start, cells, np.isfinite(block))
                return
        # Each distinct cell is looked at once, since words repeat.
        values, odd = {}, set()
        for cell, count in Counter(cells).items():
            try:
                values[cell] = float(cell.replace(mark, ".") if plain else "")
            except ValueError:
                odd.add(cell)
                values[cell] = self._interpret(cell, count, mark, lambda cell: start + cells.index(cell))
        parsed = np.fromiter(map(values.__getitem__, cells), float, len(cells))
        self._note_plain(start, cells, np.isfinite(parsed) & [cell not in odd for cell in cells])
        if bad := {cell for cell in odd if math.isnan(values[cell]) and not _is_void(cell)}:
            self._flagged.append(start + np.flatnonzero([cell in bad for cell in cells]).astype(np.int32))
        np.copyto(block, parsed, where=np.isnan(block))

    def _note_plain(self, start: int, cells: Sequence[str], plain: Array) -> None:
        if "" not in self._units and plain.any():
            row = int(plain.argmax())
            self._units[""] = (start + row, cells[row])

    def _interpret(self, cell: str, count: int, mark: str, row_of: Callable[[str], int]) -> float:
        text = unwrapped(cell)
        word = text.casefold()
        if _is_blank(cell):
            return math.nan
        if word not in self._missing:
            if parsed := parse_number(text, mark):
                if parsed[1] not in self._units and len(self._units) < _MOST_WORDS:
                    self._units[parsed[1]] = (row_of(cell), text)
                return parsed[0]
            if word in STATES:
                self._states.add(word)
                return STATES[word]
            if not is_missing(text):
                self._unknown += count
                self._first_unknown = self._first_unknown or text
                if ANY_WORD not in self._missing and any(map(str.isdecimal, text)):
                    self._garbled = self._garbled or (row_of(cell), text)
                    self._more_garbled |= text != self._garbled[1] or len(text) > 60
        self._words[text if text in self._words or len(self._words) < _MOST_WORDS else "..."] += count
        return math.nan

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark, if this column holds numbers and shows it."""
        return self.mark if self._units and 2 * self._unknown < self._rows else None

    def finish(self, table: Table, index: int, file_mark: str | None, delimiter: str | None) -> None:
        """Fill in column ``index`` of ``table``. ``file_mark`` is the decimal mark of the other columns."""
        column, label = table.columns[index], quoted(table.label(index))
        if self._is_date:
            texts = [
                block if block.dtype == _TEXT else np.full(len(block), "", _TEXT) for block in self._blocks
            ]
            column.values, column.kind = np.concatenate(texts), "date"
            return
        mark = self.mark or self._guess_mark(column, label, file_mark, delimiter)
        for start, block, stored in self._undecided:
            cells = stored.tolist()
            self._convert(start, block, cells, "\n".join(cells), mark)
        column.values = np.concatenate(self._blocks)
        self._blocks, self._undecided = [], []
        if self._unknown > np.isfinite(column.values).sum():
            column.kind, column.repairs = "text", Repairs()
            column.problem = (
                f"Column {label} holds text such as {quoted(self._first_unknown)}, not numbers. "
                f"Choose another column{_other_mark(self._first_unknown, mark)}."
            )
        else:
            column.flagged = np.concatenate(self._flagged) if self._flagged else None
            self._report(table, column, label)

    def _guess_mark(self, column: Column, label: str, file_mark: str | None, delimiter: str | None) -> str:
        cells = (cell for *_, stored in self._undecided for cell in stored)
        example = next((cell for cell in cells if "." in cell or "," in cell), None)
        if example is None:
            return "."
        seen = "," if "," in example else "."
        mark = file_mark or seen
        meaning = "the decimal mark" if mark == seen else "a thousands separator"
        if file_mark is None and seen == "," and delimiter != ";":
            column.problem = (
                f"In column {label}, {quoted(example)} may have a decimal comma or a thousands separator. "
                f"Set {option('decimal')} to ',' or '.'."
            )
        elif mark != seen or (file_mark is None and seen == "." and delimiter == ";"):
            column.repairs.doubt(
                f"Took {seen!r} for {meaning} in column {label}, as in {quoted(example)}; "
                f"if that is wrong, set {option('decimal')}."
            )
        return mark

    def _report(self, table: Table, column: Column, label: str) -> None:
        if self._garbled:
            row, text = self._garbled
            cure = f"list it in {option('missing')}"
            if self._more_garbled:
                cure = f"set {option('missing')} to {ANY_WORD!r} to drop it and the others like it"
            column.problem = (
                f"{quoted(text)} in column {label}, {table.where(row)}, is not a number. Correct it"
                f"{_other_mark(text, self.mark or '.')}, or {cure}."
            )
        elif len(self._units) > 1:
            (_, first), (row, second), *_ = sorted(self._units.values())
            column.problem = (
                f"Column {label} mixes units: {quoted(first)}, but {quoted(second)} in {table.where(row)}. "
                "Convert it to one unit."
            )
        elif unit := next(iter(self._units), ""):
            column.unit = unit
            column.repairs.note(f"Took {unit!r} off the numbers in column {label}, as their unit.")
        if self._states:
            states = ", ".join(f"{word} as {STATES[word]:g}" for word in sorted(self._states))
            column.repairs.note(f"Read {states} in column {label}.")
        if self._words:
            column.repairs.doubt(
                f"Read {counted(self._words.total(), 'cell')} of column {label} as missing: "
                f"{listed((word for word, _ in self._words.most_common()), 5)}."
            )


def _is_void(cell: str) -> bool:
    """Whether a cell says that nothing was logged, as databases do, and not that the value was bad."""
    return unwrapped(cell).casefold() in ("", "nan", "null", "none", "na", "\\n", "-", "undefined")


def finish_columns(
    table: Table,
    builders: dict[int, ColumnBuilder],
    delimiter: str | None = None,
    marks: set[Any] | None = None,
) -> None:
    """Fill in the columns that have a builder, with the file's decimal mark where theirs is open."""
    marks = (marks or {builder.proven_mark for builder in builders.values()}) - {None}
    if "," in marks:
        table.repairs.note("Read decimal commas.")
    file_mark = marks.pop() if len(marks) == 1 else None
    for index, builder in builders.items():
        builder.finish(table, index, file_mark, delimiter)


def _other_mark(text: str, mark: str) -> str:
    """Return the cure for a cell that is a number with the other decimal mark, if it is one."""
    other = "," if mark == "." else "."
    return f", or set {option('decimal')} to {other!r}" if parse_number(text, other) else ""


def _is_blank(cell: str) -> bool:
    return unwrapped(cell).casefold() in ("", "nan")


def _holds_dates(cells: Sequence[str], numbers: Array) -> bool | None:
    """Whether most of the first cells are dates or times; None while there is nothing to judge by."""
    if np.isfinite(numbers).sum() > len(cells) / 2:
        return False
    texts = [text for text in map(unwrapped, list(filter(None, cells))[:20]) if text and not is_missing(text)]
    return 2 * sum(map(is_stamp, texts)) > len(texts) if texts else None
