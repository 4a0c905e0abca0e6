"""File sizes past which reading is refused, before anything that large is allocated."""

from parsid._errors import ParsidError

MAX_FILE_BYTES = 2**30
"""A file on disk, and the arrays that a compressed file unpacks to."""

MAX_WORKBOOK_BYTES = 2**29
"""The unpacked XML of a workbook, which is held in memory several times over."""

MAX_LINE_CHARACTERS = 2**20
MAX_ROWS = 20_000_000
MAX_COLUMNS = 5000
MAX_CELLS = 100_000_000
MAX_WORKBOOK_CELLS = 20_000_000

_CURE = "Split it, or export only the columns and the period that you need."


def check_bytes(size: int, verb: str, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse a file that ``verb`` ("holds", "unpacks to") more than ``limit`` bytes."""
    if size > limit:
        raise ParsidError(
            f"The file {verb} {size / 2**20:,.0f} MiB, over the size limit of {limit // 2**20:,} MiB. {_CURE}"
        )


def check_shape(rows: int, columns: int, cell_limit: int = MAX_CELLS) -> None:
    """Refuse a table with too many rows, columns or cells."""
    counts = {
        "columns": (columns, MAX_COLUMNS),
        "rows": (rows, MAX_ROWS),
        "cells": (rows * columns, cell_limit),
    }
    for what, (count, limit) in counts.items():
        if count > limit:
            raise ParsidError(
                f"The table has at least {count:,} {what}, over the limit of {limit:,}. {_CURE}"
            )
