"""The mean filter's problem (A.2.8), its solution, and the figures that describe a solution."""

from dataclasses import dataclass

import numpy as np

from parsid._types import Array
from parsid.filtering._penalty import Penalty
from parsid.filtering._samples import per_sample, segment_means, spread
from parsid.solvers._fused._coupled_strings import solve_coupled
from parsid.solvers._fused._solve import FusedProblem, solve_fused
from parsid.solvers._fused._taut_string import taut_string
from parsid.solvers._result import Status


@dataclass(frozen=True)
class MeanProblem:
    """Samples ``y`` (N, channels) with NaN, their noise covariance, and the penalty on x / scale."""

    y: Array
    covariance: Array
    scale: Array
    penalty: Penalty

    @property
    def channel_weights(self) -> Array:
        """How far a unit of weight pulls each channel, in that channel's own units."""
        return self.covariance.diagonal() / self.scale

    def solve(self, weight: float, tol: float, max_iterations: int) -> tuple[Array, int, Status]:
        """Return the optimum (N, channels), the iterations spent and the status."""
        channels = self.y.shape[1]
        uncoupled = len(self.penalty.factors) == channels == np.count_nonzero(self.covariance)
        if uncoupled or weight == 0:
            columns = [
                _filter_channel(*pair) for pair in zip(self.y.T, weight * self.channel_weights, strict=True)
            ]
            return columns[0][:, None] if channels == 1 else np.column_stack(columns), 0, Status.SOLVED
        missing: Array = np.isnan(self.y)
        gaps = missing.any()
        observed = np.count_nonzero(missing, axis=1) < channels if gaps else None
        centre, statistics, precisions, pattern = self._loss(self.y[observed] if gaps else self.y)
        problem = FusedProblem(
            statistics, precisions, pattern, 0, self.penalty.edges, weight * self.penalty.factors
        )
        rounds = 0
        if len(self.penalty.factors) == channels and not gaps:
            optimum, rounds = solve_coupled(problem, max_iterations)
            if optimum is not None:
                return (optimum + centre) * self.scale, rounds, Status.SOLVED
        solution = solve_fused(problem, np.zeros(channels), tol, max_iterations - rounds)
        x = per_sample((solution.levels + centre) * self.scale, solution.bounds)
        if observed is not None:
            x = spread(x, observed)
            if len(self.penalty.factors) == channels:  # a step could lie anywhere in its channel's gap
                for column, seen in zip(x.T, ~missing.T, strict=True):
                    column[:] = spread(column[seen], seen)
        return x, rounds + solution.iterations, solution.status

    def objective(self, x: Array, weight: float) -> float:
        """Return the value of (A.2.8) at ``x``."""
        errors = (self.y - x) / self.scale
        loss = np.nansum(errors * _weighted(errors, *self._precisions(np.isnan(errors)))) / 2
        return float(loss) + weight * self.penalty.total(x / self.scale)

    def largest_weight(self) -> float:
        """Return the least weight at which the optimum is constant."""
        return self.penalty.largest_weight(self._loss(self.y)[1])

    def default_weight(self, bounds: Array) -> float:
        """Return the weight that suits the segments ``bounds``."""
        y = (self.y - np.nanmean(self.y, axis=0)) / self.scale
        y = np.nan_to_num(np.where(np.isnan(y), per_sample(segment_means(y, bounds), bounds), y))
        precision = self._precisions(np.zeros((1, y.shape[1]), dtype=bool))[0][0]
        return self.penalty.default_weight(y @ precision, bounds)

    def _loss(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """Return the best constant in scaled units, and the loss about it as ``FusedProblem`` wants it."""
        missing = np.isnan(y)
        precisions, pattern = self._precisions(missing)
        if len(precisions) == 1 and not missing[0].any():
            centre = np.ones(len(y)) @ y / len(y)
            return (
                centre / self.scale,
                (y - centre) @ (precisions[0] / self.scale[:, None]),
                precisions,
                pattern,
            )
        rough = np.nanmean(y, axis=0)  # taken off first, so that an offset costs no digits
        statistics = _weighted((y - rough) / self.scale, precisions, pattern)
        shift = np.linalg.solve(np.tensordot(np.bincount(pattern), precisions, 1), statistics.sum(axis=0))
        return rough / self.scale + shift, statistics - (precisions @ shift)[pattern], precisions, pattern

    def _precisions(self, missing: Array) -> tuple[Array, Array]:
        """Return the precision of the observed channels for each pattern of gaps, and the (N,) patterns."""
        if missing.any():
            masks, pattern = np.unique(missing, axis=0, return_inverse=True)
        else:
            masks, pattern = missing[:1], np.zeros(len(missing), dtype=np.intp)
        kept = ~(masks[:, :, None] | masks[:, None, :])
        deviations = np.sqrt(self.covariance.diagonal())
        correlation = self.covariance / deviations / deviations[:, None]
        inverses = np.linalg.inv(np.where(kept, correlation, np.eye(len(deviations)))) * kept
        gains = self.scale / deviations
        return inverses * gains * gains[:, None], pattern.ravel()


def _weighted(values: Array, precisions: Array, pattern: Array) -> Array:
    """Return each row of ``values`` times its precision, NaN counting as zero."""
    result = np.zeros_like(values)
    for j, column in enumerate(np.nan_to_num(values).T):
        result += precisions[pattern, j] * column[:, None]
    return result


def _filter_channel(y: Array, weight: float) -> Array:
    if not np.isnan(y.min()):
        return taut_string(np.ascontiguousarray(y), weight)
    observed = ~np.isnan(y)
    return spread(taut_string(y[observed], weight), observed)
