"""What a file holds, for someone who has not yet chosen its columns."""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._excitation import excitation_order
from parsid.data._reading._assemble import Reading, choose, place
from parsid.data._reading._choose import find_columns, is_counter
from parsid.data._reading._dates import Times, dated
from parsid.data._reading._options import Options
from parsid.data._reading._order import usual_step
from parsid.data._reading._stretch import stretch
from parsid.data._reading._table import Table
from parsid.data._reading._timing import clock_columns, own_times, times_of

MOST_EXCITATION = 20
"""Enough for the default highest model order, 10."""

_MOST_JOINT_INPUTS = 32
_MOST_ALIGNED = 12  # more signals on clocks of their own are seldom one experiment, and are only listed
_LISTED_GAPS = 100


@dataclass(frozen=True)
class Logged:
    """A signal as it stands in the file, in the order of time."""

    name: str
    unit: str
    is_input: bool
    clock: Times
    t: Array
    values: Array


def survey(table: Table, options: Options) -> tuple[dict[str, Any], list[Logged]]:
    """Return columns, sample time, gaps, repairs and excitation as plain values, and the signals.

    A column that cannot be read, or a time that cannot be used, goes under "problems" unless it was chosen.
    """
    reading = choose(table, options, surveying=True)
    chosen = dict(find_columns(table, options.signals, "outputs"))
    faulty = (column for index, column in enumerate(table.columns) if index not in chosen)
    problems = [column.problem for column in faulty if column.problem and column.kind == "number"]
    clocks: list[Times] = []
    try:
        if reading.has_own_clocks and options.time != ():
            clocks = own_times(table, reading.indices, options)
        if not clocks or options.outputs or len(reading.signals) <= _MOST_ALIGNED:
            clocks = place(reading, options).timing.clocks
    except ParsidError as error:
        if options.time is not None or "(--from)" in str(error) or "(--to)" in str(error):
            raise
        problems.append(str(error))
        if not reading.has_own_clocks:
            untimed = dataclasses.replace(options, time=(), start=None, stop=None)
            clocks = place(reading, untimed).timing.clocks
            with suppress(ParsidError, IndexError):  # times that fit no grid can still be drawn
                clocks = [times_of(table, reading.candidates[0], options.date_order)] * len(clocks)
    logged = _logged(reading, clocks, options)
    timing, own = reading.timing, dict(zip(reading.indices, logged, strict=False))
    inputs = [run[:, : len(reading.inputs)] for run in timing.runs]
    joint = inputs and 1 < len(reading.inputs) <= _MOST_JOINT_INPUTS
    times = timing.columns or clock_columns(table, list(range(len(table.columns))))
    ends = [(signal.t[0], signal.t[-1]) for signal in logged if len(signal.t)]
    facts = {
        "samples": sum(map(len, timing.runs)),
        "runs": list(map(len, timing.runs)),
        "dt": timing.dt,
        "time": [table.label(index) for index in timing.columns],
        "time_unit": timing.unit,
        "from": logged[0].clock.spelt(np.min(ends)) if ends else None,
        "to": logged[0].clock.spelt(np.max(ends)) if ends else None,
        "own_times": reading.has_own_clocks,
        "columns": [_describe(reading, index, own.get(index), times) for index in range(len(table.columns))],
        **_gaps(timing.runs),
        "joint_excitation_order": excitation_order(inputs, MOST_EXCITATION) if joint else None,
        "repairs": reading.repairs.notes,
        "problems": problems,
    }
    return facts, logged


def _logged(reading: Reading, clocks: list[Times], options: Options) -> list[Logged]:
    low, high = stretch(clocks, options) if clocks else (-np.inf, np.inf)
    logged = []
    for index, signal, times in zip(reading.indices, reading.signals, clocks, strict=False):
        rows = np.flatnonzero(signal.logged & (low <= times.values) & (times.values <= high))
        rows = rows[np.argsort(times.values[rows], kind="stable")]
        clock, scale = dated(times)
        unit, t = reading.table.columns[index].unit, scale * times.values[rows]
        logged.append(Logged(signal.label, unit, signal.is_input, clock, t, signal.values[rows]))
    return logged


def _describe(reading: Reading, index: int, logged: Logged | None, times: list[int]) -> dict[str, Any]:
    column = reading.table.columns[index]
    facts = dict.fromkeys(("missing", "min", "max", "changes", "excitation_order", "logged", "interval"))
    if index in reading.indices:
        position = reading.indices.index(index)
        role = "input" if position < len(reading.inputs) else "output" if reading.inputs else "signal"
        runs = [run[:, [position]] for run in reading.timing.runs]
        if role != "output" and runs:
            sparse = np.isnan(np.concatenate(runs)).mean() > 0.9  # what filled the gaps would be judged
            facts["excitation_order"] = 0 if sparse else excitation_order(runs, MOST_EXCITATION)
        runs = runs or [(logged or reading.signals[position]).values]
        values = np.concatenate(runs)
        known = values[np.isfinite(values)]
        facts |= {
            "missing": len(values) - len(known),
            "min": float(known.min()) if known.size else None,
            "max": float(known.max()) if known.size else None,
            "changes": sum(int(np.count_nonzero(np.diff(run[np.isfinite(run)]))) for run in runs),
        }
        if logged:
            facts |= {"logged": len(logged.t), "interval": usual_step(np.diff(logged.t)) or None}
    elif index in times:
        role = "time"
    elif column.kind != "number":
        role = column.kind
    elif column.problem:
        role = "unreadable"
    elif column.is_label or is_counter(reading.table, index):
        role = "index"
    else:
        role = "empty" if column.values.size and np.isnan(column.values).all() else "unused"
    return {"number": index, "name": reading.table.label(index), "unit": column.unit, "role": role, **facts}


def _gaps(runs: list[Array]) -> dict[str, Any]:
    """Count the stretches in which every signal is missing, and list the first of them."""
    gaps, count, samples = [], 0, 0
    for number, run in enumerate(runs):
        edges = np.flatnonzero(np.diff(np.isnan(run).all(axis=1), prepend=False, append=False)).reshape(-1, 2)
        count, samples = count + len(edges), samples + int(np.diff(edges).sum())
        gaps += [
            {"run": number, "start": start, "samples": end - start}
            for start, end in edges[:_LISTED_GAPS].tolist()
        ]
    return {"gap_count": count, "gap_samples": samples, "gaps": gaps[:_LISTED_GAPS]}
