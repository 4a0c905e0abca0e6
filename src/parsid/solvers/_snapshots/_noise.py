"""Maximum likelihood for noisy data: a noise variance for each channel, found together with theta.

Minus twice the log-likelihood is the weighted cost at the best states, plus the log-determinant of the
states' normal matrix, less the log-weights. For a quadratic system that is Laplace's approximation.
"""

from dataclasses import dataclass

import numpy as np

from parsid._types import Array, Progress
from parsid.solvers._result import Status
from parsid.solvers._snapshots._gauss_newton import Descent, Point, even_weights
from parsid.solvers._snapshots._newton import Bordered
from parsid.solvers._snapshots._problem import SnapshotProblem, SnapshotSolution

_RANGE = 1e-6  # of the variances; a noiseless channel gets this share of the noisiest one's
_PROBES = 8
_QUIET_ITERATIONS = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class NoisyFit(SnapshotSolution):
    """The estimate, each channel's noise variance, and the covariance of theta's unknown entries."""

    variances: Array
    covariance: Array
    deviance: float  # minus twice the restricted log-likelihood, up to a constant


def weigh_noise(
    problem: SnapshotProblem,
    start: SnapshotSolution,
    *,
    tol: float,
    max_iterations: int,
    seed: int,
    progress: Progress | None,
) -> NoisyFit:
    """Return the most likely fit near ``start``, with process noise only if the data show it."""
    n, rng = problem.order, np.random.default_rng(seed)
    first = Point(problem, even_weights(problem) / start.objective**2, start.theta, start.x)
    probes = rng.choice([-1.0, 1.0], (_PROBES, *first.errors.shape)) * first.present
    full = _maximise(first, probes, 0, tol, max_iterations, progress)
    if full.objective <= tol:
        return full
    variances = np.r_[np.full(n, _RANGE * full.variances[n:].max()), full.variances[n:]]
    second = Point(problem, 1 / variances, full.theta, full.x)
    quiet = _maximise(second, probes, n, tol, min(max_iterations, _QUIET_ITERATIONS), progress)
    # Even a little spurious process noise costs precision, so it has to beat a wide margin.
    return quiet if quiet.converged and quiet.deviance < full.deviance + 2 * n + 4 else full


def offset_evidence(problem: SnapshotProblem, fit: NoisyFit) -> float:
    """Return the score statistic for a constant in each equation without one, divided by their number."""
    inputs = problem.u[problem.active.any(axis=1)]
    constant = (inputs == inputs[0]).all(axis=0) & (inputs[0] != 0)
    lacking = ~np.isnan(problem.known[:, problem.varying :][:, constant]).any(axis=1)
    if not lacking.any():
        return 0.0
    widened = problem.with_constant(np.asarray(lacking))
    point = Point(widened, 1 / fit.variances, np.pad(fit.theta, ((0, 0), (0, 1))), fit.x)
    system = point.system()
    system.factor()
    score = point.descent(point.errors)[0] * (widened.free[1] == fit.theta.shape[1])
    return float(score @ system.solve(score, np.zeros(fit.x.shape))[0] / lacking.sum())


def _maximise(
    point: Point, probes: Array, silent: int, tol: float, max_iterations: int, progress: Progress | None
) -> NoisyFit:
    """Alternate steps in theta with updates of the variances; the first ``silent`` channels have no noise."""
    problem, point = point.problem, point.smoothed()
    descent, status, iterations = Descent(1e-3), Status.ITERATION_LIMIT, 0
    while status is Status.ITERATION_LIMIT and iterations < max_iterations:
        iterations += 1
        system = point.system()
        moved = descent.step(point, system, _determinant_slope(point))
        freedom = _freedom(point, system, probes)
        # A channel with no freedom, which the fit always matches, keeps its variance.
        variances = ((moved.errors**2).sum(axis=0) + 1e-6 / point.weights) / (freedom + 1e-6)
        variances[:silent] = 0.0
        variances = np.maximum(variances, _RANGE * variances.max())
        # Both changes are measured in squared standard errors.
        step = (moved.theta - point.theta)[problem.free]
        shift = freedom @ np.log(variances * point.weights) ** 2 / 2
        settled = step @ system.reduced @ step <= 1e-3 * len(step) and shift <= 1e-2 * len(variances)
        if settled or moved.error <= tol:
            status = Status.SOLVED
        point = Point(problem, 1 / variances, moved.theta, moved.x).smoothed()
        if progress is not None:
            progress("noise levels", iterations, max_iterations)
    system = point.system()
    system.factor()
    return NoisyFit(
        objective=point.error,
        iterations=iterations,
        status=status,
        theta=point.theta,
        x=point.x,
        variances=variances,
        covariance=system.reduced_inverse(),
        deviance=point.cost + system.log_determinant() + point.present.sum(axis=0) @ np.log(variances),
    )


def _determinant_slope(point: Point) -> Array:
    """Return half the log-determinant's gradient. Without it, noise in the fitted states biases theta."""
    problem, n = point.problem, point.problem.order
    own, cross = point.chain.inverse_blocks()
    shared = point.jacobian.slopes @ own  # the covariance of each residual with its state
    shared[:, :n] -= cross.transpose(0, 2, 1)
    shared *= (problem.active * point.weights[: len(point.theta)])[:, :, None]
    slope = np.zeros(point.theta.shape)
    slope[:, : problem.varying] = np.tensordot(shared, problem.regressor_slopes(point.x), ([0, 2], [0, 2]))
    return slope[problem.free]


def _freedom(point: Point, system: Bordered, probes: Array) -> Array:
    """Return each channel's degrees of freedom: how much of a unit noise the fit leaves in its errors."""
    left = np.zeros(len(point.weights))
    for probe in probes:
        noise = probe / np.sqrt(point.weights)
        left += ((noise + point.times(*system.solve(*point.descent(noise)))) ** 2).sum(axis=0)
    return left * point.weights / len(probes)
