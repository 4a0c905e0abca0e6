"""What a file holds, for someone who has not yet chosen its columns."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._excitation import excitation_order
from parsid.data._reading._assemble import Reading, assemble
from parsid.data._reading._choose import find_columns, is_counter
from parsid.data._reading._formats import load_table
from parsid.data._reading._options import Options

MOST_EXCITATION = 20
"""Enough for the default highest model order, 10."""

_MOST_JOINT_INPUTS = 32
_LISTED_GAPS = 100


def survey(path: Path, options: Options) -> dict[str, Any]:
    """Return columns, sample time, gaps, repairs and excitation as plain values.

    A column that cannot be read, or a time that cannot be used, goes under "problems" unless it was chosen.
    """
    table = load_table(path, options)
    chosen = find_columns(
        table, (*options.inputs, *(options.outputs or ()), *(options.time or ())), "outputs"
    )
    problems = []
    for index, column in enumerate(table.columns):
        if column.problem and column.kind == "number" and index not in dict(chosen):
            problems.append(column.problem)
    try:
        reading = assemble(table, options, surveying=True)
    except ParsidError as error:
        if options.time is not None:
            raise
        reading = assemble(table, dataclasses.replace(options, time=()), surveying=True)
        problems.append(str(error))
    inputs = [run[:, : len(reading.inputs)] for run in reading.runs]
    joint = 1 < len(reading.inputs) <= _MOST_JOINT_INPUTS
    return {
        "file": str(path),
        "samples": sum(map(len, reading.runs)),
        "runs": list(map(len, reading.runs)),
        "dt": reading.dt,
        "time": [table.label(index) for index in reading.time],
        "time_unit": reading.time_unit,
        "columns": [_describe(reading, index) for index in range(len(table.columns))],
        **_gaps(reading.runs),
        "joint_excitation_order": excitation_order(inputs, MOST_EXCITATION) if joint else None,
        "repairs": reading.repairs.notes,
        "problems": problems,
    }


def _describe(reading: Reading, index: int) -> dict[str, Any]:
    column = reading.table.columns[index]
    positions = [position for position, _ in reading.inputs + reading.outputs]
    facts = dict.fromkeys(("missing", "min", "max", "changes", "excitation_order"))
    if index in positions:
        place = positions.index(index)
        is_input = place < len(reading.inputs)
        role = "input" if is_input else "output" if reading.inputs else "signal"
        runs = [run[:, [place]] for run in reading.runs]
        values = np.concatenate(runs)
        known = values[np.isfinite(values)]
        facts |= {
            "missing": len(values) - len(known),
            "min": float(known.min()) if known.size else None,
            "max": float(known.max()) if known.size else None,
            "changes": sum(int(np.count_nonzero(np.diff(run[np.isfinite(run)]))) for run in runs),
        }
        if role != "output":
            facts["excitation_order"] = excitation_order(runs, MOST_EXCITATION)
    elif index in reading.time:
        role = "time"
    elif column.kind != "number":
        role = column.kind
    elif column.problem:
        role = "unreadable"
    else:
        role = (
            "index"
            if is_counter(reading.table, index)
            else "unused"
            if np.isfinite(column.values).any()
            else "empty"
        )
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
