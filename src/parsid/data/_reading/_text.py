"""Delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np

from parsid._errors import ParsidError
from parsid.data._reading import _printed
from parsid.data._reading._arrays import name_columns, table_from_arrays
from parsid.data._reading._encoding import find_encoding
from parsid.data._reading._header import OTHER_SPLITS, Row
from parsid.data._reading._long import UnneededTags
from parsid.data._reading._lvm import read_lvm
from parsid.data._reading._options import WHITESPACE, Options, option
from parsid.data._reading._rows import HEAD_ROWS, MOST_BLANKS, table_from_rows
from parsid.data._reading._sizes import MAX_LINE_CHARACTERS, MAX_ROWS, check_shape
from parsid.data._reading._spelling import MISSING_PHRASES, shape
from parsid.data._reading._table import Table

_SAMPLE_LINES = 30
_PADDING = ' \t\n,;"'
_HALF_DAY = re.compile(r"(?<=\d) (?=[AP]M\b)")
_WORD = re.compile(rf'"[^"]*"|(?:{MISSING_PHRASES})(?!\S)|\S+', re.IGNORECASE)
_LONG_WORD = re.compile(r'"| [A-DF-Za-df-z]')  # a quick sign that a cell may hold a space
_COMMA_PAIRS = re.compile(r"-?\d+,\d+(?:,-?\d+,\d+)*\s*")


class _Words(list[str]):
    """The words of a line that remember it, since names with spaces need another split than numbers."""

    line: str


def read_text(path: Path, options: Options) -> Table:
    """Return the table in a text file."""
    encoding, guessed = find_encoding(path, options)
    try:
        with path.open(encoding=encoding, errors="replace" if guessed else "strict") as file:
            lines = chain.from_iterable(_line_blocks(file))
            head = _first_lines(lines, HEAD_ROWS + (options.header_line or 0))
            if head[0].startswith("LabVIEW Measurement"):
                table = read_lvm(head, lines, options)
            else:
                table = _read_lines(head, lines, options, _filled_lines(path, encoding))
    except UnicodeError:
        raise ParsidError(
            f"The file is damaged, or is not {encoding} text. Check {option('encoding')}."
        ) from None
    if guessed:
        table.repairs.note(f"Read the text as {encoding}; if names look wrong, set {option('encoding')}.")
        table.hint += f" If the names look wrong, set {option('encoding')}."
    return table


def _first_lines(lines: Iterator[str], count: int) -> list[str]:
    """Return the lines down to the last of ``count`` that hold something."""
    head = []
    for line in islice(lines, count + MOST_BLANKS):
        head.append(line)
        if not (count := count - bool(line.strip(_PADDING))):
            break
    return head or [""]


def _filled_lines(path: Path, encoding: str) -> int:
    """Count the lines that are not empty, if the file is large enough to have too many."""
    if path.stat().st_size < 2 * MAX_ROWS:
        return 0
    count, width = 0, 4 if "32" in encoding and "utf" in encoding else 2 if "utf-16" in encoding else 1
    with path.open("rb") as file:
        for block in iter(partial(file.read, 2**22), b""):
            codes = np.frombuffer(block, f"u{width}", len(block) // width)
            shift = 8 * width - 8  # for the other order of bytes
            ends = reduce(np.logical_or, (codes == code for code in {10, 13, 10 << shift, 13 << shift}))
            count += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
    return count


def _line_blocks(file: IO[str]) -> Iterator[list[str]]:
    """Yield whole lines, with their ends, without ever holding an endless one."""
    rest = ""
    for block in iter(partial(file.read, MAX_LINE_CHARACTERS), ""):
        whole, end, rest = (rest + block).rpartition("\n")
        if len(rest) > MAX_LINE_CHARACTERS:
            raise ParsidError(
                f"A line is over the limit of {MAX_LINE_CHARACTERS:,} characters. "
                "Put each sample on its own line."
            )
        text = whole + end
        lines = io.StringIO(text, newline="\n").readlines()
        yield [line.rstrip(" \n") + "\n" for line in lines] if " \n" in text else lines
    if rest := rest.rstrip("\0\x1a "):  # what a power cut, or DOS, leaves at the end
        yield [rest]


def _read_lines(head: list[str], rest: Iterator[str], options: Options, count: int) -> Table:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0])
    if declared:
        head[0] = "\n"
    filled = [line for line in head if line.strip(_PADDING)]
    sample = filled[len(filled) // 2 :][-_SAMPLE_LINES:] if len(filled) > 5 else filled
    source: Iterator[str] = chain(head, rest)
    if _printed.is_labelled(sample):
        return table_from_rows(_printed.labelled_rows(head, rest), replace(options, decimal="."), "\t")
    if _printed.is_matrix(filled):
        return _read_matrices(source, options)
    stamps: list[str] = []
    if received := _printed.is_received(sample):
        filled, sample = ([_printed.without_stamp(line)[1] for line in lines] for lines in (filled, sample))
        source = _without_stamps(source, stamps)
    delimiter = options.delimiter or (declared[1] if declared else _find_delimiter(sample, filled, options))
    if count and sample:
        titles = sum(shape((_split(line, delimiter) or [""])[0]) == "word" for line in filled[:100])
        check_shape(count - titles, len(_split(sample[-1], delimiter)))
    unneeded = UnneededTags()
    rows = _word_rows(source, sample) if delimiter == WHITESPACE else _csv_rows(source, delimiter, unneeded)
    if received:
        return table_from_rows(_printed.received_rows(rows, stamps), options, delimiter)
    table = table_from_rows(rows, options, delimiter, unneeded)
    if delimiter == "," and options.decimal is None and all(map(_COMMA_PAIRS.fullmatch, filled)):
        _check_whole_numbers(table, filled)
    return table


def _without_stamps(lines: Iterable[str], stamps: list[str]) -> Iterator[str]:
    for stamp, line in map(_printed.without_stamp, lines):
        stamps.append(stamp)
        yield line


def _read_matrices(lines: Iterable[str], options: Options) -> Table:
    """A lone matrix takes its columns' names from the line above it, if that has as many."""
    titles, found = _printed.matrices(lines)
    table = table_from_arrays(found, [], options)
    if len(found) == 1 and (header := next(filter(str.strip, reversed(titles)), "").strip("%/# \n")):
        splits = (re.split(pattern, header) for pattern in OTHER_SPLITS)
        name_columns(table, next((names for names in splits if len(names) == len(table.columns)), []))
    return table


def _check_whole_numbers(table: Table, lines: list[str]) -> None:
    """Lines such as 0,5,20,25 hold whole numbers, or half as many fractions."""
    if len(table.columns) == 2:
        table.repairs.note(
            f"Read two columns of whole numbers; for one with decimal commas, set {option('decimal')} to ','."
        )
    elif any(re.match(r"(?:-?\d+,\d+,)*-0,", line) for line in lines):  # no whole number is written -0
        raise ParsidError(
            "Commas seem to mark both the decimals and the columns. Export the file with semicolons between "
            f"the columns; if it holds whole numbers, set {option('decimal')} to '.'."
        )


def _words(line: str) -> list[str]:
    return _WORD.findall(line) if _LONG_WORD.search(line) else line.split()


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        return _words(line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _find_delimiter(sample: list[str], filled: list[str], options: Options) -> str:
    """Return the delimiter that turns most of the characters of ``sample`` into values."""
    share, regular, widths = {}, {}, {}
    for delimiter in ("\t", ";", "|", ",", WHITESPACE):
        rows = [_split(line[:5000], delimiter) for line in sample]
        if delimiter == WHITESPACE or 2 * sum(len(row) > 1 for row in rows) > len(rows):
            cells = [cell.strip() for row in rows for cell in row]
            length = max(sum(map(len, cells)), 1)
            share[delimiter] = sum(len(cell) for cell in cells if shape(cell) != "word") / length
            widths[delimiter] = Counter(map(len, rows))
            regular[delimiter] = len(widths[delimiter]) == 1
    marks = [mark for mark in share if mark != WHITESPACE]
    if marks == [","] and _has_decimal_commas(filled, options):
        return ";"  # which does not occur, so each line is one cell
    if not marks:
        single = all(shape(line) != "word" for line in sample[-3:-1] or sample)
        return ";" if single and not any(re.search(r"\d\s+\d", line) for line in sample) else WHITESPACE
    # A comma inside numbers or dates must not beat the mark between them.
    best = max(marks, key=lambda mark: share[mark] - (0.25 if mark == "," else 0))
    if share[WHITESPACE] > 0.6 and regular[WHITESPACE] and min(widths[WHITESPACE]) > 1:
        aligned_by_tabs = best == "\t" and not regular[best] and share[WHITESPACE] > 0.95
        if share[best] < share[WHITESPACE] - 0.1 or aligned_by_tabs:
            return WHITESPACE
    return best


def _has_decimal_commas(lines: list[str], options: Options) -> bool:
    """Whether lines such as 1,5 are one column of fractions and not two of whole numbers."""
    pairs = [line for line in lines if re.fullmatch(r"\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*", line)]
    others = [line for line in lines if "," not in line]
    if 2 * len(pairs) < len(lines) - len(others) or not pairs or options.decimal == ".":
        return False
    if options.decimal is None and len(options.inputs) + len(options.outputs or ()) > 1:
        return False
    if options.decimal == "," or any(re.search(r",0\d|[eE]", line) for line in pairs):
        return True
    # Then only a header of one name, or a whole number alone on its line, shows that there is one column.
    first = lines.index(pairs[0])
    return bool(others) and ("," not in lines[first - 1] if first else len(others) > 1)


def _word_rows(lines: Iterable[str], sample: list[str]) -> Iterator[Row]:
    if any(map(_HALF_DAY.search, sample)):
        lines = (_HALF_DAY.sub("", line) for line in lines)
    for number, line in enumerate(lines, 1):
        words = _words(line)
        if number <= HEAD_ROWS:
            words = _Words(words)
            words.line = line
        yield number, words


def _csv_rows(lines: Iterable[str], delimiter: str, unneeded: UnneededTags) -> Iterator[Row]:
    skipped = 0

    def needed() -> Iterator[str]:
        """Most lines of a long table belong to other tags, and are not worth parsing."""
        nonlocal skipped
        source, tags = iter(lines), unneeded.cells
        while not tags and (line := next(source, None)) is not None:
            yield line
        position = unneeded.position
        for line in source:
            cells = line.split(delimiter, position + 1)
            if (
                len(cells) > position
                and cells[position] in tags
                and not ('"' in line and line.count('"') % 2)
            ):
                skipped += 1
            else:
                yield line

    reader = csv.reader(needed(), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation mark is not closed")
            yield number + skipped, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise ParsidError(f"Cannot split line {number + skipped} into cells: {error}. Correct it.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell of several lines contains rows of numbers, and so is not a mere remark."""
    inner = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(sum(shape(part) == "value" for part in parts) >= 2 for parts in inner)
