"""Integrals over frequency, on panels that narrow towards poles.

A uniform grid needs about 1 / (1 - |pole|) points; this needs its logarithm. Frequencies are in radians per
sample.
"""

import heapq

import numpy as np

from parsid._types import Array

_POINTS = 12


def pole_distance(w: Array, poles: Array) -> Array:
    """Return how far each frequency lies from the nearest pole, in the complex frequency plane."""
    poles = poles[np.abs(poles) > 1e-3]
    places = np.abs(np.angle(poles)) + 1j * np.maximum(np.abs(np.log(np.abs(poles))), 1e-13)
    return np.abs(w[:, None] - places).min(axis=1, initial=np.inf)


def quadrature(poles: Array, degree: int, edges: Array | None = None) -> tuple[Array, Array]:
    """Return rising nodes in (0, pi) and weights that give the mean of a function to near rounding error.

    The function is rational with these poles, times a trigonometric polynomial of this ``degree``, and may
    jump at ``edges``.
    """
    edges = np.array([0.0, np.pi]) if edges is None else edges
    while True:
        centres, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
        wide = widths > np.minimum(pole_distance(centres, poles), _POINTS / (degree + _POINTS))
        if not wide.any():
            break
        edges = np.union1d(edges, centres[wide])
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    return (centres[:, None] + np.outer(widths, nodes) / 2).ravel(), np.outer(widths, weights).ravel() / (
        2 * np.pi
    )


def graded_grid(poles: Array, degree: int, intervals: int) -> Array:
    """Return the ends of ``intervals`` pieces of [0, pi], over each of which a response changes alike."""

    def piece(start: float, stop: float) -> tuple[float, float, float]:
        scale = min(pole_distance(np.array([start + stop]) / 2, poles)[0], 1.0, 4 / (degree + 1))
        return (start - stop) / scale, start, stop

    pieces = [piece(0.0, np.pi)]
    while len(pieces) < intervals:
        _, start, stop = heapq.heappop(pieces)
        heapq.heappush(pieces, piece(start, (start + stop) / 2))
        heapq.heappush(pieces, piece((start + stop) / 2, stop))
    return np.array([0.0, *sorted(stop for *_, stop in pieces)])
