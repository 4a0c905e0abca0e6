"""Excel workbooks."""

import datetime
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from parsid._errors import ParsidError
from parsid.data._reading._header import Row, texts
from parsid.data._reading._options import Options, option
from parsid.data._reading._rows import HEAD_ROWS, table_from_rows
from parsid.data._reading._sizes import MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, check_bytes, check_shape
from parsid.data._reading._spelling import shape
from parsid.data._reading._table import Table, counted, folded, listed, quoted, split_unit

_FILLED_CELL = re.compile(rb"""r=["']([A-Za-z]{1,9})(\d{1,12})["'][^<>]*(?<!/)>""")
_SHARED_STRING = re.compile(rb"""t=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,9})<""")
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_FLAWS = {
    rb"</f>(?:<v ?/>|<v></v>)?</c>": "Formulas with no stored result count as empty; recalculate and save.",
    rb' t="e"': "Cells that hold an error such as #N/A count as missing.",
}


def read_workbook(path: Path, options: Options) -> Table:
    """Return the table on the sheet that is named, or else on the only one that can be meant."""
    from python_calamine import CalamineWorkbook

    flaws = _survey(path) if zipfile.is_zipfile(path) else set()
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    name = named_sheet(book.sheet_names, options) if options.sheet is not None else _find_sheet(book, options)
    try:
        table = table_from_rows(_rows(book.get_sheet_by_name(name)), options)
    except ParsidError as error:
        raise ParsidError(" ".join([str(error), *sorted(flaws)])) from None
    if len(book.sheet_names) > 1:
        table.repairs.note(f"Read sheet {quoted(name)}.")
        table.hint += f" The sheets are {listed(book.sheet_names)}; choose one with {option('sheet')}."
    for flaw in sorted(flaws):
        table.repairs.note(flaw)
        table.hint += f" {flaw}"
        for column in table.columns:
            if column.kind == "number" and np.isnan(column.values).any():
                column.repairs.doubt(flaw)
    return table


def _survey(path: Path) -> set[str]:
    """Refuse a workbook that is too large, and return sentences on cells that will be read as empty."""
    flaws: set[str] = set()
    uses: Counter[bytes] = Counter()
    lengths: list[int] = []
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), "unpacks to", MAX_WORKBOOK_BYTES)
        for member in archive.infolist():
            if member.filename.lower().endswith("sharedstrings.xml"):
                ends = [match.end() for match in re.finditer(rb"</(?:\w+:)?si>", archive.read(member))]
                lengths = [end - start for start, end in pairwise([0, *ends])]
                continue
            with archive.open(member) as part:  # reading it through also checks the stated size
                flaws |= _survey_part(part, uses)
    # A shared string is stored once, but copied into every cell that uses it.
    text = sum(count * lengths[int(index)] for index, count in uses.items() if int(index) < len(lengths))
    check_bytes(text, "unpacks to", MAX_WORKBOOK_BYTES)
    return flaws


def _survey_part(part: IO[bytes], uses: Counter[bytes]) -> set[str]:
    # A sheet is loaded as a full rectangle, so one far cell in a tiny file could ask for 500 GB.
    rows, columns, tail, flaws = 0, 0, b"", set()
    for block in iter(partial(part.read, 2**20), b""):
        text = tail + block
        if cells := _FILLED_CELL.findall(text):
            letters, numbers = zip(*cells, strict=True)
            rows = max(rows, *map(int, set(numbers)))
            columns = max(columns, *map(_column_number, set(letters)))
            check_shape(rows, columns, MAX_WORKBOOK_CELLS)
        uses.update(_SHARED_STRING.findall(block))
        flaws |= {flaw for pattern, flaw in _FLAWS.items() if re.search(pattern, text)}
        tail = block[-500:]
    return flaws


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def named_sheet(names: list[str], options: Options) -> str:
    """Return the one among ``names`` that the option ``sheet`` means."""
    key = str(options.sheet)
    if isinstance(options.sheet, str):
        for name in sorted(names, key=lambda name: name != key):
            if folded(name) == folded(key):
                return name
    if key.isdecimal() and int(key) < len(names):
        return names[int(key)]
    raise ParsidError(
        f"There is no sheet {options.sheet!r}. Set {option('sheet')} to one of {listed(names)}."
    )


def _find_sheet(book: Any, options: Options) -> str:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if len(sheets) == 1:
        return str(sheets[0].name)
    wanted, merits = set(map(folded, options.names)), {}
    for sheet in sheets:
        rows = book.get_sheet_by_name(sheet.name).to_python(nrows=HEAD_ROWS)
        cells = [list(map(_cell, row)) for row in rows]
        words = {
            folded(form) for row in cells[:100] for text in texts(row) for form in (text, split_unit(text)[0])
        }
        count = sum(any(shape(cell) == "value" for cell in row) for row in cells)
        if count:
            merits[sheet.name] = (len(wanted & words), sheet.visible == SheetVisibleEnum.Visible, count >= 10)
    if not merits:
        raise ParsidError("No sheet of the workbook holds numbers.")
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise ParsidError(
            f"{counted(len(best), 'sheet')} hold data: {listed(best)}. Choose one with {option('sheet')}."
        )
    return str(best[0])


def _rows(sheet: Any) -> Iterator[Row]:
    """Yield rows under Excel's own numbers. Empty columns on the left are not part of the table."""
    first = sheet.start[0] + 1 if sheet.start else 1
    check_shape(sheet.height, sheet.width, MAX_WORKBOOK_CELLS)
    for number, row in enumerate(sheet.to_python(), first):
        # One stray cell far away makes millions of empty ones.
        blank = row.count("") == len(row)
        yield number, [] if blank else [cell if type(cell) is float else _cell(cell) for cell in row]


def _cell(value: Any) -> str | float:
    if isinstance(value, datetime.date) and value.year == 1900 and value.month < 3:
        value = datetime.datetime.fromisoformat(value.isoformat()) - _DAY_ZERO  # a time of day, past midnight
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value if isinstance(value, str) else float(value)
