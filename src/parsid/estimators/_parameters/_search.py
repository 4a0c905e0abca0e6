"""Descents on a structure's errors: from the user's values, and from others if those lead nowhere."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parsid._types import Array
from parsid.data._data import Data
from parsid.numerics._signals import autocorrelation, spread
from parsid.solvers._prediction_error._covariance import Accuracy, accuracy
from parsid.solvers._prediction_error._fit import FREE_START, NEARLY_EXACT, Run, Taps, mean_square
from parsid.solvers._prediction_error._plants import StructuredPlant
from parsid.solvers._prediction_error._problem import PredictionErrorProblem, PredictionErrorResult
from parsid.structures._structure import Structure

_REACH = 1e6  # a parameter that keeps its sign is followed this many times from its start, and no further
_FAR = 100.0  # times its start; a parameter beyond it that the data does not fix has run away
_DECADES = 1.5  # of each restart from the user's values, at most
_DRAWN, _RESTARTS = 40, 8  # starts that are scored, and how many of the best are followed
_TIE = 1.0  # objectives this close belong to the same optimum, or to one as good
_SIGNIFICANT = 3.84  # the fall of the objective that chance gives one time in twenty
_PATTERNED = 0.5  # a correlation of neighbouring errors that a wrong optimum could explain
_DIVERGED = 1e60


@dataclass(frozen=True, eq=False)
class ParameterDescent:
    """Where a descent ended, and what that is worth."""

    result: PredictionErrorResult
    structure: Structure
    signed: Array

    @property
    def theta(self) -> Array:
        assert self.result.fit.theta is not None
        return self.result.fit.theta

    @cached_property
    def accuracy(self) -> Accuracy | None:
        return accuracy(self.result, self.structure._precision)

    @property
    def deviations(self) -> Array:
        """Independent errors of the parameters, one in each row."""
        assert self.accuracy is not None
        return self.accuracy.parameters * np.where(self.signed, self.theta, 1.0)

    @property
    def runaways(self) -> Array:
        """Which parameters ended far from their start, at a value that the data does not fix."""
        start, size = np.abs(self.structure.parameters), np.abs(self.theta)
        far = (start > 0) & ((size > _FAR * start) | (self.signed & (size < start / _FAR)))
        if not far.any() or self.accuracy is None:
            return far
        return far & (np.linalg.norm(self.deviations, axis=0) > size / 2)

    @cached_property
    def memory(self) -> float:
        """The largest correlation of neighbouring errors in any output."""
        errors = self.result.point.innovations
        if mean_square(errors)[0].max() < NEARLY_EXACT:
            return 0.0
        return float(np.clip(max(autocorrelation(channel, 1)[1] for channel in errors.T), 0.0, 0.99))

    @property
    def sound(self) -> bool:
        return self.result.converged and self.accuracy is not None and not self.runaways.any()

    @property
    def patterned(self) -> bool:
        return self.memory > _PATTERNED

    @property
    def beyond_doubt(self) -> bool:
        held_by_sign = self.signed & (np.abs(self.theta) < np.abs(self.structure.parameters) / _FAR)
        return self.sound and not self.patterned and not held_by_sign.any()

    def beats(self, other: "ParameterDescent", margin: float) -> bool:
        """Say whether the objective is lower by ``margin``, counting correlated errors as fewer samples."""
        needed = margin * (1 + self.memory) / (1 - self.memory)
        inexact = mean_square(other.result.point.innovations)[0].max() > NEARLY_EXACT
        return bool(inexact and self.result.objective + needed < other.result.objective)


@dataclass(frozen=True, kw_only=True, eq=False)
class ParameterSearch:
    """The outputs are divided by their spread. With ``offsets`` both signals are centred too."""

    structure: Structure
    data: Data
    bounds: tuple[Array, Array]
    from_rest: bool
    offsets: bool
    robust: bool
    skip: int  # the first outputs answer inputs from before the record, which only a start at rest tells
    tol: float
    max_iterations: int

    @cached_property
    def scale(self) -> Array:
        return spread(self.data.y)

    @cached_property
    def centre(self) -> tuple[Array, Array]:
        if self.offsets:
            return np.nanmean(self.data.u, axis=0), np.nanmean(self.data.y, axis=0)
        return self.structure._nominal.u_offset, self.structure._nominal.y_offset

    @property
    def resting(self) -> bool:
        return self.from_rest and not self.offsets

    @cached_property
    def runs(self) -> list[Run]:
        rest, skip = np.zeros((int(self.resting), self.data.n_inputs)), 0 if self.resting else self.skip
        return [
            Run(np.vstack([rest, run.u - self.centre[0]]), (run.y[skip:] - self.centre[1]) / self.scale)
            for run in self.data.runs
            if len(run) > skip
        ]

    def _problem(self, signed: Array) -> tuple[PredictionErrorProblem, StructuredPlant]:
        structure, (n, m) = self.structure, self.structure._nominal.B.shape
        units = np.outer(np.r_[np.ones(n), 1 / self.scale], np.r_[np.ones(n + m + 1), self.scale])
        lower, upper = self.bounds

        def realise(theta: Array) -> tuple[Array, Taps]:
            system, delay = structure._realised(theta)
            return system * units, tuple(enumerate(delay))

        def derivatives(theta: Array) -> Array:
            near = np.where(signed, 0.01 * np.abs(theta), np.inf)  # differences must not cross zero either
            within = np.maximum(lower, theta - near), np.minimum(upper, theta + near)
            return structure._derivatives(theta, within) * units

        most = np.where(signed, _REACH * np.abs(structure.parameters), np.inf)
        plant = StructuredPlant(
            realise=realise,
            derivatives=derivatives,
            lower=np.maximum(lower, -most),
            upper=np.minimum(upper, most),
            least=np.where(signed, np.abs(structure.parameters) / _REACH, 0.0),
            offsets=self.offsets,
        )
        return PredictionErrorProblem(runs=self.runs, plant=plant, robust=self.robust, correlated=True), plant

    def _start(self, theta: Array) -> PredictionErrorResult | None:
        """Return theta with its best initial states and offsets; None if it is refused or diverges."""
        problem, plant = self._problem(np.zeros(len(theta), dtype=bool))
        starts = np.full((len(self.runs), self.structure._nominal.order), 0.0 if self.resting else FREE_START)
        if (fit := plant.at(theta, starts)) is None:
            return None
        if not mean_square(problem.bridged().point(fit).innovations)[0].max() < _DIVERGED:
            return None
        return problem.settled(fit)

    def descend(self, theta: Array, *, keep_signs: bool = True) -> ParameterDescent | None:
        """Return the optimum nearest ``theta``, or None if the predictions diverge there."""
        if (start := self._start(theta)) is None:
            return None
        signed = (self.structure.parameters != 0) & (theta != 0) & (self.structure._signed and keep_signs)
        result = self._problem(signed)[0].solve(start.fit, tol=self.tol, max_iterations=self.max_iterations)
        return ParameterDescent(result, self.structure, signed)

    def confirmed(self, best: ParameterDescent) -> ParameterDescent:
        """Return ``best`` if it leaves no doubt, or else the best that other starts lead to."""
        if best.beyond_doubt:
            return best
        for found in self._descents(self._restarts()):
            tie = abs(found.result.objective - best.result.objective) < _TIE
            if tie and best.sound:
                break
            if found.beats(best, _TIE) or (tie and found.sound):
                best = found
                if best.beyond_doubt:
                    break
        if not best.signed.any() or best.beyond_doubt:
            return best
        rivals = [self.descend(theta, keep_signs=False) for theta in (self.structure.parameters, best.theta)]
        if not best.sound:  # a sign cannot change by passing through zero where the model divides by it
            flips = self.structure.parameters * (1 - 2 * np.eye(len(best.theta))[best.signed])
            rivals += self._descents(flips)
        rival = min(filter(None, rivals), key=lambda found: found.result.objective, default=best)
        return rival if rival.beats(best, _SIGNIFICANT) else best

    def _restarts(self) -> Array:
        start = self.structure.parameters
        draws = np.random.default_rng(0).uniform(-1, 1, (_DRAWN, len(start)))
        # The entries of a sampled model are not scales: much larger ones would only make it unstable.
        return start * (10 ** (_DECADES * draws) if self.structure._signed else 0.5 + 0.6 * draws)

    def _descents(self, starts: Array) -> Iterable[ParameterDescent]:
        """Yield the descents from the most promising of ``starts``, within the bounds."""
        scored = filter(None, map(self._start, np.clip(starts, *self.bounds)))
        for start in sorted(scored, key=lambda start: start.objective)[:_RESTARTS]:
            assert start.fit.theta is not None
            if found := self.descend(start.fit.theta):
                yield found

    def with_offsets(self) -> "ParameterSearch":
        return replace(self, offsets=True)
