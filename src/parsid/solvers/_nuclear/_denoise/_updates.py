"""The updates of the output signal that the thesis compares with solving the normal equations.

Each approximates the minimiser of the quadratic x'M x / 2 - r'x, with M = diag(diagonal) + A'A.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from parsid._types import Array
from parsid.solvers._nuclear._bounds import Correction, LinearMap

DIRECTIONS = ("gradient", "bfgs", "newton")
STEP_RULES = ("armijo", "wolfe", "bb")

_REDUCTION = 1e-2
"""The inner iteration stops when its gradient has shrunk by this much, or after ``_MOST_INNER`` steps."""
_MOST_INNER = 300
_DECREASE, _CURVATURE = 0.3, 0.6


def linearised(linear: LinearMap) -> Callable[[Array], Correction]:
    """Return the update of Primal ADMM, whose proximal term replaces A'A by a multiple of the identity."""
    return lambda diagonal: lambda r: r / (diagonal + linear.norm_bound)


def _armijo(slope: float, curvature: float, length: float = 1.0) -> float:
    """Halve ``length`` until the decrease is sufficient. Along a line the function is a known parabola."""
    while length * curvature / 2 > (_DECREASE - 1) * slope:
        length /= 2
    return length


def _wolfe(slope: float, curvature: float) -> float:
    """Double and bisect until the decrease is sufficient and the slope has flattened."""
    low, length, high = 0.0, 1.0, np.inf
    while True:
        if _armijo(slope, curvature, length) < length:
            high = length
        elif slope + length * curvature < _CURVATURE * slope:
            low = length
        else:
            return length
        length = min(2 * length, (low + high) / 2)


class LineSearch:
    """The update of Iterative ADMM. ``counts`` gains the number of inner iterations of each call."""

    def __init__(self, linear: LinearMap, direction: str, rule: str) -> None:
        self._map, self._direction, self._rule = linear, direction, rule
        self._image = np.empty(linear.shape)
        self.counts: list[int] = []

    def __call__(self, diagonal: Array) -> Correction:
        """Start on the quadratic of a new penalty. BFGS keeps its matrix until the next one."""
        self._diagonal, self._spectral_length = diagonal, 0.0
        penalty = 1 / diagonal.max()
        self._metric: Correction = lambda r: penalty * r
        if self._direction == "newton":
            self._metric = self._map.factorise(diagonal)
        elif self._direction == "bfgs":
            self._inverse = np.zeros((diagonal.size, diagonal.size), order="F")
            np.fill_diagonal(self._inverse, 1 / (diagonal.max() + self._map.norm_bound))
            self._metric = lambda r: blas.dsymv(1.0, self._inverse, r)
        return self._minimise

    def _learn(self, move: Array, change: Array, curvature: float) -> None:
        """Update the Barzilai-Borwein length and the BFGS matrix, given change = M move."""
        if self._rule != "bb" and self._direction != "bfgs":
            return
        guess = self._metric(change)
        ratio = float(change @ guess) / curvature
        self._spectral_length = 1 / ratio
        if self._direction == "bfgs":
            blas.dsyr2(1 / curvature, move, (1 + ratio) / 2 * move - guess, a=self._inverse, overwrite_a=True)

    def _minimise(self, r: Array) -> Array:
        x, value, goal, count = np.zeros_like(r), 0.0, _REDUCTION**2 * (r @ r), 0
        while count < _MOST_INNER and r @ r > goal:
            move = self._metric(r)
            change = self._diagonal * move
            self._map.apply(move, self._image)
            self._map.add_adjoint(self._image, change)
            slope, curvature = -float(r @ move), float(move @ change)
            if not slope < 0 < curvature:  # only rounding is left
                break
            length = self._spectral_length if self._rule == "bb" else 0.0
            # A Barzilai-Borwein step may climb, but not above where this minimisation began.
            if not length or value + length * (slope + length * curvature / 2) > 0:
                length = (_wolfe if self._rule == "wolfe" else _armijo)(slope, curvature)
            x += length * move
            r -= length * change
            value += length * (slope + length * curvature / 2)
            self._learn(move, change, curvature)
            count += 1
        self.counts.append(count)
        return x
