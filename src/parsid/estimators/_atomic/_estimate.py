"""The estimator: solve the convex problem, merge its atoms into modes, refit them and choose."""

from dataclasses import replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._data import Data
from parsid.estimators._atomic._record import Record
from parsid.estimators._atomic._selection import Selection
from parsid.estimators._atomic._stability import unstable_modulus
from parsid.estimators._dead_time import guess_delay
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import fit_gain
from parsid.estimators._select import Candidate
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.solvers._atomic._proposals import merged_poles
from parsid.solvers._atomic._refit import ModalFit
from parsid.solvers._atomic._region import PoleRegion, Sector, sector
from parsid.solvers._atomic._solve import AtomicResult, Settings, solve
from parsid.solvers._prediction_error._fit import Run
from parsid.solvers._result import SolverResult, summary, warn_unless_converged

_SEEDING_TOL = 1.0  # the convex solution only places the first poles, unless its bound is given
_SEEDING_ITERATIONS, _SEEDING_SAMPLES = 8, 20_000
_BOUNDED_TOL = 1e-2
_REDUCED = 0.01  # share of its standard deviation that may be lost in reducing a bounded solution
_FINAL_TOL, _FINAL_ITERATIONS, _FINAL_POOLING = 1e-2, 300, 1e-4
_SEARCH_TOL = 1.0  # one unit of the criterion, which is all that a comparison of candidates needs
_SHORTEST_DELAY, _DELAY_SAMPLES = 5, 2000


@single_threaded()
def atomic(
    data: Data,
    order: int | None = None,
    *,
    max_order: int = 10,
    region: PoleRegion | None = None,
    noise: Any = None,
    bound: float | None = None,
    method: str = "corrective",
    feedthrough: bool | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    seed: int = 0,
) -> Model:
    """Identify a stable model of few modes by atomic-norm minimisation.

    Parameters
    ----------
    data : Data
        One or more runs of any lengths. Missing outputs are skipped. After a missing input the state counts
        as unknown, as at the start of a run.
    order : int, optional
        By default the order up to ``max_order`` with the best information criterion.
    region : PoleRegion, optional
        Where the poles must lie; by default anywhere inside the unit circle.
    noise : float or (outputs,) array, optional
        Standard deviation of the output noise, in the outputs' units. It sets the bound, and the order is
        the lowest that fits to this level.
    bound : float, optional
        Largest atomic norm, for signals scaled to unit variance. The model is then a reduction of the
        bounded solution and keeps its shrinkage. By default the bound is chosen from the data, and the poles
        that it selects are refitted without shrinkage.
    method : {"corrective", "frank-wolfe", "dast"}
        The convex solver; see ``solvers.atomic_least_squares``.
    feedthrough : bool, optional
        Whether D is estimated; by default only if it is significant.
    tol, max_iterations : optional
        For the convex solver. ``tol`` is 0.01 with ``bound`` and otherwise 1, since a refit follows.
    seed : int
        For the random poles that the searches try.

    Returns
    -------
    Model
        In real modal form. ``info["tuning"]`` has the bound, and how the runs were taken to start.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> y = parsid.Model(0.8, 1, 1, 0).simulate(u)
    >>> y[::5] = np.nan
    >>> parsid.atomic(parsid.Data(u, y), region=parsid.PoleRegion(radius=0.9)).poles().round(6)
    array([0.8])
    """
    prepared = prepare(data, order, max_order)
    allowed, level = _allowed(region, prepared), _noise_level(noise, prepared)
    settings, strict = _settings(method, bound, level, tol, max_iterations, seed)
    # 1. The convex problem (14), on outputs scaled to their noise if that is known.
    target = record = Record.of(prepared)
    problem = (record.longest(_SEEDING_SAMPLES)[0] if bound is None else record).convex_problem(level)
    convex = solve(problem, allowed, settings)
    if strict:
        warn_unless_converged(convex, "The convex stage of atomic")
    if bound is not None:
        target = replace(record, y=np.where(problem.seen, convex.fitted, np.nan))
        level = _REDUCED * np.nanstd(target.y, axis=0)
    # 2. Its atoms merged into modes, which are moved, added and removed to give a fit of each order.
    selection = Selection(target, allowed, feedthrough, settings.seed, level)
    selection.run(merged_poles(convex, problem.size))
    # 3. The choice among them, polished to the end.
    chosen = selection.sufficient() or selection.best()
    final = replace(selection.search.problem, pooling=_FINAL_POOLING)
    chosen, refit = final.polish(final.fit(chosen.modes, chosen.noise), _FINAL_TOL, _FINAL_ITERATIONS)
    _check(selection, chosen, refit, None if noise is None else level)
    fit = fit_gain(record.realise(chosen, selection.structure), record.runs)
    model = prepared.restore(fit, _info(selection, convex, refit, settings, region), runs=record.runs)
    return model.replace(u_offset=0.0, y_offset=0.0) if selection.structure.start == "zero" else model


def atomic_candidates(prepared: Prepared, *, feedthrough: bool | None = None) -> list[Candidate]:
    """Return the best stable fit of each order, with K = 0, by the search for modes alone.

    Orders more than a few above the best are not tried. With missing inputs a candidate's runs are the
    stretches between them.
    """
    record = Record.of(prepared)
    selection, runs = Selection(record, _allowed(None, prepared), feedthrough, seed=0), record.runs
    selection.run(np.empty(0, dtype=complex))
    polished = (
        selection.search.problem.polish(fit, _SEARCH_TOL, _FINAL_ITERATIONS) for fit in selection.fits
    )
    return [
        Candidate(
            record.realise(fit, selection.structure), runs, {"method": "atomic", "solver": summary(result)}
        )
        for fit, result in polished
    ]


def _settings(
    method: Any, bound: Any, level: Array | None, tol: Any, max_iterations: Any, seed: Any
) -> tuple[Settings, bool]:
    """Return the convex stage's settings, and whether the user has asked for its accuracy."""
    strict = any(option is not None for option in (bound, tol, max_iterations))
    tol = (_SEEDING_TOL if bound is None else _BOUNDED_TOL) if tol is None else tol
    settings = Settings.checked(method, bound, None if level is None else 1.0, tol, max_iterations, seed)
    if not strict and settings.method != "frank-wolfe":
        settings = replace(settings, max_iterations=_SEEDING_ITERATIONS)
    return settings, strict


def _allowed(region: PoleRegion | None, prepared: Prepared) -> Sector:
    allowed = sector(region, prepared.data.dt)
    if not allowed.intervals and all(order % 2 for order in prepared.orders):
        raise ParsidError(
            f"{region} holds no real pole, so the order must be even, not {prepared.orders[-1]}. Change the "
            "order, or let the frequency band start at 0."
        )
    return allowed


def _noise_level(noise: Any, prepared: Prepared) -> Array | None:
    """Return the scaled root mean square that noise of the stated size rarely exceeds in this record."""
    if noise is None:
        return None
    stated = _checks.vector(noise, "noise", len(prepared.y_scale))
    _checks.number(float(stated.min()), "noise", above=0)
    counts = (~np.isnan(prepared.data.y)).sum(axis=0)
    return stated / prepared.y_scale * (1 + 3 / np.sqrt(2 * counts))


def _check(selection: Selection, fit: ModalFit, refit: SolverResult, noise: Array | None) -> None:
    """Refuse a fit that the samples cannot determine, and give the first reason to doubt any other."""
    record, problem = selection.record, selection.search.problem
    if fit.parameters >= selection.samples:
        raise ParsidError(
            f"The missing inputs leave too few samples for a model of order {fit.modes.order}, since the "
            "state is unknown after each gap. Lower the order, or use identify (--method auto) or "
            "parsid.fill(data)."
        )
    if (modulus := unstable_modulus(record, fit, problem.sector.limits[1])) is not None:
        warn(
            f"atomic assumes stability, but the data point to an unstable pole (modulus {modulus:.4g}), so "
            "this stable model is not to be trusted. Use identify (--method auto) or n2sid."
        )
    elif noise is not None and (fit.variances > noise**2).any():
        left = ", ".join(f"{error:.3g}" for error in np.sqrt(fit.variances) * record.prepared.y_scale)
        warn(
            f"No model reaches the stated noise level: this one leaves {left} (root mean square). Raise "
            "noise or the order, or widen the region."
        )
    elif record.u.shape[1] == 0 and fit.variances.min() > 0.5:
        warn(
            "Without inputs atomic fits a free decay, which explains less than half of this output. For a "
            "time series driven by noise use identify (--method auto) or subspace."
        )
    elif delay := _missed_delay(record, fit):
        warn(
            f"The data point to a dead time of about {delay} samples, which a model of order "
            f"{fit.modes.order} cannot hold. Use identify (--method auto), which finds it."
        )
    elif not refit.converged:
        warn(f"The poles were still moving after {refit.iterations} steps. Try a lower order.")


def _missed_delay(record: Record, fit: ModalFit) -> int:
    """Return an apparent dead time that outnumbers the states of an inexact fit, or else 0."""
    if fit.variances.max() < 0.01 or np.isnan(record.y).mean() > 0.5:  # interpolation would feign one
        return 0
    u, y = max(record.runs, key=lambda run: len(run.y))
    opening = Run(u[:_DELAY_SAMPLES], y[:_DELAY_SAMPLES])
    delay = max(guess_delay([opening]), default=0)
    return delay if delay >= max(fit.modes.order, _SHORTEST_DELAY) else 0


def _info(
    selection: Selection,
    convex: AtomicResult,
    refit: SolverResult,
    settings: Settings,
    region: PoleRegion | None,
) -> dict[str, Any]:
    return {
        "method": "atomic",
        "tuning": {
            "method": settings.method,
            "bound": convex.bound,
            "bound_from": "given" if settings.bound else "noise" if settings.noise else "data",
            "region": None if region is None else repr(region),
            **selection.structure._asdict(),
        },
        "candidates": [
            {"order": fit.modes.order, "stable": True, "simulation_error": float(fit.variances.mean())}
            for fit in selection.fits
        ],
        "convex": {**summary(convex), "gap": convex.gap, "atoms": len(convex.poles)},
        "solver": summary(refit),
    }
