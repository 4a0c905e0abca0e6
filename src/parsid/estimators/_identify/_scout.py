"""The search at one sample rate: dead time first, then every estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from parsid.data._limits import MAX_DELAY
from parsid.estimators._dead_time import delayed, guess_delay
from parsid.estimators._fill import completed
from parsid.estimators._identify._search import FLOOR, Search, shortlist
from parsid.estimators._prepare import Prepared
from parsid.estimators._select import DECISIVE, Candidate, choose

_SHORT = 3  # samples


def search_on(prepared: Prepared, feedthrough: bool | None) -> tuple[Search, dict[str, Any]]:
    """Return the search on these runs with their gaps filled by Hankel completion, and its report."""
    filled, report = completed(prepared)
    return Search(prepared.with_inputs_of(filled), filled, feedthrough), report


def with_room(prepared: Prepared, max_order: int) -> Prepared:
    """Return ``prepared`` with fewer orders to try if a short dead time takes up some of ``max_order``."""
    states, orders = sum(prepared.delay), prepared.orders
    if states >= max_order:
        return prepared
    return replace(prepared, orders=range(orders[0], max(orders[0], min(orders[-1], max_order - states)) + 1))


@dataclass(frozen=True)
class DelaySearch:
    """Compares dead times by the best quick model for each, on the same output samples."""

    prepared: Prepared
    max_order: int
    feedthrough: bool | None
    decimated: bool = False

    def find(self) -> tuple[int, ...]:
        """Return the dead time that the data supports: often none, as states can hold a short one."""
        guess = guess_delay(self.prepared.runs, at_rest=self.prepared.at_rest)
        none = (0,) * len(guess)
        if not any(guess):
            return none
        skip = max(guess) + 2
        late, prompt = (self.quick(delay, skip) for delay in (guess, none))
        if late is None or prompt is None:
            return none
        delay, late = self.slide(guess, late, 2 if max(guess) > _SHORT else 1, skip)
        if self.decimated:  # each sample of dead time stands for many, which no few states can hold
            return delay if self._beats(late, prompt, 2 * DECISIVE) else none
        if sum(delay) + late.fit.order > self.max_order:
            # Only a plain need justifies more states than were allowed. A few states can mimic the dead time
            # in one step response, but in no other, so there the criterion alone decides.
            needed = late.error < prompt.error / 2 or 1 - late.error > 2 * (1 - prompt.error)
            return (
                delay
                if (needed or self.prepared.at_rest) and self._beats(late, prompt, 3 * DECISIVE)
                else none
            )
        return delay if self._beats(late, prompt, DECISIVE) else none

    def slide(
        self, delay: Sequence[int], best: Candidate, stride: int, skip: int
    ) -> tuple[tuple[int, ...], Candidate]:
        """Return the nearby dead time, at most ``skip``, at which the model refits best, and that model."""
        delay, tried = tuple(delay), {tuple(delay)}
        while stride:
            moves = [
                (*delay[:index], lag, *delay[index + 1 :])
                for index, now in enumerate(delay)
                for lag in (max(now - stride, 0), now + stride)
                if now and lag <= skip
            ]
            before = delay
            for move in (move for move in moves if move not in tried and sum(move) <= MAX_DELAY):
                tried.add(move)
                for refit in self._refits(best, move, sum(move) - sum(delay), skip):
                    # One more sample of dead time with a feedthrough can be the same model, so ties go down.
                    if self._beats(refit, best, DECISIVE / 2 * (refit.fit.D.any() - 1.0 * best.fit.D.any())):
                        delay, best = move, refit
            stride = stride // 2 if delay == before else stride
        return delay, best

    def _refits(self, best: Candidate, delay: Sequence[int], longer: int, skip: int) -> Iterator[Candidate]:
        """Yield ``best`` refitted with another dead time; a longer one may take over from some states."""
        search = Search(delayed(self.prepared.bridged(), delay, skip=skip), (), self.feedthrough)
        groups = [search.completing(best.fit.A, best.fit.C, best.settings, best.fit.K)]
        if longer > 0 and (order := best.fit.order) > 1:
            groups.append(search.reduced(best, order - (longer if longer < order else 1)))
        for starts in filter(None, groups):
            yield from islice(search.refinements(choose(starts, floor=FLOOR), steps=4), 1)

    def quick(self, delay: Sequence[int], skip: int) -> Candidate | None:
        """Return the best refined subspace model with this dead time, if the runs are long enough."""
        view = with_room(delayed(self.prepared, delay, skip=skip), self.max_order)
        search = Search(view.bridged(), view.bridged(outputs=True).runs, self.feedthrough)
        if not (found := search.classical(["n4sid"])[1]):
            return None
        if max(delay) > _SHORT:  # spare states would stand in for some of the dead time, so they must go
            return choose([*found, *search.improved(found)], floor=FLOOR)
        refined = [next(search.refinements(start, steps=4), start) for start in shortlist(found, 2)]
        return choose([*found, *refined], floor=FLOOR)

    @staticmethod
    def _beats(one: Candidate, other: Candidate, margin: float) -> bool:
        if one.simulates != other.simulates:
            return choose([other, one], floor=FLOOR) is one
        if one.settings.get("step_test"):  # where the step falls would sway the leverage more than the fit
            return one.optimistic(FLOOR) + margin < other.optimistic(FLOOR)
        return one.score(FLOOR) + margin < other.score(FLOOR)
