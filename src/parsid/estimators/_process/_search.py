"""Choosing a form for each output, and fitting the winner to the whole record."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parsid._errors import ParsidError
from parsid._types import Array
from parsid.estimators import _thresholds as T
from parsid.estimators._dead_time import with_history
from parsid.estimators._identify._choice import Choice, has_slow_disturbance, may_be_misfit, simulation_fit
from parsid.estimators._identify._contest import Contest, Entry
from parsid.estimators._identify._finish import FIRST_ORDER, confirmed, on_whole_record
from parsid.estimators._identify._lags import (
    LagSearch,
    OutputSearch,
    combinations,
    joined,
    lag_plant,
    one_more_lag,
)
from parsid.estimators._identify._record import SearchRecord
from parsid.estimators._identify._search import ModelSearch, Wishes
from parsid.estimators._select import choose, criterion
from parsid.models._process import MOST_POLES
from parsid.solvers._prediction_error._disturbance import ORDERS, best_filter
from parsid.solvers._prediction_error._fit import mean_square
from parsid.structures._lags import LagForm

_DIPS = 0.25, 0.6  # shares of the apparent dead time that an inverse response is started from
_LONGEST_DIP = 1.5  # times the sum of the lags


class ProcessSearch(ModelSearch):
    """A search in which only lags compete. ``best`` is the winner, fitted to the whole record."""

    def __init__(self, record: SearchRecord, lags: int | None, integrator: bool | None, feedback: bool):
        wishes = Wishes(order=None, max_order=None, delay=None, feedthrough=None, integrator=integrator)
        super().__init__(record, wishes, feedback)
        view, self._wanted = record.view, lags
        scanned = LagSearch(with_history(view, 0), view.at_rest, integrator)
        self.skip = min(int(np.ceil(scanned.dead_times.max())), record.length // 2)
        self.contest = Contest(with_history(view, self.skip), integrator)
        rankings = [
            self._ranking(output, earlier.paths(LagForm(1))) for output, earlier in enumerate(scanned.outputs)
        ]
        self.contest.entries += (joined(parts, self.contest) for parts in combinations(rankings))
        self.choice, self.best = confirmed(self._chosen(), self._finished)

    def _chosen(self) -> Choice:
        """Choose by the likelihood, or by simulation if the filter has only taken up the model's misfit."""
        best, *others = self.contest.entries
        rivals = [each for each in others if _form_score(each) < _form_score(best) + T.RIVAL]
        if not may_be_misfit(self, best) or not _is_stable(plain := simulation_fit(self, best)):
            return Choice(best, rivals)
        if self.record.view.at_rest or best.ramps or has_slow_disturbance(best, plain):
            return Choice(best, rivals + [plain] * (best.simulated.error < T.SMALL_MISFIT))
        fits = [plain, *filter(_is_stable, (simulation_fit(self, each) for each in others))]
        best, *others = sorted(fits, key=_approximation_score)
        limit = T.ABOUT_AS_WELL * best.simulated.error
        return Choice(best, [each for each in others if each.simulated.error < limit], fits)

    def _ranking(self, output: int, start: Array) -> list[Entry]:
        """Return the fits of one output that have the form asked for, the best first."""
        search = OutputSearch(self.contest.runs, output, self.record.view.at_rest, self.wishes.integrator)
        search.fit(LagForm(1), start)
        search.grow()
        if self._wanted is None:
            _try_zeros(search)
        else:
            integrates = bool(self.wishes.integrator)
            for lags in range(1, self._wanted):
                form, larger = LagForm(lags, integrates=integrates), LagForm(lags + 1, integrates=integrates)
                if larger not in search.fits and form in search.fits:
                    search.fit(larger, one_more_lag(search.paths(form)))
        allowed = [
            _polished(entry)
            for form, entry in search.fits.items()
            if (form.integrates or not self.wishes.integrator)
            and (self._wanted is None or (form.lags == self._wanted and not form.zero))
        ]
        if not (allowed := [entry for entry in allowed if _is_stable(entry)]):
            name = self.record.view.data.output_names[output]
            raise ParsidError(
                f"No stable model of this form fits {name}. Leave out lags (--order), or use identify "
                "(--method auto)."
            )
        return sorted(allowed, key=_form_score)

    def _finished(self, choice: Choice) -> Entry:
        winner = choice.winner if self.record.is_whole else on_whole_record(self, choice.winner)
        assert winner.family is not None
        contest = Contest(self.record.runs_like(winner.result.problem.runs), self.wishes.integrator)
        plant = lag_plant(winner.family, contest)
        result = contest.solve(winner.fit, plant, T.FINAL_STEPS, T.FINAL_TOL)
        if not choice.approximations:
            noise = best_filter(result.point, orders=ORDERS if self.feedback else FIRST_ORDER)
            result = contest.solve(replace(result.fit, noise=noise), plant, T.FINAL_STEPS, T.FINAL_TOL)
        best = replace(winner, result=result)
        if not _is_stable(best):
            raise ParsidError(
                "The best fit oscillates and grows, which no process model does. Use identify "
                "(--method auto)."
            )
        return best

    def own_errors(self) -> Array:
        """Return the share of each output's variance that the winner's form leaves in simulation, at best."""
        return simulation_fit(self, self.choice.winner).simulated.simulation[0]

    def free_errors(self) -> Array | None:
        """Return the same for a state-space model, if there is a stable one."""
        lags = [lag for _, lag in self.choice.winner.fit.taps or ()]
        late = np.reshape(lags, (-1, self.record.view.data.n_inputs)).min(axis=0)
        found = []
        for delay in dict.fromkeys([(0,) * len(late), tuple(np.clip(late - 1, 0, self.skip).tolist())]):
            proposer = self.proposer_for(delay)
            proposer.quick()
            found += [each for each in proposer.allowed if each.stable and each.simulates]
        return choose(found, floor=T.FLOOR).simulation[0] if found else None


def _try_zeros(search: OutputSearch) -> None:
    """Fit a lead and an inverse response, and a third lag with them if they pay."""
    gain, a1, a2, late = search.paths(LagForm(2)).T
    form, lead = LagForm(2, zero=True), a1 / 2
    # An inverse response looks like dead time, and a lead like a shorter lag. After a zero at 1 / z, a lag
    # tau recrosses its start at tau log(1 + z / tau), and from then on is the same lag with that delay.
    dips = [np.minimum(share * late, _LONGEST_DIP * a1) for share in _DIPS]
    search.fit(
        form,
        *(np.column_stack([gain, -gain * a1 * np.expm1(dip / a1), a1, a2, late - dip]) for dip in dips),
        np.column_stack([gain, gain * lead, a1 + lead, a2 + a1 * lead / 2, late]),
    )
    if form in search.fits and search.fits[form].bound < search.fits[LagForm(2)].bound:
        paths = search.paths(form)
        longer = one_more_lag(np.delete(paths, 1, axis=1))
        search.fit(LagForm(MOST_POLES, zero=True), np.insert(longer, 1, paths[:, 1], axis=1))


def _polished(entry: Entry) -> Entry:
    """Return the entry without its filter, if it needed one only to make up for a poor start."""
    if entry.fit.noise is None:
        return entry
    problem = entry.result.problem
    result = Contest(problem.runs, None).solve(entry.fit.quiet(), problem.plant, T.TRIAL_STEPS)
    return min(entry, replace(entry, result=result), key=_form_score)


def _form_score(entry: Entry) -> float:
    """Return the score with one price for any dead time. If none were cheaper, a lag would take its place."""
    loss, count = mean_square(entry.result.point.innovations), entry.fit.parameters(noise_model=True)
    return entry.score - entry.bound + criterion(loss, count, T.FLOOR)


def _is_stable(entry: Entry) -> bool:
    """Positive coefficients make one or two poles stable, but not three."""
    assert entry.family is not None
    assert entry.fit.theta is not None
    parts: Sequence[Array] = entry.family.paths(entry.fit.theta)
    return all(
        (part[:, -4] * part[:, -3] > part[:, -2]).all()
        for form, part in zip(entry.family.forms, parts, strict=True)
        if form.lags == MOST_POLES
    )


def _approximation_score(entry: Entry) -> float:
    return float(np.log(entry.simulated.error + T.FLOOR) + T.WORTH_A_STATE * entry.fit.parameters())
