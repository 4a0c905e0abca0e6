"""The covariance filter's problem (A.2.9), and the joint problem (A.2.7) as an instance of it.

Append a constant 1 to each sample and let Z = [[X, -x], [-x', c]]. Minimising  -log det Z + [y; 1]' Z [y; 1]
over c, which is not penalised, leaves twice the loss of (A.2.7) plus 1.
"""

from dataclasses import dataclass

import numpy as np

from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.filtering._penalty import Penalty
from parsid.filtering._samples import steps
from parsid.solvers._fused._solve import FusedProblem, solve_fused
from parsid.solvers._fused._taut_string import TIE, taut_string
from parsid.solvers._result import SolverResult, Status

_SINGULAR = 1e-6  # singular values of the samples; the Newton systems hold their fourth powers
_LEAST_DEFAULT = 1e-2  # of a typical statistic: at a weight of zero the likelihood has no maximum


@dataclass(frozen=True, kw_only=True, eq=False)
class Moments(SolverResult):
    """The second moment (segments, side, side) of samples ``bounds[k]:bounds[k + 1]``, the inverse of Z."""

    bounds: Array
    moments: Array


class CovarianceProblem:
    """Complete samples (N, channels), and one penalty for X followed, if ``joint``, by one for x."""

    def __init__(self, y: Array, penalty: object, joint: bool) -> None:
        samples, channels = y.shape
        self._y = np.column_stack([y, np.ones(samples)]) if joint else y
        self._side = channels + joint
        _check_regular(self._y, channels)
        self._rows, self._columns = np.tril_indices(self._side)
        # Entries off the diagonal occur twice, so sqrt(2) both packs them and weights their absolute values.
        self._packing = np.where(self._rows == self._columns, 1.0, np.sqrt(2))
        self._statistics = np.ascontiguousarray(
            self._y[:, self._rows] * self._y[:, self._columns] * self._packing
        )
        entries = channels * (channels + 1) // 2
        self._blocks = [(slice(0, entries), Penalty.named(penalty, self._packing[:entries]))]
        self._share = 1.0
        if joint:  # x is packed as sqrt(2) x, and the loss of (A.2.7) is halved
            of_mean = Penalty.named(penalty, np.ones(channels))
            self._blocks.append((slice(entries, -1), Penalty(of_mean.edges, of_mean.factors / np.sqrt(2))))
            self._share = 0.5

    def largest_weights(self) -> list[float]:
        """Return the least weights at which the optimum is constant."""
        residuals = self._statistics - self._statistics.mean(axis=0)
        return [self._share * penalty.largest_weight(residuals[:, part]) for part, penalty in self._blocks]

    def default_weights(self, bounds: Array) -> list[float]:
        """Return the weights that suit the segments ``bounds``."""
        weights = []
        for part, penalty in self._blocks:
            statistics = self._statistics[:, part]
            weight = penalty.default_weight(statistics, bounds)
            weights.append(self._share * max(weight, _LEAST_DEFAULT * float(np.abs(statistics).mean())))
        return weights

    def solve(self, weights: list[float], tol: float, max_iterations: int) -> Moments:
        """Return the optimum, without bounds at which nothing changes."""
        if self._side == 1 or weights == [0.0]:
            return self._solve_directly(weights[0])
        samples, size = self._statistics.shape
        edges = np.concatenate([[0], *(part.start + penalty.edges[1:] for part, penalty in self._blocks)])
        factors = [
            weight * penalty.factors for weight, (_, penalty) in zip(weights, self._blocks, strict=True)
        ]
        pattern, group_weights = np.zeros(samples, dtype=np.intp), np.concatenate(factors) / self._share
        problem = FusedProblem(
            self._statistics, np.eye(size)[None], pattern, self._side, edges, group_weights
        )
        constant = -_inverse(self._y.T @ self._y / samples)[self._rows, self._columns] * self._packing
        solution = solve_fused(problem, constant, tol, max_iterations)
        kept = np.r_[0, steps(solution.levels[:, : edges[-1]])]
        bounds, z = np.r_[solution.bounds[kept], samples], solution.levels[kept]
        precisions = self._unpacked(-z)
        if solution.status is Status.STALLED:
            _explain_stall(precisions)
        loss = -np.diff(bounds) @ np.linalg.slogdet(precisions)[1]
        loss -= np.sum(np.add.reduceat(self._statistics, bounds[:-1]) * z) + samples * (len(self._blocks) - 1)
        penalties = [penalty.total(z[:, part]) for part, penalty in self._blocks]
        return Moments(
            objective=float(self._share * loss + np.dot(weights, penalties)),
            iterations=solution.iterations,
            status=solution.status,
            bounds=bounds,
            moments=_inverse(precisions),
        )

    def _solve_directly(self, weight: float) -> Moments:
        """One channel is the mean filter of its squares, and without a weight each sample stands alone."""
        fitted = taut_string(self._statistics[:, 0], weight)[:, None] if weight else self._statistics
        bounds = np.r_[0, steps(fitted, TIE * weight), len(fitted)]
        objective = -np.inf
        if self._side == 1 and fitted.min() > 0:
            variation = np.abs(np.diff(1 / fitted[:, 0])).sum()
            objective = np.sum(np.log(fitted) + self._statistics / fitted) + weight * variation
        moments = self._unpacked(fitted[bounds[:-1]])
        return Moments(
            objective=float(objective), iterations=0, status=Status.SOLVED, bounds=bounds, moments=moments
        )

    def _unpacked(self, packed: Array) -> Array:
        matrices = np.empty((len(packed), self._side, self._side))
        matrices[:, self._rows, self._columns] = matrices[:, self._columns, self._rows] = (
            packed / self._packing
        )
        return matrices


def _inverse(matrices: Array) -> Array:
    """Invert positive definite matrices whose channels may differ widely in size."""
    sizes = np.sqrt(np.einsum("...ii->...i", matrices))
    units = sizes[..., None] * sizes[..., None, :]
    inverses = np.linalg.inv(matrices / units) / units
    return (inverses + inverses.swapaxes(-1, -2)) / 2


def _explain_stall(precisions: Array) -> None:
    cause = (
        "The weight is so small beside the squares of y that the covariance is all but singular. "
        "Raise it, or give offset and scale."
    )
    try:
        np.linalg.cholesky(precisions)
    except np.linalg.LinAlgError:
        raise ParsidError(cause) from None
    warn(cause)


def _check_regular(y: Array, channels: int) -> None:
    if len(y) < y.shape[1]:
        raise ParsidError(
            f"The covariance of {channels} channels needs {y.shape[1]} complete samples, not {len(y)}."
        )
    if y.shape[1] > 1 and np.linalg.svd(y / np.linalg.norm(y, axis=0), compute_uv=False)[-1] < _SINGULAR:
        raise ParsidError(
            "The covariance of y is singular: a channel is a combination of the others, or its offset dwarfs "
            "its noise. Leave that channel out, or give offset."
        )
