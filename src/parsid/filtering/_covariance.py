"""The l1 covariance filter, and the filter of mean and covariance together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid._checks import integer, number, vector
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.filtering._changes import covariance_changes
from parsid.filtering._covariance_problem import CovarianceProblem, Moments
from parsid.filtering._penalty import Penalty
from parsid.filtering._results import CovarianceFilterResult, MeanCovarianceFilterResult
from parsid.filtering._samples import (
    balanced,
    check_range,
    checked_min_length,
    checked_samples,
    checked_scale,
    per_sample,
    segment_means,
)
from parsid.numerics._threads import single_threaded
from parsid.solvers._result import Status, warn_unless_converged

_SAMPLES_PER_ROW = 4  # of a segment's moment matrix, in the default shortest segment


@single_threaded()
def covariance_filter(
    y: Any,
    weight: float | None = None,
    *,
    offset: Any = 0.0,
    penalty: str = "elementwise",
    scale: Any = None,
    min_length: int | None = None,
    tol: float = 1e-10,
    max_iterations: int = 2000,
) -> CovarianceFilterResult:
    """Estimate a covariance that is constant between unknown changes, about a known mean.

    With ``e = (y - offset) / scale`` and X[i] the inverse covariance of e[i], minimises
    ``sum (e[i]' X[i] e[i] - log det X[i]) + weight * sum |X[i+1] - X[i]|``.

    Parameters
    ----------
    y : array_like, shape (N,) or (N, channels), or Data
        A sample with NaN in any channel is left out.
    weight : float, optional
        By default the changes are chosen by a likelihood test, and the weight to suit them.
    offset : float or array_like, shape (channels,)
        The known mean.
    penalty : {"elementwise", "group"}
        The sum of the absolute entries, or the Frobenius norm, which makes the entries change together.
    scale : float or array_like, shape (channels,), optional
        The unit of each channel. Default: 1 with a given weight, else in proportion to the channel's size.
    min_length : int, optional
        Without a weight: the fewest samples in a segment, by default ``4 * (channels + 1)``.
    tol, max_iterations
        The relative duality gap and the limit on Newton steps. One channel is solved exactly.

    Examples
    --------
    >>> import parsid
    >>> result = parsid.covariance_filter([1, -1] * 20 + [4, -4] * 20)
    >>> result.changes, result.levels
    (array([40]), array([ 1., 16.]))
    """
    record = _ScaledRecord(y, offset, scale, joint=False, automatic=weight is None)
    weights = None if weight is None else [number(weight, "weight", least=0)]
    fit = _fit(record, weights, penalty, min_length, tol, max_iterations)
    warn_unless_converged(fit.optimum, "covariance_filter")
    jumps = record.indices(fit.optimum.bounds)
    return CovarianceFilterResult(
        covariance=per_sample(record.covariances(fit.optimum.moments), jumps),
        jumps=jumps[1:-1],
        changes=record.indices(fit.bounds)[1:-1],
        levels=record.covariances(segment_means(_outer(record.y), fit.bounds)),
        weight=fit.weights[0],
        largest_weight=fit.largest[0],
        offset=record.offset,
        scale=record.scale,
        objective=fit.optimum.objective,
        iterations=fit.optimum.iterations,
        status=fit.optimum.status,
    )


@single_threaded()
def mean_covariance_filter(
    y: Any,
    weight: Any = None,
    *,
    offset: Any = None,
    penalty: str = "elementwise",
    scale: Any = None,
    min_length: int | None = None,
    tol: float = 1e-10,
    max_iterations: int = 2000,
) -> MeanCovarianceFilterResult:
    """Estimate a mean and a covariance that are both constant between unknown changes.

    With ``e = (y - offset) / scale``, X[i] the inverse covariance of e[i] and x[i] = X[i] times its mean,
    minimises ``sum (e[i]' X[i] e[i] - 2 x[i]' e[i] + x[i]' X[i]^-1 x[i] - log det X[i]) / 2`` plus
    ``weight[0] * sum |x[i+1] - x[i]| + weight[1] * sum |X[i+1] - X[i]|``.

    Parameters
    ----------
    y : array_like, shape (N,) or (N, channels), or Data
        A sample with NaN in any channel is left out.
    weight : float or (float, float), optional
        Positive weights for the mean and the covariance. By default the changes are chosen by a likelihood
        test, and the weights to suit them.
    offset : float or array_like, shape (channels,), optional
        The origin, on which the penalty depends. Default: 0 with given weights, else the overall mean.
    penalty, scale, min_length, tol, max_iterations
        As for `covariance_filter`; ``min_length`` is ``4 * (channels + 2)`` by default.

    Examples
    --------
    >>> import parsid
    >>> parsid.mean_covariance_filter([1, -1] * 10 + [9, 3] * 10).changes
    array([20])
    """
    record = _ScaledRecord(y, offset, scale, joint=True, automatic=weight is None)
    weights = None
    if weight is not None:  # the problem has the covariance first
        weights = [number(value, "weight", above=0) for value in vector(weight, "weight", 2).tolist()[::-1]]
    fit = _fit(record, weights, penalty, min_length, tol, max_iterations)
    warn_unless_converged(fit.optimum, "mean_covariance_filter")
    jumps = record.indices(fit.optimum.bounds)
    moments = fit.optimum.moments
    means = moments[:, :-1, -1] / moments[:, -1:, -1]
    covariances = moments[:, :-1, :-1] - _outer(means) * moments[:, -1:, -1:]
    levels, lengths = segment_means(record.y, fit.bounds), np.diff(fit.bounds)
    scatter = segment_means(_outer(record.y - per_sample(levels, fit.bounds)), fit.bounds)
    return MeanCovarianceFilterResult(
        mean=per_sample(record.means(means), jumps),
        covariance=per_sample(record.covariances(covariances), jumps),
        jumps=jumps[1:-1],
        changes=record.indices(fit.bounds)[1:-1],
        mean_levels=record.means(levels),
        covariance_levels=record.covariances(scatter * (lengths / np.maximum(lengths - 1, 1))[:, None, None]),
        weight=(fit.weights[1], fit.weights[0]),
        largest_weight=(fit.largest[1], fit.largest[0]),
        offset=record.offset,
        scale=record.scale,
        objective=fit.optimum.objective,
        iterations=fit.optimum.iterations,
        status=fit.optimum.status,
    )


class _ScaledRecord:
    """``y``: the complete samples of the channels that have any variance, less the offset, over the scale."""

    def __init__(self, y: Any, offset: Any, scale: Any, *, joint: bool, automatic: bool) -> None:
        samples, self._flat = checked_samples(y)
        check_range(samples)
        self._length, channels = samples.shape
        self._rows = np.flatnonzero(~np.isnan(samples).any(axis=1))
        if not self._rows.size:
            raise ParsidError("No sample of y has every channel. Filter the channels one at a time.")
        samples, self.joint = samples[self._rows], joint
        if offset is None:
            offset = samples.mean(axis=0) if joint and automatic else 0.0
        self.offset = vector(offset, "offset", channels)
        self._rest = samples[0] if joint else self.offset  # the value of a channel without variance
        self._live = (samples != self._rest).any(axis=0)
        centred = samples[:, self._live] - self.offset[self._live]
        self.scale = checked_scale(scale, channels)
        if scale is None and automatic and self._live.any():
            self.scale[self._live] = balanced(np.linalg.norm(centred, axis=0))
        self.y = centred / self.scale[self._live]

    def indices(self, bounds: Array) -> Array:
        """Return bounds among the complete samples as bounds among all of them."""
        return np.r_[0, self._rows[bounds[1:-1]], self._length]

    def means(self, values: Array) -> Array:
        """Return (segments, live channels) means in the caller's channels, units and shape."""
        full = np.tile(self._rest, (len(values), 1))
        full[:, self._live] = values * self.scale[self._live] + self.offset[self._live]
        return full[:, 0] if self._flat else full

    def covariances(self, values: Array) -> Array:
        """Return (segments, live channels, live channels) covariances likewise."""
        full = np.zeros((len(values), len(self._live), len(self._live)))
        full[:, np.outer(self._live, self._live)] = values.reshape(len(values), -1)
        full *= np.outer(self.scale, self.scale)
        return full[:, 0, 0] if self._flat else full


@dataclass(frozen=True)
class _Fit:
    optimum: Moments
    bounds: Array
    weights: list[float]
    largest: list[float]


def _fit(
    record: _ScaledRecord,
    weights: list[float] | None,
    penalty: str,
    min_length: int | None,
    tol: float,
    max_iterations: int,
) -> _Fit:
    samples, channels = record.y.shape
    side = channels + record.joint
    shortest = checked_min_length(min_length, weights, _SAMPLES_PER_ROW * (side + 1), least=side + 1)
    limits = number(tol, "tol", least=1e-13, below=1), integer(max_iterations, "max_iterations")
    if channels == 0:  # the likelihood grows without limit as the covariance falls to zero
        Penalty.named(penalty, np.ones(1))
        whole, zeros, moments = np.array([0, samples]), [0.0] * (1 + record.joint), np.ones((1, side, side))
        limit = Moments(objective=-np.inf, iterations=0, status=Status.SOLVED, bounds=whole, moments=moments)
        return _Fit(limit, whole, weights or zeros, zeros)
    problem = CovarianceProblem(record.y, penalty, record.joint)
    bounds = None
    if weights is None:
        centred = record.y - record.y.mean(axis=0) if record.joint else record.y
        bounds = covariance_changes(centred, shortest, record.joint)
        weights = problem.default_weights(bounds)
    optimum = problem.solve(weights, *limits)
    return _Fit(optimum, optimum.bounds if bounds is None else bounds, weights, problem.largest_weights())


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]
