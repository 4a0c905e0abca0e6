"""Fitting the winner to the whole record, to convergence, with the disturbance model that it needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parsid.data._limits import MAX_DELAY
from parsid.estimators import _thresholds as T
from parsid.estimators._dead_time import delayed, with_history
from parsid.estimators._identify._contest import (
    Contest,
    Entry,
    levelled,
    step_work,
)
from parsid.estimators._identify._lags import lag_plant, lag_start
from parsid.estimators._identify._search import ModelSearch
from parsid.estimators._identify._views import faster_dynamics
from parsid.estimators._realise import fit_gain, fit_inputs
from parsid.estimators._select import criterion
from parsid.solvers._prediction_error._disturbance import ORDERS, best_filter, is_white
from parsid.solvers._prediction_error._fit import Fit, Run, mean_square
from parsid.solvers._prediction_error._linearise import FitPoint
from parsid.solvers._prediction_error._plants import FreePlant, Plant

_FOR_PREDICTION = ORDERS[: 1 + ORDERS.index((2, 2))]


def finish(search: ModelSearch, winner: Entry) -> Entry:
    """Return the final fit of the plant."""
    record, contest, fit = search.record, search.contest, winner.fit
    costly = step_work(fit, record.whole.runs) > T.BUDGET / T.TRIAL_STEPS and winner.family is None
    if not record.is_whole and (record.factor > 1 or not costly):
        if search.by_simulation:  # a few stretches flatter spare states, so the finalists meet on all of it
            fitted = [
                each for each in search.approximations if each.result.iterations and each.fit.noise is None
            ]
            winner = min((_trial(search, each) for each in fitted or [winner]), key=_approximation_score)
            contest, fit = Contest(winner.result.problem.runs, search.wishes.integrator), winner.fit
        else:
            contest, fit = _on_whole_record(search, winner)
    plant = _final_plant(search, winner, contest, fit)
    contest.budget = T.BUDGET
    steps = T.FINAL_STEPS * ("refined" in winner.settings)

    def descend(start: Fit, on: Plant = plant) -> Entry:
        return replace(winner, result=contest.solve(start, on, steps, T.FINAL_TOL))

    def with_best_filter(entry: Entry, orders: tuple[tuple[int, int], ...]) -> Fit:
        return replace(entry.fit, noise=best_filter(entry.result.point, orders=orders))

    best = descend(fit)
    if steps:
        if not search.by_simulation and fit.B.size:
            # In an open loop a simple filter is enough to keep the plant unbiased. Under feedback it must be right.
            start = with_best_filter(best, ORDERS if search.feedback or fit.K.any() else ORDERS[:2])
            same = start.noise and fit.noise and start.noise.reflections.shape == fit.noise.reflections.shape
            best = best if same or (start.noise is None and fit.noise is None) else descend(start)
        if best.family is not None:
            assert best.fit.theta is not None
            whole = np.round(best.family.dead_times(best.fit.theta))
            rounded = lag_plant(best.family, contest, whole, whole)
            start = rounded.at(
                np.clip(best.fit.theta, rounded.lower, rounded.upper), best.fit.starts, best.fit
            )
            simpler = descend(start, rounded) if start else best
            best = simpler if simpler.bound < best.bound + T.WHOLE_SAMPLES else best
    if best.integrates and best.family is None:
        best = replace(
            best, result=replace(best.result, point=best.result.problem.point(_integrator_first(best.fit)))
        )
    return best


def for_prediction(best: Entry, runs: Sequence[Run]) -> FitPoint:
    """Return the fitted plant with the filter that predicts these runs best, and offsets for simulation."""
    problem = replace(best.result.problem, runs=runs)
    point = problem.point(best.fit)
    if best.fit.B.size and not is_white(point.innovations):
        point = problem.point(replace(best.fit, noise=best_filter(point, orders=_FOR_PREDICTION)))
    fit = levelled(point.fit, runs)
    if fit.noise is not None and not fit.K.any() and not best.ramps and Contest(runs, None).affords(fit):
        # Noise that enters the plant has the plant's poles, which K describes with fewer numbers.
        other = problem.point(fit_gain(fit.quiet(), runs))
        return min(other, problem.point(fit), key=_prediction_score)
    return problem.point(fit)


def _prediction_score(point: FitPoint) -> float:
    return criterion(mean_square(point.innovations), point.fit.parameters(noise_model=True), T.FLOOR)


def _integrator_first(fit: Fit) -> Fit:
    """Return the fit in coordinates where the pole is exactly 1, so that the gain is infinite and not just huge."""
    basis = np.linalg.svd(fit.A - np.eye(fit.order))[2][::-1].T
    A = basis.T @ fit.A @ basis
    A[:, 0] = np.eye(fit.order)[0]
    moved = {name: basis.T @ getattr(fit, name) for name in ("B", "K", "drift")}
    return replace(fit, A=A, C=fit.C @ basis, starts=fit.starts @ basis, **moved)


def _approximation_score(entry: Entry) -> float:
    return float(np.log(entry.simulated.error + T.FLOOR) + T.WORTH_A_STATE * entry.fit.order)


def _trial(search: ModelSearch, entry: Entry) -> Entry:
    contest, fit = _on_whole_record(search, entry)
    return replace(
        entry, result=contest.solve(fit, _final_plant(search, entry, contest, fit), T.TRIAL_STEPS // 2)
    )


def _final_plant(search: ModelSearch, winner: Entry, contest: Contest, fit: Fit) -> Plant:
    if winner.family is None:
        plant = winner.result.problem.plant
        assert isinstance(plant, FreePlant)
        return contest.free_plant(
            gain=plant.gain, stable=plant.radius is not None, integrator=plant.integrator
        )
    # The dead times must not grow past a limit that the winner has kept to.
    lags, cap = np.array([lag for _, lag in fit.taps or ()], dtype=float), search.wishes.max_order
    total = fit.order + search.record.factor * sum(winner.delay)
    limit = MAX_DELAY + fit.order if cap is None or total > cap else cap
    return lag_plant(winner.family, contest, 0.0, lags + max(limit - total, 0) // winner.family.inputs)


def _on_whole_record(search: ModelSearch, winner: Entry) -> tuple[Contest, Fit]:
    """Return the contest on every sample, at the full rate, and the winner as a start in it."""
    whole, factor, fit = search.record.whole, search.record.factor, winner.fit
    delay = search.wishes.delay or tuple(factor * lag for lag in winner.delay)
    skip = max(delay, default=0)
    contest = Contest(with_history(whole, skip), search.wishes.integrator)
    if (
        factor == 1
        and len(contest.runs) == len(fit.starts)
        and skip == search.skip
        and len(contest.runs[0].y) == len(search.contest.runs[0].y)
    ):
        return contest, fit
    if winner.family is not None:
        assert fit.theta is not None
        start = lag_start(winner.family, winner.family.faster(fit.theta, factor), contest, whole.at_rest, fit)
        assert start is not None
        return contest, start
    A, C = faster_dynamics(fit.A, fit.C, factor) if factor > 1 else (fit.A, fit.C)
    through = search.wishes.feedthrough if factor > 1 else bool(fit.D.any())
    runs, gain = delayed(whole.bridged(), delay).runs, bool(fit.K.any())
    start = fit_inputs(
        A,
        C,
        runs,
        fit.K / factor,
        predict=gain,
        feedthrough=through,
        at_rest=whole.at_rest,
        rest_is_known=True,
    )
    start = replace(start, taps=tuple(enumerate(delay)))
    return contest, start if fit.noise is None else contest.with_filter(start, fit)
