"""How often an experiment meets its goal.

The requirement puts the whole confidence ellipsoid inside the application set. That is enough for the
probability, but most estimates outside the ellipsoid are acceptable too, and by how much differs from signal
to signal. So signals are compared by the distribution of the cost itself.
"""

import numpy as np
from scipy import special

from parsid._types import Array
from parsid.design._requirement import RIDGE, Requirement

_TINY = 1e-300


class SuccessOdds:
    """The distribution of each goal's cost, to second order, under a normal estimate.

    The cost is a weighted sum of chi-squared variables. It is taken as the shifted chi-squared variable with
    the same first three moments (Pearson), which is exact for equal weights and close in the upper tail.
    Of several goals the hardest counts.
    """

    def __init__(self, requirement: Requirement, quantile: float) -> None:
        self._forms = requirement.forms() / quantile  # an error z is acceptable if z' form z <= 1

    def _costs(self, information: Array) -> tuple[Array, Array, Array]:
        """Return each goal's cost after one sample as  shift + scale * chi-squared(degrees)."""
        root = covariance_root(information)
        weights = np.maximum(np.linalg.eigvalsh(root.T @ self._forms @ root), _TINY)
        largest = weights[:, -1]
        first, second, third = (((weights / largest[:, None]) ** k).sum(axis=1) for k in (1, 2, 3))
        return largest * (first - second**2 / third), largest * third / second, second**3 / third**2

    def risk(self, information: Array, samples: float) -> float:
        """Return the probability of missing the goal, at this information per sample."""
        shift, scale, degrees = self._costs(information)
        risks = special.chdtrc(degrees, np.maximum(samples - shift, 0) / scale)
        return float(np.clip(risks.max(), _TINY, 1 - 1e-12))

    def samples_needed(self, information: Array, risk: float) -> float:
        """Return the samples after which the goal is missed with the probability ``risk``."""
        shift, scale, degrees = self._costs(information)
        return float((shift + scale * special.chdtri(degrees, risk)).max())

    def axes(self, information: Array) -> Array:
        """Return a root of the covariance whose columns add to the cost independently."""
        root = covariance_root(information)
        return root @ np.linalg.eigh(root.T @ self._forms.sum(axis=0) @ root)[1]

    def reach(self, directions: Array) -> Array:
        """Return the multiple of each row that is the largest acceptable error."""
        costs = (directions @ self._forms * directions).sum(axis=2).max(axis=0)
        return 1 / np.sqrt(np.maximum(costs, _TINY))


def covariance_root(information: Array) -> Array:
    """Return R with R R' the inverse of the information."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(values, 0.0) + RIDGE)
