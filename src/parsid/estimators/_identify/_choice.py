"""Choosing the winner of the contest, and the rivals that the data does not rule out.

Where the best model leaves white innovations, or the disturbance is slow, the likelihood decides.
Otherwise no entry is the plant, as when it is nonlinear, and the one that approximates it best in
simulation wins.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parsid.data._limits import MAX_DELAY
from parsid.estimators import _thresholds as T
from parsid.estimators._identify._contest import Entry, best_of
from parsid.estimators._identify._doubt import bent_input
from parsid.estimators._identify._events import find_events
from parsid.estimators._identify._search import ModelSearch
from parsid.estimators._select import Candidate, choose
from parsid.numerics._signals import autocorrelation
from parsid.numerics._stability import with_integrator
from parsid.solvers._prediction_error._disturbance import is_white
from parsid.solvers._prediction_error._plants import FreePlant


@dataclass(frozen=True)
class Choice:
    winner: Entry
    rivals: Sequence[Entry]
    approximations: Sequence[Entry] = ()  # the finalists, if no entry is the plant


def decide(search: ModelSearch) -> Choice:
    contest = search.contest
    best = _within_limit(search, contest.entries, best_of)
    if may_be_misfit(search, best) and not search.record.view.at_rest and not search.ramps(best):
        plain = simulation_fit(search, best)
        if not has_slow_disturbance(best, plain):
            return _best_approximation(search, best, plain)
    search.improve(best)
    search.enrich()
    winner = _unless_proposal_is_as_good(search, _within_limit(search, contest.entries, _likeliest))
    if approximation := _integrating_approximation(search, winner):
        return approximation
    limit = winner.score + T.RIVAL
    rivals = [each for each in contest.entries if each is not winner and each.bound < limit > each.score]
    if may_be_misfit(search, winner) and winner.simulated.error < T.SMALL_MISFIT:
        rivals.append(simulation_fit(search, winner))
    return Choice(winner, rivals)


def _likeliest(entries: Sequence[Entry]) -> Entry:
    """Return the entry of lowest score. States that share the disturbance through K must earn more."""
    best = best_of(entries)
    if not best.fit.K.any() or not (apart := [each for each in entries if each.fit.noise]):
        return best
    rival = best_of(apart)
    return rival if rival.score < best.score + _price_of_states(best, rival) else best


def _price_of_states(entry: Entry, rival: Entry, least: int = 0) -> float:
    """Return what ``entry``'s further states must earn where they may be no part of the plant."""
    spare = max(entry.fit.order - rival.fit.order, least)
    return T.WORTH_A_STATE * entry.result.point.innovations.size * spare


def _within_limit(
    search: ModelSearch, entries: Sequence[Entry], pick: Callable[[Sequence[Entry]], Entry]
) -> Entry:
    """Return the best entry. Its dead time may take it over ``max_order`` only if plainly needed."""
    factor, wishes = search.record.factor, search.wishes
    best = pick([entry for entry in entries if factor * sum(entry.delay) <= MAX_DELAY] or entries)
    if wishes.max_order is None or wishes.delay is not None or wishes.order is not None:
        return best
    small = [entry for entry in entries if entry.fit.order + factor * sum(entry.delay) <= wishes.max_order]
    if not small or best in small:
        return best
    rival = pick(small)
    late, prompt = best.simulated.error, rival.simulated.error
    # A few states can mimic a dead time in one step response, but in no other.
    needed = late < prompt / T.CAP_BINDS or 1 - late > T.CAP_BINDS * (1 - prompt)
    return best if (needed or search.record.view.at_rest) and best.score + T.DECISIVE < rival.score else rival


def may_be_misfit(search: ModelSearch, entry: Entry) -> bool:
    """Say whether the filter may have taken the model's own errors for a disturbance."""
    filtered = (
        entry.fit.noise is not None
        and entry.simulated.simulates
        and not (search.feedback or entry.integrates)
    )
    return filtered and (not is_white(entry.result.point.innovations) or bent_input(entry) is not None)


def _integrating_approximation(search: ModelSearch, winner: Entry) -> Choice | None:
    """Choose by simulation if an integrating plant leaves errors too slight for a load, yet never white.

    A rich filter hides the slow response from the likelihood. Which entry is then ahead, and how well it
    simulates, is left to chance, so states must earn more, and it is the simulation fit that is judged.
    """
    innovations = winner.result.point.innovations
    if search.feedback or search.wishes.integrator or not winner.richly_filtered or is_white(innovations):
        return None
    lags = [each for each in search.contest.entries if each.family and each.integrates]
    close = [each for each in lags if each.score < winner.score + _price_of_states(winner, each, least=1)]
    best = best_of(close or [winner])
    if not best.ramps or (plain := simulation_fit(search, best)).simulated.error > T.SLIGHT_MISFIT:
        return None
    return _best_approximation(search, best, plain)


def has_slow_disturbance(best: Entry, plain: Entry) -> bool:
    """Say whether a drift or a load has misled ``plain``, the simulation fit of ``best``.

    It shows in the errors, unless the fit has bent the plant far enough to follow it.
    """
    bent = best.simulated.error > T.FAR_WORSE * plain.simulated.error
    return _has_slow_errors(plain) or (bent and find_events(best) is not None)


def _has_slow_errors(plain: Entry) -> bool:
    """Say whether a simulation fit leaves large errors that do not average out, and so misled it."""
    for errors, share in zip(plain.result.point.innovations.T, plain.simulated.simulation[0], strict=True):
        memory = autocorrelation(errors - np.nanmean(errors), min(len(errors) // 4, T.LONGEST_MEMORY))
        stretches = np.sum(~np.isnan(errors)) / (2 * memory @ memory - 1)
        if share > T.SMALL_MISFIT and stretches < T.FEW_STRETCHES:
            return True
    return False


def simulation_fit(search: ModelSearch, entry: Entry) -> Entry:
    """Return the same model fitted without a disturbance."""
    steps = T.TRIAL_STEPS * (entry.family is not None or search.contest.affords(entry.fit))
    result = search.contest.solve(entry.fit.quiet(), entry.result.problem.plant, steps)
    refined = {"refined": "simulation"} if steps else {}
    return Entry(result, entry.settings | refined | {"disturbance": "none"}, entry.family)


def _unfitted(
    search: ModelSearch, candidate: Candidate, like: Entry | None = None, *, integrator: bool = False
) -> Entry:
    """Return a proposal as it is; with ``like``, under a filter that starts from that entry's."""
    contest, fit = search.contest, search.leader.tapped(candidate).quiet()
    fit = replace(fit, A=with_integrator(fit.A)) if integrator else fit
    if like is not None:
        fit = contest.solve(contest.with_filter(fit, like.fit), FreePlant(dynamics=False), T.TRIAL_STEPS).fit
    settings = {**candidate.settings, "disturbance": "none" if like is None else "filter"}
    return Entry(contest.solve(fit, contest.free_plant(integrator=integrator), 0), settings)


def _best_approximation(search: ModelSearch, best: Entry, plain: Entry) -> Choice:
    """Choose among fits, and among proposals as they are, by how they simulate."""
    contest = search.contest
    entries = [plain, best] if best.simulated.error < T.ABOUT_AS_WELL * plain.simulated.error else [plain]
    entries += _proposed_approximations(search, best)
    contest.entries += [entry for entry in entries if entry is not best]
    if not best.family and (lags := [each for each in contest.entries if each.family]):
        entries.append(best_of(lags))
    # A trial that was cut short may be on its way to a mode that the record cannot check.
    waiting = [each for each in entries if each.result.iterations and not each.result.converged]
    while (winner := _within_limit(search, entries, _best_simulator)) in waiting and search.record.is_whole:
        finished = contest.converged(winner)
        entries[entries.index(winner)] = contest.entries[contest.entries.index(winner)] = finished
        waiting.remove(winner)
    limit, most = T.ABOUT_AS_WELL * winner.simulated.error, search.wishes.max_order or np.inf
    rivals = [each for each in entries if each is not winner and each.simulated.error < limit]
    return Choice(winner, rivals, [each for each in entries if each.states <= max(winner.states, most)])


def _proposed_approximations(search: ModelSearch, best: Entry) -> Iterator[Entry]:
    """Yield the best proposal. It is fitted only in a long record: in a short one that fits the misfit."""
    limit = T.FAR_WORSE * best.simulated.error
    # Beside an integrator, further states only ring along with this record's slow misfit.
    most = best.fit.order if best.ramps else np.inf
    close = [
        each
        for each in search.leader.allowed
        if each.stable and each.error < limit and each.fit.order <= most
    ]
    if not close:
        return
    first = choose(close, floor=T.FLOOR)
    if search.record.is_whole:
        yield _unfitted(search, first, integrator=best.integrates)
        return
    alike = [each for each in close if each.error <= T.ABOUT_AS_WELL * first.error]
    for candidate in dict.fromkeys([first, min(alike, key=lambda each: (each.fit.order, each.error))]):
        yield (entry := _unfitted(search, candidate, integrator=best.integrates))
        yield simulation_fit(search, entry)


def _best_simulator(entries: Sequence[Entry]) -> Entry:
    """Return the best by the subspace estimators' score, or lags that simulate about as well.

    Lags have too few parameters to follow the misfit of this one record, so they do better on the next.
    """
    by_candidate = {entry.simulated: entry for entry in entries}
    best = by_candidate[choose(list(by_candidate), floor=T.FLOOR)]
    limit = T.ABOUT_AS_WELL * best.simulated.error
    lags = [
        each for each in entries if each.family and each.simulated.stable and each.fit.order <= best.fit.order
    ]
    return best_of([each for each in lags if each.simulated.error < limit] or [best])


def _unless_proposal_is_as_good(search: ModelSearch, best: Entry) -> Entry:
    """Return N2SID's proposal as it is, if fitting gains no more over it than fitting the noise would.

    The nuclear norm shrinks what the data hardly shows, and a fit undoes that.
    """
    if (
        best.family
        or best.integrates
        or best.fit.noise is None
        or best.richly_filtered
        or search.feedback
        or not search.leader.allowed
    ):
        return best
    first = choose(search.leader.allowed, floor=T.FLOOR)
    if not first.simulates or first.settings["method"] != "n2sid":
        return best
    search.contest.entries.append(entry := _unfitted(search, first, best))
    allowed = entry.states <= max(search.wishes.max_order or np.inf, best.states)
    return entry if allowed and entry.bound < best.bound + T.OVERFIT * entry.fit.parameters() else best
