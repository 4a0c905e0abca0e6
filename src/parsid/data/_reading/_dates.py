"""Dates and times of day to seconds."""

import dataclasses
import datetime
import re
from dataclasses import dataclass, field

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._reading._options import option, seconds_in
from parsid.data._reading._spelling import STAMP, is_missing, unwrapped
from parsid.data._reading._table import Repairs, Table, quoted

DAY = 86400.0
_BLOCK_ROWS = 50_000
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?\n)+")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SERIAL_ZEROS = {"spreadsheet": datetime.date(1899, 12, 30).toordinal(), "MATLAB": -366}
# Openings of the months' names in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan|ene|gen|jän", "f[eé][bv]", "m[aä]r|mrz|mrt|maa", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]",
)  # fmt: skip
_SUMMER_ZONES = frozenset(("CEST", "MESZ", "EEST", "WEST", "BST", "EDT", "CDT", "MDT", "PDT", "AEDT", "NZDT"))


@dataclass
class Times:
    """A time for each row, NaN where there is none."""

    values: Array
    unit: str = ""
    origin: int | None = None  # for dates, the ordinal of the day on which ``values`` is zero
    is_clock: bool = False  # local time, which may be put forward or back
    repairs: Repairs = field(default_factory=Repairs)
    offset: float = 0.0  # for times in UTC, how far the zone in which they were written is ahead
    is_stamped: bool = False  # from dates or times of day, and not from plain numbers
    orders: list[str] = field(default_factory=list)  # of day, month and year, that fit; the first was used
    other_origins: list[int] = field(default_factory=list)  # in the other orders
    changes: list[tuple[float, float]] = field(default_factory=list)  # when the clock changed, and the cure

    def as_dates(self, values: Array) -> Array:
        """Return stamped ``values`` as the file would show them; on 1 January 1970 if it shows no date."""
        shift = self.offset + DAY * ((self.origin or _EPOCH) - _EPOCH)
        return np.rint(1e6 * (values + shift)).astype("datetime64[us]")

    def spelt(self, value: float) -> str:
        """Return one time as ``start`` would take it."""
        if not self.is_stamped or (self.origin is None and value < 0):
            return f"{value:.13g}"
        text = str(self.as_dates(np.array(value)).astype("datetime64[ms]")).removesuffix(".000")
        return text.replace("T", " ") if self.origin else text.partition("T")[2]


def dated(times: Times) -> tuple[Times, float]:
    """Return ``times`` as dates if they count from 1970, and the seconds in their unit."""
    first = 0.0 if times.is_stamped else float(np.nanmin(times.values, initial=np.inf))
    for scale in (1.0, 1e-3, 1e-6, 1e-9):
        if 6e8 < first * scale < 4e9:  # 1989 to 2096
            return Times(times.values * scale, "s", _EPOCH, repairs=times.repairs, is_stamped=True), scale
    return times, 1.0


def on_one_scale(clocks: list[Times]) -> None:
    """Give the times of several signals the origin and the unit of the first."""
    for times in clocks:
        vars(times).update(vars(dated(times)[0]))
    first = dataclasses.replace(clocks[0])
    if len({(times.is_stamped, times.origin is None) for times in clocks}) > 1:
        raise ParsidError("Some signals are timed by dates and others are not. Export them with one kind.")
    sizes = [seconds_in(times.unit) for times in clocks]
    for times, size in zip(clocks, sizes, strict=True):
        if times.origin and first.origin:
            times.values = times.values + DAY * (times.origin - first.origin)
            times.origin = first.origin
        elif len(set(sizes)) > 1 and any(sizes):
            if size is None:
                times.repairs.doubt("Took a time that has no unit to be in seconds.")
            times.values, times.unit = times.values * (size or 1.0), "s"
    # Times without a zone are taken to be in that of the others.
    if zoned := next((times for times in clocks if times.is_stamped and not times.is_clock), None):
        for times in (times for times in clocks if times.is_clock):
            times.values, times.offset, times.is_clock = times.values - zoned.offset, zoned.offset, False
            times.repairs.doubt("Some times have a zone and others none; took all to be in that zone.")


def times_from_dates(table: Table, indices: list[int], order: str | None) -> Times:
    """Return seconds from one column of stamps, or from one of dates and one of times of day."""
    parts = [_parse(table, index, order) for index in indices]
    times = parts[0]
    for other in parts[1:]:
        times, other = (times, other) if times.origin else (other, times)
        times.repairs.extend(other.repairs)
        times.values, times.is_clock, times.offset = times.values + other.values, other.is_clock, other.offset
    if len(parts) == 1 and times.origin is None and times.is_clock:
        _pass_midnight(times)
    return times


def has_date(table: Table, index: int) -> bool:
    """Whether a column of stamps gives days, and not only times of day."""
    values = table.columns[index].values
    if values.dtype.kind == "M":
        return True
    matches = (STAMP.fullmatch(unwrapped(text)) for text in values[:100].tolist())
    return any(match and match["date"] for match in matches)


def times_from_numbers(numbers: Array, unit: str, name: str) -> Times:
    """Return ``numbers`` as they are, or as seconds if they spell dates or count days as spreadsheets do."""
    known = numbers[np.isfinite(numbers)]
    if len(known) < 2:
        return Times(numbers, unit)
    low, high = known.min(), known.max()
    for digits in (8, 12, 14):  # 20240131, or with the time of day after it
        if 1950 * 10 ** (digits - 4) <= low <= high < 2100 * 10 ** (digits - 4) and not (known % 1).any():
            import pandas as pd

            texts = np.where(np.isfinite(numbers), numbers, 0).astype(np.int64).astype(str)
            dates = pd.to_datetime(texts, format="%Y%m%d%H%M%S"[: digits - 2], errors="coerce")
            if dates.notna().sum() == len(known):
                return times_from_datetimes(dates.to_numpy())
    # As seconds, a step of 0.0104167 would be odd; as days it is a quarter of an hour.
    step = float(np.median(np.abs(np.diff(known))))
    odd = (
        0 < step < 1
        and abs(float(f"{step:.2g}") / step - 1) > 1e-3
        and (DAY * step < 1 or abs(DAY * step - round(DAY * step)) < 0.01)
    )
    for program, zero in _SERIAL_ZEROS.items():
        recent = _EPOCH < zero + low <= zero + high < _EPOCH + 36500
        if recent and not unit and (re.search("date|datum|day", name.lower()) or odd):
            seconds = np.round((numbers - low // 1) * DAY, 4 if DAY * step > 0.005 else 7)
            times = Times(seconds, "s", zero + int(low), is_clock=True, is_stamped=True)
            times.repairs.note(f"Read the time as {program} serial dates.")
            return times
    return Times(numbers, unit)


def times_from_datetimes(stamps: Array, utc_offset: float | None = None) -> Times:
    """Return seconds since the first midnight, which keeps microseconds exact."""
    known = stamps[~np.isnat(stamps)]
    if not known.size:
        return Times(np.full(len(stamps), np.nan), "s")
    midnight = known[0].astype("datetime64[D]")
    seconds = (stamps - midnight) / np.timedelta64(1, "s")
    origin = _EPOCH + int(midnight.astype(np.int64))
    return Times(seconds, "s", origin, utc_offset is None, offset=utc_offset or 0.0, is_stamped=True)


def _parse(table: Table, index: int, order: str | None) -> Times:
    column = table.columns[index]
    stamps = column.values if column.values.dtype.kind == "M" else _plain_iso(column.values)
    if stamps is not None:
        return times_from_datetimes(stamps, column.utc_offset)
    dates: dict[str | None, int] = {}
    codes, seconds = np.zeros(len(column.values), dtype=np.int32), np.full(len(column.values), np.nan)
    zone, twelve_hours = None, False
    for start in range(0, len(seconds), _BLOCK_ROWS):
        for row, text in enumerate(column.values[start : start + _BLOCK_ROWS].tolist(), start):
            match = STAMP.fullmatch(text) or STAMP.fullmatch(text := unwrapped(text))
            value = time_of_day(match) if match and text else None
            if match and value is not None:
                codes[row], seconds[row] = dates.setdefault(match["date"], len(dates)), value
                zone, twelve_hours = zone or match["zone"], bool(match["half"])
            elif any(map(str.isdecimal, text)) and not is_missing(text):
                raise ParsidError(
                    f"{quoted(text)} in column {quoted(table.label(index))}, {table.where(row)}, "
                    "is not a date or time. Correct it."
                )
    times = Times(seconds, "s", is_clock=not zone, offset=_offset(zone) if zone else 0, is_stamped=True)
    if None in dates and len(dates) > 1:
        seconds[codes == dates[None]] = np.nan
    if any(dates):
        usual = ["mdy", "dmy", "ymd"] if twelve_hours else ["dmy", "mdy", "ymd"]
        days = _days(list(dates), codes, times, [order] if order else usual)
        times.origin = int(days[0])
        times.values = seconds + DAY * (days - times.origin)[codes]
    return times


def _plain_iso(texts: Array) -> Array | None:
    """Return datetime64 if every stamp is in the usual form, which NumPy reads ten times faster."""
    blocks = [texts[start : start + _BLOCK_ROWS] for start in range(0, len(texts), _BLOCK_ROWS)]
    if not all(_ISO.fullmatch("\n".join(block.tolist()) + "\n") for block in blocks):
        return None
    try:
        return np.concatenate([np.array(block.tolist(), dtype="datetime64[us]") for block in blocks])
    except ValueError:
        return None


def time_of_day(match: re.Match[str], *, zoned: bool = True) -> float | None:
    """Return the time of day, in UTC if the stamp has a zone, or None if there is no such time."""
    date, days, clock, fraction, half, zone = match.group("date", "days", "clock", "fraction", "half", "zone")
    if clock is None:
        return 0.0
    parts = list(map(int, clock.split(":") if ":" in clock else re.findall(r"\d\d", clock)))
    if len(parts) == 2:
        parts = [0, *parts] if fraction and not date else [*parts, 0]  # Excel shows 12:34.5 for minutes
    hours, minutes, seconds = parts
    if seconds > 60 or (minutes > 59 and hours) or (hours > 24 and date) or (half and hours > 12):
        return None
    if half:
        hours = hours % 12 + (12 if half[0] in "Pp" else 0)
    total = (
        DAY * int(days or 0)
        + 3600 * hours
        + 60 * minutes
        + seconds
        + (float("." + fraction) if fraction else 0)
    )
    return total - _offset(zone) if zone and zoned else -total if match["minus"] else total


def _offset(zone: str) -> int:
    if zone[-1].isalpha():
        return 3600 * (zone in _SUMMER_ZONES)  # only differences matter
    digits = zone.lstrip("UTCGM").replace(":", "")
    return (3600 * int(digits[1:3]) + 60 * int(digits[3:] or 0)) * (-1 if digits[0] == "-" else 1)


def _day(text: str, order: str) -> int | None:
    """Return the ordinal of a date, or None if it is no date in that order."""
    numbers = re.findall(r"\d+", text)
    if word := re.search(r"[^\W\d_]{3,}", text):
        month = next(
            (number for number, name in enumerate(_MONTHS, 1) if re.match(name, word[0].casefold())), 0
        )
        numbers.insert(1, str(month))
        order = "ymd" if len(numbers[0]) == 4 else "dmy"
    elif len(numbers[0]) > 2:
        numbers = [text[:4], text[4:6], text[6:]] if len(numbers) == 1 else [*numbers, "1"][:3]
        order = "ymd"
    year, month, day = (int(numbers[order.index(letter)]) for letter in "ymd")
    try:
        return datetime.date(year + (0 if year > 99 else 2000 if year < 70 else 1900), month, day).toordinal()
    except ValueError:
        return None


def day_ordinals(text: str, order: str | None) -> list[int]:
    """Return every day that a date may mean."""
    return list(filter(None, (_day(text, name) for name in ([order] if order else ["dmy", "mdy"]))))


def _days(dates: list[str | None], codes: Array, times: Times, orders: list[str]) -> Array:
    """Return each date's ordinal, in the only order of day and month that makes sense of the record."""
    texts = [date or next(filter(None, dates)) for date in dates]
    readings = {name: [_day(text, name) for text in texts] for name in orders}
    valid = {name: np.array(days) for name, days in readings.items() if None not in days}
    if not valid:
        best = min(readings.values(), key=lambda days: days.count(None))
        cure = "Correct it."
        for name in {"dmy", "mdy", "ymd"} - set(orders):
            cure = f"Correct {option('date_order')}." if all(_day(text, name) for text in texts) else cure
        raise ParsidError(f"{quoted(texts[best.index(None)])} does not fit the other dates. {cure}")
    known = np.isfinite(times.values)
    smooth = [name for name, days in valid.items() if _is_smooth(times.values[known], days[codes[known]])]
    names = smooth or list(valid)
    names = [name for name in names if name != "ymd"] or names  # a year of two digits seldom comes first
    first = valid[names[0]]
    times.orders, times.other_origins = names, [int(valid[name][0]) for name in names[1:]]
    if any(np.ptp(valid[name] - first) for name in names):
        example = next(text for text in texts if _day(text, "dmy") != _day(text, "mdy"))
        raise ParsidError(
            f"Dates such as {quoted(example)} may have the day or the month first. "
            f"Set {option('date_order')} to dmy or mdy."
        )
    if any(np.ptp(days - first) for name, days in valid.items() if name != "ymd"):
        times.repairs.note(
            f"Read dates in the order {names[0]}, since only that gives a record without jumps."
        )
    return first


def _is_smooth(seconds: Array, days: Array) -> bool:
    """Whether no change of date is a much longer step than the usual one, or than a night."""
    steps = np.abs(np.diff(seconds) + DAY * np.diff(days))
    changes = steps[np.diff(days) != 0]
    return not changes.size or changes.max() <= max(4 * np.median(steps), DAY)


def _pass_midnight(times: Times) -> None:
    known = np.flatnonzero(np.isfinite(times.values))
    values = times.values[known]
    if len(values) < 3:
        return
    steps = np.diff(values)
    usual = np.median(np.abs(steps))
    # A dial that shows only minutes and seconds turns over every hour, and one without AM and PM twice a day.
    for period in (DAY, DAY / 2, 3600.0):
        slack = period / 4 if period == DAY else 1.5 * usual
        turns = np.where(np.abs(np.abs(steps) - period) <= slack, -np.sign(steps), 0)
        if turns.any() and np.ptp(values) <= period and (period != 3600 or values.max() < period):
            times.values[known[1:]] += period * np.cumsum(turns)
            times.repairs.note(f"Counted on where the clock turns over, after {period / 3600:g} h.")
            return
