"""Nuclear-norm subspace identification: a path of denoising problems, and a model from its best point."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import warn
from parsid._types import Array, Progress
from parsid.data._data import Data
from parsid.estimators._fill import completed
from parsid.estimators._instruments import WEIGHTINGS, instrument_weights
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import fit_gain, shift_realisation
from parsid.estimators._select import Candidate, choose, lowest, realisations
from parsid.estimators._subspace import Projection
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.solvers._nuclear._denoise import NuclearProblem, NuclearResult
from parsid.solvers._nuclear._singular import left_svd
from parsid.solvers._prediction_error._fit import EXACT, Run, with_constant
from parsid.solvers._result import summary, warn_unless_converged

_PATH = 2.5 ** -np.arange(1.0, 13.0)  # shares of the gamma that leaves rank zero
_END = 1e-12  # the share at the path's end, which moves nothing and so suits exact data
_LONG = 20_000  # samples; past this, averaging does most of the denoising and a quarter of the path will do
_SPARE_RANK = 5  # past the highest order by this much, a smaller gamma removes hardly any noise
_REWEIGHTINGS = 2
_FILLING_ERROR = 1e-9  # the mean squared error that filling alone can cause on exact data


@single_threaded()
def nuclear(
    data: Data,
    order: int | None = None,
    *,
    max_order: int = 10,
    method: str = "cva",
    gamma: float | Sequence[float] | None = None,
    block_rows: int | None = None,
    reweight: bool = False,
    feedthrough: bool | None = None,
    tol: float = 1e-3,
    max_iterations: int = 5000,
    progress: Progress | None = None,
) -> Model:
    """Identify a model by nuclear-norm denoising of the outputs, from data that may have gaps.

    For each gamma the outputs are moved a little so that their projected Hankel matrix has low rank, and
    models are read from its singular vectors. An information criterion on the measured outputs picks one.

    Parameters
    ----------
    data : Data
        One or more runs, with or without inputs. Missing samples are first filled as by ``fill``.
    order : int, optional
        By default chosen up to ``max_order``.
    method : {"cva", "moesp", "n4sid", "ivm", "unweighted", "plain"}
        The weighting of the instrumental variables, or "plain" for none, which assumes white output noise.
    gamma : float or sequence of float, optional
        The weight of the nuclear norm, for signals scaled to unit variance. By default a path is tried.
    block_rows : int, optional
        15, or fewer if the record is short.
    reweight : bool
        Repeat the path twice with the dominant directions penalised less, so that they are shrunk less.
    feedthrough : bool, optional
        Whether D is estimated; by default only if it is significant.
    tol, max_iterations
        Of each convex problem.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Returns
    -------
    Model
        ``info["path"]`` has the rank and the fit at each gamma, and ``info["filling"]`` counts any gaps.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> y = parsid.Model(0.8, 1, 1, 0).simulate(u)
    >>> u[3::17] = y[::5] = np.nan
    >>> model = parsid.nuclear(parsid.Data(u, y))
    >>> model.poles().round(4), model.info["filling"]["missing"]
    (array([0.8]), {'u1': 12, 'y1': 40})
    """
    method = _checks.choice(method, "method", (*WEIGHTINGS, "plain"))
    gammas = None if gamma is None else _checks.weights(gamma, "gamma")[::-1]
    reweight, progress = _checks.flag(reweight, "reweight"), _checks.progress(progress)
    feedthrough = _checks.optional_flag(feedthrough, "feedthrough")
    tol = _checks.number(tol, "tol", above=0, below=1)
    max_iterations = _checks.integer(max_iterations, "max_iterations")
    prepared = prepare(data, order, max_order)
    rows = prepared.block_rows(block_rows, windows=1 if method == "plain" else 2, spare=1.5)
    filled, filling = completed(prepared)
    path = _Path(prepared, filled, rows, method, feedthrough)

    emphasis = None
    for turn in range(1 + _REWEIGHTINGS * reweight):
        points, stage = [], f"Gamma path, reweighting {turn}" if turn else "Gamma path"
        for point, done, total in path.follow(gammas, emphasis, tol, max_iterations):
            points.append(point)
            progress(stage, done, total)
        candidates = [candidate for point in points for candidate in point.candidates]
        best = path.best(candidates, _FILLING_ERROR if filling else EXACT)
        chosen = next(point for point in points if point.gamma == best.settings["gamma"])
        emphasis = chosen.emphasis(best.fit.order)
    warn_unless_converged(chosen.result, "nuclear")
    if gammas and chosen.result.rank < best.fit.order:
        warn(
            f"gamma={chosen.gamma:g} leaves rank {chosen.result.rank}, too low for a model of order "
            f"{best.fit.order}. Lower gamma, or leave it to be chosen."
        )
    info = {
        "method": "nuclear",
        "tuning": {"weighting": method, "block_rows": rows, "reweight": reweight, **best.settings},
        "singular_values": chosen.values,
        "candidates": [candidate.record() for candidate in candidates],
        "path": [point.record() for point in points],
        "solver": summary(chosen.result),
        **({"filling": filling} if filling else {}),
    }
    return prepared.restore(best.fit, info, runs=best.runs)


@dataclass(frozen=True, eq=False)
class _Point:
    """One gamma's solution, its singular vectors and values before any reweighting, and its models."""

    gamma: float
    result: NuclearResult
    left: Array
    values: Array
    candidates: list[Candidate]

    def record(self) -> dict[str, Any]:
        """Return the entry for ``info["path"]``, with the fit of the highest order that the rank allows."""
        highest = self.candidates[-1].record() if self.candidates else {}
        return {"gamma": self.gamma, "rank": self.result.rank, "converged": self.result.converged, **highest}

    def emphasis(self, order: int) -> Array:
        """Return the left weight that makes the nuclear norm a tangent of sum log(value + softening)."""
        softening = max(self.values[:order][-1], 1e-3 * self.values[0], 1e-100)
        return np.eye(len(self.left)) - (self.left * (self.values / (self.values + softening))) @ self.left.T


class _Path:
    """The convex problems of one data set, and the step from their solutions to models."""

    def __init__(
        self, prepared: Prepared, filled: Sequence[Run], rows: int, method: str, feedthrough: bool | None
    ) -> None:
        self._prepared, self._rows, self._feedthrough = prepared, rows, feedthrough
        self._orders = prepared.orders_within(rows)
        self._judged = prepared.with_inputs_of(filled).runs
        self._weight: Array | None = None
        self._factor: Array | None = None
        self._regression: Projection | None = None
        if method == "plain":
            # A constant input carries the offset, which would otherwise cost a state.
            self._runs = [Run(with_constant(u), y) for u, y in filled if len(y) >= rows]
            return
        runs = [prepared.rested(run, rows) for run in filled] if prepared.at_rest else filled
        runs = [run for run in runs if len(run.y) >= 2 * rows]
        self._weight, self._factor = instrument_weights(runs, rows, method)
        self._regression = Projection(prepared, filled, rows)
        self._runs = [Run(u[rows:], y[rows:]) for u, y in runs]

    def follow(
        self, gammas: Sequence[float] | None, emphasis: Array | None, tol: float, max_iterations: int
    ) -> Iterator[tuple[_Point, int, int]]:
        """Yield the points from the largest gamma down, each with how many are done and how many there are.

        Each solve starts from the one before. The automatic path skips to its end once the rank is high.
        """
        weight = self._weight
        if emphasis is not None:
            weight = emphasis if weight is None else emphasis @ weight
        problem = NuclearProblem(self._runs, self._rows, left_weight=weight, right_factor=self._factor)
        enough = math.inf
        if gammas is None:
            largest = max(problem.largest_gamma(), 1e-30)
            shares = _PATH[2::4] if len(self._prepared.data) > _LONG else _PATH
            gammas, enough = [largest * share for share in (*shares, _END)], self._orders[-1] + _SPARE_RANK
        skipping = False
        for done, gamma in enumerate(gammas, 1):
            if skipping and done < len(gammas):
                continue
            result = problem.solve(gamma, tol=tol, max_iterations=max_iterations)
            left, values = result.left, result.singular_values
            if emphasis is not None:
                left, values = left_svd(np.linalg.solve(emphasis, left * values))
            skipping = result.rank >= enough or (enough < math.inf and result.rank >= len(values))
            orders = [n for n in self._orders if n <= max(result.rank, self._orders[0])]
            yield _Point(gamma, result, left, values, self._models(left, orders, gamma)), done, len(gammas)

    def best(self, candidates: Sequence[Candidate], floor: float) -> Candidate:
        """Return the model to keep. Without instruments only the finalists are given a Kalman gain."""
        best = choose(candidates, floor=floor)
        if self._regression is not None:
            return best
        stable = [candidate for candidate in candidates if candidate.stable]
        finalists = [best] if best.stable or not stable else [best, lowest(stable, floor)]
        return choose([_with_gain(finalist) for finalist in finalists], floor=floor)

    def _models(self, left: Array, orders: Sequence[int], gamma: float) -> list[Candidate]:
        """Return the models whose observability matrices span the leading columns of ``left``, unweighted."""
        observability = left if self._weight is None else np.linalg.solve(self._weight, left)
        # A poor input leaves fewer singular vectors than states; the complete basis supplies the rest.
        basis = np.linalg.qr(observability, mode="complete")[0]
        data, found = self._prepared.data, []
        for order in orders:
            if self._regression is None:
                (A, C), K = shift_realisation(basis[:, :order], data.n_outputs), None
            else:
                A, C, K = self._regression.dynamics(basis[:, :order])
            found += realisations(
                self._prepared, A, C, K, {"gamma": gamma}, runs=self._judged, feedthrough=self._feedthrough
            )
        if self._regression is None and data.n_inputs == 0:  # judged by prediction, which needs a gain
            return [_with_gain(candidate) for candidate in found]
        return found


def _with_gain(candidate: Candidate) -> Candidate:
    return replace(candidate, fit=fit_gain(candidate.fit, candidate.runs))
