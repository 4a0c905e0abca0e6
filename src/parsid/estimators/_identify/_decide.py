"""The stages of ``identify``, and its account of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from itertools import count
from typing import Any

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Progress
from parsid.data._data import Data, require_data
from parsid.data._limits import MAX_ORDER
from parsid.estimators import _thresholds as T
from parsid.estimators._identify._contest import Entry, step_work
from parsid.estimators._identify._doubt import band_width, doubts, settling, widened
from parsid.estimators._identify._events import allowing_for_drift, find_events
from parsid.estimators._identify._finish import finish, for_prediction
from parsid.estimators._identify._record import SearchRecord
from parsid.estimators._identify._search import ModelSearch, Wishes
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._screen import examine, masked
from parsid.models._model import Model, check_delay
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._covariance import accuracy
from parsid.solvers._result import summary

_STAGES = 10
_METHODS = {
    "lags": "as lags and dead time",
    "subspace": "by a subspace method",
    "n2sid": "by N2SID",
    "atomic": "by the atomic-norm method",
    "arx": "by reducing a high-order ARX model",
}


@single_threaded()
def identify(
    data: Data,
    order: int | None = None,
    *,
    max_order: int | None = None,
    delay: int | Sequence[int] | None = None,
    feedthrough: bool | None = None,
    integrator: bool | None = None,
    screen: bool = True,
    progress: Progress | None = None,
) -> Model:
    """Return the simplest model that the data supports, choosing the method, the order and the dead time.

    Its confidence bands also hold the other models that fit about as well. A ``ParsidWarning`` names any broken
    samples that were left out, and whatever the data does not settle. ``model.info["reason"]`` says why the
    model won, and ``model.info["candidates"]`` lists what was tried.

    Parameters
    ----------
    data : Data
        One or more runs, with or without inputs or missing samples.
    order : int, optional
        The number of states, besides those of a ``delay`` that is given.
    max_order : int, optional
        The most states allowed, with a warning if more would fit far better. Only a long dead time that the
        data plainly needs may go beyond it. By default the order grows for as long as that pays.
    delay : int or one int per input, optional
        Dead time in samples. By default it is estimated, unless ``order`` is given.
    feedthrough : bool, optional
        Whether D is estimated; by default only if it is significant.
    integrator : bool, optional
        Whether the plant integrates, as a level or a position does; by default the data decides.
    screen : bool
        Whether spikes, wild values and frozen or clipped stretches are left out.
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
    data, report, done = require_data(data), _checks.progress(progress), count()
    wishes = Wishes(
        order=order,
        max_order=max_order,
        delay=None if delay is None else check_delay(delay, data.n_inputs),
        feedthrough=_checks.optional_flag(feedthrough, "feedthrough"),
        integrator=_checks.optional_flag(integrator, "integrator"),
    )
    if integrator and data.n_inputs == 0:
        raise ParsidError("integrator=True needs an input to integrate. Leave it out.")
    limit = MAX_ORDER if max_order is None else max_order
    prepared = prepare(data, order, limit)

    def announce(stage: str) -> None:
        report(stage, min(next(done), _STAGES - 1), _STAGES)

    announce("Screening the record")
    data, faults = masked(data) if _checks.flag(screen, "screen") else (data, [])
    prepared, excitation = prepare(data, order, limit) if faults else prepared, examine(data)
    feedback = bool(excitation.controlled)
    search, winner, best = _decide(prepared, wishes, feedback, announce)
    events = None if search.by_simulation or prepared.at_rest or feedback else find_events(best)
    if events:
        calmer = replace(prepared, runs=(events.added(prepared.runs[0], -1),))
        search, winner, best = _decide(calmer, wishes, feedback, announce)
    announce("Confidence bands")
    # The events may come again, so the model's disturbance is that of the record with them.
    runs = best.result.problem.runs
    point = for_prediction(
        best, [events.added(run, 1) for run in runs] if events and len(runs) == 1 else runs
    )
    record, rivals = search.record, search.rivals(winner)
    length = max(len(run.y) for run in record.whole.runs)
    horizon = max(
        [settling(best.fit, length), *(record.factor * settling(each.fit, record.length) for each in rivals)]
    )
    affordable = (
        best.fit.order <= T.LARGEST_WITH_BANDS and step_work(best.fit, point.runs) <= T.COVARIANCE_WORK
    )
    doubt = accuracy(best.result) if affordable else None
    if doubt and rivals and data.n_inputs:
        doubt = widened(doubt, best, rivals, record.factor, horizon)
    if doubt and record.whole.at_rest and not search.by_simulation:
        doubt = allowing_for_drift(doubt, best)
    info = _account(search, best, winner) | {"masked": [asdict(fault) for fault in faults]}
    info["events"] = [
        {
            "output": data.output_names[each.output],
            "kind": each.kind,
            "sample": max(len(data) - each.start, 0),
        }
        for each in (events.found if events else ())
    ]
    model = record.whole.model(point, doubt, info | asdict(excitation))
    model.info["delay"] = list(model.delay)

    record.whole.warn_about(best.fit)
    widths = band_width(model, prepared.u_scale, horizon)
    found = (
        [excitation.complaint()]
        if excitation.complaint()
        else list(doubts(model, best, widths, search.by_simulation))
    )
    model.info["doubts"] = found = [*_limits(search, best), *found]
    for text in found:
        warn(text)
    report("Done", _STAGES, _STAGES)
    return model


def _decide(
    prepared: Prepared, wishes: Wishes, feedback: bool, announce: Callable[[str], None]
) -> tuple[ModelSearch, Entry, Entry]:
    """Return the search, its winner, and that fitted to the whole record."""
    search = ModelSearch(SearchRecord.of(prepared), wishes, feedback)
    winner = search.run(announce)
    announce("Fitting the winner")
    return search, winner, finish(search, winner)


def _limits(search: ModelSearch, best: Entry) -> Iterator[str]:
    """Yield a warning for each limit, the caller's or the solver's, that held the model back."""
    wishes, beyond = search.wishes, search.beyond_limit()
    if beyond and wishes.max_order and T.CAP_BINDS * (beyond.error + T.FLOOR) < best.simulated.error:
        yield (
            f"The limit of {wishes.max_order} states holds the model back: it leaves {best.simulated.error:.2%} of "
            f"the variance, and order {beyond.fit.order} leaves {beyond.error:.2%}. Raise max_order (--max-order), "
            "or leave it out."
        )
    lags = [search.record.factor * lag for lag in search.apparent_delay]
    if wishes.order is not None and sum(lags) >= max(wishes.order, T.FIRST_ORDERS):
        yield f"The data shows a dead time that order {wishes.order} cannot hold. Pass delay={lags} too."
    if not best.result.converged and best.result.iterations:
        yield (
            f"The final fit did not converge ({best.result.status} after {best.result.iterations} iterations), so "
            "the data hardly fixes some part of the model. Try a lower order."
        )


def _account(search: ModelSearch, best: Entry, winner: Entry) -> dict[str, Any]:
    record, tuning, yardstick = search.record, dict(best.settings), search.leader.yardstick
    proposed = [
        {
            **each.record(),
            "delay": [record.factor * lag for lag in proposer.delay],
            "decimation": record.factor,
        }
        | {"proposal_score": each.optimistic(T.FLOOR)}
        for proposer in search.proposers
        for each in proposer.candidates
    ]
    return {
        "method": tuning.pop("method"),
        "solver": summary(best.result)
        if best.result.iterations
        else tuning.get("solver", {"status": "not iterated"}),
        "tuning": {key: value for key, value in tuning.items() if key != "solver"},
        "singular_values": search.leader.singular_values,
        "oversampling": record.oversampling,
        "at_rest": record.whole.at_rest,
        "reason": _reason(search, best, winner),
        "yardstick": yardstick and {"lags": yardstick.lags, "prediction_error": yardstick.variance.mean()},
        "candidates": proposed + [entry.record(record.factor) for entry in search.contest.entries],
        "failures": search.failures,
        **({"filling": record.filling} if record.filling else {}),
    }


def _reason(search: ModelSearch, best: Entry, winner: Entry) -> str:
    """Return, in words, why the model won."""
    judged, order = best.simulated, best.fit.order
    kind = "simulation" if judged.simulates else "one-step prediction"
    sentences = [
        f"Order {order}, found {_METHODS[best.settings['method']]}, has the best balance of fit and size. Its "
        f"{kind} leaves {judged.error:.2%} of the variance of the estimation data."
    ]
    if search.by_simulation:
        sentences.append(
            "No small linear model explains all of the input's effect, so it is the one that simulates best."
        )
    orders = [each.fit.order for each in (*search.contest.entries, *search.leader.allowed)]
    if min(orders) < order:
        sentences.append("Lower orders fit clearly worse.")
    if max(orders) > order:
        sentences.append("Higher orders do not fit enough better to be believed.")
    return " ".join(sentences)
