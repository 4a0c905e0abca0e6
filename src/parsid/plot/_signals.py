"""Measured signals, one under another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data, require_data
from parsid.data._reading._survey import Logged
from parsid.plot._figure import finish, grid, label, plain
from parsid.plot._traces import TimeAxis

_MOST_ROWS = 16
_MOST_PANELS = 256
_BINS = 1000
_PANEL_INCHES = 1.3


def signals(data: Data) -> Figure:
    """Plot every input and output against time, with the runs side by side.

    Examples
    --------
    >>> import parsid
    >>> signals(parsid.Data([0, 1, 1, 1], [0, 0, 0.6, 0.8])).savefig("signals.png")
    """
    names, units = require_data(data).input_names + data.output_names, data.input_units + data.output_units
    axis = TimeAxis([len(run) for run in data.runs], data.dt)
    figure, panels = _panels(names, units, "sample" if data.dt == 1 else "time")
    for index, (panel, values) in enumerate(zip(panels, np.hstack([data.u, data.y]).T, strict=True)):
        axis.line(panel, values, **_style(index < data.n_inputs))
    return finish(figure, "")


def as_logged(logged: Sequence[Logged], title: str) -> Figure:
    """Plot signals against the file's own time, which is how ``start`` and ``stop`` are given."""
    if not logged:
        raise ParsidError("The signals cannot be drawn, because their times cannot be read.")
    shown, clock = logged[:_MOST_PANELS], logged[0].clock
    axis = "time" if clock.is_stamped else label("time", clock.unit)
    figure, panels = _panels([signal.name for signal in shown], [signal.unit for signal in shown], axis)
    end = max((signal.t[-1] for signal in shown if len(signal.t)), default=0.0)
    for panel, signal in zip(panels, shown, strict=True):
        t, values = _thinned(signal.t, signal.values)
        few = len(t) < 100
        panel.plot(
            clock.as_dates(t) if clock.is_stamped else t,
            values,
            marker="." * few,
            **_style(signal.is_input or few),
        )
        if few and len(t):  # a signal that is logged on change goes on at its last value
            edges = np.array([t[-1], end])
            panel.plot(
                clock.as_dates(edges) if clock.is_stamped else edges, values[[-1, -1]], ":", color="0.5"
            )
    if clock.is_stamped:
        for panel in panels:
            panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4, maxticks=8))
            panel.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(locator, show_offset=bool(clock.origin))
            )
    limits = [panel.get_xlim() for panel, signal in zip(panels, shown, strict=True) if len(signal.t)]
    for panel in panels if limits else ():
        panel.set_xlim(np.min(limits), np.max(limits))
    return finish(
        figure, title, f"the first {len(shown)} of {len(logged)} signals" * (len(shown) < len(logged))
    )


def _style(stepped: bool) -> dict[str, Any]:
    return {"color": "C0", "linewidth": 0.9, "drawstyle": "steps-post" if stepped else "default"}


def _panels(names: Sequence[str], units: Sequence[str], axis: str) -> tuple[Figure, list[Any]]:
    columns = min(-(-len(names) // _MOST_ROWS), 8)
    rows = -(-len(names) // columns)
    # Shared axes and automatic layout take time that grows with the square of the number of panels.
    figure, axes = grid(rows, columns, sharex=columns == 1, heights=[_PANEL_INCHES] * rows)
    figure.set_figwidth(max(9.0, 4.5 * columns))
    if columns > 1:
        figure.set_layout_engine(None)
        figure.subplots_adjust(0.25 / columns, 0.6 / rows, 0.99, 1 - 0.5 / rows, wspace=0.3, hspace=0.6)
    panels = list(axes.T.flat)
    for panel, name, unit in zip(panels, names, units, strict=False):
        panel.set_ylabel(label(name, unit, width=16), fontsize="small")
    for panel in axes[-1]:
        panel.set_xlabel(plain(axis))
    return figure, panels[: len(names)]


def _thinned(t: Array, values: Array) -> tuple[Array, Array]:
    """Return a long signal as the least and the greatest value in each of a thousand bins of time."""
    if len(t) <= 3 * _BINS:
        return t, values
    firsts = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], _BINS, endpoint=False)))
    extremes = np.column_stack([np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)])
    return t[firsts].repeat(2), extremes.ravel()
