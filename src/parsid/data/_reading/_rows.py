"""Rows of cells, from text or from a worksheet, to a ``Table``."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid.data._reading._cells import ColumnBuilder, finish_columns
from parsid.data._reading._header import Layout, Row, find_layout, texts
from parsid.data._reading._instruments import as_plain_table, stated_sample_time
from parsid.data._reading._long import UnneededTags, long_layout, table_from_long
from parsid.data._reading._options import WHITESPACE, Options, option
from parsid.data._reading._sizes import check_shape
from parsid.data._reading._spelling import is_missing, shape
from parsid.data._reading._table import Table, counted, quoted, trimmed

HEAD_ROWS = 1000
"""Rows searched for the header, beyond ``header_line``."""

_HEAD_CELLS = 300_000
MOST_BLANKS = 1_100_000  # above the data; a spreadsheet has no more rows
_BLOCK_ROWS = 300  # so few that they are freed before the garbage collector looks at them
_NUMBER_OPENINGS = frozenset("0123456789") | {sign + digit for sign in "-+. " for digit in "0123456789"}
_TOTALS = frozenset(
    spell(word)
    for word in ("total", "totals", "sum", "summe", "mean", "average", "min", "max", "std")
    for spell in (str.lower, str.title, str.upper)
)


def table_from_rows(
    rows: Iterable[Row], options: Options, delimiter: str | None = None, unneeded: UnneededTags | None = None
) -> Table:
    """Return the table in ``rows``, which are cells of a worksheet if ``delimiter`` is None."""
    rows = iter(rows)
    head = _first_rows(rows, options.header_line or 0)
    dt = None
    if options.header_line is None and (plain := as_plain_table(head, rows)):
        rows, dt = iter(plain[0]), plain[1]
        head = _first_rows(rows, -1)
    filled = [row for row in head if not _is_blank(row[1])]
    if not filled:
        raise ParsidError("The file is empty.")
    layout = find_layout(filled, options, delimiter)
    if layout.start == len(filled):
        cure = f" Correct {option('header_line')}." if options.header_line else ""
        raise ParsidError(f"Found no rows of numbers under the header.{cure}")
    first_line = filled[layout.start][0]
    names, sample = [column.name for column in layout.columns], [cells for _, cells in filled[layout.start :]]
    if long := long_layout(names, sample, options):
        # Rows above the first number are data too, if their value is a word such as Bad.
        start = next(
            (k + 1 for k, row in enumerate(filled) if texts(row[1]) == layout.names_row), layout.start
        )
        return table_from_long(long, chain(filled[start:], rows), options, delimiter, unneeded)
    titles = [texts(cells) for _, cells in filled[: layout.start]]
    table = Table(layout.columns, layout.repairs, dt=dt or stated_sample_time(titles))
    sieve = _Sieve(table, layout, options, delimiter, titles)
    opening = sieve.leading_blanks(head, filled[layout.start - 1][0] if layout.start else 0, first_line)
    body = sieve.data_rows(chain((row for row in head if row[0] >= opening), rows))
    builders = {index: ColumnBuilder(options) for index in range(len(table.columns))}
    numbers, count = [], 0
    while block := list(islice(body, _BLOCK_ROWS)):
        count += len(block)
        check_shape(count, len(builders))
        lines, cells = zip(*block, strict=True)
        numbers.append(np.array(lines, dtype=np.int32))
        for index, column in enumerate(zip(*cells, strict=True)):
            builders[index].add(column)
    if not numbers:
        raise ParsidError("Found no whole row of numbers.")
    if len(layout.valued) > max(16, 5 * count) and layout.names_row is None:
        raise ParsidError(
            f"The table has {counted(count, 'row')} and {len(builders)} columns, so time seems to "
            "run along the rows. Transpose it: each signal needs a column."
        )
    table.lines = np.concatenate(numbers)
    table.starts = np.searchsorted(table.lines, sieve.header_lines).tolist()
    finish_columns(table, builders, delimiter)
    _drop_margins(table)
    return table


def _first_rows(rows: Iterator[Row], skipped: int) -> list[Row]:
    head: list[Row] = []
    cells = filled = 0
    for row in rows:
        check_shape(filled, len(row[1]))
        head.append(row)
        if row[0] > skipped and not _is_blank(row[1]):
            cells, filled = cells + len(row[1]), filled + 1
        if filled >= HEAD_ROWS or cells > _HEAD_CELLS or row[0] > skipped + MOST_BLANKS:
            break
    return head


def _is_blank(cells: list[Any]) -> bool:
    return cells.count("") == len(cells) or not any(
        not isinstance(cell, str) or trimmed(cell) for cell in cells
    )


def _drop_margins(table: Table) -> None:
    """Drop the nameless empty columns that a delimiter at the end of each line leaves."""
    while len(table.columns) > 1:
        last = table.columns[-1]
        if last.name or last.kind != "number" or last.repairs.notes or not np.isnan(last.values).all():
            break
        table.columns.pop()


class _Sieve:
    """Separates data from blank rows, comments, repeated headers and footers."""

    def __init__(
        self, table: Table, layout: Layout, options: Options, delimiter: str | None, titles: list[list[str]]
    ) -> None:
        self.table, self.layout, self.delimiter = table, layout, delimiter
        self.width, self.key = len(table.columns), layout.valued[0]
        self.titles = set(map(tuple, titles))
        self.missing = options.missing
        self.header_lines: list[int] = []
        self.skipped: list[Row] = []
        self.padded: list[int] = []

    def leading_blanks(self, head: list[Row], header_line: int, first_line: int) -> int:
        """Return the line at which the samples start, counting the blank rows that stand for missing ones."""
        kept = (line for line, cells in head if header_line < line < first_line and self._is_sample(cells))
        return next(kept, first_line)

    def data_rows(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows of data, all of one width."""
        width, key, openings = self.width, self.key, _NUMBER_OPENINGS
        held: list[Row] = []  # what these are depends on what follows them
        for row in rows:
            cells = row[1]
            opening = cells[key] if len(cells) == width else ""
            usual = not isinstance(opening, str) or opening[:1] in openings or opening[:2] in openings
            if usual and not held and cells[0] not in _TOTALS:
                yield row
            elif (usual and cells[0] not in _TOTALS) or self._is_sample(cells):
                yield from self._between_data(held)
                held = []
                yield self._fitted(row)
            elif texts(cells) == self.layout.names_row:
                yield from self._after_data(held, quietly=True)
                held = []
                self.header_lines.append(row[0])
            else:
                held.append(row)
                if len(held) > 100 * HEAD_ROWS:
                    yield from self._between_data(held)
                    held = []
        yield from self._after_data(held, quietly=False)
        self._report()

    def _is_sample(self, cells: list[Any]) -> bool:
        if _is_blank(cells):
            # One quoted empty cell is how a single column spells a missing value.
            return "" in self.missing or (self.width == 1 and cells == [""] and self.delimiter is not None)
        if len(cells) <= self.layout.valued[-1] and not self.padded:
            return False  # perhaps a last line that was cut short
        return self._has_values(cells)

    def _has_values(self, cells: list[Any]) -> bool:
        opening = next(
            (cells[index] for index in self.layout.valued if index < len(cells) and cells[index] != ""), ""
        )
        if cells[0] in _TOTALS or (self.titles and tuple(texts(cells)) in self.titles):
            return False
        kind = shape(opening)
        if kind == "word":
            return trimmed(opening).casefold() in self.missing
        return kind != "missing" or 2 * len(cells) > self.width

    def _between_data(self, held: list[Row]) -> Iterator[Row]:
        for row in held:
            line, cells = row
            words = texts(cells)
            filled = [words[index] for index in self.layout.valued if index < len(words) and words[index]]
            if not words:
                self.table.blank_rows += 1
            elif tuple(words) in self.titles:
                continue
            elif (words[0].startswith(("#", "%", "//")) and not is_missing(words[0])) or words[0] == "#":
                self.skipped.append(row)
            elif self._has_values(cells) or self._stands_for_sample(cells, filled):
                yield self._fitted(row)
            elif (
                len(filled) == len(self.layout.valued)
                and len(words) <= self.width
                and self.delimiter != WHITESPACE
            ):
                raise ParsidError(
                    f"Line {line} seems to open another table: {quoted(', '.join(words))}. "
                    "Put each table in a file of its own, or repeat the same header."
                )
            else:
                self.skipped.append(row)

    def _stands_for_sample(self, cells: list[Any], filled: list[str]) -> bool:
        """Whether a row that opens with an unknown word is a sample at which an instrument had no value."""
        whole = len(cells) == self.width and len(filled) == len(self.layout.valued)
        return whole and (len(set(filled)) == 1 or any(shape(cell) != "word" for cell in filled))

    def _after_data(self, held: list[Row], *, quietly: bool) -> Iterator[Row]:
        """Yield the samples among a record's last rows. The rest is its footer, or the next one's title."""
        held = [row for row in held if not _is_blank(row[1])]
        while len(held) > 1 and self._has_values(held[0][1]):
            yield self._fitted(held.pop(0))
        if not quietly:
            self.skipped += held

    def _fitted(self, row: Row) -> Row:
        line, cells = row
        short = len(cells) < self.width and not _is_blank(cells)
        if not _is_blank(cells[self.width :]) or (short and self.delimiter == WHITESPACE):
            raise ParsidError(
                f"Line {line} has {counted(len(cells), 'value')} where the others have {self.width}, "
                "so their columns are unknown. Correct that line."
            )
        if short and len(cells) <= self.layout.valued[-1]:
            self.padded.append(line)
        return line, cells[: self.width] + [""] * (self.width - len(cells))

    def _report(self) -> None:
        repairs = self.table.repairs
        if self.skipped:
            line, cells = self.skipped[0]
            repairs.doubt(
                f"Left out {counted(len(self.skipped), 'line')} that held no whole sample, "
                f"starting with line {line}: {quoted(' '.join(texts(cells)))}."
            )
        if self.padded:
            repairs.doubt(
                f"Took the last values of {counted(len(self.padded), 'short line')} as missing, "
                f"starting with line {self.padded[0]}."
            )
        if self.header_lines:
            repairs.note(f"Skipped {counted(len(self.header_lines), 'repeat')} of the header.")
