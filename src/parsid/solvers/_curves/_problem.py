"""Minimise  sum_i N_i log(mean square error of output i) + prior |initial states|^2  by Levenberg-Marquardt.

The logarithm weighs each output by its own error. A prior of 1 suits states of unit variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from parsid._types import Array
from parsid.numerics import _curves
from parsid.numerics._curves import Trajectory
from parsid.numerics._least_squares import normal_equations_by_run
from parsid.numerics._recursions import dense
from parsid.solvers._curves._plant import CurvePlant
from parsid.solvers._result import SolverResult, Status

EXACT = 1e-14  # a mean square error, for outputs of unit variance, under which all fits are equal
_BLOCK_ENTRIES = 2**18  # of the Jacobian held at once, so that it stays in the processor's cache
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-12, 1e7
_HOPE = 25  # steps at the present pace within which a goal must lie; the pace mostly falls
_START_STEPS, _START_TOL = 30, 1e-7
_PATIENCE = 4  # steps that are judged together, since one short step does not show convergence


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveResult(SolverResult):
    plant: CurvePlant
    trace: Trajectory
    errors: Array  # (samples, outputs), also where they are not scored; NaN where nothing was measured


@dataclass(frozen=True, eq=False)
class CurveProblem:
    """Runs one under another, from ``bounds[i]`` to ``bounds[i + 1]``. Only ``scored`` outputs count."""

    u: Array  # already delayed
    y: Array
    scored: Array
    bounds: Array
    prior: float | Array = 1.0  # for all states, or for each

    @cached_property
    def counts(self) -> Array:
        return self.scored.sum(axis=0)

    def trace(self, plant: CurvePlant) -> Trajectory:
        return _curves.trace(
            plant.system, plant.curves, plant.gain, self.u, self.y, self.bounds, plant.starts
        )

    @np.errstate(over="ignore", invalid="ignore")
    def at(self, plant: CurvePlant) -> CurveResult:
        """Return the plant as it is, with its simulation and its objective."""
        trace = self.trace(plant)
        errors = self.y - trace.y
        objective = self.counts @ np.log(self._variances(errors)) + np.sum(self.prior * plant.starts**2)
        sound = np.isfinite(objective) and np.isfinite(trace.signals[self.bounds[1:] - 1]).all()
        return CurveResult(
            objective=float(objective) if sound else np.inf,
            iterations=0,
            status=Status.ITERATION_LIMIT,
            plant=plant,
            trace=trace,
            errors=errors,
        )

    def _variances(self, errors: Array) -> Array:
        kept = np.where(self.scored, errors, 0.0)
        return np.einsum("ki,ki->i", kept, kept) / np.maximum(self.counts, 1) + EXACT

    def weights(self, point: CurveResult) -> Array:
        """Return the (samples, outputs) factors that give the scored errors unit variance, and others 0."""
        return self.scored / np.sqrt(self._variances(point.errors))

    def effects(
        self, point: CurveResult, signals: Array, rows: Array, columns: Array
    ) -> Iterator[tuple[int, slice, Array]]:
        """Yield the run, the samples and the weighted derivative of the outputs, block by block.

        It is by the changes that ``_curves.propagate`` describes, then by the run's initial state.
        """
        plant, weights, size = point.plant, self.weights(point), len(rows) + point.plant.order
        system, gain, slopes = dense(plant.system), dense(plant.gain), dense(point.trace.slopes)
        length = max(_BLOCK_ENTRIES // (size * gain.shape[1]), 64)
        for run, (first, last) in enumerate(pairwise(self.bounds.tolist())):
            state = np.eye(plant.order, size, len(rows))
            for start in range(first, last, length):
                part = slice(start, min(start + length, last))
                block = np.empty((part.stop - start, gain.shape[1], size))
                arguments = self.y[part], slopes[part], signals[part], rows, columns
                _curves.propagate(system, gain, *arguments, state, block)
                block *= weights[part, :, None]
                yield run, part, block.reshape(-1, size)

    def jacobian(self, point: CurveResult) -> Iterator[tuple[int, slice, Array]]:
        """Yield the ``effects`` of the unknowns, in the order that ``CurvePlant.moved`` takes them."""
        plant, trace = point.plant, point.trace
        n, _, p, r = plant.sizes
        rows, columns = np.nonzero(plant.free)
        signals, own = [trace.signals], [rows]
        for i, curve in enumerate(() if plant.frozen else plant.curves):
            basis = curve.basis(trace.z[:, i])
            signals += [basis, -trace.slopes[:, i, None] * basis[:, plant.moving_knots(i)]]
            own.append(np.full(signals[-2].shape[1] + signals[-1].shape[1], n + p + r + i))
        stacked = np.hstack(signals)
        columns = np.r_[columns, trace.signals.shape[1] : stacked.shape[1]]
        return self.effects(point, stacked, np.concatenate(own), columns)

    def growth(self, point: CurveResult) -> Array:
        """Return the rates, per sample, at which small changes of the state grow, the fastest first."""
        plant, n, none = point.plant, point.plant.order, np.zeros(0, dtype=np.int64)
        system, gain, slopes = dense(plant.system), dense(plant.gain), dense(point.trace.slopes)
        total = np.zeros(n)
        for first, last in pairwise(self.bounds.tolist()):
            state, part = np.eye(n), slice(first, last)
            arguments = self.y[part], slopes[part], point.trace.signals[part], none, none
            _curves.propagate(system, gain, *arguments, state, np.empty((last - first, gain.shape[1], n)))
            sizes = np.abs(np.linalg.eigvals(state)) if np.isfinite(state).all() else np.full(n, np.inf)
            total += np.log(np.sort(sizes)[::-1] + 1e-100)
        return total / len(self.y)

    def started(self, plant: CurvePlant) -> CurvePlant:
        """Return the plant with the initial states that suit these runs best, found from its own."""
        found = self.solve(replace(plant, frozen=True), _START_STEPS, _START_TOL).plant
        return replace(found, frozen=plant.frozen)

    def weighted_errors(self, point: CurveResult) -> Array:
        return np.where(self.scored, point.errors, 0.0) * self.weights(point)

    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, plant: CurvePlant, steps: int, tol: float, goal: float = np.inf) -> CurveResult:
        """Descend until a few steps lower the mean square error by less than the share ``tol`` each.

        It gives up early, as stalled, when its pace is too slow to bring the objective to ``goal``.
        """
        point, damping, scale = self.at(plant), _FIRST_DAMPING, np.zeros(1)
        history, status = [point.objective], Status.ITERATION_LIMIT
        while len(history) <= steps:
            normal = _Normal(self, point) if np.isfinite(point.objective) else None
            if normal is None or not normal.finite:
                status = Status.STALLED
                break
            # An unknown that once mattered stays damped, or it would run away when it stops mattering.
            scale = np.maximum(normal.diagonal + 1e-12 * normal.diagonal.max(initial=0), scale / 2)
            growth, trial = 2.0, point
            while damping < _MOST_DAMPING and not trial.objective < point.objective:
                step, start_steps, promised = normal.step(damping, scale)
                trial = self.at(point.plant.moved(step, start_steps)) if promised > 0 else point
                if trial.objective < point.objective:
                    kept = (point.objective - trial.objective) / promised
                    damping = max(damping * max(0.1, 1 - (2 * min(kept, 1) - 1) ** 3), _LEAST_DAMPING)
                else:
                    damping, growth = damping * growth, 2 * growth
            stuck = not trial.objective < point.objective
            point = point if stuck else trial
            history.append(point.objective)
            recent = history[-_PATIENCE - 1] - history[-1] if len(history) > _PATIENCE else np.inf
            if stuck or recent < _PATIENCE * tol * self.counts.sum():
                status = Status.SOLVED
                break
            if point.objective - goal > recent / _PATIENCE * _HOPE:
                status = Status.STALLED
                break
        return replace(point, iterations=len(history) - 1, status=status)


class _Normal:
    """The Gauss-Newton equations. Each run's initial state is eliminated, so the cost is linear in runs."""

    def __init__(self, problem: CurveProblem, point: CurveResult) -> None:
        errors, starts = problem.weighted_errors(point), point.plant.starts
        runs, n = starts.shape
        hessian, border, products = normal_equations_by_run(problem.jacobian(point), errors, runs, n)
        size = len(hessian)
        self.finite = bool(np.isfinite(hessian).all() and np.isfinite(border).all())
        self.diagonal, self._hessian, self._gradient = (
            np.diag(hessian),
            hessian,
            products[:, :size].sum(axis=0),
        )
        self._corner, self._own_gradient = (
            border[:, :, size:] + problem.prior * np.eye(n),
            products[:, size:] - problem.prior * starts,
        )
        self._border = np.concatenate([border[:, :, :size], self._own_gradient[:, :, None]], axis=2)

    def step(self, damping: float, scale: Array) -> tuple[Array, Array, float]:
        """Return the step, that of the initial states, and the fall that they promise."""
        n, size = self._corner.shape[1], len(scale)
        solved = np.linalg.solve(self._corner * (1 + damping * np.eye(n)) + 1e-300 * np.eye(n), self._border)
        taken = self._border.reshape(-1, size + 1).T @ solved.reshape(-1, size + 1)
        reduced = self._hessian - taken[:size, :size] + np.diag(damping * scale + 1e-300)
        gradient = self._gradient - taken[:size, size]
        _, step, failed = lapack.dposv(reduced, gradient) if size else (None, gradient, 0)
        starts = solved[:, :, size] - solved[:, :, :size] @ step
        promised = step @ (self._gradient + damping * scale * step)
        promised += np.vdot(
            starts, self._own_gradient + damping * np.einsum("rii->ri", self._corner) * starts
        )
        return step, starts, 0.0 if failed else float(promised)
