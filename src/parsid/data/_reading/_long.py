"""Long tables: one row for each tag and time, as historians export them."""

import dataclasses
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._cells import ColumnBuilder, finish_columns
from parsid.data._reading._choose import is_time_name
from parsid.data._reading._header import Row, texts
from parsid.data._reading._options import Options
from parsid.data._reading._quality import QUALITY_NAME, bad_codes
from parsid.data._reading._sizes import check_shape
from parsid.data._reading._spelling import is_stamp, shape
from parsid.data._reading._table import Column, Table, counted, folded, listed, quoted, split_unit

_TAG_NAMES = (  # the more specific first
    r"(?:tag|var(?:iable)?|point|item|signal|channel|sensor|parameter|metric|series|node)\W*(?:name|path)",
    r"tag|entity\W*id|field|path|variable|signal|channel|parameter|metric|topic|point|item|messstelle",
    r"name|sensor|key|measurement|(?:tag|var|point|item|signal|channel|sensor|value|node|statistic)\W*id",
)
_VALUE_NAME = re.compile(
    r"(?:var|tag|real|float|int|double|num(?:eric)?|v)?\W*val(?:ue)?|state|reading|(?:mess)?wert|valeur|valore?"
)
_UNIT_NAME = re.compile(r"(?:eng(?:ineering)?\W*)?units?(?: of measure(?:ment)?)?|uom|einheit")
_OTHER_TIME_NAME = re.compile(
    r"ts|last (?:changed|updated)(?: ts)?|time ?string|(?:source|server|event)\W*time.*"
)
_BLOCK_ROWS = 300  # for each tag
_WINCC_DAYS = 1e-6  # its Time_ms counts millionths of a spreadsheet's day


class OneTag(Exception):
    """What looked like a long table has a single tag, which nobody asked for."""


def either_layout(read: Callable[[Options], Table], options: Options) -> Table:
    """Return ``read(options)``, with the file's own columns if a column of tags turns out to be constant."""
    try:
        return read(options)
    except OneTag:
        return read(dataclasses.replace(options, wide=True))


@dataclass(frozen=True)
class LongLayout:
    """Which columns of a long table hold what."""

    names: list[str]
    tag: int
    values: list[int]  # a database may have one for each type
    times: list[int]
    quality: int | None
    unit: int | None

    @property
    def used(self) -> list[int]:
        """The columns that are read."""
        return [self.tag, *self.values, *self.times, *(i for i in (self.quality, self.unit) if i is not None)]


@dataclass
class UnneededTags:
    """Tells the source of the rows which ones it may leave out, as the tags become known."""

    position: int = 0
    cells: set[str] = dataclasses.field(default_factory=set)


def long_layout(names: list[str], sample: Sequence[Sequence[Any]], options: Options) -> LongLayout | None:
    """Return the layout, if a table with these names and first rows has a row for each tag and time."""
    keys = [folded(split_unit(name)[0]) for name in names]
    wanted = _wanted(options) - {key for key in _wanted(options) if key.isdecimal()}
    rows = [row for row in sample if len(row) == len(names)]
    if options.wide or not rows or not 3 <= len(names) <= 50:
        return None
    headed = wanted & {*keys, *map(folded, names)}
    if not all(map(_VALUE_NAME.fullmatch, headed)):
        return None
    cells = [set(texts(column)) - {""} for column in zip(*rows, strict=True)]
    words = [i for i, own in enumerate(cells) if 2 * sum(shape(text) == "word" for text in own) > len(own)]

    def named(pattern: str | re.Pattern[str]) -> list[int]:
        return [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]

    times = _time_columns(keys, cells, options)
    values, quality, unit = named(_VALUE_NAME), named(QUALITY_NAME), named(_UNIT_NAME)
    values = [index for index in values if keys[index] != "state"] or values
    others = [index for index in range(len(keys)) if index not in (*times, *values, *quality, *unit)]
    asked = [index for index in others if wanted & {form for text in cells[index] for form in _forms(text)}]
    tags = asked + [
        index for name in _TAG_NAMES for index in named(name) if index in words or _is_id(keys[index])
    ]
    unnamed = [index for index in others if index in words]
    numbers = [i for i in others if i not in (*words, *tags) and cells[i] and not is_time_name(keys[i])]
    if not values and len(numbers) == 1:
        values = numbers
    elif not values or (numbers and not tags):
        return None
    if not times or not (tags or unnamed):
        return None
    tag = (tags or unnamed)[0]
    certain = tags and named(_VALUE_NAME) and (not numbers or tag in named("|".join(_TAG_NAMES[:2])))
    if headed or not (asked or certain):
        # The names prove nothing, so the rows must: each time comes again under another tag.
        repeated = len(cells[times[0]]) < 0.6 * len(rows) and 1 < len(cells[tag]) < 0.6 * len(rows)
        sought = wanted and not headed and any(keys) and not any(re.fullmatch(r"c\d+", key) for key in wanted)
        if not (repeated or sought):
            return None
    return LongLayout(names, tag, values, times, next(iter(quality), None), next(iter(unit), None))


def _is_id(key: str) -> bool:
    return key.endswith("id") or key == "tag"


def _time_columns(keys: list[str], cells: list[set[str]], options: Options) -> list[int]:
    if options.time:
        asked = [folded(part) for key in options.time for part in str(key).split(",")]
        return [index for index, key in enumerate(keys) if key in asked or str(index) in asked]
    stamps = [index for index, own in enumerate(cells) if 2 * sum(map(is_stamp, own)) > len(own)]
    named = [i for i, key in enumerate(keys) if is_time_name(key) or _OTHER_TIME_NAME.fullmatch(key)]
    if {"timestring", "time ms"} <= set(keys) and len(cells[keys.index("time ms")]) >= len(
        cells[keys.index("timestring")]
    ):
        return [keys.index("time ms")]  # finer than the text, unless a spreadsheet has rounded it
    dated = [index for index in stamps if not any(":" in text for text in cells[index])]
    clocks = [i for i in stamps if all(re.match(r"\d+:", text) for text in cells[i])]
    if len(dated) == len(clocks) == 1:
        return dated + clocks
    # An export may also give the ends of its period, in every row.
    return sorted(stamps or named, key=lambda index: (len(cells[index]) == 1, index not in named))[:1]


def _wanted(options: Options) -> set[str]:
    held = () if isinstance(options.hold, bool) else options.hold
    keys = [str(key) for key in (*options.signals, *held)]
    return {folded(part) for key in keys for part in (key, *key.split(","))} - {""}


def _aliases(tag: str) -> tuple[str, ...]:
    """Return the endings of a path such as [default]Line 1/Oven/Temp."""
    return tuple(tag[mark.end() :] for mark in re.finditer(r"[/\\.:\]]", tag[:300]) if tag[mark.end() :])


def _forms(tag: str) -> set[str]:
    return set(map(folded, (tag, split_unit(tag)[0], *_aliases(tag))))


def tag_filter(options: Options) -> Callable[[str, int], bool]:
    """Return a test of whether the rows of a tag, the so manieth in the table, are needed."""
    wanted = _wanted(options)
    return lambda tag, number: options.outputs is None or bool(wanted & {*_forms(tag), str(number)})


class _Tag:
    """Collects the rows of one tag."""

    def __init__(self, layout: LongLayout, options: Options) -> None:
        self.layout, self.rows = layout, list[Row]()
        self.value, self.times = ColumnBuilder(options), [ColumnBuilder(options) for _ in layout.times]
        self.lines: list[Array] = []
        self.qualities: list[Array] = []
        self.unit = ""

    def flush(self, codes: dict[Any, int]) -> None:
        if not self.rows:
            return
        layout, (lines, rows) = self.layout, zip(*self.rows, strict=True)
        self.rows.clear()
        self.lines.append(np.array(lines, dtype=np.int32))
        if len(layout.values) == 1:
            self.value.add([row[layout.values[0]] for row in rows])
        else:
            typed = ([row[index] for index in layout.values] for row in rows)
            self.value.add([next((cell for cell in own if shape(cell) == "value"), "") for own in typed])
        for builder, index in zip(self.times, layout.times, strict=True):
            builder.add([row[index] for row in rows])
        if layout.quality is not None:
            self.qualities.append(np.array([codes[row[layout.quality]] for row in rows], dtype=np.int32))
        if layout.unit is not None:
            self.unit = self.unit or "".join(texts([rows[0][layout.unit]]))


def table_from_long(
    layout: LongLayout,
    rows: Iterable[Row],
    options: Options,
    delimiter: str | None,
    unneeded: UnneededTags | None = None,
) -> Table:
    """Return a column for each tag, with its own clock. Those not asked for are named, but left empty."""
    is_needed, width, position = tag_filter(options), max(layout.used) + 1, layout.tag
    tags: dict[str, _Tag | None] = {}
    spelt: dict[Any, _Tag | None] = {}
    codes: dict[Any, int] = defaultdict(lambda: len(codes))
    short = []
    for row in rows:
        cells = row[1]
        if len(cells) < width:
            short += [row[0]] * bool(len(cells) > 1 and texts(cells) and not str(cells[0]).startswith("$RT_"))
            continue
        try:
            tag = spelt[cells[position]]
        except KeyError:
            name = "".join(texts([cells[position]]))
            # WinCC marks the pauses of its logging with tags of its own.
            if name not in tags and name not in ("", layout.names[position]) and not name.startswith("$RT_"):
                check_shape(1, len(tags) + 1)
                tags[name] = _Tag(layout, options) if is_needed(name, len(tags)) else None
            tag = spelt[cells[position]] = tags.get(name)
            if unneeded and tag is None and name in tags:
                unneeded.position = position
                unneeded.cells |= {cells[position], f'"{cells[position]}"'}
        if tag is not None:
            tag.rows.append(row)
            if len(tag.rows) == _BLOCK_ROWS:
                check_shape(len(tag.lines) * _BLOCK_ROWS, 1)
                _check_width(tag, layout)
                tag.flush(codes)
    if len(tags) < 2 and not _wanted(options) & {form for name in tags for form in _forms(name)}:
        raise OneTag
    for tag in filter(None, tags.values()):
        _check_width(tag, layout)
        tag.flush(codes)
    table = _finished(tags, layout, list(codes), delimiter)
    table.repairs.note(f"Read one row for each tag and time, with {counted(len(tags), 'tag')}.")
    table.hint = f" These are the tags in column {quoted(layout.names[position] or position)}."
    if short:
        table.repairs.doubt(f"Left out {counted(len(short), 'short line')}, starting with line {short[0]}.")
    return table


def _check_width(tag: _Tag, layout: LongLayout) -> None:
    for line, cells in tag.rows:
        if len(cells) > len(layout.names) and texts(cells[len(layout.names) :]):
            raise ParsidError(
                f"Line {line} has {counted(len(cells), 'value')} where the others have {len(layout.names)}, "
                "so their columns are unknown. Correct that line."
            )


def _finished(
    tags: dict[str, _Tag | None], layout: LongLayout, codes: list[Any], delimiter: str | None
) -> Table:
    table = Table([])
    read = [tag for tag in tags.values() if tag]
    marks = {builder.proven_mark for tag in read for builder in (tag.value, *tag.times)} - {None}
    counts = sum((np.bincount(block, minlength=len(codes)) for tag in read for block in tag.qualities), 0)
    words = ["".join(texts([code])) for code in codes]
    uses: Counter[str] = Counter()
    for word, count in zip(words, np.atleast_1d(counts), strict=False):
        uses[word] += int(count)
    bad = set() if layout.quality is None else bad_codes(layout.names[layout.quality], uses)
    is_bad = np.array([word in bad for word in words], dtype=bool)
    spellings = defaultdict(list)
    for name in tags:
        spellings[folded(name)].append(name)
    for name, tag in tags.items():
        column = Column(name, np.empty(0), aliases=_aliases(name))
        table.columns.append(column)
        if tag is None:
            continue
        times = [
            Column(layout.names[i] or "time", np.empty(0), unit=split_unit(layout.names[i])[1])
            for i in layout.times
        ]
        own = Table([column, *times], table.repairs, lines=np.concatenate(tag.lines))
        finish_columns(own, dict(enumerate([tag.value, *tag.times])), delimiter, marks)
        column.unit = (
            column.unit or tag.unit or split_unit(name)[1] or split_unit(layout.names[layout.values[0]])[1]
        )
        if alike := [other for other in spellings[folded(name)] if other != name]:
            column.repairs.doubt(f"Took {listed(alike, 3)} for another tag than {quoted(name)}.")
        column.clock = Table(times, lines=own.lines)
        if folded(times[0].name) == "time ms" and np.nanmedian(times[0].values) * _WINCC_DAYS > 25569:
            milliseconds = np.rint((times[0].values * _WINCC_DAYS - 25569) * 86_400_000)
            times[0].values, times[0].kind = milliseconds.astype("datetime64[ms]"), "date"
        if tag.qualities and column.kind == "number":
            own_codes = np.concatenate(tag.qualities)
            if (rows := is_bad[own_codes]).any():
                column.values[rows] = np.nan
                found = listed(dict.fromkeys(words[code] for code in np.unique(own_codes[rows])), 5)
                column.repairs.doubt(
                    f"Read {counted(int(rows.sum()), 'value')} of {quoted(name)} as missing, "
                    f"of quality {found}."
                )
    return table
