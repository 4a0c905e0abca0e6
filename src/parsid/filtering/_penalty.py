"""The penalty on steps, and the weights that follow from it and the data."""

from dataclasses import dataclass

import numpy as np

from parsid._checks import choice
from parsid._types import Array
from parsid.filtering._samples import per_sample, segment_means

_ABOVE_NOISE = 1.01
_BELOW_CHANGE = 0.4  # a short segment is pulled from both ends, so it vanishes at a half


@dataclass(frozen=True)
class Penalty:
    """The sum over groups g of ``factors[g]`` times the 2-norm of coordinates ``edges[g]:edges[g + 1]``."""

    edges: Array
    factors: Array

    @classmethod
    def named(cls, name: object, factors: Array) -> "Penalty":
        """Return the group penalty, or the element-wise one with a factor for each coordinate."""
        if choice(name, "penalty", ("elementwise", "group")) == "group":
            return cls(np.array([0, len(factors)]), np.ones(1))
        return cls(np.arange(len(factors) + 1), factors)

    def total(self, values: Array) -> float:
        """Return the penalty on the steps of (N, d) ``values``."""
        return float(self._norms(np.diff(values, axis=0)).sum(axis=0) @ self.factors)

    def largest_weight(self, residuals: Array) -> float:
        """Return the least weight at which a fit with these (N, d) residuals needs no more steps."""
        return float(self._dual_norms(residuals.cumsum(axis=0)[:-1]).max(initial=0.0))

    def default_weight(self, statistics: Array, bounds: Array) -> float:
        """Return the weight that just flattens the noise in the segments, or less if a change needs it."""
        means, lengths = segment_means(statistics, bounds), np.diff(bounds)
        noise = self.largest_weight(statistics - per_sample(means, bounds))
        # The weight that would merge each pair of neighbours, were they alone.
        merging = self._dual_norms(np.diff(means, axis=0)) / (1 / lengths[1:] + 1 / lengths[:-1])
        return min(_ABOVE_NOISE * noise, _BELOW_CHANGE * float(merging.min(initial=np.inf)))

    def _norms(self, values: Array) -> Array:
        if len(self.factors) == values.shape[1]:
            return np.abs(values)
        return np.sqrt(np.add.reduceat(values**2, self.edges[:-1], axis=1))

    def _dual_norms(self, values: Array) -> Array:
        return (self._norms(values) / self.factors).max(axis=1)
