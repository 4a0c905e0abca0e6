"""Writing files so that nothing is lost."""

import csv
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any

from parsid._errors import ParsidError
from parsid._types import FilePath


def expanded(path: FilePath) -> Path:
    """Return ``path`` with the home folder for a ``~`` that no shell has expanded."""
    return Path(os.path.expanduser(path))


@contextmanager
def atomic_write(path: FilePath, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Yield a file that replaces ``path`` only once it is whole. Text is UTF-8."""
    target = expanded(path).resolve()
    draft = target.with_name(f".parsid-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") if binary else open(draft, "x", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        elif target.exists():
            raise ParsidError(f"Cannot write {path}: it is not a regular file. Choose another name.")
        os.replace(draft, target)
    except OSError as error:
        raise ParsidError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        if draft.exists():
            draft.unlink()


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath]) -> None:
    """Refuse, before any work, outputs that have no folder or would replace an input or each other."""
    sources = [path for source in inputs for path in (Path(source), expanded(source)) if path.exists()]
    taken = set()
    for output in outputs:
        if output is None:
            continue
        target = expanded(output).resolve()
        if target.is_dir():
            raise ParsidError(f"Cannot write {output}: it is a folder. Give a file name.")
        if not target.parent.is_dir():
            raise ParsidError(f"Cannot write {output}: the folder {Path(output).parent} does not exist.")
        if target.exists() and any(target.samefile(source) for source in sources):
            raise ParsidError(f"{output} is an input and would be overwritten. Choose another name.")
        if target in taken:
            raise ParsidError(f"{output} is named for two outputs. Give each its own file.")
        taken.add(target)


def spreadsheet_text(text: str) -> str:
    """Return a CSV cell that a spreadsheet shows as text instead of running it as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r") else text


def write_csv(file: IO[str], header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table whose text stays text in a spreadsheet and whose numbers keep every digit."""
    csv.writer(file, lineterminator="\n").writerows(
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row]
        for row in chain([header], rows)
    )
