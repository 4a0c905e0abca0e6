"""The record as the search needs it: known inputs, a decision on rest, and a size that is quick to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.estimators import _thresholds as T
from parsid.estimators._dead_time import with_history
from parsid.estimators._fill import completed
from parsid.estimators._identify._views import decimated, excerpt, oversampling
from parsid.estimators._prepare import Prepared
from parsid.numerics._signals import interpolate_gaps
from parsid.solvers._prediction_error._fit import Run


@dataclass(frozen=True, eq=False)
class SearchRecord:
    """``whole`` may lack inputs. ``view`` lacks none, and each of its samples is the mean of ``factor``."""

    whole: Prepared
    view: Prepared
    filled: tuple[Run, ...]  # the view without any gap, for the methods that need that
    factor: int
    oversampling: int
    filling: dict[str, Any]

    @classmethod
    def of(cls, prepared: Prepared) -> "SearchRecord":
        resting = prepared.at_rest and (
            prepared.data.u_before is not None or not _moves_before_step(prepared)
        )
        runs = tuple(Run(_held(run.u, prepared.at_rest), run.y) for run in prepared.runs)
        whole = replace(prepared, runs=runs, at_rest=resting, rest_is_known=resting)
        ratio = oversampling(whole)
        factor = min(ratio, -(-sum(len(run.y) for run in runs) // T.CONTEST_SAMPLES))
        view = excerpt(whole if factor == 1 else decimated(whole, factor), T.CONTEST_SAMPLES)
        lacking = [
            np.mean(np.isnan(np.concatenate(part)).any(axis=1)) for part in zip(*view.runs, strict=True)
        ]
        if lacking[0] > 0 or (lacking[1] > T.FEW_GAPS and ratio == 1):
            filled, report = completed(view)
        else:
            filled, report = list(view.bridged(outputs=True).runs), {}
        return cls(whole, view.with_inputs_of(filled), tuple(filled), factor, ratio, report)

    @cached_property
    def length(self) -> int:
        """Samples in the view's longest run."""
        return max(len(run.y) for run in self.view.runs)

    def runs_like(self, runs: Sequence[Run]) -> Sequence[Run]:
        """Return the whole record's runs, gaps and all, if ``runs`` are they with the inputs estimated."""
        whole = with_history(self.whole, max(len(runs[0].u) - len(runs[0].y), 0))
        same = [run.u.shape for run in whole] == [run.u.shape for run in runs]
        return whole if same else runs

    @property
    def is_whole(self) -> bool:
        """Whether the view is the record, with nothing left out or made up."""
        pairs = zip(self.view.runs, self.whole.runs, strict=False)
        return all(np.array_equal(one.u, other.u) for one, other in pairs) and self.factor == 1


def _held(u: Array, step_test: bool) -> Array:
    """Fill the gaps between equal levels. A step comes as early as it can; dead time does the rest."""
    u = u.copy()
    for channel in u.T:
        known, missing = np.flatnonzero(~np.isnan(channel)), np.flatnonzero(np.isnan(channel))
        following = np.searchsorted(known, missing)
        before, after = (
            channel[known[np.clip(index, 0, len(known) - 1)]] for index in (following - 1, following)
        )
        same = T.SAME_LEVEL * np.ptp(channel[known])
        if step_test or np.mean(np.abs(np.diff(channel[known])) <= same) > T.MOSTLY_HELD:
            channel[missing] = np.where(step_test | (np.abs(after - before) <= same), after, np.nan)
    return u


def _moves_before_step(prepared: Prepared) -> bool:
    """Say whether an output is plainly on its way somewhere before the first step."""
    for run in prepared.runs:
        before = prepared.samples_at_rest(run)
        if before >= T.SHORTEST_REST:
            y, time = interpolate_gaps(run.y), np.linspace(-0.5, 0.5, before)
            rise = time @ y[:before] / (time @ time)
            noise = (y[:before] - np.outer(time, rise)).std(axis=0) / np.sqrt(time @ time)
            if (np.abs(rise) > np.maximum(T.RESTLESS * np.ptp(y, axis=0), T.FAULT_SIZE * noise)).any():
                return True
    return False
