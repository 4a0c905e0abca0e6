"""What the filters return."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parsid._types import Array
from parsid.filtering._mean_problem import MeanProblem
from parsid.filtering._samples import per_sample, segment_means, steps
from parsid.solvers._fused._taut_string import TIE
from parsid.solvers._result import SolverResult, Status


@dataclass(frozen=True, kw_only=True, eq=False)
class MeanFilterResult:
    """The result of `mean_filter`. Whatever needs another pass over the data is computed on first use.

    Attributes
    ----------
    mean : ndarray, shaped like y
        The optimum at ``weight``. The penalty pulls its levels towards each other.
    weight : float
    scale : ndarray, shape (channels,)
        The channels' units in the problem that was solved.
    iterations : int
        Active-set rounds and Newton steps; 0 for the direct method.
    status : Status
    drifts : bool
        True, with a warning, if the automatic choice has cut a gradual drift into steps.

    Examples
    --------
    >>> import parsid
    >>> result = parsid.mean_filter([0, 0, 0, 1, 1, 1], weight=0.3)
    >>> result.changes, result.levels, result.largest_weight
    (array([3]), array([0., 1.]), 1.5)
    """

    mean: Array
    weight: float
    scale: Array
    iterations: int
    status: Status
    drifts: bool = False
    _problem: MeanProblem = field(repr=False)
    _chosen: Array | None = field(repr=False)

    @property
    def converged(self) -> bool:
        """True only if the tolerance was met."""
        return self.status is Status.SOLVED

    @cached_property
    def jumps(self) -> Array:
        """Every index at which ``mean`` differs from the sample before."""
        return steps(self._columns, TIE * self.weight * self._problem.channel_weights)

    @property
    def changes(self) -> Array:
        """The first index of each new segment: ``jumps`` for a given weight, else those the data supports."""
        return self.jumps if self._chosen is None else self._chosen

    @cached_property
    def levels(self) -> Array:
        """Each segment's plain average, free of the penalty's bias: (segments,) or (segments, channels)."""
        averages = segment_means(self._problem.y, self._bounds)
        averages = np.where(np.isnan(averages), self._columns[self._bounds[:-1]], averages)
        return averages.reshape(-1, *self.mean.shape[1:])

    @cached_property
    def refitted(self) -> Array:
        """``levels`` repeated for every sample, shaped like ``mean``."""
        return per_sample(self.levels, self._bounds)

    @cached_property
    def largest_weight(self) -> float:
        """The weight at and above which ``mean`` is constant."""
        return self._problem.largest_weight()

    @cached_property
    def objective(self) -> float:
        """The value of the problem at ``mean``."""
        return self._problem.objective(self._columns, self.weight)

    @property
    def _columns(self) -> Array:
        return self.mean.reshape(len(self.mean), -1)

    @property
    def _bounds(self) -> Array:
        return np.r_[0, self.changes, len(self.mean)]


@dataclass(frozen=True, kw_only=True, eq=False)
class CovarianceFilterResult(SolverResult):
    """The result of `covariance_filter`, with ``objective``, ``iterations``, ``status`` and ``converged``.

    Attributes
    ----------
    covariance : ndarray, shape (N,) for a flat y, else (N, channels, channels)
        The optimum at ``weight``. The penalty pulls its levels towards each other.
    jumps : ndarray of int
        Every index at which ``covariance`` differs from the sample before.
    changes : ndarray of int
        The first index of each new segment: ``jumps`` for a given weight, else those the data supports.
    levels : ndarray, shape (segments,) or (segments, channels, channels)
        Each segment's second moment about ``offset``, free of the penalty's bias.
    weight, largest_weight : float
        The weight used, and the one at and above which ``covariance`` is constant.
    offset, scale : ndarray, shape (channels,)
        The known mean, and the channels' units in the problem that was solved.

    Examples
    --------
    >>> import parsid
    >>> parsid.covariance_filter([1, -1, 1, 3, -3, 3], weight=3).levels
    array([1., 9.])
    """

    covariance: Array
    jumps: Array
    changes: Array
    levels: Array
    weight: float
    largest_weight: float
    offset: Array
    scale: Array

    @cached_property
    def refitted(self) -> Array:
        """``levels`` repeated for every sample, shaped like ``covariance``."""
        return per_sample(self.levels, np.r_[0, self.changes, len(self.covariance)])


@dataclass(frozen=True, kw_only=True, eq=False)
class MeanCovarianceFilterResult(SolverResult):
    """The result of `mean_covariance_filter`, with ``objective``, ``iterations``, ``status``, ``converged``.

    Attributes
    ----------
    mean : ndarray, shaped like y
    covariance : ndarray, shape (N,) for a flat y, else (N, channels, channels)
        The optimum at ``weight``.
    jumps : ndarray of int
        Every index at which either differs from the sample before.
    changes : ndarray of int
        The first index of each new segment: ``jumps`` for given weights, else those the data supports.
    mean_levels, covariance_levels : ndarray, one entry per segment
        Each segment's sample mean and sample covariance, free of the penalty's bias.
    weight, largest_weight : (float, float)
        For the mean and for the covariance: the weights used, and the least pair that gives a constant.
    offset, scale : ndarray, shape (channels,)
        The problem was solved for ``(y - offset) / scale``.

    Examples
    --------
    >>> import parsid
    >>> result = parsid.mean_covariance_filter([1, -1] * 10 + [9, 3] * 10)
    >>> result.changes, result.mean_levels.round(6)
    (array([20]), array([0., 6.]))
    """

    mean: Array
    covariance: Array
    jumps: Array
    changes: Array
    mean_levels: Array
    covariance_levels: Array
    weight: tuple[float, float]
    largest_weight: tuple[float, float]
    offset: Array
    scale: Array
