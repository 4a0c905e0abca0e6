"""The l1 mean filter."""

from typing import Any

import numpy as np

from parsid._checks import floats, integer, matrix, number, vector
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.filtering._changes import drifts, mean_changes
from parsid.filtering._mean_problem import MeanProblem
from parsid.filtering._penalty import Penalty
from parsid.filtering._results import MeanFilterResult
from parsid.filtering._samples import (
    balanced,
    check_range,
    checked_samples,
    checked_scale,
    shortest_segment,
)
from parsid.numerics._threads import single_threaded
from parsid.solvers._result import SolverResult, Status, warn_unless_converged

_ROUNDING = 1e-12

DRIFT_WARNING = "The mean filter is cutting a drift into steps"


def mean_filter(
    y: Any,
    weight: float | None = None,
    *,
    covariance: Any = None,
    penalty: str = "elementwise",
    scale: Any = None,
    min_length: int | None = None,
    tol: float = 1e-10,
    max_iterations: int = 2000,
) -> MeanFilterResult:
    """Estimate a mean that is constant between unknown changes.

    Minimises ``sum (y[i] - x[i])' covariance^-1 (y[i] - x[i]) / 2 + weight * sum |(x[i+1] - x[i]) / scale|``.

    Parameters
    ----------
    y : array_like, shape (N,) or (N, channels), or Data
        NaN is a missing sample.
    weight : float, optional
        By default the changes are chosen by a likelihood test, and the weight to suit them.
    covariance : float or array_like, shape (channels,) or (channels, channels), optional
        The known noise variance, variances or covariance. Default: ``diag(scale**2)``.
    penalty : {"elementwise", "group"}
        The 1-norm lets each channel change alone; the 2-norm makes them change together.
    scale : float or array_like, shape (channels,), optional
        The unit of each channel. Default: 1 with a given weight, else in proportion to the channel's noise.
    min_length : int, optional
        Without a weight: the fewest samples in a segment (5, or fewer below 40 samples). Shorter excursions
        are outliers.
    tol, max_iterations
        The relative duality gap and the limit on iterations. Most element-wise cases are exact.

    Examples
    --------
    >>> import parsid
    >>> result = parsid.mean_filter([0, 0, 0, 1, 1, 1], weight=0.3)
    >>> result.mean, result.changes
    (array([0.1, 0.1, 0.1, 0.9, 0.9, 0.9]), array([3]))
    """
    samples, flat = checked_samples(y)
    channels = samples.shape[1]
    if weight is None or channels > 1:  # one channel with a weight is never squared
        check_range(samples)
    units, norm = checked_scale(scale, channels), Penalty.named(penalty, np.ones(channels))
    known = None if covariance is None else _checked_covariance(covariance, channels)
    shortest = shortest_segment(min_length, weight, len(samples))
    limits = number(tol, "tol", least=1e-13, below=1), integer(max_iterations, "max_iterations")
    changes = None
    if weight is None:
        changes, noise = _automatic_changes(samples, shortest)
        units = balanced(noise) if scale is None else units
    problem = MeanProblem(samples, np.diag(units**2) if known is None else known, units, norm)
    if changes is not None:
        weight = problem.default_weight(np.r_[0, changes, len(samples)])
    weight = number(weight, "weight", least=0)
    x, iterations, status = problem.solve(weight, *limits)
    if status is not Status.SOLVED:
        stopped = SolverResult(objective=problem.objective(x, weight), iterations=iterations, status=status)
        warn_unless_converged(stopped, "mean_filter")
    drifting = changes is not None and drifts(samples, np.r_[0, changes, len(samples)])
    if drifting:
        warn(f"{DRIFT_WARNING}, so some of its changes are not real. Use find_changes (--method auto).")
    return MeanFilterResult(
        mean=x[:, 0] if flat else x,
        weight=weight,
        scale=units,
        iterations=iterations,
        status=status,
        drifts=drifting,
        _problem=problem,
        _chosen=changes,
    )


@single_threaded()
def _automatic_changes(samples: Array, min_length: int) -> tuple[Array, Array]:
    """Return the changes, each at an observed sample, and the channels' noise levels."""
    rows = np.flatnonzero(~np.isnan(samples).all(axis=1))
    bounds, noise = mean_changes(samples[rows], min_length)
    return rows[bounds[1:-1]], noise


def _checked_covariance(value: Any, channels: int) -> Array:
    given = floats(value, "covariance")
    if given.ndim < 2:
        given = np.diag(vector(given, "covariance", channels))
    given = matrix(given, "covariance", channels, channels)
    if (given.diagonal() > 0).all():
        deviations = np.sqrt(given.diagonal())
        correlation = given / deviations / deviations[:, None]
        if np.abs(correlation - correlation.T).max() > _ROUNDING**0.5:
            raise ParsidError("covariance must be symmetric. Give the covariance itself, not a factor of it.")
        if channels == 1 or np.linalg.eigvalsh(correlation)[0] > _ROUNDING:
            return (given + given.T) / 2
    raise ParsidError("covariance must be positive definite: every combination of channels needs some noise.")
