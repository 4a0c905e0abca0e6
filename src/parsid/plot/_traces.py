"""Drawing sampled signals of any length, with their gaps and runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parsid._types import Array

_MOST_POINTS = 1500  # about two for each pixel


class TimeAxis:
    """Runs side by side on one axis. Long signals are cut into bins, of which the extremes are drawn."""

    def __init__(self, lengths: Sequence[int], dt: float) -> None:
        ends = np.cumsum(lengths)
        self.stride = 1 if ends[-1] <= 2 * _MOST_POINTS else -(-int(ends[-1]) // _MOST_POINTS)
        bins = [np.arange(end - length, end, self.stride) for end, length in zip(ends, lengths, strict=True)]
        self._firsts = np.concatenate(bins)
        self._breaks = np.cumsum([len(run) for run in bins])[:-1]
        self.starts = (ends - lengths) * dt
        self.time = self._apart(self._firsts * dt)

    def _apart(self, values: Array) -> Array:
        return np.insert(values.astype(float), self._breaks, np.nan)

    def extremes(self, signal: Array) -> tuple[Array, Array]:
        """Return each bin's least and greatest known value; NaN in gaps and between runs."""
        known = np.where(np.isfinite(signal), signal, np.nan)
        low, high = np.fmin.reduceat(known, self._firsts), np.fmax.reduceat(known, self._firsts)
        return self._apart(low), self._apart(high)

    def line(self, panel: Any, signal: Array, **style: Any) -> None:
        """Draw a line that is broken at gaps, with a dot for each sample that has no neighbour."""
        low, high = self.extremes(signal)
        missing = np.pad(np.isnan(low), 1, constant_values=True)
        time, values, alone = self.time, low, ~missing[1:-1] & missing[:-2] & missing[2:]
        if self.stride > 1:
            time, values, alone = time.repeat(2), np.column_stack([low, high]).ravel(), alone.repeat(2)
        panel.plot(time, values, **style)
        if alone.any():
            panel.plot(time[alone], values[alone], ".", color=style["color"], markersize=3)

    def marks(self, panel: Any, signal: Array, where: Array, **style: Any) -> None:
        """Mark the samples ``where`` is true, one for each bin."""
        if where.any():
            values = self.extremes(np.where(where, signal, np.nan))[1]
            panel.plot(self.time[~np.isnan(values)], values[~np.isnan(values)], linestyle="none", **style)

    def band(self, panel: Any, lower: Array, upper: Array, **style: Any) -> None:
        """Shade between two signals."""
        panel.fill_between(self.time, self.extremes(lower)[0], self.extremes(upper)[1], **style)
