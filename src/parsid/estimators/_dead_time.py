"""Finding dead time, and taking it out of the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parsid._errors import ParsidError
from parsid.estimators._prepare import Prepared
from parsid.solvers._innovation import Run


def delayed(prepared: Prepared, delay: Sequence[int]) -> Prepared:
    """Return the runs with each input moved later by its ``delay``, so that a model without one fits them.

    The first outputs answer inputs from before the record and are dropped, except in a step test, where
    those inputs are known.
    """
    longest = max(delay, default=0)
    if longest == 0:
        return prepared
    runs = []
    for u, y in prepared.runs:
        moved = [np.r_[np.zeros(lag), channel][: len(u)] for channel, lag in zip(u.T, delay, strict=True)]
        skipped = 0 if prepared.at_rest else longest
        if len(y) > skipped + 1:
            runs.append(Run(np.column_stack(moved)[skipped:], y[skipped:]))
    if not runs:
        raise ParsidError(f"No run is longer than the dead time of {longest} samples. Record for longer.")
    return replace(prepared, runs=tuple(runs), delay=tuple(delay))
