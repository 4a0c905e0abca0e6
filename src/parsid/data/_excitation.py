"""How much an input can reveal: its order of persistent excitation."""

from collections.abc import Sequence

import numpy as np

from parsid._types import Array
from parsid.numerics._signals import interpolate_gaps, windows

_RANK_TOLERANCE = 1e-9  # of the covariance's largest eigenvalue; rounding to five digits stays below it
_MOST_WINDOWS = 200_000


def excitation_order(runs: Sequence[Array], most: int) -> int:
    """Return the largest s <= ``most`` for which s consecutive samples of the inputs vary independently.

    ``runs`` holds one (samples, inputs) array per run. A model of order n needs about 2 n. A constant, or
    inputs that copy each other, give 0; each sinusoid adds 2. A run counts as if it had been constant before
    its start whenever it opens with a step, since that is how step tests are made.
    """
    stacked = np.concatenate(runs)
    inputs = stacked.shape[1]
    if inputs == 0 or np.isnan(stacked).all(axis=0).any():
        return 0
    spread = np.nanmax(stacked, axis=0) - np.nanmin(stacked, axis=0)
    if (spread == 0).any():
        return 0
    centre = np.nanmean(stacked, axis=0)
    gram, total, count = np.zeros((most * inputs, most * inputs)), np.zeros(most * inputs), 0
    for run in runs:
        u = interpolate_gaps((run - centre) / spread)
        changes = np.diff(u, axis=0).any(axis=1)
        if changes.sum() <= len(u) // 4:
            u = np.pad(u, ((most, 0), (0, 0)), mode="edge")
        for start in range(0, len(u) - most + 1, _MOST_WINDOWS // most):
            rows = windows(u[start : start + _MOST_WINDOWS // most + most - 1], most)
            gram += rows.T @ rows
            total += rows.sum(axis=0)
            count += len(rows)
    if count <= most * inputs and most > 1:
        return excitation_order(runs, most - 1)
    gram -= np.outer(total, total) / max(count, 1)
    for order in range(most, 0, -1):
        eigenvalues = np.linalg.eigvalsh(gram[: order * inputs, : order * inputs])
        if eigenvalues[0] > _RANK_TOLERANCE * eigenvalues[-1]:
            return order
    return 0
