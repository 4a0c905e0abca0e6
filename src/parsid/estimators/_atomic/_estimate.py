"""The estimator: solve the convex problem, merge its atoms into modes, refit them and choose."""

from dataclasses import replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Array
from parsid.data._data import Data
from parsid.estimators._atomic._record import Record
from parsid.estimators._atomic._selection import RESOLVED, Selection
from parsid.estimators._atomic._stability import unstable_modulus
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import fit_gain
from parsid.estimators._select import Candidate
from parsid.models._model import Model
from parsid.numerics._threads import single_threaded
from parsid.solvers._atomic._refit import ModalFit
from parsid.solvers._atomic._region import PoleRegion, Sector, sector
from parsid.solvers._atomic._search import merged_poles
from parsid.solvers._atomic._solve import AtomicResult, Settings, solve
from parsid.solvers._result import summary, warn_unless_converged

_SEEDING_TOL = 1.0  # the convex solution only places the first poles, unless its bound is given
_BOUNDED_TOL = 1e-2
_REDUCED = 1e-4  # share of the outputs' variance that may be lost in reducing a bounded solution
_FINAL_TOL, _FINAL_ITERATIONS = 1e-3, 200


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
    settings = Settings.checked(
        method,
        bound,
        None if level is None else 1.0,
        (_SEEDING_TOL if bound is None else _BOUNDED_TOL) if tol is None else tol,
        max_iterations,
        seed,
    )
    # 1. The convex problem (14), on outputs scaled to their noise if that is known.
    record = Record.of(prepared)
    seeding = record.longest()[0] if bound is None else record
    problem = seeding.convex_problem(1.0 if level is None else level)
    convex = solve(problem, allowed, settings)
    if bound is not None or tol is not None or max_iterations is not None:
        warn_unless_converged(convex, "The convex stage of atomic")
    # 2. Its atoms merged into modes, which are moved, added and removed to give a fit of each order.
    target = record if bound is None else replace(record, y=np.where(problem.seen, convex.fitted, np.nan))
    selection = Selection(
        target, allowed, feedthrough, settings.seed, RESOLVED if bound is None else _REDUCED
    )
    selection.run(merged_poles(convex, problem.size))
    # 3. The choice among them, polished to the end.
    chosen = selection.best() if level is None else _simplest_within(selection, level)
    chosen, settled = selection.search.problem.polish(chosen, _FINAL_TOL, _FINAL_ITERATIONS)
    _warn_about(selection, chosen, settled, regional=allowed.limits[1] < 1 - 1e-6)
    fit = fit_gain(record.realise(chosen, selection.structure), record.runs)
    model = prepared.restore(fit, _info(selection, convex, settings, region, level), runs=record.runs)
    return model.replace(u_offset=0.0, y_offset=0.0) if selection.structure.start == "zero" else model


def atomic_candidates(
    prepared: Prepared, *, region: PoleRegion | None = None, feedthrough: bool | None = None, seed: int = 0
) -> list[Candidate]:
    """Return the best stable fit of each order, with K = 0, by the search for modes alone.

    Orders more than a few above the best are not tried. With missing inputs a candidate's runs are the
    stretches between them.
    """
    selection = Selection(Record.of(prepared), _allowed(region, prepared), feedthrough, seed, RESOLVED)
    selection.run(np.empty(0, dtype=complex))
    return _candidates(selection, {"method": "atomic"})


def _candidates(selection: Selection, settings: dict[str, Any]) -> list[Candidate]:
    record, structure = selection.record, selection.structure
    runs = record.runs
    return [Candidate(record.realise(fit, structure), runs, settings) for fit in selection.fits]


def _allowed(region: PoleRegion | None, prepared: Prepared) -> Sector:
    allowed = sector(region, prepared.data.dt)
    if not allowed.intervals and all(order % 2 for order in prepared.orders):
        raise ParsidError(
            f"{region} holds no real pole, so the order must be even, not {prepared.orders[-1]}. Change the "
            "order, or let the frequency band start at 0."
        )
    return allowed


def _noise_level(noise: Any, prepared: Prepared) -> Array | None:
    """Return the scaled root mean square that noise of the stated size exceeds only rarely in this record."""
    if noise is None:
        return None
    stated = [
        _checks.number(x, "noise", above=0)
        for x in _checks.vector(noise, "noise", len(prepared.y_scale)).tolist()
    ]
    counts = (~np.isnan(prepared.data.y)).sum(axis=0)
    return np.array(stated) / prepared.y_scale * (1 + 3 / np.sqrt(2 * counts))


def _simplest_within(selection: Selection, level: Array) -> ModalFit:
    """Return the fit of lowest order that meets the constraint of (3)."""
    for fit in selection.fits:
        if (fit.variances <= level**2).all():
            return fit
    best = selection.best()
    left = np.sqrt(best.variances) * selection.record.prepared.y_scale
    warn(
        f"No model reaches the stated noise level: the best leaves {', '.join(f'{x:.3g}' for x in left)} "
        "(root mean square). Raise noise or the order, or widen the region."
    )
    return best


def _warn_about(selection: Selection, fit: ModalFit, settled: bool, *, regional: bool) -> None:
    record, problem = selection.record, selection.search.problem
    if fit.parameters >= problem.counts.sum():
        raise ParsidError(
            f"The missing inputs leave too few samples for a model of order {fit.modes.order}, since the state "
            "is unknown after each gap. Lower the order, or use parsid.fill(data)."
        )
    modulus = None if regional else unstable_modulus(record, problem, fit, selection.worth([fit]))
    if modulus is not None:
        warn(
            f"atomic assumes stability, but the data point to an unstable pole (modulus {modulus:.4g}), so "
            "this stable model is not to be trusted. Use parsid.identify or parsid.n2sid."
        )
    elif record.u.shape[1] == 0 and fit.variances.min() > 0.5:
        warn(
            "Without inputs atomic fits a free decay, which explains less than half of this output. For a "
            "time series driven by noise use parsid.identify or parsid.subspace."
        )
    elif not settled:
        warn(f"The poles were still moving after {_FINAL_ITERATIONS} steps. Try a lower order.")


def _info(
    selection: Selection,
    convex: AtomicResult,
    settings: Settings,
    region: PoleRegion | None,
    level: Array | None,
) -> dict[str, Any]:
    source = "given" if settings.bound else "data" if level is None else "noise"
    return {
        "method": "atomic",
        "tuning": {
            "method": settings.method,
            "bound": convex.bound,
            "bound_from": source,
            "region": None if region is None else repr(region),
            **selection.structure._asdict(),
        },
        "atoms": len(convex.poles),
        "candidates": [
            {"order": fit.modes.order, "stable": True, "simulation_error": float(fit.variances.mean())}
            for fit in selection.fits
        ],
        "solver": {**summary(convex), "gap": convex.gap},
    }
