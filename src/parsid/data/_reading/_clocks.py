"""Finding out which times belong to which signal, in one table or in several."""

import dataclasses
import re
from contextlib import suppress
from pathlib import PurePath

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading import _choose
from parsid.data._reading._dates import has_date
from parsid.data._reading._options import Options
from parsid.data._reading._table import Column, Table, folded, split_unit

_TIME_WORD = r"date ?time|time ?stamps?|times?|zeit(?:stempel)?|date|ts|t|x"
_TIME_OF = re.compile(rf"(?:{_TIME_WORD})\W*(.+)|(.+?)\W*(?:{_TIME_WORD})")
_VALUE_WORD = re.compile(r"(?:^|[\W_]+)(?:value ?y?|values|val|wert|y)(?:[\W_]*\d+)?$", re.IGNORECASE)
_REPEAT_MARK = re.compile(r"\W*\d+$")  # Time1 and Time2; pandas makes Time.1


def _bare(name: str) -> str:
    return folded(split_unit(name)[0])


def owners(name: str) -> set[str]:
    """Return the folded names of the signals whose time a column such as "temp time" or "t_u" may be."""
    text = _bare(name)
    ends = re.fullmatch(rf"(.+?)\W*(?:{_TIME_WORD})", text), _TIME_OF.fullmatch(text)
    return {match[match.lastindex or 0] for match in ends if match}


def signal_names(name: str) -> set[str]:
    """Return the folded names by which a time may refer to a column such as "temp ValueY"."""
    return {_bare(name), _bare(_VALUE_WORD.sub("", split_unit(name)[0]))} - {""}


def is_ordered(column: Column) -> bool:
    """Whether a column of numbers moves one way, as time does."""
    if column.kind != "number":
        return column.kind == "date"
    steps = np.diff(column.values[np.isfinite(column.values)])
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(min(rises, falls) <= 0.05 * len(steps) and max(rises, falls) >= 0.05 * len(steps))


def _extent(column: Column) -> int:
    """Return the number of rows down to the last filled one."""
    values = column.values
    filled = values != "" if values.dtype.kind == "T" else ~np.isnan(values)
    return int(np.flatnonzero(filled).max(initial=-1)) + 1


def attach_clocks(table: Table, options: Options) -> None:
    """Give each signal its own time, if the table has a column of time for each signal or group of them."""
    if any(column.clock for column in table.columns) or len(table.columns) < 4:
        return
    columns = table.columns
    names = [signal_names(column.name) for column in columns]
    every = set().union(*names)
    owned = {i: own for i, column in enumerate(columns) if (own := owners(column.name) & every - names[i])}
    blocks, plain = _time_blocks(table, owned, options)
    if len(blocks) < 2:
        return
    times = [index for block in blocks for index in block]
    with suppress(ParsidError):  # a name may be missing until the signals are named after their clocks
        chosen = dict(_choose.find_columns(table, options.signals, "outputs"))
        if any(index in chosen and not _stands_for_value(table, index) for index in times):
            return
    signals = [index for index in range(len(columns)) if index not in times]
    trailing = times[-1] == len(columns) - 1 and times[0] > 0
    members: list[list[int]] = [[] for _ in blocks]
    for index in signals:
        named = [k for k, block in enumerate(blocks) if names[index] & owned.get(block[0], set())]
        before = sum(block[0] < index for block in blocks)
        members[named[0] if named else before if trailing else max(before - 1, 0)].append(index)
    if not all(members) or not (plain or _are_alike(table, blocks, members, owned)):
        return
    for block, group in zip(blocks, members, strict=True):
        clock = Table([columns[index] for index in block], lines=table.lines)
        for index in block:
            columns[index].is_time = True
        for index in group:
            columns[index].clock = clock
        _name_after_clock(columns[group[0]], columns[block[0]], table)


def _stands_for_value(table: Table, index: int) -> bool:
    """Whether a column of time bears a tag's name because the values beside it have none of their own."""
    beside = table.columns[index + 1 : index + 2]
    return bool(table.columns[index].name and beside and not _VALUE_WORD.sub("", beside[0].name))


def _time_blocks(table: Table, owned: dict[int, set[str]], options: Options) -> tuple[list[list[int]], bool]:
    """Return the columns of each clock, and whether it is settled that each signal has its own."""
    columns = table.columns
    if options.time and len(options.time) + str(options.time[0]).count(",") > 1:
        named = sorted(index for index, _ in _choose.find_columns(table, options.time, "time"))
        return _paired(table, named), True
    times = [
        index
        for index, column in enumerate(columns)
        if column.kind == "date"
        or column.is_time
        or (_choose.is_named_time(column) and is_ordered(column))
        or (_ticks(column) and (index in owned or _is_named_after_time(column)))
    ]
    if len(times) < 2 and len(columns) % 2 == 0 and _are_pairs(columns[::2], columns[1::2]):
        return [[index] for index in range(0, len(columns), 2)], True
    return _paired(table, times), False


def _ticks(column: Column) -> bool:
    """Whether a column moves on in nearly every row, unlike a counter of running hours."""
    count = _extent(column)
    ordered = column.kind == "number" and count > 1 and is_ordered(column)
    return ordered and bool((np.abs(np.diff(column.values[:count])) > 0).mean() > 0.9)


def _is_named_after_time(column: Column) -> bool:
    worded = re.search(r"\b(?:time|timestamp|zeit)\b", _bare(column.name))
    return bool(worded) or _choose.is_named_time(column, _REPEAT_MARK.sub("", column.name))


def _are_pairs(firsts: list[Column], seconds: list[Column]) -> bool:
    """Whether columns are pairs of time and value, though no name says so."""
    if not all(map(_ticks, firsts)):
        return False
    extents = list(map(_extent, firsts))
    if len(set(extents)) > 1:
        return extents == list(map(_extent, seconds))
    lows, highs = np.array([(np.nanmin(column.values), np.nanmax(column.values)) for column in firsts]).T
    nameless = not any(column.name for column in firsts) or not any(column.name for column in seconds)
    spans = highs - lows
    return nameless and bool(np.ptp(spans) < 0.02 * spans.max() and np.ptp(lows) < 0.5 * spans.max())


def _paired(table: Table, times: list[int]) -> list[list[int]]:
    """Return a block for each clock: one column, or one of dates and one of times of day."""
    blocks: list[list[int]] = []
    for index in times:
        pair = Table([table.columns[blocks[-1][0]], table.columns[index]]) if blocks else None
        if pair and len(blocks[-1]) == 1 and len(_choose.with_partner(pair, [1])) == 2:
            blocks[-1].append(index)
        else:
            blocks.append([index])
    return blocks


def _are_alike(
    table: Table, blocks: list[list[int]], members: list[list[int]], owned: dict[int, set[str]]
) -> bool:
    """Whether the columns of time are one for each group, and not several spellings of one time."""
    clocks = [table.columns[block[0]] for block in blocks]
    worded = all(_is_named_after_time(clock) and not _choose.is_named_time(clock) for clock in clocks)
    if worded or all(block[0] in owned for block in blocks):
        return True
    if all(
        block[0] in owned and group[0] > block[0]
        for block, group in zip(blocks[1:], members[1:], strict=True)
    ):
        return True
    bare = {_bare(clock.name) for clock in clocks}
    stems = {_REPEAT_MARK.sub("", name) for name in bare}
    if len(bare) == 1 or (len(stems) == 1 and not {"t", "t1"} <= bare):  # beside t, t1 is a temperature
        return True
    extents = [_extent(clock) for clock in clocks]
    ends = [max(_extent(table.columns[index]) for index in group) for group in members]
    if len(set(extents)) > 1 and all(end <= extent for end, extent in zip(ends, extents, strict=True)):
        return True
    stamped = all(clock.kind == "date" for clock in clocks)
    return (
        stamped and len({(has_date(table, b[0]), len(m)) for b, m in zip(blocks, members, strict=True)}) == 1
    )


def _name_after_clock(column: Column, clock: Column, table: Table) -> None:
    """A tag's name often stands only above its time, over a row that says Time and Value."""
    short = _VALUE_WORD.sub("", split_unit(column.name)[0])
    if short and short != column.name:
        column.aliases += (short,)
    alike = sum(
        _REPEAT_MARK.sub("", other.name) == _REPEAT_MARK.sub("", column.name) for other in table.columns
    )
    if not column.name or (not short and alike > 1):
        labels = (*column.aliases, clock.name, *clock.aliases)
        name = next((x for x in labels if x and _VALUE_WORD.sub("", x) and not _choose.is_time_name(x)), "")
        if name:
            column.name, column.unit = name, column.unit or split_unit(name)[1]
            clock.name, clock.aliases, clock.unit = f"time of {name}", (), ""


def has_signals(table: Table, options: Options) -> bool:
    """Whether ``table`` has all the inputs and outputs, under any of the names that they may have."""
    with suppress(ParsidError):
        attach_clocks(table, options)
    return _choose.holds(table, options.signals)


def joined(tables: dict[str, Table], options: Options) -> Table:
    """Return the signals of several files, each with its file's time. A file's name also names its signal."""
    whole = Table([])
    for name, table in tables.items():
        attach_clocks(table, dataclasses.replace(options, time=None))
        clock = None if any(column.clock for column in table.columns) else _file_clock(table, options)
        times = {id(column) for column in clock.columns} if clock else set()
        signals = [
            (index, column)
            for index, column in enumerate(table.columns)
            if id(column) not in times and column.kind == "number" and not column.is_time
        ]
        signals = [(i, column) for i, column in signals if not _choose.is_counter(table, i)] or signals
        stem = PurePath(name).name.partition(".")[0]
        stems = (PurePath(name).stem, stem) if len(signals) == 1 else ()
        for index, column in signals:
            column.clock = column.clock or clock
            column.aliases += (*stems, f"{stem}.{table.label(index)}")
            if stems and not _VALUE_WORD.sub("", column.name):
                column.name, column.aliases = stems[0], (*column.aliases, column.name)
            column.name = table.label(index)
            whole.columns.append(column)
        whole.repairs.extend(table.repairs, f"{name}: ")
    if not any(column.clock for column in whole.columns):
        whole.repairs.doubt("Paired the files by row, since none of them gives a time.")
    return whole


def _file_clock(table: Table, options: Options) -> Table | None:
    if options.time:
        named = [index for index, _ in _choose.find_columns(table, options.time, "time")]
        candidates = [_choose.with_partner(table, named)]
    else:
        candidates = _choose.time_candidates(table, set())[0]
    if candidates and not (table.dt and _choose.is_counter(table, candidates[0][0])):
        return Table([table.columns[index] for index in candidates[0]], lines=table.lines)
    if table.dt:
        return even_clock(len(table.columns[0].values), table.dt)
    return None


def even_clock(count: int, dt: float, start: float = 0.0) -> Table:
    """Return the clock of ``count`` samples whose header gives their step."""
    return clock_of(start + dt * np.arange(count))


def clock_of(seconds: Array) -> Table:
    """Return the clock that shows ``seconds``."""
    return Table([Column("time", seconds, unit="s", is_time=True)])
