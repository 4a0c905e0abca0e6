"""Smaller views of a long or oversampled record, on which the search for a model is quick and well posed."""

from dataclasses import replace

import numpy as np

from parsid._types import Array
from parsid.estimators._prepare import Prepared
from parsid.numerics._signals import interpolate_gaps
from parsid.solvers._prediction_error._fit import Run

_PIECE = 1000
_LEAST_DECIMATED = 150
_SAMPLES_PER_SWING = 6  # wanted within the time that the output takes to lose half its correlation


def excerpt(prepared: Prepared, samples: int) -> Prepared:
    """Return about this many of the liveliest samples of a record that is longer, as separate runs."""
    if sum(len(run.y) for run in prepared.runs) <= samples:
        return prepared
    pieces = [
        (index, slice(rows[0], rows[-1] + 1))
        for index, run in enumerate(prepared.runs)
        for rows in np.array_split(np.arange(len(run.y)), max(1, len(run.y) // max(_PIECE, samples // 6)))
    ]
    signals = [np.hstack([part[rows] for part in prepared.runs[index]]) for index, rows in pieces]
    activity = np.array([interpolate_gaps(s).var(axis=0) * (~np.isnan(s)).mean(axis=0) for s in signals])
    chosen: list[int] = []
    # Greedy on the sum of logarithms, so that an input which moves in only one stretch is not left out.
    while sum(len(signals[i]) for i in chosen) < samples:
        worth = np.log(activity[chosen].sum(axis=0) + activity + 1e-9).sum(axis=1)
        worth[chosen] = -np.inf
        chosen.append(int(worth.argmax()))
    kept = [pieces[i] for i in sorted(chosen)]
    runs = tuple(Run(*(part[rows] for part in prepared.runs[index])) for index, rows in kept)
    return replace(prepared, runs=runs, at_rest=prepared.at_rest and all(rows.start == 0 for _, rows in kept))


def oversampling(prepared: Prepared) -> int:
    """Return how many samples could be averaged into one without losing the slowest output's dynamics."""
    y = interpolate_gaps(max(prepared.runs, key=lambda run: len(run.y)).y)
    most, lag, swing = len(y) // _LEAST_DECIMATED, 1, 0
    if most < 3:
        return 1
    y = y - y.mean(axis=0)
    # Lag 1 is the reference, because white noise inflates lag 0.
    reference = (y[1:] * y[:-1]).sum(axis=0)
    smooth = reference > 0.2 * (y**2).sum(axis=0)
    while lag < len(y) // 2 and (smooth := smooth & ((y[lag:] * y[:-lag]).sum(axis=0) > reference / 2)).any():
        swing, lag = lag, lag + 1 + lag // 3
    factor = min(swing // _SAMPLES_PER_SWING, most)
    return factor if factor >= 3 else 1


def decimated(prepared: Prepared, factor: int) -> Prepared:
    """Return the means of each ``factor`` samples. They obey a model with poles to the power ``factor``."""

    def means(signal: Array) -> Array:
        blocks = signal[: len(signal) // factor * factor].reshape(
            len(signal) // factor, factor, -1 if signal.size else 0
        )
        known = (~np.isnan(blocks)).sum(axis=1)
        return np.nansum(blocks, axis=1) / np.where(known > 0, known, np.nan)

    runs = []
    for run in prepared.runs:
        if prepared.at_rest:
            # Rest is added until the step falls between two blocks.
            before = prepared.samples_at_rest(run)
            run = prepared.rested(run, before + factor + -before % factor)
        if len(run.y) >= 2 * factor:
            runs.append(Run(means(run.u), means(run.y)))
    return replace(prepared, runs=tuple(runs))


def faster_dynamics(A: Array, C: Array, factor: int) -> tuple[Array, Array]:
    """Return A and C for sampling ``factor`` times faster. A pole that has no real root keeps its modulus."""
    poles, vectors = np.linalg.eig(A)
    poles = np.where(poles.imag == 0, np.maximum(np.abs(poles), 1e-6), poles)
    return (vectors * poles ** (1 / factor) @ np.linalg.pinv(vectors)).real, C
