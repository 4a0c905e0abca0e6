"""Text that a program printed for people: the log of a serial monitor, or a MATLAB or Scilab matrix."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._header import Row
from parsid.data._reading._spelling import shape

_CLOCK = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(?:[.:]\d+)?"
_RECEIVED = re.compile(rf"\s*(?:({_CLOCK}) ?-?>|\[({_CLOCK})\])\s?")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|[-+]?(?i:nan|inf)\b"
_PAIR = re.compile(
    rf"(?P<name>[^\W\d][\w./ ]{{0,60}}?(?: ?[(\[][^()\[\]]{{0,20}}[)\]])?)"
    rf"[\"']?\s*[:=]\s*(?P<value>{_NUMBER}|ovf)(?![\d:])"
    r"(?: ?(?P<unit>%|[°*]?[^\W\d_][\w/]{0,5}|°)(?=\s*(?:[,;|\t]|$)|\s+[^\W\d][\w ]*[:=]))?"
)
_FIRST = "c1:"
_OPENING = re.compile(r"\s*(?:(?P<name>[A-Za-z]\w*)\s*=\s*(?:\[|$)|\[+(?=[\s\d.+-]|$))")
_SCALE = re.compile(r"\s*(?:(1\.0e[-+]\d+)|10\^(-?\d{1,3})) \*\s*")
_COLUMNS = re.compile(r"\s*[Cc]olumns? +(\d+)(?: +(?:through|to|and) +\d+)?:?\s*")
_MATRIX_ROW = re.compile(rf"[\s,]*(?:(?:{_NUMBER})(?:[\s,]+|$))+")


def is_received(sample: list[str]) -> bool:
    """Whether lines open with the time at which a serial monitor received them."""
    return 2 * sum(bool(_RECEIVED.match(line)) for line in sample) > len(sample)


def without_stamp(line: str) -> tuple[str, str]:
    """Return the time at which a line was received, or "", and the line itself."""
    match = _RECEIVED.match(line)
    return (match[1] or match[2], line[match.end() :]) if match else ("", line)


def _labelled(line: str) -> tuple[str, str]:
    """Return a line's stamp and its pairs. A bare number before them, often the time, gets a label too."""
    stamp, text = without_stamp(line[:2000])
    return stamp, _FIRST + text if re.match(r"\s*[\d.]+[,;\s]+[^\W\d][\w ]*[:=]", text) else text


def is_labelled(sample: list[str]) -> bool:
    """Whether lines are made of pairs such as temp:21.5 or temp = 21.5 C."""
    lines = [_labelled(line)[1] for line in sample]
    paired = [
        line
        for line in lines
        if _PAIR.search(line.removeprefix(_FIRST)) and not re.search(r"\d", _PAIR.sub("", line))
    ]
    return 2 * len(paired) > max(len(lines), 2)


def labelled_rows(head: list[str], rest: Iterator[str]) -> Iterator[Row]:
    """Yield a line of names, then a row whenever a label comes again."""
    pairs = [match for line in head for match in _PAIR.finditer(_labelled(line)[1])]
    counts = Counter(match["name"] for match in pairs)
    units = {match["name"]: match["unit"] for match in pairs}
    names = [name for name, count in counts.items() if count > 1]  # once is a setting, printed at the start
    stamped = is_received([line for line in head if line.strip()])
    yield 0, ["received"] * stamped + [f"{name} [{units[name]}]" if units[name] else name for name in names]
    row: dict[str, str] = {}
    opened, opening = 0, [""]
    for number, line in enumerate(chain(head, rest), 1):
        stamp, text = _labelled(line)
        found = {match["name"]: match["value"] for match in _PAIR.finditer(text) if match["name"] in names}
        if found.keys() & row.keys() or (row and len(found) > 1 and names[0] in found):
            yield opened, opening + [row.get(name, "") for name in names]
            row = {}
        if found and not row:
            opened, opening = number, [stamp] * stamped
        row |= found
    if row:
        yield opened, opening + [row.get(name, "") for name in names]


def received_rows(rows: Iterable[Row], stamps: list[str]) -> Iterator[Row]:
    """Put before each row the stamp that was last added to ``stamps``."""
    for number, cells in rows:
        stamp = stamps[-1] if any(shape(cell) == "value" for cell in cells) else "received"
        stamps.clear()
        yield number, [stamp, *cells] if cells else []


def is_matrix(head: list[str]) -> bool:
    """Whether the numbers stand in brackets, or under a line such as "ans =" ."""
    for line, following in zip(head[:100], [*filter(str.strip, head[1:100])] + [""] * 100, strict=False):
        if opening := _OPENING.match(line):
            inner = _cleaned(line[opening.end() :][:200].partition(";")[0]) or _cleaned(following[:200])
            words = " ".join(inner.split()[:2])
            if _MATRIX_ROW.fullmatch(words) or _SCALE.fullmatch(inner) or _COLUMNS.fullmatch(inner):
                return True
        elif _MATRIX_ROW.fullmatch(line.strip()[:200].replace(";", " ")):
            return False
    return False


def _cleaned(text: str) -> str:
    return re.sub(r"(?<![\d.eEdD])- +(?=[\d.])", "-", re.sub(r"%.*|//.*|[\[\];!]", " ", text)).strip()


def matrices(lines: Iterable[str]) -> tuple[list[str], dict[str, Array]]:
    """Return the lines above the first matrix, and the matrices by name."""
    titles: list[str] = []
    found: dict[str, list[list[Array]]] = {}  # for each name, the blocks of columns, each of rows
    scales: dict[str, float] = {}
    name, carried = None, ""
    for number, line in enumerate(lines, 1):
        if (opening := _OPENING.match(line)) and (opening["name"] or name is None):
            name = opening["name"] or "ans"
            name += str(len(found) + 1) * (name in found)
            found[name], line = [[]], line[opening.end() :]
        elif scalar := re.fullmatch(rf"\s*([A-Za-z]\w*)\s*=\s*({_NUMBER})\s*;?\s*", line):
            found[scalar[1]] = [[np.array([float(scalar[2].lower().replace("d", "e"))])]]
            continue
        if name is None:
            titles.append(line)
        elif scale := _SCALE.fullmatch(line):
            scales[name] = float(scale[1] or f"1e{scale[2]}")
        elif _COLUMNS.fullmatch(line):
            found[name].append([])
        elif line.strip() == "...":
            raise ParsidError(f"Line {number} stands for rows that were not printed. Save the matrix as CSV.")
        elif line.rstrip().endswith(".."):
            carried += line.rstrip().rstrip(".") + " "
        else:
            for text in filter(None, map(_cleaned, re.sub(r"%.*|//.*", "", carried + line).split(";"))):
                try:
                    found[name][-1].append(
                        np.array(text.lower().replace("d", "e").replace(",", " ").split(), float)
                    )
                except ValueError:
                    if re.match(_NUMBER, text):
                        raise ParsidError(
                            f"Line {number} of the matrix holds more than numbers. Correct it."
                        ) from None
            carried = ""
    try:
        whole = {name: [np.array(rows) for rows in blocks if rows] for name, blocks in found.items()}
        return titles, {
            name: np.hstack(blocks) * scales.get(name, 1) for name, blocks in whole.items() if blocks
        }
    except ValueError:
        raise ParsidError(
            "The rows of the matrix differ in length. Print it again, or save it as CSV."
        ) from None
