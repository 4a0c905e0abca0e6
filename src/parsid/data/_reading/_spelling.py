"""What the text of one cell means: a number, a date, a missing value or a word."""

import re
from typing import Literal

from parsid.data._reading._table import trimmed

Shape = Literal["empty", "value", "missing", "word"]

MISSING_PHRASES = (
    r"bad (?:input|value|data|quality|total)|i/o timeout|no (?:good )?(?:data|sample|result|value)|comm fail"
    r"|calc failed|pt created|scan off|intf shut|not connect(?:ed)?|out of serv(?:ice)?|(?:over|under) range"
    r"|arc off-line"
)
"""What historians write for no value in several words, which stay one cell where spaces separate cells."""

_MISSING = re.compile(
    r"[-\u2013\u2014?*#.]+|[-+]?(?:nan|inf|infinity|\u221e)|-?nan\(\w*\)|[-+]?1[.,]#[a-z]+\d*|<?n[./]?a\.?>?"
    r"|nat|\(?null\)?|none|nil|\\n|missing|err(?::\d+)?|error|invalid|#(?:n/a|nv|[a-z/]+0?[!?])"
    rf"|bad(?: \w+)?|shutdown|unavailable|unknown|(?:over|under)range|\[-\d+\] \D+|{MISSING_PHRASES}"
)
STATES = dict.fromkeys(("true", "on", "yes", "open", "running", "wahr", "vrai"), 1.0) | dict.fromkeys(
    ("false", "off", "no", "closed", "stopped", "falsch", "faux"), 0.0
)

_SPACERS = " \u00a0\u202f\u2009'\u2019"
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {
    0xFF01 + offset: chr(0x21 + offset) for offset in range(94)
}  # full width
_NUMBERS = {
    mark: re.compile(
        rf"(?P<open>\()?(?P<sign>[-+]?)(?P<currency>[$€£]?) ?(?=[{mark}]?\d)"
        rf"(?P<whole>[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+|\d*)(?:[{mark}](?P<fraction>\d*))?"
        r"(?:[eEdD](?P<power>[-+]?\d+))?(?P<minus>-)?(?(open)\))"
        r"\s*(?P<unit>(?:[%°$€£]|[^\W\d_])(?:[^\W\d_]|[/°]){0,7})?"
    )
    for mark, group in (".,", ",.")
}
# Spellings in which the mark cannot be a thousands separator; 1.234 and 1,234 prove nothing.
DECIMAL_PROOF = {
    mark: re.compile(
        rf"[{mark}](?:\d\d?(?!\d)|\d{{4}}|\d{{3}}[eEdD][-+\d]|(?<!\d.)\d|(?<=0.)(?<!\d0.)\d|(?<=\d{{4}}.)\d"
        rf"|(?<=[{group}{_SPACERS}]\d{{3}}.)\d)|[{group}]\d{{3}}[{group}]\d{{3}}"
    )
    for mark, group in (".,", ",.")
}

_MONTH = r"(?!days?\b)[^\W\d_]{3,10}\.?"
STAMP = re.compile(
    r"(?:[^\W\d_]{2,10}\.?,? (?=\d\d?\D+\d{4}|\D{3}|\d\d?[-/.]\d))??"  # a weekday
    r"(?P<date>\d{1,4}(?:-\d\d?-|/\d\d?/|\. ?\d\d?\. ?)\d{1,4}|\d{8}(?=[T _]\d\d:?\d\d)|\d{4}年\d\d?月\d\d?日"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/ ,]{{0,2}}\d\d(?:\d\d)?|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
    rf"|{_MONTH}[- ]+\d\d?(?:st|nd|rd|th)?[-, ]+\d{{4}}|\d{{4}}-\d\d)?"
    r"(?:(?(date)(?:[T_:]|,?\s+)|(?:(?P<days>-?\d+) days?,? \+?|(?P<minus>-))?)"
    r"(?P<clock>\d{1,4}:\d\d?(?::\d\d?)?|(?(date)(?:\d\d\.\d\d\.\d\d|\d{6})|(?!)))(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|[A-Z]{3,4})?)?"
)


def is_missing(text: str) -> bool:
    """Whether trimmed ``text`` is a known way to say that there is no value."""
    return _MISSING.fullmatch(text.casefold()) is not None


def is_stamp(text: str) -> bool:
    """Whether trimmed ``text`` is a date, a time of day, or both."""
    return 3 < len(text) < 60 and STAMP.fullmatch(text) is not None


def unwrapped(cell: str) -> str:
    """Return a cell without the space, quotes and apostrophes that spreadsheets put around values."""
    text = trimmed(cell)
    return text.removeprefix("=").strip("'\"").strip() if text.startswith(('="', "'", '"')) else text


def parse_number(text: str, mark: str) -> tuple[float, str] | None:
    """Return the value and the unit of a spelling such as "-1.234,5 kW", given its decimal mark."""
    match = _NUMBERS[mark].fullmatch(text.translate(_TO_ASCII)) if len(text) < 400 else None
    if match is None:
        return None
    sign = "-" if match["open"] or match["minus"] else match["sign"]
    whole = "".join(filter(str.isdecimal, match["whole"]))
    value = float(f"{sign}{whole or 0}.{match['fraction'] or 0}e{match['power'] or 0}")
    return value, match["unit"] or match["currency"]


def shape(cell: object) -> Shape:
    """Classify a cell of text or of a worksheet."""
    if not isinstance(cell, str):
        return "value"
    text = unwrapped(cell)
    if not text:
        return "empty"
    if parse_number(text, ".") or parse_number(text, ",") or is_stamp(text) or text.casefold() in STATES:
        return "value"
    return "missing" if is_missing(text) else "word"
