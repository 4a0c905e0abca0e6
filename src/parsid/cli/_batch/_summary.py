"""The summary table: a row for each file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parsid._errors import ParsidError
from parsid._files import atomic_write, write_csv

SUMMARY = "summary.csv"
JOURNAL = ".parsid-batch.jsonl"
_LEADING = ("file", "status", "model", "grade", "method", "order", "delay", "dt", "scored_on", "horizon")
_SCORES = ("fit", "vaf")


@dataclass(frozen=True)
class Row:
    """A file whose ``status`` is "ok", "failed" or "pending". ``facts`` describe its model."""

    file: str
    status: str = "pending"
    model: str | None = None
    error: str | None = None
    facts: dict[str, Any] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        """Return what ``--json`` prints for this file."""
        return {
            "file": self.file,
            "status": self.status,
            "model": self.model,
            "error": self.error,
        } | self.facts


def is_summary(path: Path) -> bool:
    """Say whether ``path`` is a table that a batch wrote."""
    header = ",".join(_LEADING).encode()
    try:
        if path.name != SUMMARY or not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(header)) == header
    except OSError:  # a spreadsheet may lock it even against reading
        return path.with_name(JOURNAL).exists()


def write_summary(folder: Path, rows: Sequence[Row]) -> str:
    """Write the table, with a column of each score for each output. Return why that failed, if it did."""
    outputs = dict.fromkeys(name for row in rows for name in row.facts.get("outputs", ()))
    scores = [f"{score} {name}" for score in _SCORES for name in outputs]
    header = [*_LEADING, *scores, "verdict", "warnings", "notes", "error"]
    lines = ([_cell(cells.get(key)) for key in header] for cells in map(_cells, rows))
    try:
        with atomic_write(folder / SUMMARY) as file:
            write_csv(file, header, lines)
    except ParsidError as error:
        return str(error)
    return ""


def _cells(row: Row) -> dict[str, Any]:
    cells = row.as_json()
    if validation := cells.get("validation"):
        cells |= {"scored_on": validation["data"], "horizon": validation["horizon"]}
        for score in _SCORES:
            cells |= zip((f"{score} {name}" for name in cells["outputs"]), validation[score], strict=True)
    return cells


def _cell(value: object) -> object:
    if isinstance(value, list | tuple):
        value = " ".join(map(str, value))
    # A file name need not be valid Unicode.
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
