"""The information that an application needs, in the coordinates of an ``Experiment``."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from parsid._types import Array
from parsid.solvers._conic import pack, unpack

RIDGE = 1e-8
"""Information per sample below this share of the reference's is beneath the conic solver's notice."""


@dataclass(frozen=True, eq=False)
class Requirement:
    """The total information T must exceed each matrix, and give  z' T z >= bound  for each scenario z."""

    matrices: Array  # (count, r, r)
    scenarios: Array  # (count, r)
    bounds: Array  # (count,)

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Requirement":
        return cls(matrix[None], np.zeros((0, len(matrix))), np.zeros(0))

    @classmethod
    def of_scenarios(cls, scenarios: Array, bounds: Array) -> "Requirement":
        return cls(np.zeros((0, scenarios.shape[1], scenarios.shape[1])), scenarios, bounds)

    @classmethod
    def joined(cls, parts: Iterable["Requirement"]) -> "Requirement":
        fields = zip(*((part.matrices, part.scenarios, part.bounds) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def forms(self) -> Array:
        """Return the matrices; bare scenarios stand for the one quadratic that fits them best."""
        if len(self.matrices):
            return self.matrices
        squares = pack(self.scenarios[:, :, None] * self.scenarios[:, None])
        return unpack(np.linalg.lstsq(squares, self.bounds)[0])[None]

    def stretched(self, factors: Array) -> "Requirement":
        """Return the requirement for coordinates that are ``factors`` times the present ones."""
        return Requirement(self.matrices / np.outer(factors, factors), self.scenarios * factors, self.bounds)

    def samples_needed(self, information: Array, ridge: float = RIDGE) -> float:
        """Return how many samples meet the requirement, at this information per sample."""
        values, vectors = (
            np.linalg.eigh(information) if ridge else (np.diag(information), np.eye(len(information)))
        )
        roots = np.sqrt(np.maximum(values, 0.0) + ridge)
        whitening = vectors / roots
        needs = [linalg.eigvalsh(whitening.T @ matrix @ whitening)[-1] for matrix in self.matrices]
        reach = ((self.scenarios @ vectors * roots) ** 2).sum(axis=1)
        return float(max([*needs, (self.bounds / reach).max(initial=0.0)]))


def least_gain(needed: Callable[[float], float], samples: float, span: float) -> float:
    """Return the least gain at which the falling function ``needed`` is at most ``samples``.

    The search runs from 1 / span to span. Beyond it the answer is zero or infinity.
    """
    low, high = 1 / span, span
    if needed(low) <= samples:
        return 0.0
    if needed(high) > samples:
        return np.inf
    while high > low * (1 + 1e-11):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if needed(middle) <= samples else (middle, high)
    return float(high)
