"""Which combinations of the parameters the data can tell, and names for those it cannot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parsid._types import Array
from parsid.numerics._least_squares import absorb


@dataclass(frozen=True, eq=False)
class Directions:
    """The singular value decomposition of a Jacobian whose columns were scaled to unit length."""

    scale: Array  # (n,) length of each column
    values: Array  # (rank,)
    visible: Array  # (n, rank)
    hidden: Array  # (n, n - rank)

    @classmethod
    def of(cls, jacobian: Array, precision: float, most: int | None = None) -> "Directions":
        """Keep at most ``most`` directions, and only those that stand out from a relative ``precision``."""
        scale = np.linalg.norm(jacobian, axis=0)
        scale[scale == 0] = 1.0
        _, values, right = np.linalg.svd(absorb(None, jacobian / scale))
        rank = int((values[:most] > precision * values[0]).sum())
        return cls(scale, values[:rank], right[:rank].T, right[rank:].T)

    @property
    def whitening(self) -> Array:
        """(n, rank) changes of the parameters that the Jacobian turns into orthonormal columns."""
        return self.visible / self.values / self.scale[:, None]

    def groups(self) -> list[Array]:
        """Return the indices of each set of parameters that can change together unseen."""
        if not self.hidden.size:
            return []
        from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

        linked = np.abs(self.hidden @ self.hidden.T) > 1e-8
        count, labels = connected_components(linked, directed=False)
        groups = [np.flatnonzero(labels == label) for label in range(count)]
        return [group for group in groups if linked[group[0]].any()]

    def mark_unknown(self, covariance: Array) -> Array:
        """Return ``covariance`` with infinity between the members of each group."""
        marked = covariance.copy()
        for group in self.groups():
            marked[np.ix_(group, group)] = np.inf
        return marked

    def complaint(self, names: Sequence[str]) -> str:
        """Return sentences that name the hidden parameters, or nothing if there are none."""
        sentences = []
        for group in self.groups():
            *first, last = (names[index] for index in group)
            if first:
                sentences.append(f"The parameters {', '.join(first)} and {last} cannot be told apart.")
            else:
                sentences.append(f"The parameter {last} has no effect on the outputs.")
        if sentences:
            sentences.append(f"Fix or merge parameters to leave {self.hidden.shape[1]} fewer.")
        return " ".join(sentences)
