"""Terminal output. Results go to standard output; messages and progress go to standard error."""

import io
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_QUIET_SECONDS = 5.0


def printable(text: str) -> str:
    """Names from users' files must not steer the terminal."""
    return _CONTROL.sub("?", text)


def show(text: str = "") -> None:
    """Print a result."""
    print(printable(text))


def say(text: str) -> None:
    """Print a message."""
    print(printable(text), file=sys.stderr)


@contextmanager
def data_output() -> Iterator[IO[str]]:
    """Yield standard output; if it is redirected, with the encoding and line ends of a saved file."""
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        yield sys.stdout
        return
    sys.stdout.flush()
    file = io.TextIOWrapper(sys.stdout.buffer, encoding="utf-8", newline="")
    try:
        yield file
    finally:
        file.detach()


def say_compiling() -> None:
    """Explain the wait on first use."""
    say("Compiling numerical kernels; later runs reuse them and start faster.")


def show_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print aligned columns: the first to the left, the others to the right."""
    lines = [[str(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        show("  ".join([first.ljust(widths[0]), *cells]).rstrip())


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a ``progress(stage, done, total)`` callback: a bar on a terminal, occasional lines in a log."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(stage: str, done: int, total: int) -> None:
            nonlocal last
            if time.monotonic() - last > _QUIET_SECONDS:
                last = time.monotonic()
                say(f"{stage}: {done} of {total}")

        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Working", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
