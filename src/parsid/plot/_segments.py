"""A record with the segments that a filter found in it."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from parsid._checks import signal
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data
from parsid.filtering import (
    ChangeResult,
    CovarianceFilterResult,
    MeanCovarianceFilterResult,
    MeanFilterResult,
    TrendFilterResult,
)
from parsid.plot._figure import grid, plain

Result = (
    MeanFilterResult | CovarianceFilterResult | MeanCovarianceFilterResult | TrendFilterResult | ChangeResult
)

_MOST_PANELS = 12
_MOST_MARKS = 100  # more lines than this would hide the data


class _Layer(NamedTuple):
    curves: list[Array]  # each (N, channels)
    steps: Array | None  # where they step, if they are constant in between
    colour: str
    label: str


def segments(y: Any, result: Result) -> Figure:
    """Plot each channel with what was fitted to it and the changes.

    A covariance is drawn as a band of two standard deviations round the mean.

    Parameters
    ----------
    y : array_like, shape (N,) or (N, channels), or Data
        What was filtered. Data also supplies names, units and the time axis.
    result : the result of find_changes or of an l1 filter

    Examples
    --------
    >>> import parsid
    >>> y = [0, 0, 0, 1, 1, 1]
    >>> segments(y, parsid.mean_filter(y, weight=0.3)).savefig("segments.png")
    """
    if not isinstance(result, Result):
        raise ParsidError(
            f"result must come from one of the l1 filters or find_changes, not be a {type(result).__name__}."
        )
    data = y if isinstance(y, Data) else Data(None, signal(y, "y", gaps=True))
    layers = _layers(result)
    if data.y.shape != (wanted := layers[0].curves[0].shape):
        raise ParsidError(
            f"y has shape {data.y.shape} but the result is for {wanted}. Pass what was filtered."
        )
    time, shown = data.time, min(data.n_outputs, _MOST_PANELS)
    figure, axes = grid(shown, sharex=True)
    for channel, panel in enumerate(axes[:, 0]):
        panel.plot(time, data.y[:, channel], ".", color="0.7", markersize=2, rasterized=True, label="data")
        for curves, starts, colour, label in layers:
            corners = slice(None) if starts is None else np.r_[0, starts, len(time) - 1]
            style = "default" if starts is None else "steps-post"
            for curve in curves:
                lines = panel.plot(
                    time[corners], curve[corners, channel], colour, drawstyle=style, linewidth=1.2
                )
            lines[0].set_label(label)
        for change in result.changes if len(result.changes) <= _MOST_MARKS else ():
            panel.axvline(time[change], color="0.3", linewidth=0.6, linestyle=":")
        unit = data.output_units[channel]
        panel.set_ylabel(plain(data.output_names[channel] + (f" [{unit}]" if unit else "")))
    axes[-1, 0].set_xlabel("sample" if data.dt == 1 else "time")
    if shown < data.n_outputs:
        axes[0, 0].set_title(f"The first {shown} of {data.n_outputs} channels")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _layers(result: Result) -> list[_Layer]:
    if isinstance(result, TrendFilterResult):
        return [_Layer([result.trend.reshape(len(result.trend), -1)], None, "C0", "l1 optimum")]
    if isinstance(result, ChangeResult):
        trend = result.trend.reshape(len(result.trend), -1)
        segment = result.changes.searchsorted(np.arange(len(trend)), side="right")
        centre, width = (
            trend + result.season.reshape(trend.shape),
            2 * result.deviations[segment].reshape(trend.shape),
        )
        noise = _Layer([centre - width, centre + width], None, "C0", r"noise, $\pm 2\sigma$")
        return [noise, _Layer([trend], None, "C3", "trend")]
    optimum, refit = _curves(result)
    band = "" if isinstance(result, MeanFilterResult) else r", $\pm 2\sigma$"
    return [
        _Layer(optimum, result.jumps, "C0", "l1 optimum" + band),
        _Layer(refit, result.changes, "C3", "refitted levels" + band),
    ]


def _curves(
    result: MeanFilterResult | CovarianceFilterResult | MeanCovarianceFilterResult,
) -> tuple[list[Array], list[Array]]:
    """Return the (N, channels) curves of the optimum and of the refit: a mean, or both edges of a band."""
    channels = len(result.scale)
    if isinstance(result, MeanFilterResult):
        return [result.mean.reshape(-1, channels)], [result.refitted.reshape(-1, channels)]

    def edges(mean: Array, covariance: Array) -> list[Array]:
        width = 2 * np.sqrt(covariance.reshape(-1, channels, channels).diagonal(axis1=1, axis2=2))
        return [mean.reshape(-1, channels) + sign * width for sign in (-1, 1)]

    if isinstance(result, CovarianceFilterResult):
        return edges(result.offset, result.covariance), edges(result.offset, result.refitted)
    segment = result.changes.searchsorted(np.arange(len(result.mean)), side="right")
    refit = edges(result.mean_levels, result.covariance_levels)
    return edges(result.mean, result.covariance), [curve[segment] for curve in refit]
