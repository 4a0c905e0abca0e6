"""Integration of tanks that drain by Torricelli's law: dx/dt = drains @ sqrt(x) + pumps @ u."""

import numpy as np

from parsid._types import Array
from parsid.numerics._jit import kernel


@kernel(allocates=True)
def fill_levels(drains: Array, pumps: Array, u: Array, dt: float, substeps: int, levels: Array) -> None:
    """Fill ``levels[1:]`` from ``levels[0]`` by Runge-Kutta steps. No level or pump flow goes below zero."""
    n, h = len(drains), dt / substeps
    roots, slope, mean = np.zeros(n), np.zeros(n), np.zeros(n)
    for k in range(len(levels) - 1):
        x = levels[k + 1]
        for i in range(n):
            x[i] = levels[k, i]
        for _ in range(substeps):
            for lead, share in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                for i in range(n):
                    roots[i] = np.sqrt(max(x[i] + lead * h * slope[i], 0.0))
                for i in range(n):
                    total = 0.0
                    for j in range(n):
                        total += drains[i, j] * roots[j]
                    for j in range(u.shape[1]):
                        total += pumps[i, j] * max(u[k, j], 0.0)
                    slope[i] = total
                    mean[i] += share * total
            for i in range(n):
                x[i], mean[i] = max(x[i] + h * mean[i], 0.0), 0.0
