"""A record with the segments that a filter found in it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parsid._checks import signal
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.data._data import Data
from parsid.filtering import CovarianceFilterResult, MeanCovarianceFilterResult, MeanFilterResult
from parsid.plot._figure import grid, plain

Result = MeanFilterResult | CovarianceFilterResult | MeanCovarianceFilterResult

_MOST_PANELS = 12
_MOST_MARKS = 100  # more lines than this would hide the data


def segments(y: Any, result: Result) -> Figure:
    """Plot each channel with the filter's optimum, the refitted levels and the changes.

    A covariance is drawn as a band of two standard deviations round the mean.

    Parameters
    ----------
    y : array_like, shape (N,) or (N, channels), or Data
        What was filtered. Data also supplies names, units and the time axis.
    result : the result of mean_filter, covariance_filter or mean_covariance_filter

    Examples
    --------
    >>> import parsid
    >>> y = [0, 0, 0, 1, 1, 1]
    >>> segments(y, parsid.mean_filter(y, weight=0.3)).savefig("segments.png")
    """
    if not isinstance(result, Result):
        raise ParsidError(f"result must come from one of the l1 filters, not be a {type(result).__name__}.")
    data = y if isinstance(y, Data) else Data(None, signal(y, "y", gaps=True))
    fitted = result.mean if isinstance(result, MeanFilterResult) else result.covariance
    if data.y.shape != (len(fitted), len(result.scale)):
        wanted = len(fitted), len(result.scale)
        raise ParsidError(
            f"y has shape {data.y.shape} but the result is for {wanted}. Pass what was filtered."
        )
    optimum, refit = _curves(result)
    time, shown = data.time, min(data.n_outputs, _MOST_PANELS)
    band = "" if isinstance(result, MeanFilterResult) else r", $\pm 2\sigma$"
    figure, axes = grid(shown, sharex=True)
    for channel, panel in enumerate(axes[:, 0]):
        panel.plot(time, data.y[:, channel], ".", color="0.7", markersize=2, rasterized=True, label="data")
        for curves, starts, colour, label in (
            (optimum, result.jumps, "C0", "l1 optimum"),
            (refit, result.changes, "C3", "refitted levels"),
        ):
            corners = np.r_[0, starts, len(time) - 1]
            for curve in curves:
                lines = panel.step(
                    time[corners], curve[corners, channel], colour, where="post", linewidth=1.2
                )
            lines[0].set_label(label + band)
        for change in result.changes if len(result.changes) <= _MOST_MARKS else ():
            panel.axvline(time[change], color="0.3", linewidth=0.6, linestyle=":")
        unit = data.output_units[channel]
        panel.set_ylabel(plain(data.output_names[channel] + (f" [{unit}]" if unit else "")))
    axes[-1, 0].set_xlabel("sample" if data.dt == 1 else "time")
    if shown < data.n_outputs:
        axes[0, 0].set_title(f"The first {shown} of {data.n_outputs} channels")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _curves(result: Result) -> tuple[list[Array], list[Array]]:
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
