"""Making and saving figures without touching pyplot's global state."""

from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from parsid._errors import ParsidError
from parsid._files import atomic_write
from parsid._types import FilePath


def grid(rows: int = 1, columns: int = 1, *, sharex: bool = False) -> tuple[Figure, Any]:
    """Return a figure in the house style and its (rows, columns) array of axes."""
    figure = Figure(figsize=(max(7.5, 3.2 * columns), 1.0 + 2.2 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=sharex, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """Return a user's label so that Matplotlib draws it as typed, not as mathematics."""
    return text.replace("$", r"\$")


def picture_format(path: FilePath) -> str:
    """Return the format that the name's ending gives."""
    ending = Path(path).suffix.lower().lstrip(".")
    if ending not in FigureCanvasBase.get_supported_filetypes():
        raise ParsidError(f"Cannot tell a picture format from the name {path}. End it in .png, .svg or .pdf.")
    return ending


def save(figure: Figure, path: FilePath) -> None:
    """Write ``figure`` atomically, in the format that the name's ending gives (.png, .svg, .pdf)."""
    ending = picture_format(path)
    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format=ending, dpi=110)
