"""What oscilloscopes and scope programs write around their samples."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from parsid.data._reading._header import Row, texts
from parsid.data._reading._options import seconds_in
from parsid.data._reading._spelling import shape

_STEP = (
    r"sampl(?:e|ing)\W*(?:interval|period|time)|(?:[xt]\W*)?increment|[xt]incr?|delta\W*t|dt|hresolution"
    r"|abtastzeit"
)
_RATE = r"sampl(?:e|ing)\W*(?:rate|freq(?:uency)?)|fs|abtastrate"
_SETTING = re.compile(
    rf"\W*(?:(?P<step>{_STEP})|{_RATE})\s*(?:[(\[](?P<unit>[^()\[\]]*)[)\]])?\s*(?:[:=\s]\s*(?P<rest>.*))?",
    re.IGNORECASE,
)
_AMOUNT = re.compile(
    r"(?:CH\d:)?\s*(\+?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*([^\W\d][\w/]*)?(?:\s+CH\d:.*|\s*\W*)"
)
_PER_SECOND = re.compile(r"([kKMG]?)(?i:Hz|Sa?/s|sps|samples/s(?:ec(?:ond)?)?)|")
_FILETIME = 1e17  # ticks of 100 ns since 1601 are above this


def stated_sample_time(titles: list[list[str]]) -> float | None:
    """Return the sample time that the lines above the data give, in seconds, if they give just one."""
    found = []
    for row, below in pairwise([*titles, []]):
        for index, cell in enumerate(row):
            if match := _SETTING.fullmatch(cell.replace("_", " ")[:200]):
                beside = (" ".join(row[index + 1 : index + 3]), *row[index + 1 : index + 2])
                # Rigol puts the value under its name.
                places = [match["rest"]] if match["rest"] else [*beside, *below[index : index + 1]]
                if amount := next(filter(None, map(_AMOUNT.fullmatch, places)), None):
                    found.append(_seconds(amount[1], amount[2] or match["unit"] or "", bool(match["step"])))
    steps = [step for step in found if step]
    return steps[0] if steps and math.isclose(min(steps), max(steps), rel_tol=1e-3) else None


def _seconds(number: str, unit: str, is_step: bool) -> float | None:
    value = float(number.replace(",", "."))
    if not 0 < value < math.inf or re.fullmatch(r"[1-9]\d{0,2},\d{3}", number):
        return None
    if rate := _PER_SECOND.fullmatch(unit) if unit or not is_step else None:
        return 1 / (value * {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}.get(rate[1], 1))
    size = 1e-12 if unit == "ps" else seconds_in(unit) if unit else 1.0
    return size and float(f"{value * size:.15g}")


def as_plain_table(head: list[Row], rest: Iterator[Row]) -> tuple[Iterable[Row], float | None] | None:
    """Return rows under one line of names, and the sample time, if the layout is one that only scopes use."""
    rows = [texts(cells) for _, cells in head[:400]]
    if rows and rows[0][:1] == ["Record Length"] and len(rows[0]) >= 5 and shape(rows[0][4]) == "value":
        return _settings_beside(head, rest, rows), stated_sample_time([row[:2] for row in rows])
    keys = [row[0] for row in rows if row]
    names = [row for row in rows if row[:1] == ["Name"] and len(row) > 1]
    if names and ("SampleTime[ms]" in keys or "Starttime of export" in keys or names[-1].count("Name") > 1):
        return _header_for_each(head, rest, rows, names[-1]), None
    return None


def _settings_beside(head: list[Row], rest: Iterator[Row], rows: list[list[str]]) -> Iterator[Row]:
    """Tektronix and LeCroy: for each channel three columns of settings, then its time and its values."""
    starts = [index for index, cell in enumerate(rows[0]) if cell == "Record Length"]

    def setting(start: int, key: str) -> str:
        return next(
            (row[start + 1] for row in rows if row[start : start + 1] == [key] and row[start + 1 :]), ""
        )

    yield 0, [name for start in starts for name in ("time [s]", setting(start, "Source"))]
    if any(units := [name for start in starts for name in ("s", setting(start, "Vertical Units"))]) and all(
        units
    ):
        yield 0, units
    for line, cells in chain(head, rest):
        yield line, [cell for start in starts for cell in cells[start + 3 : start + 5]]


def _header_for_each(
    head: list[Row], rest: Iterator[Row], rows: list[list[str]], names: list[str]
) -> Iterator[Row]:
    """TwinCAT: each line of the header repeats its key above the time, in ms, of each group of channels."""
    position, width = rows.index(names), len(names)
    units = next((row for row in rows if row[:1] == ["Unit"]), []) + [""] * width
    units = [re.sub(r"\s*\(None\)", "", unit) for unit in units]
    labels = (f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=False))
    times = [index for index, name in enumerate(names) if name == "Name"]
    yield head[position][0], ["time [s]" if index in times else label for index, label in enumerate(labels)]
    started, first = False, None
    for line, cells in chain(head[position:], rest):
        if not (
            started := started or (len(cells) >= width and {*map(shape, cells)} - {"empty"} == {"value"})
        ):
            continue
        if cells[:1] == ["EOF"]:
            return
        cells = cells[:width] + [""] * (width - len(cells))
        for index in times:
            try:
                count = float(str(cells[index]).replace(",", "."))
            except ValueError:
                continue
            first = count if first is None else first
            seconds = (count - first) / 1e7 if count > _FILETIME else count / 1e3
            cells[index] = seconds
        yield line, cells
