"""Choosing the starts and the solvers, and judging the answer."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import warn
from parsid._types import Progress
from parsid.data._data import Data, require_data
from parsid.estimators._snapshots import _starts
from parsid.estimators._snapshots._setup import Setup, set_up
from parsid.estimators._snapshots._starts import Start
from parsid.numerics._signals import spread
from parsid.numerics._threads import single_threaded
from parsid.solvers._result import Status, summary, warn_unless_converged
from parsid.solvers._snapshots._gauss_newton import gauss_newton
from parsid.solvers._snapshots._noise import NoisyFit, offset_evidence, weigh_noise
from parsid.solvers._snapshots._problem import Problem, Solution
from parsid.solvers._snapshots._relaxation import relax
from parsid.solvers._snapshots._uniqueness import weakest_direction

METHODS = ("auto", "parabolic", "gauss-newton")
_TRIAL_ITERATIONS = 60  # for each start of "auto"; one that needs more is seldom going anywhere
_SINGULAR = 1e-7
_OFFSET = 8.0  # about 1 is expected without an offset


@single_threaded()
def from_snapshots(
    data: Data,
    states: Any,
    *,
    method: str = "auto",
    quadratic: Any = False,
    known: Any = None,
    start: Any = None,
    tol: float = 1e-10,
    max_iterations: int = 200,
    seed: int = 0,
    progress: Progress | None = None,
) -> Any:
    """Identify a state-space model in physical coordinates, given the state at some of the samples.

    Parameters
    ----------
    data : Data
        One or more runs, as measured: no offset is removed. Samples may be missing.
    states : (samples, n) array, or one for each run
        NaN where unknown. A snapshot may hold only some of the states.
    method : {"auto", "parabolic", "gauss-newton"}
        "auto" runs Gauss-Newton from a subspace model, from the interpolated snapshots and from the
        relaxation's result, until one fits exactly or two agree. "parabolic" runs the sequential penalised
        parabolic relaxation alone. With noise, each ends in a maximum-likelihood fit.
    quadratic : bool, or sequence of (i, j)
        The products x[i] x[j] in the state equation; True means all of them.
    known : dict, optional
        Any of "A", "B", "C", "D" and "F", with NaN for the unknown entries. A number stands for every entry.
    start : Model or QuadraticModel, optional
        A first guess, in the snapshots' coordinates.
    tol : float
        The data count as exact if the errors fall to this share of the signals' size.
    max_iterations : int
        The limit on relaxation rounds, and on the steps of each descent.
    seed : int
        For the start of a state that is never seen, and for the estimate of the noise levels.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    Model, or QuadraticModel with ``quadratic``
        ``info`` holds the ``steps`` that ran, each round's exactness gap in ``gaps``, the ``noise`` levels,
        and the Jacobian's ``smallest_singular_value``. There is a warning if the answer is not unique.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(60)
    >>> x = parsid.Model(0.8, 2, 1, 0).simulate(u)
    >>> states = np.where(np.arange(60)[:, None] % 10 == 0, x, np.nan)
    >>> model = from_snapshots(parsid.Data(u, 3 * x), states)
    >>> np.hstack([model.A, model.B, model.C]).round(6)
    array([[0.8, 2. , 3. ]])
    """
    method = _checks.choice(method, "method", METHODS)
    tol = _checks.number(tol, "tol", above=0, below=1)
    max_iterations, seed = (
        _checks.integer(max_iterations, "max_iterations"),
        _checks.integer(seed, "seed", least=0),
    )
    setup = set_up(require_data(data), states, quadratic, known)
    given = None if start is None else _starts.from_model(setup, setup.scale(start), seed)
    search = Search(setup, tol, max_iterations, seed, progress)
    if method == "auto":
        solution = search.finish(search.best_of_starts(given))
    elif method == "gauss-newton":
        name = "interpolated start" if given is None else "given start"
        solution = search.descend(name, given or _starts.interpolated(setup, seed), max_iterations)
        solution = search.finish(solution) if solution.converged else solution
    else:
        solution = search.relax(given or _starts.resting(setup, seed), max_iterations)
        if solution.status is Status.STALLED:  # noise leaves a gap that no round can close
            solution = search.finish(
                search.descend("relaxation", (solution.theta, solution.x), max_iterations)
            )
    uniqueness = _uniqueness(setup, solution)
    if uniqueness["unique"]:  # otherwise that is the cause of any other trouble, and has had its warning
        warn_unless_converged(solution, "from_snapshots")
        if search.doubts:
            warn(" ".join(search.doubts))
    info = {"method": "snapshots", **search.info, "solver": summary(solution), **uniqueness}
    return setup.restore(solution, info)


@dataclass(frozen=True, eq=False)
class Search:
    """Runs the solvers on one problem and keeps the record of what ran."""

    setup: Setup
    tol: float
    max_iterations: int
    seed: int
    progress: Progress | None
    info: dict[str, Any] = field(default_factory=lambda: {"steps": [], "candidates": [], "gaps": []})
    doubts: list[str] = field(default_factory=list)

    def relax(self, start: Start, rounds: int) -> Solution:
        result = relax(
            self.setup.problem, *start, tol=self.tol, max_iterations=rounds, progress=self.progress
        )
        self.info["steps"].append("parabolic relaxation")
        self.info.update(gaps=result.gaps, tuning={"penalties": result.penalties})
        return result

    def descend(self, name: str, start: Start, steps: int) -> Solution:
        problem = self.setup.problem
        result = gauss_newton(problem, *start, tol=self.tol, max_iterations=steps, progress=self.progress)
        self.info["steps"] += [name, "gauss-newton"] if name != "relaxation" else ["gauss-newton"]
        self.info["candidates"].append({"start": name, **summary(result)})
        return result

    def best_of_starts(self, given: Start | None) -> Solution:
        """Descend from one start after another, cheapest first, until the best result is confirmed."""
        setup, limit = self.setup, min(self.max_iterations, _TRIAL_ITERATIONS)

        def relaxed() -> Start:
            result = self.relax(_starts.resting(setup, self.seed), limit)
            return result.theta, result.x

        starts = {
            "given start": lambda: given,
            "subspace start": lambda: _starts.from_subspace(setup),
            "interpolated start": lambda: _starts.interpolated(setup, self.seed),
            "relaxation": relaxed,
        }
        results: list[tuple[str, Solution]] = []
        for name, make in starts.items():
            if (start := make()) is None:
                continue
            results.append((name, self.descend(name, start, limit)))
            (winner, best), *others = sorted(results, key=lambda item: item[1].objective)
            if best.objective <= self.tol or (others and _agree(best, others[0][1])):
                return best
        # A subspace model is consistent, so its basin needs no second witness.
        if winner != "subspace start":
            self.doubts.append(
                "No model fits exactly and the starts disagree, so this may be a local minimum. "
                "Add snapshots or known entries, or give a start."
            )
        return best

    def finish(self, solution: Solution) -> Solution:
        """Return an exact solution as it is, and the maximum-likelihood fit near any other."""
        if solution.objective <= self.tol:
            return solution
        self.info["steps"].append("maximum likelihood")
        limits: dict[str, Any] = {"tol": self.tol, "max_iterations": self.max_iterations}
        fit = weigh_noise(self.setup.problem, solution, seed=self.seed, progress=self.progress, **limits)
        if fit.objective <= self.tol:  # exact data after all: the descent had only been cut short
            self.doubts.clear()
            return Solution(**{item.name: getattr(fit, item.name) for item in fields(Solution)})
        if _explains_little(self.setup.problem, fit):
            self.doubts.append(
                "The model explains the data poorly. Check that every state has a column. No offset is "
                "removed, so for a plant or a sensor with one, add an input that is always 1."
            )
        return fit


def _explains_little(problem: Problem, fit: NoisyFit) -> bool:
    """Say whether a measurement is mostly taken for noise, or a constant would clearly improve the fit."""
    n = problem.order
    measured = np.hstack([np.where(problem.active[:, n:], problem.y, np.nan), problem.snapshots])
    noisy = np.sqrt(fit.variances[n:]) > 0.7 * spread(measured)
    return bool(noisy.any()) or offset_evidence(problem, fit) > _OFFSET


def _agree(best: Solution, other: Solution) -> bool:
    return best.converged and other.objective <= 1.01 * best.objective


def _uniqueness(setup: Setup, solution: Solution) -> dict[str, Any]:
    value, direction = weakest_direction(setup.problem, solution.theta, solution.x)
    if value < _SINGULAR:
        weights = abs(direction)
        largest = [index for index in np.argsort(-weights)[:4] if weights[index] > 0.1 * weights.max()]
        warn(
            f"The answer is not unique: the Jacobian's smallest singular value is {value:.1e}, and a change "
            f"in {', '.join(map(setup.entry_name, largest))} fits equally well. Add snapshots that cover "
            "every state, vary the inputs more, or give some entries as known."
        )
    return {"smallest_singular_value": value, "unique": value >= _SINGULAR}
