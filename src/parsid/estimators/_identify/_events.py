"""A steady drift, or a load that changes once: disturbances of a known shape, which can be taken out.

A filter treats them as random, and must then distrust every slow part of the record. Taken out, they cost two
or three parameters and leave the gain as accurate as if they had not happened.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from parsid._types import Array
from parsid.data._data import Data
from parsid.estimators import _thresholds as T
from parsid.estimators._identify._contest import Contest, Entry, step_test
from parsid.numerics._least_squares import solve
from parsid.solvers._prediction_error._arma import innovations
from parsid.solvers._prediction_error._covariance import Accuracy
from parsid.solvers._prediction_error._fit import Run
from parsid.solvers._prediction_error._linearise import FitPoint

_ROUNDS = 12  # at most, of fitting the events and the plant in turn; each removes part of the other's error
_SETTLED = 0.01  # a change of the errors' variance that ends those rounds
_ROUNDING = 1e-9  # of a pattern's energy: less than this may be the FFT's error


class Event(NamedTuple):
    output: int
    kind: str
    start: int  # counted back from the run's end, since the fit may leave out its first samples
    shape: Array  # over the fitted samples, in the output's scaled unit


@dataclass(frozen=True)
class Events:
    found: list[Event]

    def described(self, data: Data) -> list[dict[str, object]]:
        return [
            {"output": data.output_names[output], "kind": kind, "sample": max(len(data) - start, 0)}
            for output, kind, start, _ in self.found
        ]

    def added(self, run: Run, sign: float) -> Run:
        """Return the run with the events added to it, or with ``sign`` -1 taken out."""
        y = run.y.copy()
        for event in self.found:
            y[:, event.output] += sign * np.pad(event.shape, (len(y), 0), mode="edge")[-len(y) :]
        return Run(run.u, y)


def find_events(best: Entry) -> Events | None:
    """Return the events that make up most of the errors of a record of one run, if there are any."""
    result = best.result
    if len(result.problem.runs) > 1 or best.fit.noise is None or best.fit.K.any() or best.integrates:
        return None
    (run,), events = result.problem.runs, Events([])
    for _ in range(_ROUNDS):
        errors = events.added(Run(run.u, result.point.errors[0]), 1).y
        events = Events(
            [each for output in range(errors.shape[1]) for each in _of_output(result.point, errors, output)]
        )
        if not events.found:
            return None
        contest = Contest([events.added(run, -1)], None)
        before = np.nanvar(result.point.errors[0], axis=0)
        result = contest.solve(contest.with_filter(result.fit), result.problem.plant, T.TRIAL_STEPS)
        if np.allclose(np.nanvar(result.point.errors[0], axis=0), before, rtol=_SETTLED, atol=0):
            break
    left = np.nanvar(result.point.errors[0], axis=0)
    whole = np.nanvar(events.added(Run(run.u, result.point.errors[0]), 1).y, axis=0)
    kept = [event for event in events.found if left[event.output] < T.EVENTS_LEAVE * whole[event.output]]
    return Events(kept) if kept else None


def _whitened(point: FitPoint, signal: Array, output: int, known: Array) -> Array:
    noise = point.fit.noise and replace(point.fit.noise, reflections=point.fit.noise.reflections[[output]])
    return np.nan_to_num(
        innovations(noise, [np.where(known, signal, np.nan)[:, None]], offset=False).values[:, 0]
    )


def _likeliest_start(pattern: Array, left: Array, basis: Array, known: Array) -> int:
    """Return the sample from which ``pattern`` explains most of ``left``, which ``basis`` has left over.

    The level and the earlier events, in ``basis``, are fitted again with the pattern. So only the part of the
    pattern that they cannot describe counts as its size.
    """

    def matches(signals: Array, shape: Array) -> Array:
        size = fft.next_fast_len(2 * len(shape), real=True)
        return fft.irfft(fft.rfft(signals, size) * fft.rfft(shape, size).conj(), size)[..., : len(shape)]

    energy = matches(1.0 * known, pattern**2)
    fresh = energy - (matches(np.linalg.qr(basis)[0].T, pattern) ** 2).sum(axis=0)
    return int((matches(left, pattern) ** 2 / np.maximum(fresh, _ROUNDING * energy.max() + T.FLOOR)).argmax())


def _of_output(point: FitPoint, errors: Array, output: int) -> list[Event]:
    """Add the most significant event for as long as there is one, fitting the sizes together."""
    fit, known, length = point.fit, ~np.isnan(errors[:, output]), len(errors)
    responses = np.array(step_test(fit, point.runs[0].u.shape[1], length).errors)[:, :, output]
    strongest = responses[np.abs(responses).max(axis=1).argmax()]
    strongest = np.append(strongest[np.argmax(strongest != 0) :], np.full(length, strongest[-1]))[:length]
    everywhere, target = np.ones(length, dtype=bool), _whitened(point, errors[:, output], output, known)
    found: list[tuple[Event, list[Array]]] = []  # each with the shapes that it is a sum of
    columns = [_whitened(point, np.ones(length), output, known)]
    while True:
        basis = np.transpose(columns)
        sizes = solve(basis, target)
        left, options = (
            target - basis @ sizes,
            [Event(output, "drift", length, np.linspace(-0.5, 0.5, length))],
        )
        for shape in (strongest, np.ones(length)):  # a load at the input, and one at the output
            pattern = _whitened(point, np.r_[np.zeros(length), shape], output, np.r_[everywhere, everywhere])[
                length:
            ]
            first = _likeliest_start(pattern, left, basis, known)
            options.append(
                Event(output, "load change", length - first, np.r_[np.zeros(first), shape][:length])
            )
        trials = [_whitened(point, option.shape, output, known) for option in options]
        fresh = [trial - basis @ solve(basis, trial) for trial in trials]
        evidence = [
            (left @ each) ** 2 / (each @ each + T.FLOOR) / (np.mean(left[known] ** 2) + T.FLOOR)
            for each in fresh
        ]
        index = int(np.argmax(evidence))
        if len(found) == T.MOST_EVENTS or evidence[index] < T.EVENT_EVIDENCE:
            ends = np.cumsum([1, *(len(parts) for _, parts in found)])
            return [
                event._replace(shape=sizes[end - len(parts) : end] @ np.array(parts))
                for (event, parts), end in zip(found, ends[1:], strict=True)
            ]
        # A load may change between two samples. Adding some of its slope moves it by part of a sample.
        event = options[index]
        parts = [event.shape] + [np.diff(event.shape, prepend=0.0)] * (event.kind != "drift")
        found.append((event, parts))
        columns += [_whitened(point, part, output, known) for part in parts]


def allowing_for_drift(doubt: Accuracy, best: Entry) -> Accuracy:
    """Return a step test's accuracy with the errors that a steady drift could cause.

    One step cannot tell such a drift from the slow end of the response, except by the samples before it.
    """
    ramps = [np.linspace(0, 1, len(run.y)) for run in best.result.problem.runs]
    return _allowing_for(doubt, best, [(output, ramps) for output in range(len(best.fit.C))])


def allowing_for_events(doubt: Accuracy, best: Entry, events: Events) -> Accuracy:
    """Return the accuracy with the errors of the events that were taken out: in their size and their time."""
    run, *others = best.result.problem.runs
    unknown = []
    for event in [] if others else events.found:
        shape = Events([event]).added(Run(run.u, np.zeros(run.y.shape)), 1).y[:, event.output]
        unknown += [
            (event.output, [each / (np.abs(each).max() + T.FLOOR)]) for each in (shape, np.gradient(shape))
        ]
    return _allowing_for(doubt, best, unknown)


def _allowing_for(doubt: Accuracy, best: Entry, unknown: Sequence[tuple[int, list[Array]]]) -> Accuracy:
    """Add the errors from an unknown multiple of each (output, shape on each run)."""
    point = best.result.point
    if point.innovations.size * doubt.coordinates.size > T.LARGEST_JACOBIAN:
        return doubt
    known, scale = ~np.isnan(point.innovations), np.sqrt(np.nanmean(point.innovations**2, axis=0) + T.FLOOR)
    slopes = np.concatenate([block.values for block in point.jacobian(doubt.coordinates)]) / scale[:, None]
    slopes, errors = slopes[:, :, : doubt.coordinates.size][known], (point.innovations / scale)[known]
    for output, shapes in unknown:
        placed = [
            np.outer(shape, np.eye(len(scale))[output]) + 0 * run.y
            for shape, run in zip(shapes, point.runs, strict=True)
        ]
        column = (innovations(point.fit.noise, placed, offset=False).values / scale)[known]
        effect = solve(slopes, column, rcond=1e-8)
        fresh = column - slopes @ effect
        size, variance = errors @ fresh / (fresh @ fresh + T.FLOOR), 1 / (fresh @ fresh + T.FLOOR)
        # However little the data says, such a disturbance is no larger than a part of the response itself.
        likely = np.sqrt(min((size / T.REACH) ** 2 + variance, T.LARGEST_DRIFT**2))
        doubt = doubt.with_error(likely * effect[: doubt.parameters.shape[1]])
    return doubt
