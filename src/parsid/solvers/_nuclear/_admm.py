"""The ADMM loop of every nuclear-norm problem; ``_bounds`` states the problem.

The loop is in Douglas-Rachford form. Its state is the one matrix ``point`` = Z + multiplier / penalty, from
which shrinking the singular values by ``threshold`` = gamma / penalty recovers the low-rank matrix Z. That
makes it a fixed-point iteration, which can be accelerated.
"""

from collections.abc import Callable

import numpy as np

from parsid import _checks
from parsid._types import Array
from parsid.numerics._admm import penalty_factor
from parsid.solvers._nuclear._anderson import Anderson
from parsid.solvers._nuclear._bounds import EPSILON, Certifier, Correction, LinearMap, NuclearSolution
from parsid.solvers._nuclear._singular import Shrinker
from parsid.solvers._result import Status

MAX_ITERATIONS = 10_000
MATRICES_HELD = 12
"""The loop's memory, in matrices of the problem's shape."""

_MEMORY = (MATRICES_HELD - 4) // 2
STIFFEST = 1e10
"""The limit on penalty times |A'A|, which is the condition number of the update's equations."""


class NuclearAdmm:
    """Set up once for a ``LinearMap``; each ``solve`` starts where the last one stopped.

    ``update`` takes the place of the map's exact ``factorise``. One that leaves much of its system unsolved
    makes the variables part of the state, and must not be ``accelerated``.
    """

    def __init__(
        self,
        linear: LinearMap,
        update: Callable[[Array], Correction] | None = None,
        *,
        accelerated: bool = True,
    ) -> None:
        self._map, self._update = linear, update or linear.factorise
        self._certifier, self._shrinker = Certifier(linear), Shrinker(linear.shape[0])
        self._point, self._reflection, self._image, self._dual = np.zeros((4, *linear.shape))
        self._anderson = Anderson(self._point, self._reflection, self._image, _MEMORY if accelerated else 1)
        self._step = np.zeros_like(linear.base)
        linear.apply(linear.base, self._image)
        if self._certifier.has_free:
            self._step -= self._certifier.remove_free(self._image, self._reflection)
        self._sigma = max(self._shrinker.values(self._image, False).sum() / min(linear.shape), EPSILON)
        self._gamma, self._threshold = 1.0, self._guess(1.0)

    def _guess(self, gamma: float) -> float:
        """Return the threshold of a penalty between the terms' curvatures, gamma / sigma and 1 / |A'A|."""
        pull, share = gamma * self._map.norm_bound, 0.22
        if self._certifier.has_free:
            # Free variables have far to go however small gamma is, and go at most one threshold a step.
            pull, share = pull + 0.02 * self._sigma, 0.8
        return float(share * self._sigma**0.65 * pull**0.35)

    def _restart(self, threshold: float) -> None:
        """Take a plain step from the last check, and change the penalty while keeping the multiplier."""
        threshold = max(threshold, self._gamma * self._map.norm_bound / STIFFEST)
        np.multiply(self._dual, threshold / self._threshold, out=self._point)
        self._point += self._image
        self._threshold = threshold
        self._diagonal = self._map.weights * (threshold / self._gamma)
        self._correct = self._update(self._diagonal)
        gram_error = EPSILON * np.vdot(self._point, self._point) / threshold**2
        self._precise = bool(gram_error > 0.01 * self._certifier.tol)
        self._anderson.forget()

    def _iterate(self) -> int:
        """Shrink, then minimise the augmented Lagrangian over the variables; return the rank of Z."""
        rank = self._shrinker.reflect(self._point, self._threshold, self._precise, self._reflection)
        self._image -= self._reflection
        gradient = self._diagonal * self._step
        self._map.add_adjoint(self._image, gradient)
        self._step -= self._correct(gradient)
        self._map.apply(self._map.base + self._step, self._image)
        return rank

    def _check(self) -> tuple[float, float]:
        np.subtract(self._point, self._reflection, out=self._dual)
        self._dual *= 0.5
        return self._certifier.check(self._step, self._image, self._dual, self._threshold, self._reflection)

    def solve(self, gamma: float, tol: float, max_iterations: int) -> NuclearSolution:
        """Iterate until a duality gap proves that the objective's relative error is within ``tol``."""
        max_iterations = _checks.integer(max_iterations, "max_iterations")
        certifier = self._certifier
        certifier.begin(gamma, tol)
        threshold, self._gamma = self._threshold * self._guess(gamma) / self._guess(self._gamma), gamma
        self._restart(threshold)

        # A check costs as much as an iteration. It is made when the penalty is due for review, and when
        # the residual has fallen as far as the last check says that it must.
        review, period, promising = 6 if certifier.has_free else 4, 8.0, 0.0
        for iteration in range(1, max_iterations + 1):
            rank = self._iterate()
            residual = self._anderson.record()
            if iteration >= min(review, max_iterations) or residual <= promising:
                primal, dual = self._check()
                if certifier.solved or iteration == max_iterations:
                    break
                shortfall = certifier.tol * certifier.upper / max(primal + dual, 1e-300)
                promising = residual * min(shortfall if certifier.has_free else shortfall**0.7, 0.8)
                if iteration >= review:
                    review = iteration + int(period)
                    if (factor := penalty_factor(primal, dual, 8.0)) != 1.0:
                        # Ever rarer changes keep the convergence of a fixed penalty.
                        period *= 1.2
                        self._restart(self._threshold / factor**0.7)
                        continue
            self._anderson.advance()
        return certifier.solution(iteration, rank, Status.ITERATION_LIMIT)
