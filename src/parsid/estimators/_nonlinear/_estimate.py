"""The stages of ``nonlinear``, and its account of them."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Progress
from parsid.data._data import Data, require_data
from parsid.estimators._identify import identify
from parsid.estimators._nonlinear import _account, _starts
from parsid.estimators._nonlinear import _settings as S
from parsid.estimators._nonlinear._finish import winner
from parsid.estimators._nonlinear._judge import Attempt, gain
from parsid.estimators._nonlinear._record import CurveRecord
from parsid.estimators._nonlinear._restore import restored, without_curves
from parsid.estimators._nonlinear._search import CurveSearch, Scope
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._screen import examine, screened
from parsid.models._nonlinear import NonlinearModel
from parsid.numerics._threads import single_threaded
from parsid.solvers._curves._plant import Site

FORMS = {
    "auto": frozenset(Site),
    "hammerstein": frozenset({Site.INPUT}),
    "wiener": frozenset({Site.OUTPUT}),
    "hammerstein-wiener": frozenset({Site.INPUT, Site.OUTPUT}),
    "internal": frozenset({Site.INTERNAL}),
}
_STAGES = 20


@single_threaded()
def nonlinear(
    data: Data,
    order: int | None = None,
    *,
    form: str = "auto",
    max_order: int | None = None,
    max_curves: int | None = None,
    delay: int | Sequence[int] | None = None,
    screen: bool = True,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> NonlinearModel:
    """Return a linear model with as few static curves as the data supports.

    The order, the curves and their smoothness are chosen on a quarter of the record that is kept apart, and
    the winner is then fitted to all of it. If no curve pays, a ``ParsidWarning`` says so, and the result
    is the model of ``identify`` with ``curves == ()``. ``model.info["reason"]`` gives the scores.

    Parameters
    ----------
    data : Data
        One or more runs with at least one input. Samples may be missing.
    order : int, optional
        The number of states, besides those of dead time.
    form : {"auto", "hammerstein", "wiener", "hammerstein-wiener", "internal"}
        Where curves may sit: anywhere, on inputs, on outputs, on both, or inside the plant.
    max_order, max_curves : int, optional
        The most states and curves to try; by default 12 and 6.
    delay : int or one int per input, optional
        Dead time in samples. By default it is estimated.
    screen : bool
        Whether spikes, wild values and frozen stretches are left out. Clipped stretches always stay.
    seed : int
        Of the random starts.
    jobs : int, optional
        Threads that fit candidates side by side; by default one for each core. The result is the same.
    progress : callable, optional
        Called as ``progress(stage, done, total)``.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> rng = np.random.default_rng(0)
    >>> u = rng.uniform(0, 2, 400)
    >>> y = parsid.Model(0.8, 1, 1).simulate(u**2)[:, 0] + 0.1 * rng.standard_normal(400)
    >>> model = parsid.nonlinear(parsid.Data(u, y), form="hammerstein")
    >>> model.order, model.curve_names
    (1, ('on the input u1',))
    """
    data, report = require_data(data), _checks.progress(progress)
    scope = _scope(order, form, max_order, max_curves, delay)
    rng = np.random.default_rng(_checks.integer(seed, "seed", least=0))
    threads = min(os.cpu_count() or 1, S.MOST_THREADS) if jobs is None else _checks.integer(jobs, "jobs")
    prepared = _checked(data, order)
    report("Fitting the linear model", 0, _STAGES)
    prepared, faults = screened(prepared, screen, clipping=False)
    data, excitation = prepared.data, examine(prepared.data)
    with warnings.catch_warnings(record=True) as linear_doubts:
        warnings.simplefilter("always")
        linear = identify(data, delay=delay, screen=False)

    candidates: list[dict[str, Any]] = []

    def note(attempt: Attempt) -> None:
        if (entry := _account.described(attempt)) not in candidates:
            candidates.append(entry)
        report("Trying curves", _STAGES * len(candidates) // (len(candidates) + S.ROUNDS), _STAGES)

    settling = _starts.settling(linear)
    whole = CurveRecord.of(prepared, linear, settling)
    given = _starts.as_plant(linear, prepared, feedthrough=not excitation.controlled)
    with ThreadPoolExecutor(threads) as pool:
        judge, first = _starts.judge_for(whole, given, settling, pool.map if threads > 1 else map)
        starts = _starts.linear_starts(judge, first, scope.orders, scope.delay_is_free)
        rival = min(
            filter(None, [*starts, _starts.as_it_is(judge, given)]), key=lambda each: each.loss, default=None
        )
        for start in starts:
            note(start)
        judge = (
            replace(judge, linear=rival, floor=max(judge.floor, S.ENOUGH * np.exp(rival.loss)))
            if rival
            else judge
        )
        ends = CurveSearch(judge, scope, rng, note).run(starts) if starts else []
    report("Fitting the winner", _STAGES - 1, _STAGES)
    found = winner(whole, judge, [end for end in ends if rival and _beats(rival, end)])
    info = {"method": "nonlinear", "form": form, "samples": len(data), "candidates": candidates}
    info |= asdict(excitation) | {"masked": list(map(asdict, faults))}
    if found and rival:
        best, final = found
        doubts = list(_account.doubts(final, data, excitation))
        info |= _account.with_curves(rival, best, final) | {"doubts": doubts}
        model = restored(final.problem, final.point, prepared, np.isinf(judge.stretch), info)
    else:
        doubts = [str(each.message) for each in linear_doubts]
        info |= _account.without_curves(rival, given.order, scope) | {"doubts": doubts}
        model, doubts = without_curves(linear, info), [str(info["reason"]), *doubts]
    for text in doubts:
        warn(text)
    report("Done", _STAGES, _STAGES)
    return model


def _scope(
    order: int | None, form: str, max_order: int | None, max_curves: int | None, delay: object
) -> Scope:
    most = S.MOST_STATES if max_order is None else _checks.integer(max_order, "max_order", most=S.STATE_LIMIT)
    if order is not None:
        most = order = _checks.integer(order, "order", most=S.STATE_LIMIT)
    curves = S.MOST_CURVES if max_curves is None else _checks.integer(max_curves, "max_curves")
    return Scope(
        FORMS[_checks.choice(form, "form", FORMS)], range(order or 1, most + 1), curves, delay is None
    )


def _checked(data: Data, order: int | None) -> Prepared:
    if data.n_inputs == 0:
        raise ParsidError("A nonlinear model needs an input. For outputs alone use identify (--method auto).")
    prepared = prepare(data, order, S.STATE_LIMIT)
    if (known := int((~np.isnan(data.y)).sum(axis=0).min())) < S.LEAST_SAMPLES:
        raise ParsidError(
            f"{known} output samples are too few to choose a curve, which takes at least {S.LEAST_SAMPLES}. "
            "Record more, or use identify (--method auto)."
        )
    return prepared


def _beats(linear: Attempt, best: Attempt) -> bool:
    size, error = gain(linear, best)
    return size > max(S.FINAL_GAIN / len(best.variances), S.FINAL_EVIDENCE * error)
