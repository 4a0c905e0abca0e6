"""The stages of ``process_model``, and its warnings."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid.data._data import Data, require_data
from parsid.data._limits import MAX_ORDER
from parsid.estimators import _thresholds as T
from parsid.estimators._identify._contest import Entry, levelled
from parsid.estimators._identify._decide import widest_accuracy
from parsid.estimators._identify._doubt import band_width, bent_input, doubts, widened
from parsid.estimators._identify._events import allowing_for_events, find_events
from parsid.estimators._identify._finish import SECOND_ORDER, with_average_gain
from parsid.estimators._identify._record import SearchRecord
from parsid.estimators._prepare import prepare
from parsid.estimators._process._restore import restore
from parsid.estimators._process._search import ProcessSearch
from parsid.estimators._screen import examine, screened
from parsid.models._process import MOST_POLES, ProcessModel
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._disturbance import best_filter, is_white
from parsid.solvers._prediction_error._linearise import FitPoint
from parsid.solvers._result import summary

_MISFIT = 0.01  # of an output's variance; a smaller gap to a state-space model is not worth a warning


@single_threaded()
def process_model(
    data: Data, lags: int | None = None, integrator: bool | None = None, *, screen: bool = True
) -> ProcessModel:
    """Fit a gain, up to three lags and a dead time to each path, in the simplest form that the data supports.

    Two lags may turn out to be an underdamped pair, and a zero is added if it is needed. The standard errors
    also hold the other forms that fit about as well. A ``ParsidWarning`` names any broken samples that were
    left out, whatever the data does not settle, and a plant that no such form describes.

    Parameters
    ----------
    data : Data
        One or more runs, with or without missing samples. A single step test is enough.
    lags : int, optional
        Fit exactly this many lags, a pair counting as two, and no zero. 0 needs ``integrator=True``.
    integrator : bool, optional
        Whether the plant integrates, as a level or a position does; by default the data decides.
    screen : bool
        Whether spikes, wild values and frozen or clipped stretches are left out.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = 1.0 * (np.arange(100) >= 10)
    >>> data = parsid.Data(u, parsid.ProcessModel(2, [10], 3.4).simulate(u))
    >>> parsid.process_model(data).path().parameters.round(3)
    array([ 2. , 10. ,  3.4])
    """
    data, integrator = require_data(data), _checks.optional_flag(integrator, "integrator")
    if lags is not None:
        lags = _checks.integer(lags, "lags (--order)", least=0 if integrator else 1, most=MOST_POLES)
    prepared = prepare(data, None, MAX_ORDER)
    if data.n_inputs == 0:
        raise ParsidError("A process model needs an input. For a time series use identify (--method auto).")
    if (longest := max(len(run) for run in data.runs)) < T.SHORTEST_FOR_LAGS:
        raise ParsidError(f"A process model needs a run of {T.SHORTEST_FOR_LAGS} samples, not {longest}.")
    for name, u in zip(data.input_names, np.concatenate([run.u for run in prepared.runs]).T, strict=True):
        if not np.nanmax(np.abs(u)):
            raise ParsidError(
                f"{name} is constant, so its gain is unknown. If logging began at the step, give the input's "
                "earlier level with u_before (--input-before). Otherwise leave it out."
            )
    prepared, faults = screened(prepared, screen)
    excitation = examine(prepared.data)
    feedback = bool(excitation.controlled)
    search = ProcessSearch(SearchRecord.of(prepared), lags, integrator, feedback)
    events = None
    if not (search.choice.approximations or prepared.at_rest or feedback or search.best.ramps):
        events = find_events(search.best)
    if events:
        calmer = replace(prepared, runs=(events.added(prepared.runs[0], -1),))
        search = ProcessSearch(SearchRecord.of(calmer), lags, integrator, feedback)

    record, best = search.record, search.best
    doubt, horizon = widest_accuracy(search, search.choice, best)
    doubt = allowing_for_events(doubt, best, events) if doubt and events else doubt
    returned, bent = best, bent_input(best)
    if not (search.choice.approximations or feedback) and bent is not None:
        returned = _with_average_gain(best, bent)
        doubt = doubt and widened(doubt, best, [returned], 1, horizon)
    # The events may come again, so the model's disturbance is that of the record with them.
    runs = [events.added(run, 1) if events else run for run in best.result.problem.runs]
    point = _with_disturbance(FitPoint(returned.fit, runs, offset=True))
    info = _account(search) | asdict(excitation)
    info |= {"masked": list(map(asdict, faults)), "events": events.described(data) if events else []}
    model = restore(record.whole, returned, point, doubt, info)

    record.whole.warn_about(best.fit)
    if excitation.complaint():
        found = [excitation.complaint()]
    else:
        widths = band_width(model, prepared.u_scale, horizon)
        found = [
            *_misfit(search, lags),
            *doubts(model, best, widths, bent, bool(search.choice.approximations)),
        ]
    if not best.result.converged:
        found.append(
            f"The fit did not converge ({best.result.status} after {best.result.iterations} iterations), so "
            "the data hardly fixes some part of the model. Try fewer lags."
        )
    model.info["doubts"] = found
    for text in found:
        warn(text)
    return model


def _with_average_gain(best: Entry, index: int) -> Entry:
    """Return what ``with_average_gain`` does, with the parameters scaled like the matrices."""
    scaled = with_average_gain(best, index)
    assert best.family is not None
    assert best.fit.theta is not None
    theta, factors = best.fit.theta.copy(), (scaled.fit.B * best.fit.B).sum(0) / (best.fit.B**2).sum(0)
    rows = zip(best.family.forms, best.family.paths(theta), factors.reshape(len(best.fit.C), -1), strict=True)
    for form, paths, factor in rows:
        paths[:, : 1 + form.zero] *= factor[:, None]
    return best.with_fit(replace(scaled.fit, theta=theta))


def _with_disturbance(point: FitPoint) -> FitPoint:
    """Return the plant with the filter that predicts best, and offsets for simulation."""
    fit = point.fit
    if not is_white(point.innovations):
        fit = replace(fit, noise=best_filter(point, orders=SECOND_ORDER))
    return FitPoint(levelled(fit, point.runs), point.runs, offset=True)


def _misfit(search: ProcessSearch, lags: int | None) -> Iterator[str]:
    """Yield a warning if a state-space model simulates far better."""
    left = search.own_errors()
    if search.choice.winner.integrates or left.max() < _MISFIT or (free := search.free_errors()) is None:
        return
    if (missed := left > np.maximum(T.CAP_BINDS * free, free + _MISFIT)).any():
        output = int(np.argmax(missed * (left - free)))
        yield (
            f"No process model{'' if lags is None else f' with lags={lags}'} describes "
            f"{search.record.view.data.output_names[output]} well: the best leaves {left[output]:.1%} of its "
            f"variance, and a state-space model {free[output]:.1%}. "
            + ("Use identify (--method auto)." if lags is None else "Leave out lags (--order).")
        )


def _account(search: ProcessSearch) -> dict[str, Any]:
    best, entries = search.best, search.contest.entries
    return {
        "method": "process",
        "solver": summary(best.result),
        "tuning": {key: value for key, value in best.settings.items() if key != "method"},
        "at_rest": search.record.whole.at_rest,
        "reason": (
            f"Of the forms allowed, this one ({best.settings['form']}) has the best balance of fit and size. "
            f"It leaves {best.simulated.error:.2%} of the variance of the estimation data."
        ),
        "candidates": [entry.record(search.record.factor) for entry in entries],
    }
