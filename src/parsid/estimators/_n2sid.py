"""N2SID (Verhaegen and Hansson): a path of nuclear-norm problems, and a model from the best point on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import warn
from parsid._types import Array, Progress
from parsid.data._data import Data
from parsid.estimators._fill import completed
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import fit_starts, shift_realisation
from parsid.estimators._select import Candidate, choose, realisations
from parsid.models._model import Model
from parsid.numerics._least_squares import solve
from parsid.numerics._threads import single_threaded
from parsid.solvers._nuclear._n2sid import N2sidProblem, N2sidResult
from parsid.solvers._prediction_error._fit import Fit, Run, with_constant
from parsid.solvers._result import summary, warn_unless_converged

_PATH = np.logspace(0.5, 3, 6)  # times 1 / sqrt(samples), which keeps the two terms of (18) in proportion


@single_threaded()
def n2sid(
    data: Data,
    order: int | None = None,
    *,
    max_order: int = 10,
    method: str = "M1",
    weight: float | Sequence[float] | None = None,
    block_rows: int | None = None,
    order_rule: str = "criterion",
    focus: str = "simulation",
    split: bool = False,
    feedthrough: bool | None = None,
    tol: float = 1e-3,
    max_iterations: int = 5000,
    progress: Progress | None = None,
) -> Model:
    """Identify an innovation model by N2SID, which suits short records.

    Parameters
    ----------
    data : Data
        One or more runs, with or without inputs. Missing samples are first filled as by ``fill``.
    order : int, optional
        By default chosen up to ``max_order``.
    method : {"M1", "M2", "M3"}
        How the matrices are read from the solution: B and D by least squares on the data (M1), everything
        from the state sequence (M2), or B and D from the Markov parameters (M3).
    weight : float or sequence of float, optional
        The paper's lambda / N, for signals scaled to unit variance. By default a path of values is tried.
    block_rows : int, optional
        15, or fewer if the record is short.
    order_rule : {"criterion", "log-mean"}
        Try every order and compare by an information criterion, or take the singular value nearest the
        logarithmic mean of the extremes, as published.
    focus : {"simulation", "prediction"}
        Which errors M1's B and D minimise. The paper's is "prediction", which suits data under feedback.
    split : bool
        Solve on the first half of each run and choose the weight and order on the second.
    feedthrough : bool, optional
        Whether D is estimated; by default only if it is significant.
    tol, max_iterations
        Of each convex problem.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> data = parsid.Data(u, parsid.Model(0.8, 1, 1, 0).simulate(u))
    >>> parsid.n2sid(data).poles().round(3)
    array([0.8])
    """
    order_rule = _checks.choice(order_rule, "order_rule", ("criterion", "log-mean"))
    given = None if weight is None else _checks.weights(weight, "weight")
    split, progress = _checks.flag(split, "split"), _checks.progress(progress)
    path = WeightPath(
        method=_checks.choice(method, "method", ("M1", "M2", "M3")),
        log_mean=order_rule == "log-mean",
        focuses=(_checks.choice(focus, "focus", ("simulation", "prediction")),),
        feedthrough=_checks.optional_flag(feedthrough, "feedthrough"),
        tol=_checks.number(tol, "tol", above=0, below=1),
        max_iterations=_checks.integer(max_iterations, "max_iterations"),
    )
    prepared = prepare(data, order, max_order)
    filled, filling = completed(prepared)
    estimation = prepared.with_inputs_of(filled)
    judged: Sequence[Run] = estimation.runs
    if split:
        estimation = replace(estimation, runs=tuple(_half(judged, 0)))
        filled, judged = _half(filled, 0), _half(judged, 1)
    rows = estimation.block_rows(block_rows, windows=1, spare=2)
    weights = given or default_weights(estimation)
    results: dict[float, N2sidResult] = {}
    candidates: list[Candidate] = []
    for value, result, found in path.follow(estimation, filled, rows, weights, extend=not given):
        results[value] = result
        candidates += (
            [Candidate(fit_starts(c.fit, judged), judged, c.settings) for c in found] if split else found
        )
        progress("N2SID weights", len(results), max(len(weights), len(results)))
    best = choose(candidates, floor=path.floor)
    result = results[best.settings["weight"]]
    warn_unless_converged(result, "N2SID")
    if given and result.rank == 0:
        warn(f"weight={best.settings['weight']:g} shrinks every state away. Raise weight, or leave it out.")
    info = {
        "method": "n2sid",
        "tuning": {**best.settings, "order_rule": order_rule, "split": split},
        "singular_values": result.singular_values,
        "candidates": [candidate.record() for candidate in candidates],
        "solver": summary(result),
        **({"filling": filling} if filling else {}),
    }
    return prepared.restore(best.fit, info, runs=judged)


@dataclass(frozen=True, kw_only=True)
class WeightPath:
    """How each point of the weight path is solved and turned into models."""

    method: str = "M1"
    focuses: tuple[str, ...] = ("simulation",)  # the errors that M1's B and D minimise
    log_mean: bool = False
    feedthrough: bool | None = None
    tol: float = 1e-3
    max_iterations: int = 5000

    @property
    def floor(self) -> float:
        """The squared error that the solver's tolerance alone can cause."""
        return self.tol**2

    def follow(
        self,
        prepared: Prepared,
        filled: Sequence[Run],
        rows: int,
        weights: Sequence[float],
        *,
        extend: bool = False,
    ) -> Iterator[tuple[float, N2sidResult, list[Candidate]]]:
        """Yield each weight with its solution and models. ``filled`` is ``prepared.runs`` without gaps.

        On nearly exact data the shrinkage is the main error; ``extend`` goes on for as long as that holds.
        """
        # A constant input carries the offset, which would otherwise cost a state.
        runs = [(with_constant(run.u), run.y) for run in prepared.runs if len(run.y) >= rows]
        filled = [run for run in filled if len(run.y) >= rows]
        problem = N2sidProblem(runs, rows, regressors=[run.y for run in filled])
        waiting, before = list(weights), np.inf
        while waiting:
            weight = waiting.pop(0)
            result = problem.solve(weight, tol=self.tol, max_iterations=self.max_iterations)
            settings = {"model": self.method, "weight": weight, "block_rows": rows}
            orders = self._orders(result, prepared.orders_within(rows))
            found = [c for n in orders for c in self._models(result, n, prepared, filled, settings)]
            yield weight, result, found
            error = min((candidate.error for candidate in found), default=np.inf)
            if extend and not waiting and 1e-13 < error < min(before / 2, 1e-3):
                waiting.append(10 * weight)
            before = error

    def _orders(self, result: N2sidResult, allowed: range) -> Sequence[int]:
        if self.log_mean:
            logs = np.log(np.maximum(result.singular_values, 1e-300))
            nearest = 1 + int(np.abs(logs - (logs[0] + logs[-1]) / 2).argmin())
            return [min(max(nearest, allowed[0]), allowed[-1])]
        return [order for order in allowed if order <= max(result.rank, allowed[0])]

    def _models(
        self,
        result: N2sidResult,
        order: int,
        prepared: Prepared,
        filled: Sequence[Run],
        settings: dict[str, Any],
    ) -> list[Candidate]:
        p, basis = prepared.data.n_outputs, result.left[:, :order]
        if self.method == "M2":
            fit = _from_states(result.states(order), filled, self.feedthrough is not False)
            return [Candidate(fit_starts(fit, prepared.runs), prepared.runs, settings)]
        # Steps 1 and 2: the observer's dynamics from the singular vectors, and its gain by (22).
        observer, C = shift_realisation(basis, p)
        K = solve(basis[:-p], np.concatenate(result.markov_y[1:]))
        A = observer + K @ C  # (23)
        if self.method == "M1":
            return [
                candidate
                for focus in (self.focuses if prepared.data.n_inputs else ["prediction"])
                for candidate in realisations(
                    prepared,
                    A,
                    C,
                    K,
                    {**settings, "focus": focus},
                    feedthrough=self.feedthrough,
                    predict=focus == "prediction",
                )
            ]
        D = result.markov_u[0, :, :-1] * (self.feedthrough is not False)
        B = solve(basis[:-p], np.concatenate(result.markov_u[1:, :, :-1])) + K @ D  # (25)
        fit = Fit(A, B, C, D, K, np.zeros(order), np.zeros(p), np.zeros((1, order)))
        return [Candidate(fit_starts(fit, prepared.runs), prepared.runs, settings)]


def _from_states(states: Sequence[Array], runs: Sequence[Run], feedthrough: bool) -> Fit:
    """Return model M2: the observer (24) fitted to its own state sequence."""
    x, following = np.vstack([part[:-1] for part in states]), np.vstack([part[1:] for part in states])
    u, y = (
        np.vstack([run[i][: len(part) - 1] for run, part in zip(runs, states, strict=True)]) for i in (0, 1)
    )
    (n, m), p = (x.shape[1], u.shape[1]), y.shape[1]
    observer, B, K, _ = np.hsplit(
        solve(with_constant(np.hstack([x, u, y])), following).T, [n, n + m, n + m + p]
    )
    C, D, _ = np.hsplit(solve(with_constant(np.hstack([x, u * feedthrough])), y).T, [n, n + m])
    return Fit(observer + K @ C, B + K @ D, C, D * feedthrough, K, np.zeros(n), np.zeros(p), np.zeros((1, n)))


def _half(runs: Sequence[Run], which: int) -> list[Run]:
    return [Run(*(np.array_split(signal, 2)[which] for signal in run)) for run in runs if len(run.y) > 1]


def default_weights(prepared: Prepared) -> list[float]:
    """Return the default path, in rising order."""
    return (_PATH / np.sqrt(sum(len(run.y) for run in prepared.runs))).tolist()
