"""From proposals to a winner: which are fitted, and how the best is chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsid._errors import ParsidError
from parsid.data._limits import MAX_DELAY
from parsid.estimators import _thresholds as T
from parsid.estimators._dead_time import guess_delay, with_history
from parsid.estimators._identify._contest import Contest, Entry, best_in_simulation, best_of
from parsid.estimators._identify._lags import LagSearch
from parsid.estimators._identify._propose import Proposer, shortlist
from parsid.estimators._identify._record import SearchRecord
from parsid.estimators._select import Candidate, choose, lowest
from parsid.numerics._signals import autocorrelation
from parsid.solvers._prediction_error._disturbance import is_white
from parsid.solvers._prediction_error._fit import errors
from parsid.solvers._prediction_error._plants import FreePlant


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What the caller has fixed; None leaves it to the data."""

    order: int | None
    max_order: int | None
    delay: tuple[int, ...] | None
    feedthrough: bool | None
    integrator: bool | None


class ModelSearch:
    """One search on one record. ``feedback`` says that a controller sets an input."""

    def __init__(self, record: SearchRecord, wishes: Wishes, feedback: bool) -> None:
        self.record, self.wishes, self.feedback = record, wishes, feedback
        self.failures: list[dict[str, Any]] = []
        self.proposers: list[Proposer] = []
        self.approximations: list[Entry] = []  # the finalists, if no model is the plant
        self._plain: dict[Entry, Entry] = {}
        self.lags: LagSearch | None = None
        self.apparent_delay: tuple[int, ...] = ()

    @property
    def by_simulation(self) -> bool:
        return bool(self.approximations)

    def run(self, announce: Callable[[str], None]) -> Entry:
        announce("Looking for dead time")
        delays = self._delays()
        announce("Subspace methods")
        for delay in delays:
            self.proposers.append(self._proposer(delay))
            self.proposers[-1].quick()
        self.leader = min(self.proposers, key=self._merit)
        announce("Convex methods")
        self.leader.thorough(self.feedback)
        announce("Higher orders")
        if self.wishes.order is None or not self.leader.allowed:
            self._higher_orders()
        announce("Fitting the best few")
        self._fit_state_space()
        announce("Fitting lags")
        if self.lags:
            self.lags.compete(self.contest, self.record.view.orders[-1])
        if not self.contest.entries:
            reasons = dict.fromkeys(failure["failure"] for failure in self.failures)
            raise ParsidError(
                " ".join(
                    ["No model could be fitted.", *reasons]
                    if reasons
                    else ["No model could be fitted. Check that the output varies, or give more samples."]
                )
            )
        announce("Comparing")
        if not self._is_approximation(best := self._within_limit(self.contest.entries, best_of)):
            self._with_richer_noise(best)
            self._simplify()
            return self._unless_proposal_is_as_good(self._within_limit(self.contest.entries, best_of))
        return self._best_in_simulation(best)

    def _delays(self) -> list[tuple[int, ...]]:
        """Return the dead times to propose models for, and set up the contest on samples that suit them all."""
        view, wishes, factor = self.record.view, self.wishes, self.record.factor
        m, p = view.data.n_inputs, view.data.n_outputs
        delays, latest = [(0,) * m], 0
        if wishes.delay is not None:
            delays = [tuple(round(lag / factor) for lag in wishes.delay)]
        elif m:
            self.apparent_delay = guess_delay(view.runs, at_rest=view.at_rest)
        if wishes.delay is None and wishes.order is None and m:
            delays.append(self.apparent_delay)
            if m * p <= T.MOST_PATHS and not wishes.feedthrough and self.record.length >= T.SHORTEST_FOR_LAGS:
                self.lags = LagSearch(with_history(view, 0), view.at_rest, wishes.integrator)
                # A dead time from lags that miss most of the response means nothing.
                if self.lags.explained > T.POOR:
                    delays.append(
                        tuple(int(lag) for lag in self.lags.dead_times.min(axis=0) + T.NEARLY_WHOLE)
                    )
                    latest = int(np.ceil(self.lags.dead_times.max()))
        delays = [delay for delay in dict.fromkeys(delays) if factor * sum(delay) <= MAX_DELAY]
        self.skip = max(lag for delay in delays for lag in (*delay, min(latest, self.record.length // 2)))
        self.contest = Contest(with_history(view, self.skip), wishes.integrator, failures=self.failures)
        return delays

    def _proposer(self, delay: tuple[int, ...]) -> Proposer:
        orders, cap, states = self.record.view.orders, self.wishes.max_order, self.record.factor * sum(delay)
        if cap is not None and states < cap and self.wishes.delay is None:  # a short dead time counts
            orders = range(orders[0], max(orders[0], min(orders[-1], cap - states)) + 1)
        # Under feedback a feedthrough would be the controller, seen backwards.
        feedthrough = False if self.feedback and self.wishes.feedthrough is None else self.wishes.feedthrough
        feedthrough = None if self.record.factor > 1 else feedthrough
        return Proposer(self.record, delay, self.skip, orders, feedthrough, self.failures)

    @staticmethod
    def _merit(proposer: Proposer) -> float:
        return min((each.optimistic(T.FLOOR) for each in proposer.allowed), default=np.inf)

    def _higher_orders(self) -> None:
        leader = self.leader
        if self.wishes.order is not None:
            leader.from_yardstick(leader.orders)
            return
        leader.higher_orders(self.record.whole.supported_order)
        if beyond := self.beyond_limit():
            leader.reductions(beyond.fit, leader.orders[-2 * T.SHORTLIST :], beyond.settings)

    def beyond_limit(self) -> Candidate | None:
        """Return the best proposal, if it has more states than are allowed."""
        found = self.leader.candidates
        best = min(found, key=lambda each: each.optimistic(T.FLOOR), default=None)
        return best if best and best.fit.order > self.leader.orders[-1] else None

    def _enter(self, proposer: Proposer, candidate: Candidate, disturbance: str = "") -> Entry | None:
        disturbance = disturbance or ("filter" if candidate.simulates else "gain")
        return self.contest.enter(proposer.tapped(candidate), candidate.settings, disturbance)

    def _fit_state_space(self) -> None:
        for proposer in sorted(self.proposers, key=self._merit):
            behind = self._merit(proposer) - self._merit(self.leader)
            if not (found := proposer.allowed) or behind > T.OUT_OF_REACH * self.contest.samples:
                continue
            first, *others = shortlist(found, T.SHORTLIST if proposer is self.leader else 1)
            for candidate in (first, *others):
                self._enter(proposer, candidate)
            # Under feedback only one-step errors show that a plant is unstable.
            if self.feedback and first.stable and (unstable := [each for each in found if not each.stable]):
                self._enter(proposer, lowest(unstable, T.FLOOR))

    def _with_richer_noise(self, best: Entry) -> None:
        """Try K if a plant that does not settle leaves patterned errors: it may be unstable, under feedback."""
        if best.fit.noise is not None and self._ramps(best) and not is_white(best.result.point.innovations):
            for entry in [each for each in self.contest.entries if each.family is None and each.fit.noise]:
                self.contest.enter(entry.fit, entry.settings, "gain")

    def _simplify(self) -> None:
        """Take states from the best state-space model, and move its dead time, for as long as that pays."""
        free = [entry for entry in self.contest.entries if entry.family is None]
        leader = best_of(self.contest.entries)
        if not free or (
            leader.family and best_of(free).result.objective > leader.result.objective - T.DECISIVE
        ):
            return  # lags fit as well, and fewer states will not fit better
        best, tried = best_of(free), {(tuple(entry.delay), entry.fit.order) for entry in free}
        while (
            self.contest.affords(best.fit)
            and (better := best_of([best, *self._neighbours(best, tried)])) is not best
        ):
            best = better
        poles = np.linalg.eigvals(best.fit.A)
        slow = np.abs(poles - 1).min() * self.contest.length < 1 / T.LONG_LAG
        if self.wishes.integrator is None and slow and best.fit.B.size:
            self.contest.enter(best.fit, best.settings, best.settings["disturbance"], integrator=True)

    def _neighbours(self, best: Entry, tried: set[tuple[tuple[int, ...], int]]) -> list[Entry]:
        delay, n, found = tuple(best.delay), best.fit.order, []
        proposer = next((each for each in self.proposers if each.delay == delay), None) or self._proposer(
            delay
        )
        lower = [
            order
            for order in (*range(1, T.FIRST_ORDERS), *T.HIGHER_ORDERS, n - 2, n - 1)
            if n / 2 - 1 <= order < n
        ]
        smaller = proposer.reductions(
            best.fit,
            [
                order
                for order in sorted(set(lower))
                if order in proposer.orders and (n > T.FIRST_ORDERS or order >= n - 2)
            ],
            best.settings,
        )
        smaller = [each for each in smaller if each.stable == best.simulated.stable]
        if smaller:
            for candidate in shortlist(smaller, 2):
                if (delay, candidate.fit.order, n) not in tried:
                    found.append(self._enter(proposer, candidate))
        if any(delay) and self.wishes.delay is None:
            for index, step in ((index, step) for index in np.flatnonzero(delay) for step in (-1, 1)):
                moved = tuple(lag + step * (each == index) for each, lag in enumerate(delay))
                if (moved, n) not in tried and (max(moved) <= self.skip or self.record.view.at_rest):
                    tried.add((moved, n))
                    fit = replace(best.fit, taps=tuple(enumerate(moved)))
                    found.append(self.contest.enter(fit, best.settings, best.settings["disturbance"]))
        return [entry for entry in found if entry]

    def _within_limit(self, entries: Sequence[Entry], pick: Callable[[Sequence[Entry]], Entry]) -> Entry:
        """Return the best entry. Its dead time may take it over ``max_order`` only if that is plainly needed."""
        factor, cap = self.record.factor, self.wishes.max_order
        best = pick([entry for entry in entries if factor * sum(entry.delay) <= MAX_DELAY] or entries)
        if cap is None or self.wishes.delay is not None or self.wishes.order is not None:
            return best
        small = [entry for entry in entries if entry.fit.order + factor * sum(entry.delay) <= cap]
        if not small or best in small:
            return best
        rival = pick(small)
        late, prompt = best.simulated.error, rival.simulated.error
        # A few states can mimic a dead time in one step response, but in no other.
        needed = (
            late < prompt / T.CAP_BINDS or 1 - late > T.CAP_BINDS * (1 - prompt) or self.record.view.at_rest
        )
        return best if needed and best.score + T.DECISIVE < rival.score else rival

    def _ramps(self, best: Entry) -> bool:
        """Say whether the plant integrates, by the best model or by lags that simulate about as well."""
        lags = best_of([entry for entry in self.contest.entries if entry.family] or [best])
        return best.ramps or (lags.ramps and lags.simulated.error < best.simulated.error + T.SMALL_MISFIT / 5)

    def _is_approximation(self, best: Entry) -> bool:
        """Say whether the best model is plainly not the plant, and its errors are no slow disturbance.

        No small linear model is right for a nonlinear plant, which shows as a pattern in the innovations. The
        filter then takes the misfit for a disturbance, and the plant is fitted only where that is weak.
        """
        if self.feedback or self.record.view.at_rest or best.fit.noise is None or self._ramps(best):
            return False
        if not best.simulated.simulates or is_white(best.result.point.innovations):
            return False
        plain = self._simulation_fit(best)
        for left, share in zip(
            errors(plain.fit, self.contest.runs, simulate=True).T, plain.simulated.simulation[0], strict=True
        ):
            memory = autocorrelation(left - np.nanmean(left), min(len(left) // 4, T.LONGEST_MEMORY))
            if share > T.SMALL_MISFIT and np.sum(~np.isnan(left)) < T.FEW_STRETCHES * (
                2 * memory @ memory - 1
            ):
                return False
        return True

    def _simulation_fit(self, entry: Entry) -> Entry:
        """Return the same model fitted without a disturbance."""
        if entry not in self._plain:
            steps = T.TRIAL_STEPS * (entry.family is not None or self.contest.affords(entry.fit))
            result = self.contest.solve(entry.fit.quiet(), entry.result.problem.plant, steps)
            refined = {"refined": "simulation"} if steps else {}
            self._plain[entry] = Entry(
                result, entry.settings | refined | {"disturbance": "none"}, entry.family
            )
        return self._plain[entry]

    def _best_in_simulation(self, best: Entry) -> Entry:
        """Return the best approximation. Fitting often loses to a proposal as it is."""
        plain = self._simulation_fit(best)
        entries = [plain, best] if best.simulated.error < T.ABOUT_AS_WELL * plain.simulated.error else [plain]
        limit = T.FAR_WORSE * best.simulated.error
        if close := [each for each in self.leader.allowed if each.stable and each.error < limit]:
            first = choose(close, floor=T.FLOOR)
            alike = [each for each in close if each.error <= T.ABOUT_AS_WELL * first.error]
            simplest = (
                first if self.record.is_whole else min(alike, key=lambda each: (each.fit.order, each.error))
            )
            for candidate in dict.fromkeys([first, simplest]):
                unfitted = self.contest.solve(
                    self.leader.tapped(candidate).quiet(), self.contest.free_plant(), 0
                )
                entries.append(Entry(unfitted, {**candidate.settings, "disturbance": "none"}))
                entries.append(self._simulation_fit(entries[-1]))
        self.contest.entries += [entry for entry in entries if entry is not best]
        winner = self._within_limit(entries, best_in_simulation)
        self.approximations = [
            each for each in entries if each.states <= max(winner.states, self.wishes.max_order or np.inf)
        ]
        return winner

    def _unless_proposal_is_as_good(self, best: Entry) -> Entry:
        """Return the best proposal as it is, if fitting it gains no more than fitting the noise would.

        The convex methods shrink what the data hardly shows, and a fit undoes that.
        """
        first = choose(self.leader.allowed, floor=T.FLOOR) if self.leader.allowed else None
        if best.family or best.integrates or best.fit.noise is None or best.fit.K.any() or self.feedback:
            return best
        if first is None or not first.simulates or first.settings["method"] != "n2sid":
            return best
        start = self.contest.with_filter(self.leader.tapped(first).quiet(), best.fit)
        settled = self.contest.solve(start, FreePlant(dynamics=False), T.TRIAL_STEPS).fit
        entry = Entry(
            self.contest.solve(settled, self.contest.free_plant(), 0),
            {**first.settings, "disturbance": "filter"},
        )
        self.contest.entries.append(entry)
        allowed = self.wishes.max_order is None or entry.states <= max(self.wishes.max_order, best.states)
        return entry if allowed and entry.bound < best.bound + T.OVERFIT * entry.fit.parameters() else best

    def rivals(self, winner: Entry) -> list[Entry]:
        """Return the other models that the data does not rule out."""
        if self.by_simulation:
            limit = T.ABOUT_AS_WELL * winner.simulated.error
            return [
                each for each in self.approximations if each is not winner and each.simulated.error < limit
            ]
        limit = winner.score + T.RIVAL
        found = [
            each
            for each in self.contest.entries
            if each is not winner and each.bound < limit and each.score < limit
        ]
        misfit = winner.fit.noise is not None and winner.simulated.simulates and not self.feedback
        if (
            misfit
            and winner.simulated.error < T.SMALL_MISFIT
            and not is_white(winner.result.point.innovations)
        ):
            found.append(self._simulation_fit(winner))
        return found
