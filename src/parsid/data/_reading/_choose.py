"""Which columns are meant: by the caller's names and numbers, or, for time, by what they hold."""

import re
from collections.abc import Iterable

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid.data._reading._dates import has_date
from parsid.data._reading._options import Key, option
from parsid.data._reading._table import Column, Table, counted, folded, listed, quoted, split_unit

_TIME_UNIT = r"[mnuμ]?s(?:ec(?:ond)?s?)?|millis(?:econds)?|micros|min(?:ute)?s?|h(?:ou)?rs?|h|d(?:ays?)?"
_TIME_NAME = re.compile(
    r"(?:(?:elapsed|rel(?:ative)?|abs(?:olute)?|sim(?:ulation)?|test|run|log|unix|epoch|utc|local"
    r"|date)\W*)?"
    r"(?:t|tout|times?|(?:time ?|t )?stamps?|datum|datetime|date|epoch|elapsed|zeit(?:stempel)?|temps"
    rf"|tiempo|tempo|tijd|tid|czas|время|时间|時間|seconds?|secs?|millis|micros|minutes|hours)"
    rf"(?:\W*(?:in )?(?P<unit>{_TIME_UNIT}|utc))?"
)
_INDEX_NAME = re.compile(r"unnamed: \d+(?:\.\d+)?|index|idx|level 0|#|row\W*(?:no\.?|number|id)?")
_COUNTER_NAME = re.compile(r"|[ikn]|id|n[or]\.?|(?:sample|record|scan|step)\W*(?:no\.?|number|id)?")
_RUN_NAME = re.compile(r"(?:run|experiment|trial|batch)\W*(?:no\.?|number|id)?")


def find_columns(table: Table, keys: Iterable[Key], role: str) -> list[tuple[int, str]]:
    """Return the position of each column in ``keys``, and the name that its channel gets."""
    found = []
    for key in keys:
        if isinstance(key, str) and (named := _by_name(table, key, role)):
            found += named
        elif isinstance(key, str) and "," in key:
            found += find_columns(table, filter(None, map(str.strip, key.split(","))), role)
        elif isinstance(key, int) or key.strip().isdecimal():
            if int(key) >= len(table.columns):
                raise ParsidError(
                    f"There is no column {key}: numbers start at 0, and the file has "
                    f"{counted(len(table.columns), 'column')}, {_labels(table)}. Correct {option(role)}."
                )
            found.append((int(key), table.label(int(key))))
        else:
            near = _checks.suggestion(key, map(table.label, range(len(table.columns))))
            raise ParsidError(
                f"There is no column {quoted(key)} for {option(role)}.{near} "
                f"The columns are {_labels(table)}.{table.hint}"
            )
    return found


def holds(table: Table, keys: Iterable[Key]) -> bool:
    """Whether ``table`` has every column in ``keys``."""
    try:
        find_columns(table, keys, "outputs")
    except ParsidError:
        return False
    return True


def _labels(table: Table) -> str:
    return listed(map(table.label, range(len(table.columns))))


def _by_name(table: Table, key: str, role: str) -> list[tuple[int, str]]:
    """Try ever looser spellings. A channel keeps the caller's, so that it is the same for every file."""
    labels = list(map(table.label, range(len(table.columns))))
    wanted = folded(key)
    members = [index for index, column in enumerate(table.columns) if column.group]
    members = [
        i
        for i in members
        if wanted in (folded(group := table.columns[i].group), folded(group.rpartition(".")[2]))
    ]
    bare = [split_unit(label)[0] for label in labels]
    rounds = (
        [index for index, label in enumerate(labels) if label == key],
        [index for index, label in enumerate(bare) if label == key],
        [index for index, label in enumerate(labels) if folded(label) == wanted],
        [index for index, label in enumerate(bare) if folded(label) == wanted],
        []
        if key.isdecimal()
        else [i for i, column in enumerate(table.columns) if wanted in map(folded, column.aliases)],
    )
    matches = next(filter(None, rounds), [])
    if members and not rounds[0]:
        return [(index, f"{key}{number}") for number, index in enumerate(members, 1)]
    if len(matches) > 1:
        raise ParsidError(
            f"{quoted(key)} fits columns {', '.join(map(str, matches))} "
            f"({listed(labels[i] for i in matches)}). Give the exact name or the number in {option(role)}."
        )
    return [(index, key.strip()) for index in matches]


def is_index(table: Table, index: int) -> bool:
    """Whether a column is the row labels of some table that this one came from. They say nothing of time."""
    column = table.columns[index]
    if column.name:
        named = bool(_INDEX_NAME.fullmatch(folded(column.name)))
    else:
        named = index == 0 and any(other.name for other in table.columns)
    return named and _is_whole(column)


def is_counter(table: Table, index: int, *, named: bool = True) -> bool:
    """Whether a column only numbers the rows or the samples; unless ``named``, whatever it is called."""
    column = table.columns[index]
    if is_index(table, index):
        return True
    if (named and not _COUNTER_NAME.fullmatch(folded(column.name))) or not _is_whole(column):
        return False
    steps = np.diff(column.values)
    return bool(max((steps == 1).sum(), (steps == -1).sum()) > max(0.6 * len(steps), 1))


def _is_whole(column: Column) -> bool:
    known = column.values[np.isfinite(column.values)] if column.kind == "number" else np.empty(0)
    return 2 * len(known) > len(column.values) and not (known % 1).any()


def time_unit(column: Column) -> str:
    """Return the unit of a column of time, from its unit or from a name such as time_ms."""
    match = _TIME_NAME.fullmatch(folded(column.name))
    return column.unit or (match and match["unit"]) or ""


def with_partner(table: Table, indices: list[int]) -> list[int]:
    """Add the column of times of day to one of dates, or the reverse, if the table has such a pair."""
    stamps = [index for index, column in enumerate(table.columns) if column.kind == "date"]
    dates = [index for index in stamps if has_date(table, index)]
    clocks = [index for index in stamps if index not in dates]
    if len(indices) == 1 and len(dates) == len(clocks) == 1 and indices[0] in stamps:
        days = table.columns[dates[0]].values
        sample = (
            days[:: max(len(days) // 50, 1)].astype(str if days.dtype.kind == "M" else days.dtype).tolist()
        )
        if not any(re.search(r"\d:\d", re.sub(r"\b0?0:00(:00)?|T00:00(:00)?", "", text)) for text in sample):
            return dates + clocks
    return indices


def time_candidates(table: Table, taken: set[int]) -> tuple[list[list[int]], bool]:
    """Return the columns that may be time, and whether they say so themselves and are not mere guesses."""
    free = {index: column for index, column in enumerate(table.columns) if index not in taken}
    stated: list[list[int]] = []
    for index, column in free.items():
        if column.kind == "date" or column.is_time or is_named_time(column):
            indices = with_partner(table, [index])
            stated += [indices] * (indices not in stated)
    if stated or len(table.columns) == 1:
        return stated, True
    counters = [index for index in free if is_counter(table, index)]
    first = next((index for index in range(len(table.columns)) if index not in counters), None)
    others = [index for index in free if index not in counters]
    guesses = [[index] for index in others if _looks_like_time(table, index, first)]
    guesses = guesses or [[index] for index in others if not free[index].name and rises_evenly(free[index])]
    return guesses or [[index] for index in counters if not is_index(table, index)][:1], False


def _looks_like_time(table: Table, index: int, first: int | None) -> bool:
    """Whether a column advances evenly, and its name or its place suggests that it is no mere ramp."""
    column = table.columns[index]
    name = folded(split_unit(column.name)[0])
    if re.search("^t$|time|zeit|date|day|clock", name) or re.fullmatch(
        _TIME_UNIT, folded(column.unit) or name
    ):
        return rises_evenly(column)
    if index == first:
        return rises_evenly(column) and (not name or len(column.values) >= 10)
    return not name and rises_evenly(column, tolerance=0.6 if index == len(table.columns) - 1 else 0.01)


def run_column(table: Table, taken: set[int]) -> int | None:
    """Return the column that numbers the experiments in a table, if there is one."""
    for index, column in enumerate(table.columns):
        if index not in taken and column.kind == "number" and _RUN_NAME.fullmatch(folded(column.name)):
            changes = np.count_nonzero(np.diff(column.values))
            if 5 * changes < len(column.values) and changes + 1 == len(np.unique(column.values)):
                return index
    return None


def is_time_name(name: str) -> bool:
    """Whether ``name`` is one that people give to time."""
    return _TIME_NAME.fullmatch(folded(name)) is not None


def is_named_time(column: Column, name: str | None = None) -> bool:
    """Whether a column of numbers has the name of time, or would have if it were called ``name``."""
    name = split_unit(column.name if name is None else name)[0]
    if column.kind != "number" or not is_time_name(name) or not np.isfinite(column.values).any():
        return False
    # A capital T is as often a temperature.
    return not re.match(r"T(?![^\W_])", name) or bool(re.fullmatch(_TIME_UNIT, folded(time_unit(column))))


def rises_evenly(column: Column, tolerance: float = 0.6) -> bool:
    """Whether nearly all steps of a column, up or down, are within ``tolerance`` of their median."""
    if column.kind != "number":
        return False
    steps = np.diff(column.values[np.isfinite(column.values)])
    if len(steps) < max(2, len(column.values) / 2) or (step := np.median(steps)) == 0:
        return False
    return bool((np.abs(steps - step) <= tolerance * abs(step)).mean() >= 0.85)
