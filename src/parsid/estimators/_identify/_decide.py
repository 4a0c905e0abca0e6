"""The steps of ``identify``, and its account of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import warn
from parsid._types import Progress
from parsid.data._data import Data
from parsid.data._limits import MAX_DELAY
from parsid.estimators._dead_time import delayed
from parsid.estimators._identify._scout import DelaySearch, search_on, with_room
from parsid.estimators._identify._search import FLOOR, Search, shortlist
from parsid.estimators._identify._views import decimated, excerpt, faster_dynamics, oversampling
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import fit_gain
from parsid.estimators._refine import MAX_REFINED_ORDER, Refinement
from parsid.estimators._select import Candidate, choose
from parsid.models._model import Model, check_delay
from parsid.numerics._stability import STABLE_RADIUS
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._covariance import accuracy
from parsid.solvers._prediction_error._gaps import with_inputs_estimated
from parsid.solvers._prediction_error._linearise import FitPoint
from parsid.solvers._prediction_error._plants import FreePlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem
from parsid.solvers._result import summary

_HEAVY = 8  # oversampling at which a few lags no longer show where a response starts
_STAGES = ("Looking for dead time", "Subspace methods", "Convex methods", "Refining", "Finishing")


@single_threaded()
def identify(
    data: Data,
    order: int | None = None,
    *,
    max_order: int = 10,
    delay: int | Sequence[int] | None = None,
    feedthrough: bool | None = None,
    progress: Progress | None = None,
) -> Model:
    """Return the simplest model that the data supports, choosing the method, its tuning and the order.

    ``model.info["reason"]`` says why it won and ``model.info["candidates"]`` lists what was tried. A
    ``ParsidWarning`` says so if no model is good.

    Parameters
    ----------
    data : Data
        One or more runs, with or without inputs or missing samples.
    order : int, optional
        The number of states, besides those of a ``delay`` that is given.
    max_order : int
        The most states to try. Only a long dead time that the data plainly needs may go beyond it.
    delay : int or one int per input, optional
        Dead time in samples. By default it is estimated, unless ``order`` is given.
    feedthrough : bool, optional
        Whether D is estimated; by default only if it is significant.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> model = parsid.identify(parsid.Data(u, parsid.Model(0.8, 1, 1, 0).with_delay(25).simulate(u)))
    >>> model.delay, model.without_delay().poles().round(6)
    ((25,), array([0.8]))
    """
    prepared = prepare(data, order, max_order)
    job = _Job(
        prepared, max_order, _checks.optional_flag(feedthrough, "feedthrough"), _checks.progress(progress)
    )
    job.announce(0)
    factor = oversampling(prepared)
    if delay is not None:
        lags = check_delay(delay, data.n_inputs)
    elif any(lags := job.dead_time(factor)) and order is not None:
        if sum(lags) >= max_order:
            warn(f"The data shows a dead time that order {order} cannot hold. Pass delay={list(lags)} too.")
        lags = ()
    whole = delayed(prepared, lags)
    whole = whole if delay is not None else with_room(whole, max_order)
    best = job.best_on(whole, factor)
    job.announce(4)
    model = job.finish(whole, best, factor)
    job.announce(5)
    return model


@dataclass
class _Job:
    prepared: Prepared
    max_order: int
    feedthrough: bool | None
    progress: Progress
    tried: list[dict[str, Any]] = field(default_factory=list)
    rivals: list[Candidate] = field(default_factory=list)
    singular_values: Any = ()
    filling: dict[str, Any] = field(default_factory=dict)

    def announce(self, done: int) -> None:
        self.progress(_STAGES[min(done, len(_STAGES) - 1)], done, len(_STAGES))

    def dead_time(self, factor: int) -> tuple[int, ...]:
        """Return the dead time seen after decimation or, failing that, at the full rate."""
        if factor >= _HEAVY and (found := self._slow_dead_time(factor)):
            return found
        found = DelaySearch(excerpt(self.prepared), self.max_order, self.feedthrough).find()
        return () if factor >= _HEAVY and max(found, default=0) > 3 * factor else found

    def _slow_dead_time(self, factor: int) -> tuple[int, ...]:
        coarse = DelaySearch(excerpt(decimated(self.prepared, factor)), self.max_order, None, decimated=True)
        blocks = coarse.find()
        rough = tuple(factor * lag for lag in blocks)
        if not 0 < sum(rough) <= MAX_DELAY or (slow := coarse.quick(blocks, 0)) is None:
            return ()
        # The dynamics come from the slow view; only the dead time needs every sample.
        skip, fine = max(rough) + 2 * factor, DelaySearch(self.prepared, self.max_order, self.feedthrough)
        search = Search(delayed(self.prepared.bridged(), rough, skip=skip), (), self.feedthrough)
        starts = search.completing(*faster_dynamics(slow.fit.A, slow.fit.C, factor), slow.settings)
        return fine.slide(rough, choose(starts, floor=FLOOR), factor, skip)[0] if starts else ()

    def best_on(self, whole: Prepared, factor: int) -> Candidate:
        """Search each view of the record, and judge the best of each view on all of it."""
        search = Search(whole.bridged(), (), self.feedthrough)
        for step in sorted({1, factor}):
            view = excerpt(whole if step == 1 else decimated(whole, step))
            local, filling = search_on(view, self.feedthrough if step == 1 else None)
            self.filling = self.filling or filling
            found = self._explore(local)
            self.tried += [{**candidate.record(), "decimation": step} for candidate in found]
            if view is whole:
                search, self.rivals = local, found
            elif found:
                # Straight lines across missing inputs are too rough to compare orders by.
                self.rivals += self._lifted(search, shortlist(found, 1 if _lacks_inputs(whole) else 3), step)
        best = choose(self.rivals, floor=FLOOR)
        if not _converged(best):
            best = choose([best, *search.refinements(best, steps=100)], floor=FLOOR)
        return best

    def _explore(self, search: Search) -> list[Candidate]:
        self.announce(1)
        self.singular_values, found = search.classical()
        self.announce(2)
        found = found + search.convex()
        self.announce(3)
        return found + (search.improved(found) if search.prepared.orders[-1] <= MAX_REFINED_ORDER else [])

    def _lifted(self, search: Search, finalists: Sequence[Candidate], step: int) -> list[Candidate]:
        """Return a view's finalists, best first, fitted to the whole record."""
        lifted: list[Candidate] = []
        for candidate in finalists:
            fit, settings = candidate.fit, {**candidate.settings, "decimation": step}
            if step == 1:
                lifted += search.completing(fit.A, fit.C, settings, fit.K)
            elif fit.order <= finalists[0].fit.order:
                # Averaged samples are nearly independent, so an order that they reject stays rejected.
                lifted += search.completing(*faster_dynamics(fit.A, fit.C, step), settings)
        if not lifted or search.prepared.orders[-1] > MAX_REFINED_ORDER:
            return lifted
        # The view's winner is refined even if it trails: spare states make up for a small view's errors.
        own = [candidate for candidate in lifted if candidate.fit.order == finalists[0].fit.order]
        starts = dict.fromkeys([*shortlist(lifted, 1 if step == 1 else 2), *own[:1]])
        return lifted + [better for start in starts for better in search.refinements(start)]

    def finish(self, whole: Prepared, best: Candidate, factor: int) -> Model:
        """Add the noise model and the covariance, and return to the user's units."""
        if _lacks_inputs(whole):
            best = self._with_better_inputs(whole, best)
        fit, runs = fit_gain(best.fit, best.runs), best.runs
        doubt = None
        if fit.order <= MAX_REFINED_ORDER:
            problem = PredictionErrorProblem(runs=runs, plant=FreePlant(gain=not best.simulates))
            doubt = accuracy(problem.solve(fit.quiet() if best.simulates else fit, tol=1, max_iterations=0))
        tuning = dict(best.settings)
        info = {
            "method": tuning.pop("method"),
            "solver": tuning.pop("solver"),
            "tuning": tuning,
            "singular_values": self.singular_values,
            "delay": list(whole.delay or (0,) * whole.data.n_inputs),
            "oversampling": factor,
            "reason": _reason(best, self.rivals),
            "candidates": self.tried,
            **({"filling": self.filling} if self.filling else {}),
        }
        _warn_if_poor(best, whole.data)
        whole._warn_about(fit)
        return whole.model(FitPoint(fit, runs, offset=True), doubt, info)

    def _with_better_inputs(self, whole: Prepared, best: Candidate) -> Candidate:
        """Return the winner refitted with the missing inputs that it implies."""
        if best.fit.order > MAX_REFINED_ORDER:
            return best
        plant = FreePlant(radius=STABLE_RADIUS if best.stable else None)
        job = Refinement(PredictionErrorProblem(runs=whole.runs, plant=plant), 1e-3, 20)
        refined = job.run(best.fit, not best.simulates)
        runs = with_inputs_estimated(FitPoint(best.fit, best.runs, offset=True), whole.runs)
        kept = Candidate(best.fit, runs, best.settings)
        labels = {"refined": "simulation" if best.simulates else "prediction", "solver": summary(refined)}
        refit = Candidate(refined.fit, refined.problem.runs, best.settings | labels)
        return refit if best.settings.get("refined") or refit.error < kept.error / 2 else kept


def _lacks_inputs(prepared: Prepared) -> bool:
    return any(np.isnan(run.u).any() for run in prepared.runs)


def _converged(candidate: Candidate) -> bool:
    return bool(candidate.settings["solver"]["status"] == "solved")


def _reason(best: Candidate, rivals: Sequence[Candidate]) -> str:
    """Return, in words, why ``best`` won."""
    kind = "simulation" if best.simulates else "one-step prediction"
    refined = f", refined on {best.settings['refined']} errors," if best.settings.get("refined") else ""
    sentences = [
        f"Order {best.fit.order} by {best.settings['method']}{refined} has the best information criterion; "
        f"its {kind} leaves {best.error:.2%} of the variance of the estimation data."
    ]
    if not _converged(best):
        sentences.append("The refinement was stopped early, because going on scored worse.")
    alike = [rival for rival in rivals if rival.simulates == best.simulates]
    if lower := [rival.error for rival in alike if rival.fit.order < best.fit.order]:
        sentences.append(f"Fewer states leave at least {min(lower):.2%}.")
    if higher := [rival.error for rival in alike if rival.fit.order > best.fit.order]:
        sentences.append(f"More states leave at least {min(higher):.2%}, too little gain for their variance.")
    return " ".join(sentences)


def _warn_if_poor(best: Candidate, data: Data) -> None:
    left = (best.simulation if best.simulates else best.prediction)[0]
    limit = 0.5 if data.n_inputs else 0.9
    if poor := [name for name, share in zip(data.output_names, left, strict=True) if share > limit]:
        kind = "simulation" if best.simulates else "one-step prediction"
        warn(
            f"No model is good: the best explains only {max(0, 1 - left.max()):.0%} of the variance of "
            f"{', '.join(poor)} ({kind} on the estimation data). Look for a missing input, nonlinearity or "
            'outliers (refine with loss="huber" resists them), or excite the plant harder or for longer.'
        )
