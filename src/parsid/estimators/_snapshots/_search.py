"""Choosing the starts and the solvers for one problem, and judging the answer."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from parsid._types import Array, Progress
from parsid.estimators._snapshots import _starts
from parsid.estimators._snapshots._setup import Setup
from parsid.estimators._snapshots._starts import Start
from parsid.numerics._signals import spread
from parsid.solvers._result import Status, summary
from parsid.solvers._snapshots._gauss_newton import gauss_newton
from parsid.solvers._snapshots._noise import NoisyFit, offset_evidence, weigh_noise
from parsid.solvers._snapshots._problem import SnapshotProblem, SnapshotSolution
from parsid.solvers._snapshots._relaxation import relax
from parsid.solvers._snapshots._uniqueness import weakest_direction

_TRIAL_ITERATIONS = 60  # for each start of "auto"; one that needs more is seldom going anywhere
_SINGULAR = 1e-7
_OFFSET = 8.0  # about 1 is expected without an offset


@dataclass(frozen=True, eq=False)
class Answer:
    """A solution, the record of what ran, and the grounds for doubting it."""

    setup: Setup
    solution: SnapshotSolution
    info: dict[str, Any]
    disputed: bool  # the starts led to different minima
    poor: bool
    singular_value: float
    weakest: Array  # the direction in theta that belongs to it

    @property
    def unique(self) -> bool:
        return self.singular_value >= _SINGULAR

    @property
    def sound(self) -> bool:
        return self.solution.converged and self.unique and not (self.disputed or self.poor)


@dataclass(frozen=True, eq=False)
class SnapshotSearch:
    """Runs the solvers on one problem and keeps the record of what ran."""

    setup: Setup
    tol: float
    max_iterations: int
    seed: int
    progress: Progress | None
    info: dict[str, Any] = field(default_factory=lambda: {"steps": [], "candidates": [], "gaps": []})

    def run(self, method: str, given: Start | None) -> Answer:
        """Solve by ``method``, from ``given`` if there is one."""
        setup, limit, disputed = self.setup, self.max_iterations, False
        if method == "auto":
            solution, disputed = self._best_of_starts(given)
            solution = self._finish(solution)
        elif method == "gauss-newton":
            name = "interpolated start" if given is None else "given start"
            solution = self._descend(name, given or _starts.interpolated(setup, self.seed), limit)
            solution = self._finish(solution) if solution.converged else solution
        else:
            solution = self._relax(given or _starts.resting(setup, self.seed), limit)
            if solution.status is Status.STALLED:  # noise leaves a gap that no round can close
                solution = self._finish(self._descend("relaxation", (solution.theta, solution.x), limit))
        poor = isinstance(solution, NoisyFit) and _explains_little(setup.problem, solution)
        weakest = weakest_direction(setup.problem, solution.theta, solution.x)
        return Answer(setup, solution, self.info, disputed and solution.objective > self.tol, poor, *weakest)

    def _relax(self, start: Start, rounds: int) -> SnapshotSolution:
        result = relax(
            self.setup.problem, *start, tol=self.tol, max_iterations=rounds, progress=self.progress
        )
        self.info["steps"].append("parabolic relaxation")
        self.info.update(gaps=result.gaps, tuning={"penalties": result.penalties})
        return result

    def _descend(self, name: str, start: Start, steps: int) -> SnapshotSolution:
        problem = self.setup.problem
        result = gauss_newton(problem, *start, tol=self.tol, max_iterations=steps, progress=self.progress)
        self.info["steps"] += [name, "gauss-newton"] if name != "relaxation" else ["gauss-newton"]
        self.info["candidates"].append({"start": name, **summary(result)})
        return result

    def _best_of_starts(self, given: Start | None) -> tuple[SnapshotSolution, bool]:
        """Descend from each start, cheapest first; return the best, and whether it is disputed."""
        setup, limit = self.setup, min(self.max_iterations, _TRIAL_ITERATIONS)

        def relaxed() -> Start:
            result = self._relax(_starts.resting(setup, self.seed), limit)
            return result.theta, result.x

        starts = {
            "given start": lambda: given,
            "subspace start": lambda: _starts.from_subspace(setup),
            "interpolated start": lambda: _starts.interpolated(setup, self.seed),
            "relaxation": relaxed,
        }
        results: list[tuple[str, SnapshotSolution]] = []
        for name, make in starts.items():
            if (start := make()) is None:
                continue
            results.append((name, self._descend(name, start, limit)))
            (winner, best), *others = sorted(results, key=lambda item: item[1].objective)
            if best.objective <= self.tol or (others and _agree(best, others[0][1])):
                return best, False
        # A subspace model is consistent, so its basin needs no second witness.
        return best, winner != "subspace start"

    def _finish(self, solution: SnapshotSolution) -> SnapshotSolution:
        """Return an exact solution as it is, and the maximum-likelihood fit near any other."""
        if solution.objective <= self.tol:
            return solution
        self.info["steps"].append("maximum likelihood")
        limits: dict[str, Any] = {"tol": self.tol, "max_iterations": self.max_iterations}
        fit = weigh_noise(self.setup.problem, solution, seed=self.seed, progress=self.progress, **limits)
        if fit.objective <= self.tol:  # exact data after all: the descent had only been cut short
            return SnapshotSolution(
                **{item.name: getattr(fit, item.name) for item in fields(SnapshotSolution)}
            )
        return fit


def _explains_little(problem: SnapshotProblem, fit: NoisyFit) -> bool:
    """Say whether a measurement is mostly taken for noise, or a constant would clearly improve the fit."""
    n = problem.order
    measured = np.hstack([np.where(problem.active[:, n:], problem.y, np.nan), problem.snapshots])
    noisy = np.sqrt(fit.variances[n:]) > 0.7 * spread(measured)
    return bool(noisy.any()) or offset_evidence(problem, fit) > _OFFSET


def _agree(best: SnapshotSolution, other: SnapshotSolution) -> bool:
    return best.converged and other.objective <= 1.01 * best.objective
