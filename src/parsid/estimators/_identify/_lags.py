"""Models of a few lags and a dead time on each path, which most process plants are close to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parsid._types import Array
from parsid.estimators import _thresholds as T
from parsid.estimators._identify._contest import Contest, Entry, best_of
from parsid.estimators._identify._scan import scan
from parsid.solvers._prediction_error._arma import Arma, innovations
from parsid.solvers._prediction_error._fit import FREE_START, Fit, Run, mean_square, run_errors
from parsid.solvers._prediction_error._plants import StructuredPlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem
from parsid.structures._lags import LagFamily, LagForm


def lag_plant(
    family: LagFamily, contest: Contest, earliest: Array | float = 0.0, latest: Array | None = None
) -> StructuredPlant:
    return family.plant(
        T.SLOWEST_LAG * contest.length, earliest, contest.length if latest is None else latest
    )


def lag_start(family: LagFamily, theta: Array, contest: Contest, resting: bool, *known: Fit) -> Fit | None:
    """Return the fit for theta with its offsets, initial states and filter; None if it cannot be sampled."""
    plant = lag_plant(family, contest)
    theta = np.clip(theta, np.maximum(plant.lower, np.where(plant.signed, plant.least, -np.inf)), plant.upper)
    fit = plant.at(theta, np.full((len(contest.runs), family.order), 0.0 if resting else FREE_START))
    if fit is None:
        return None
    settle = PredictionErrorProblem(runs=contest.runs).settled
    return contest.with_filter(settle(fit, max_iterations=1).fit, *known)


class OutputSearch:
    """The forms that have been fitted to one output, of which other models leave the variance ``least``."""

    def __init__(
        self,
        runs: Sequence[Run],
        output: int,
        resting: bool,
        integrator: bool | None,
        *,
        least: float = np.inf,
        tol: float = T.TRIAL_TOL,
    ) -> None:
        self._contest = Contest([Run(u, y[:, [output]]) for u, y in runs], integrator)
        self._resting, self._inputs, self._tol = resting, runs[0].u.shape[1], tol
        self._least, self._samples = least, sum(int((~np.isnan(y[:, output])).sum()) for _, y in runs)
        self.fits: dict[LagForm, Entry] = {}

    def paths(self, form: LagForm) -> Array:
        theta = self.fits[form].fit.theta
        assert theta is not None
        return theta.reshape(self._inputs, -1)

    def fit(self, form: LagForm, *starts: Array, like: Entry | None = None) -> None:
        """Descend from each of ``starts``, (inputs, parameters) arrays, and keep the best of this form."""
        family, known = (
            LagFamily([form], self._inputs),
            [entry.fit for entry in (like, *self.fits.values()) if entry][-1:],
        )
        aim = self._samples * np.log(T.FAR_BEHIND * self._least + T.FLOOR)
        for start in starts:
            if fit := lag_start(family, start.ravel(), self._contest, self._resting, *known):
                result = self._contest.solve(
                    fit, lag_plant(family, self._contest), 2 * T.TRIAL_STEPS, self._tol, aim
                )
                entry = Entry(result, {}, family)
                self.fits[form] = best_of([entry, self.fits.get(form, entry)])

    def shorten(self) -> None:
        """Start again from shorter lags of the same slope. Beyond the record's length a descent stalls."""
        start, length = self.paths(LagForm(1)).copy(), self._contest.length
        if (long := start[:, 1] > T.LONG_LAG * length).any():
            start[long, :2] *= T.SLOW_PART * length / start[long, 1:2]
            self.fit(LagForm(1), start)

    def rescan(self) -> None:
        """Scan each input again with the others' fitted effects taken out; their grid errors can hide it."""
        fit, runs, start = self.fits[LagForm(1)].fit, self._contest.runs, self.paths(LagForm(1)).copy()
        for index in range(self._inputs):
            others = np.arange(self._inputs) != index
            left = run_errors(replace(fit, B=fit.B * others, D=fit.D * others), runs)
            alone = [Run(run.u[-len(y) :, [index]], y[:, 0]) for run, y in zip(runs, left, strict=True)]
            found = scan(alone, self._resting)[-1][0]
            if abs(found[2] - start[index, 2]) > 1 + found[1] / 2:
                start[index] = found
        if (start != self.paths(LagForm(1))).any():
            self.fit(LagForm(1), start)

    def grow(self) -> None:
        """Fit the larger forms that are worth trying."""
        self.fit(LagForm(2), one_more_lag(self.paths(LagForm(1))))
        one, two = self.fits[LagForm(1)], self.fits[LagForm(2)]
        if mean_square(two.result.point.innovations)[0] < T.FAR_BEHIND * self._least + T.FLOOR:
            if two.bound < one.bound:
                self.fit(LagForm(3), one_more_lag(self.paths(LagForm(2))))
            else:
                self.fit(LagForm(2, zero=True), _with_tail(self.paths(LagForm(1))))
        for form in [form for form in self.fits if not form.zero]:
            paths, forced = self.paths(form), self._contest.integrator
            strongest = paths[np.abs(paths[:, 0] / paths[:, 1]).argmax(), 1]
            if forced or (forced is None and strongest > T.LONG_LAG * self._contest.length):
                # The slowest lag becomes the integrator.
                start = np.column_stack([np.delete(paths[:, :-1], 1, axis=1) / paths[:, [1]], paths[:, -1]])
                self.fit(LagForm(form.lags - 1, integrates=True), start)

    def ranking(self, most_lags: int) -> list[Entry]:
        """Return the fits that are allowed, the best first."""
        allowed = [
            entry
            for form, entry in self.fits.items()
            if (form.integrates or not self._contest.integrator) and entry.fit.order <= most_lags
        ]
        return sorted(allowed, key=lambda entry: entry.score)


def made_to_settle(contest: Contest) -> Entry | None:
    """Return the best plain lags, fitted again with none too long to settle well within the record."""
    plain = [
        each
        for each in contest.entries
        if each.family and not any(form.zero or form.integrates for form in each.family.forms)
    ]
    if not plain:
        return None
    best, longest = best_of(plain), T.SETTLING_LAG * contest.length
    assert best.family is not None
    assert best.fit.theta is not None
    theta = best.fit.theta.copy()
    for paths in best.family.paths(theta):
        paths[:, :-1] *= np.minimum(longest / paths[:, 1:2], 1)  # the same slope, and the same faster lags
    if (start := lag_start(best.family, theta, contest, resting=False)) is None:
        return None
    held = contest.solve(start, best.family.plant(longest, 0.0, contest.length), T.TRIAL_STEPS).fit
    return replace(best, result=contest.solve(held, lag_plant(best.family, contest), 0))


def one_more_lag(paths: Array) -> Array:
    """Trade some dead time for a fast lag, which keeps the mean time of the response."""
    gain, a, dead_time = paths[:, :1], paths[:, 1:-1], paths[:, -1:]
    fastest = a[:, -1:] / np.column_stack([np.ones(len(a)), a])[:, -2:-1]
    lag = np.clip(dead_time / 2, fastest / 10, fastest / 2)
    ones, zeros = np.ones(gain.shape), np.zeros(gain.shape)
    return np.hstack(
        [gain, np.hstack([a, zeros]) + lag * np.hstack([ones, a]), np.maximum(dead_time - lag, 0)]
    )


def _with_tail(paths: Array) -> Array:
    """Add a slower lag that a zero nearly cancels."""
    gain, lag, dead_time = paths.T
    slow = T.TAIL * lag
    return np.column_stack([1.1 * gain, gain * slow, lag + slow, lag * slow, dead_time])


class LagSearch:
    """The search on every output. Outputs share no parameter, so each is fitted alone."""

    def __init__(self, runs: Sequence[Run], resting: bool, integrator: bool | None) -> None:
        self._resting, self._integrator, self.outputs = resting, integrator, []
        for output in range(runs[0].y.shape[1]):
            starts = scan([Run(u[len(u) - len(y) :], y[:, output]) for u, y in runs], resting)
            skip = 0 if resting else int(max(start[:, 2].max() for start in starts))
            search = OutputSearch(
                [Run(u, y[skip:]) for u, y in runs if len(y) > skip],
                output,
                resting,
                integrator,
                tol=T.START_TOL,
            )
            search.fit(LagForm(1), *starts)
            search.shorten()
            if runs[0].u.shape[1] > 1:
                search.rescan()
            self.outputs.append(search)

    @property
    def _leaders(self) -> list[Entry]:
        return [best_of(list(search.fits.values())) for search in self.outputs]

    @property
    def explained(self) -> float:
        """The largest share of an output's variance that the lags explain, before or after its filter."""
        shares = []
        for entry in self._leaders:
            point = entry.result.point
            passed = innovations(entry.fit.noise, [run.y for run in point.runs], offset=True).values
            shares += [1 - np.nanvar(point.innovations) / np.nanvar(passed), 1 - entry.simulated.error]
        return float(max(shares))

    @property
    def dead_times(self) -> Array:
        """(outputs, inputs), in samples."""
        return np.array([entry.family.dead_times(entry.fit.theta) for entry in self._leaders])  # type: ignore[union-attr,arg-type]

    def compete(self, contest: Contest, most_states: int) -> None:
        """Fit every form on the contest's samples, and enter the best model and its close rivals."""
        filtered = [entry for entry in contest.entries if not entry.fit.K.any()]
        variances = [mean_square(entry.result.point.innovations)[0] for entry in filtered]
        for output, earlier in enumerate(self.outputs):
            least = min((each[output] for each in variances), default=np.inf)
            search = OutputSearch(contest.runs, output, self._resting, self._integrator, least=least)
            search.fit(LagForm(1), earlier.paths(LagForm(1)), like=earlier.fits[LagForm(1)])
            search.grow()
            self.outputs[output] = search
        rankings = [search.ranking(most_states // len(self.outputs)) for search in self.outputs]
        if all(rankings):
            contest.entries += (joined(parts, contest) for parts in combinations(rankings))


def combinations(rankings: Sequence[Sequence[Entry]]) -> Iterator[list[Entry]]:
    """Yield the best of each output, and then each with one output's next forms in its place."""
    best = [ranking[0] for ranking in rankings]
    yield best
    for output, ranking in enumerate(rankings):
        for entry in ranking[1:]:
            if len(rankings) == 1 or entry.score < ranking[0].score + T.RIVAL:
                yield [*best[:output], entry, *best[output + 1 :]]


def joined(parts: Sequence[Entry], contest: Contest) -> Entry:
    forms = [form for part in parts if part.family for form in part.family.forms]
    family, fits = LagFamily(forms, contest.runs[0].u.shape[1]), [part.fit for part in parts]
    theta, starts, drift, offset = (
        np.hstack([getattr(fit, name) for fit in fits]) for name in ("theta", "starts", "drift", "offset")
    )
    plant = lag_plant(family, contest)
    noise = Arma(np.vstack([fit.noise.reflections if fit.noise else np.zeros((1, 2)) for fit in fits]), 1)
    fit = plant.at(theta, starts)
    assert fit is not None
    fit = replace(fit, drift=drift, offset=offset, noise=noise if noise.reflections.any() else None)
    worst = max((part.result for part in parts), key=lambda result: (not result.converged, result.iterations))
    result = replace(contest.solve(fit, plant, 0), status=worst.status, iterations=worst.iterations)
    settings = {
        "method": "lags",
        "form": "; ".join(map(str, forms)),
        "refined": "prediction",
        "disturbance": "filter",
    }
    return Entry(result, settings, family)
