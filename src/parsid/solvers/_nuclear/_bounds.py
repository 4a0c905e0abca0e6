"""The form that every nuclear-norm problem is put in, and the bounds on its optimum.

    minimise over step:   gamma |A(base + step)|_*  +  sum(weights * step^2) / 2

A is linear, and a zero weight makes a variable free. Any matrix L with |L|_2 <= gamma whose adjoint
g = A'(L) vanishes at the free variables proves the lower bound <L, A(base)> - sum(g^2 / weights) / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._admm import within_tolerance
from parsid.solvers._nuclear._singular import Shrinker
from parsid.solvers._result import SolverResult, Status

EPSILON = float(np.finfo(float).eps)

Correction: TypeAlias = Callable[[Array], Array]
"""Takes r, which it may overwrite, to the x of a linear system M x = r."""


class LinearMap(Protocol):
    """A problem's structure. Variables are flat, of order 1, and matrices are C-ordered."""

    shape: tuple[int, int]
    base: Array
    weights: Array
    norm_bound: float
    """About the largest eigenvalue of A'A; ``block_rows`` for a Hankel matrix."""

    def apply(self, x: Array, out: Array) -> None:
        """Set the matrix ``out`` to A(x)."""

    def add_adjoint(self, matrix: Array, out: Array) -> None:
        """Add A'(matrix) to ``out``."""

    def factorise(self, diagonal: Array) -> Correction:
        """Return the solver for M = diag(diagonal) + A'A; ``diagonal`` is a multiple of ``weights``."""


@dataclass(frozen=True, kw_only=True, eq=False)
class NuclearSolution(SolverResult):
    """The best variables ``x`` found, how far above the optimum they can be, and the matrix's rank."""

    x: Array
    gap: float
    rank: int


class Certifier:
    """Keeps the best upper and lower bounds of one solve at a time."""

    def __init__(self, linear: LinearMap) -> None:
        self._map, self._shrinker = linear, Shrinker(linear.shape[0])
        self.has_free = not linear.weights.all()
        self._reciprocals = np.zeros_like(linear.weights)
        np.divide(1.0, linear.weights, out=self._reciprocals, where=linear.weights > 0)
        # No representable point has a nuclear norm that is known more closely than this.
        self._rounding = (
            8 * EPSILON * float(linear.shape[0] * linear.norm_bound * linear.base @ linear.base) ** 0.5
        )

    def begin(self, gamma: float, tol: float) -> None:
        """Forget the bounds of the last solve."""
        if not 1e-100 < gamma < 1e100:
            raise ParsidError(
                "The weight and the data are over 100 powers of ten apart. Rescale one of them."
            )
        self._gamma, self.tol = gamma, _checks.number(tol, "tol", above=0, below=1)
        self._precise = self._map.shape[0] * EPSILON**0.5 > 0.1 * self.tol
        self.upper, self.lower, self._slack, self._best = np.inf, 0.0, 0.0, np.zeros_like(self._map.base)

    @cached_property
    def _free_solver(self) -> Correction:
        """Weights so heavy that only the free variables move."""
        return self._map.factorise(self._map.weights * (1e14 * self._reciprocals.max(initial=1.0)))

    def _adjoint(self, matrix: Array) -> Array:
        result = np.zeros_like(self._map.base)
        self._map.add_adjoint(matrix, result)
        return result

    def remove_free(self, matrix: Array, scratch: Array) -> Array:
        """Subtract from ``matrix`` the nearest A(x) with x in the free variables, and return that x."""
        x = self._free_solver(self._adjoint(matrix))
        self._map.apply(x, scratch)
        matrix -= scratch
        return x

    def check(
        self, step: Array, image: Array, dual: Array, radius: float, scratch: Array
    ) -> tuple[float, float]:
        """Tighten the bounds with image = A(base + step) and ``dual``, of spectral norm ``radius`` or less.

        Return the parts of this pair's gap that are due to the image and to the dual matrix, which is
        made feasible in place.
        """
        fit = float(self._map.weights @ (step * step)) / 2
        nuclear = float(self._shrinker.values(image, self._precise).sum())
        nuclear = self._gamma * nuclear if nuclear > self._rounding else 0.0
        if nuclear + fit < self.upper:
            self.upper, self._best = nuclear + fit, step.copy()
            self._slack = self._rounding * (self._gamma * (nuclear > 0) + self._rounding)
        most = self._gamma / radius
        alignment = float(np.vdot(dual, image))
        aligned = most * alignment
        if self.has_free:
            self.remove_free(dual, scratch)
            alignment = float(np.vdot(dual, image))
            most = self._gamma / max(float(self._shrinker.values(dual, False).max()), 0.5 * radius)
        adjoint = self._adjoint(dual)
        slope, curvature = alignment - float(adjoint @ step), float(self._reciprocals @ (adjoint * adjoint))
        length = most if most * curvature <= slope else max(slope, 0.0) / max(curvature, 1e-300)
        lower = length * (slope - length * curvature / 2)
        self.lower = max(self.lower, lower)
        return max(nuclear - aligned, 0.0), abs(aligned + fit - lower)

    @property
    def solved(self) -> bool:
        """Whether the best point is proved to be within the tolerance, or within rounding, of the optimum."""
        return within_tolerance(self.upper - self.lower - self._slack, self.lower, self.tol)

    def solution(self, iterations: int, rank: int, otherwise: Status) -> NuclearSolution:
        """Return the best point; ``otherwise`` is its status if it is not ``solved``."""
        return NuclearSolution(
            objective=self.upper,
            iterations=iterations,
            status=Status.SOLVED if self.solved else otherwise,
            x=self._map.base + self._best,
            gap=max(self.upper - self.lower, 0.0),
            rank=rank,
        )
