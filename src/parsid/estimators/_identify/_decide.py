"""The stages of ``identify``, and its account of them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import count

from parsid import _checks
from parsid._errors import ParsidError, warn
from parsid._types import Progress
from parsid.data._data import Data, require_data
from parsid.data._limits import MAX_ORDER
from parsid.estimators import _thresholds as T
from parsid.estimators._identify._account import account
from parsid.estimators._identify._choice import Choice, decide
from parsid.estimators._identify._contest import Entry, best_of, step_work
from parsid.estimators._identify._doubt import band_width, bent_input, doubts, settling, widened
from parsid.estimators._identify._events import Events, allowing_for_drift, allowing_for_events, find_events
from parsid.estimators._identify._finish import confirmed, finish, for_prediction, with_average_gain
from parsid.estimators._identify._lags import made_to_settle
from parsid.estimators._identify._record import SearchRecord
from parsid.estimators._identify._search import ModelSearch, Wishes
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import can_simulate
from parsid.estimators._screen import examine, screened
from parsid.models._model import Model, check_delay
from parsid.numerics._least_squares import spectral_radius
from parsid.numerics._threads import single_threaded
from parsid.solvers._prediction_error._covariance import Accuracy, accuracy

_STAGES = 10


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
    """Identify in the time domain. ``_entry.identify`` describes the arguments."""
    data, report, done = require_data(data), _checks.progress(progress), count()
    wishes = Wishes(
        order=order,
        max_order=max_order,
        delay=None if delay is None else check_delay(delay, data.n_inputs),
        feedthrough=_checks.optional_flag(feedthrough, "feedthrough"),
        integrator=_checks.optional_flag(integrator, "integrator"),
    )
    if integrator and data.n_inputs == 0:
        raise ParsidError("integrator=True (--integrator) needs an input to integrate. Leave it out.")
    prepared = prepare(data, order, MAX_ORDER if max_order is None else max_order)

    def announce(stage: str) -> None:
        report(stage, min(next(done), _STAGES - 1), _STAGES)

    announce("Screening the record")
    prepared, faults = screened(prepared, screen)
    excitation = examine(prepared.data)
    if (feedback := bool(excitation.controlled)) and feedthrough is None:
        wishes = replace(wishes, feedthrough=False)  # it would be the controller, seen backwards

    def contest(on: Prepared) -> tuple[ModelSearch, Choice, Entry]:
        search = ModelSearch(SearchRecord.of(on), wishes, feedback)
        search.run(announce)
        announce("Comparing")
        choice = decide(search)
        announce("Fitting the winner")
        return search, *confirmed(choice, partial(finish, search))

    search, choice, best = contest(prepared)
    if wishes.feedthrough is None and best.fit.D.any() and _needs_feedback(best):
        feedback, wishes = True, replace(wishes, feedthrough=False)
        search, choice, best = contest(prepared)
    events = None
    if not (choice.approximations or prepared.at_rest or feedback):
        events, needs_proof = _events(search, best)
        if events:
            cleaned = contest(replace(prepared, runs=(events.added(prepared.runs[0], -1),)))
            if needs_proof and not _far_likelier(cleaned[-1], best, events):
                events = None
            else:
                search, choice, best = cleaned
    announce("Confidence bands")
    returned, bent = best, bent_input(best)
    if not (choice.approximations or feedback) and bent is not None:
        returned = with_average_gain(best, bent)
    # The events may come again, so the model's disturbance is that of the record with them.
    runs = best.result.problem.runs
    point = for_prediction(returned, [events.added(runs[0], 1)] if events and len(runs) == 1 else runs)
    doubt, horizon = widest_accuracy(search, choice, best)
    doubt = widened(doubt, best, [returned], 1, horizon) if doubt and returned is not best else doubt
    doubt = allowing_for_events(doubt, best, events) if doubt and events else doubt
    info = account(search, choice, best) | asdict(excitation)
    info |= {"masked": list(map(asdict, faults)), "events": events.described(data) if events else []}
    model = search.record.whole.model(point, doubt, info)

    search.record.whole.warn_about(best.fit)
    found = list(_limits(search, best))
    if complaint := excitation.complaint():
        found.append(complaint)
    elif not _limit_binds(search, best):  # or else its misfit is the cause of any other doubt
        widths = band_width(model, prepared.u_scale, horizon)
        found += doubts(model, best, widths, bent, bool(choice.approximations))
    model.info.update(delay=list(model.delay), doubts=found)
    for text in found:
        warn(text)
    report("Done", _STAGES, _STAGES)
    return model


def widest_accuracy(search: ModelSearch, choice: Choice, best: Entry) -> tuple[Accuracy | None, int]:
    """Return the winner's accuracy with every doubt in it, and the samples of step response that matter."""
    record, fit = search.record, best.fit
    horizon = settling(fit, max(len(run.y) for run in record.whole.runs))
    if not best.ramps:  # an integrator and a very slow lag differ only beyond any use
        horizon = max(
            [horizon, *(record.factor * settling(each.fit, record.length) for each in choice.rivals)]
        )
    if fit.order > T.LARGEST_WITH_BANDS or step_work(fit, best.result.problem.runs) > T.COVARIANCE_WORK:
        return None, horizon
    doubt = accuracy(best.result)
    if doubt and choice.rivals and fit.B.size:
        doubt = widened(doubt, best, choice.rivals, record.factor, horizon)
    return allowing_for_drift(doubt, best) if doubt and record.whole.at_rest else doubt, horizon


def _events(search: ModelSearch, best: Entry) -> tuple[Events | None, bool]:
    """Return the drifts and load changes, and whether they might be the plant's own slow response instead."""
    # A mode that outlasts the record may be the drift itself, so it is left out of the search for one.
    apart = (entry for entry in search.contest.entries if not entry.fit.K.any())
    if settled := [entry for entry in apart if not entry.outlasts] if best.outlasts else []:
        events = find_events(finish(search, Choice(best_of(settled), [])))
    else:
        events = None if best.ramps else find_events(best)
    slow = (1 - spectral_radius(best.fit.A)) * T.SETTLING_LAG * search.record.length < 1
    if events or not (slow and best.fit.noise and search.record.is_whole):
        return events, best.ramps
    # A load that builds up can drag every fit to a long lag or a ramp. One that is held back still shows it.
    held = made_to_settle(search.contest)
    return find_events(held) if held else None, True


def _far_likelier(cleaned: Entry, best: Entry, events: Events) -> bool:
    """Say whether a plant that settles, with the events, is far likelier than ``best`` without them."""
    after, before = (each.score / each.result.point.innovations.size for each in (cleaned, best))
    gained = (before - after) * cleaned.result.point.innovations.size
    return not cleaned.ramps and gained > T.EVENT_EVIDENCE * len(events.found)


def _needs_feedback(best: Entry) -> bool:
    """Say whether the plant is so unstable that only a controller can have kept it near its level."""
    return best.family is None and not can_simulate(best.fit.A, best.result.problem.runs)


def _limit_binds(search: ModelSearch, best: Entry) -> bool:
    beyond = search.wishes.max_order and search.beyond_limit()
    return bool(beyond and T.CAP_BINDS * (beyond.error + T.FLOOR) < best.simulated.error)


def _limits(search: ModelSearch, best: Entry) -> Iterator[str]:
    """Yield a warning for each limit, the caller's or the solver's, that held the model back."""
    wishes, beyond, left = search.wishes, search.beyond_limit(), best.simulated.error
    if beyond and _limit_binds(search, best):
        yield (
            f"The limit of {wishes.max_order} states holds the model back: it leaves {left:.2%} of the "
            f"variance, and order {beyond.fit.order} leaves {beyond.error:.2%}. Raise max_order "
            "(--max-order), or leave it out."
        )
    lags = [search.record.factor * lag for lag in search.apparent_delay]
    if wishes.order is not None and sum(lags) >= max(wishes.order, T.FIRST_ORDERS):
        yield f"Order {wishes.order} cannot hold the data's dead time. Pass delay={lags} (--delay) too."
    if not best.result.converged and best.result.iterations:
        yield (
            f"The final fit did not converge ({best.result.status} after {best.result.iterations} "
            "iterations), so the data hardly fixes some part of the model. Try a lower order."
        )
