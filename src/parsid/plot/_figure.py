"""Making and saving figures without touching pyplot's global state."""

import io
import re
import textwrap
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from parsid._errors import ParsidError
from parsid._files import atomic_write
from parsid._types import FilePath

_DPI = 110
_UNDRAWABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")  # SVG forbids most


class Picture(Figure):
    """A figure that can display itself although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_DPI)
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, as ``pyplot.show`` does."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            adopt: Any = lambda *_, **__: self  # noqa: E731
            pyplot.figure(FigureClass=adopt)
        pyplot.show()


def grid(
    rows: int = 1, columns: int = 1, *, sharex: bool = False, heights: list[float] | None = None
) -> tuple[Figure, Any]:
    """Return a figure in the house style and its (rows, columns) array of axes; ``heights`` are in inches."""
    heights = heights or [2.2] * rows
    figure = Picture(figsize=(max(7.5, 0.6 + 2.3 * columns), 1.0 + sum(heights)), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=sharex, squeeze=False, height_ratios=heights)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
        if axes.size > 6:
            panel.set_title("", y=1.0)  # finding room for titles would take much of the drawing time
    return figure, axes


def plain(text: str) -> str:
    """Return a user's label so that Matplotlib draws it as typed, not as mathematics."""
    return _UNDRAWABLE.sub(" ", text).replace("$", r"\$")


def label(name: str, unit: str = "", *, width: int = 22) -> str:
    """Return "name [unit]" for an axis, on several lines if it is long."""
    text = f"{name} [{unit}]" if unit else name
    return plain(text if len(text) <= width else textwrap.fill(text, width, max_lines=6, placeholder="..."))


def finish(figure: Figure, title: str, *remarks: str) -> Figure:
    """Add the title, the remarks that are not empty, and one legend for all panels."""
    width = int(11 * figure.get_figwidth())
    lines = [textwrap.fill(line, width) for line in (title, "; ".join(filter(None, remarks))) if line]
    figure.suptitle(plain("\n".join(lines)), fontsize="medium")
    entries = {
        text: handle
        for panel in figure.axes
        for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 4), frameon=False
        )
    figure.align_ylabels([panel for panel in figure.axes if panel.get_ylabel()])
    return figure


def picture_format(path: FilePath) -> str:
    """Return the format that the name's ending gives."""
    ending = Path(path).suffix.lower().lstrip(".")
    if ending not in FigureCanvasBase.get_supported_filetypes():
        raise ParsidError(f"Cannot tell a picture format from the name {path}. End it in .png, .svg or .pdf.")
    return ending


def save(figure: Figure, path: FilePath) -> None:
    """Write ``figure`` atomically, in the format that the name's ending gives (.png, .svg, .pdf).

    Examples
    --------
    >>> import parsid
    >>> save(parsid.plot.step(parsid.Model(0.8, 1, 1, 0)), "step.svg")
    """
    if not isinstance(figure, Figure):
        raise ParsidError(f"Expected a figure and then a file name, not {type(figure).__name__} first.")
    ending = picture_format(path)
    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format=ending, dpi=_DPI)
