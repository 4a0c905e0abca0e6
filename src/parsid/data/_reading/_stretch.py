"""``start`` and ``stop`` as values of a record's own time."""

import datetime
import math

import numpy as np

from parsid._errors import ParsidError
from parsid.data._reading._dates import DAY, Times, dated, day_ordinals, time_of_day
from parsid.data._reading._options import Moment, Options, option, seconds_in
from parsid.data._reading._spelling import STAMP


def stretch(clocks: list[Times], options: Options) -> tuple[float, float]:
    """Return the first and last time to keep. ``clocks`` share their origin and unit."""
    if options.start is None and options.stop is None:
        return -math.inf, math.inf
    values = np.concatenate([times.values[np.isfinite(times.values)] for times in clocks])
    if not values.size:
        raise ParsidError("The column of time is empty, so no stretch can be chosen by it.")
    clock, span = clocks[0], (float(values.min()), float(values.max()))
    low = -math.inf if options.start is None else _value(options.start, "start", clock, span, options)
    later = (max(low, span[0]), span[1])  # a time of day for the end is the first after the start
    high = math.inf if options.stop is None else _value(options.stop, "stop", clock, span, options, later)
    slack = 1e-12 * (span[1] - span[0]) + 4 * float(np.spacing(np.abs(values).max()))
    low, high = low - slack, high + slack
    if ((low <= values) & (values <= high)).sum() < 2:
        raise ParsidError(
            f"{option('start')} and {option('stop')} leave fewer than two samples. "
            f"The record runs from {clock.spelt(span[0])} to {clock.spelt(span[1])}."
        )
    return low, high


def _value(
    moment: Moment,
    name: str,
    clock: Times,
    span: tuple[float, float],
    options: Options,
    within: tuple[float, float] | None = None,
) -> float:
    calendar, scale = dated(clock)
    if isinstance(moment, float):
        # Nobody counts from midnight, or wants to count from 1970.
        elapsed = clock.is_stamped or (calendar.origin is not None and abs(moment) < span[0] / 10)
        return moment + span[0] * elapsed
    if isinstance(moment, datetime.timedelta):
        return span[0] + moment.total_seconds() / (seconds_in(clock.unit) or scale)
    match = STAMP.fullmatch(moment)
    seconds = time_of_day(match) if match else None
    if match is None or seconds is None:
        raise ParsidError(f"{option(name)} must be a number, a date or a time of day, not {moment!r}.")
    if not calendar.is_stamped or (match["date"] and calendar.origin is None):
        example = "a time of day" if clock.is_stamped else "a number"
        raise ParsidError(
            f"The file's time holds no dates. Give {option(name)} as {example}, "
            f"from {clock.spelt(span[0])} to {clock.spelt(span[1])}."
        )
    if match["zone"] and calendar.is_clock:
        seconds = time_of_day(match, zoned=False) or 0.0  # the file does not say where its clock hung
    elif not match["zone"]:
        seconds -= calendar.offset
    low, high = (edge * scale for edge in within or span)
    if match["date"] is None:
        first = low + (seconds - low) % DAY
        readings = [first, first - DAY]
    else:
        if name == "stop" and match["clock"] is None:
            seconds += DAY - 1e-3  # the whole of that day
        days = day_ordinals(match["date"], options.date_order)
        origins = [calendar.origin or 0, *calendar.other_origins]
        readings = [DAY * (day - origin) + seconds for origin in origins for day in days]
        if not readings:
            raise ParsidError(f"{option(name)} must be a date that exists, not {moment!r}.")
    return min(readings, key=lambda value: max(low - value, value - high, 0)) / scale
