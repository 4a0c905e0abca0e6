"""Starting values for one lag and a dead time on each path, from every pair of them at once."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from parsid._types import Array
from parsid.estimators import _thresholds as T
from parsid.numerics._recursions import simulate
from parsid.numerics._signals import interpolate_gaps
from parsid.solvers._prediction_error._fit import Run


def scan(runs: Sequence[Run], resting: bool) -> list[Array]:
    """Return distinct (inputs, [gain, lag, dead time]) starts for runs whose y is one flat output.

    The scan is made on the signals as they are, and again without their slow parts, which drift and feedback
    distort.
    """
    length = max(len(run.y) for run in runs)
    lags, latest = (
        np.geomspace(0.5, 4 * length, int(np.log2(8 * length)) + 1),
        length // (2 if resting else 4),
    )
    starts: list[Array] = []
    for memory in (np.inf, length * T.SLOW_PART):
        start = _backfit(runs, lags, latest, np.exp(-1 / memory), resting)
        close = (
            np.abs(start[:, 2] - other[:, 2]) <= 1 + np.minimum(start[:, 1], other[:, 1]) / 2
            for other in starts
        )
        starts = [*(other for other, same in zip(starts, close, strict=True) if not same.all()), start]
    return starts


def _lagged(signal: Array, poles: Array) -> Array:
    """Return the (samples, poles) responses of lags of unit gain."""
    count = len(poles)
    return simulate(
        np.diag(poles), 1 - poles[:, None], np.eye(count), np.zeros((count, 1)), signal[:, None], 0 * poles
    )


def _backfit(runs: Sequence[Run], lags: Array, latest: int, pole: float, resting: bool) -> Array:
    """Fit each input in turn to what the others leave of the output."""
    inputs, size = runs[0].u.shape[1], fft.next_fast_len(max(len(run.y) for run in runs) + latest, real=True)

    def fast_part(signal: Array) -> Array:
        return signal - _lagged(signal, np.array([pole]))[:, 0]

    # Outputs by (run, sample), and responses by (input, run, sample, lag), padded with missing samples.
    known, y, x = (
        np.zeros((len(runs), size)),
        np.zeros((len(runs), size)),
        np.zeros((inputs, len(runs), size, len(lags))),
    )
    for index, run in enumerate(runs):
        level = interpolate_gaps(run.y[:, None])[:, 0]
        known[index, : len(level)], y[index, : len(level)] = ~np.isnan(run.y), fast_part(level - level[0])
        for column, u in enumerate(run.u.T):
            x[column, index, : len(u)] = _lagged(fast_part(u - (0 if resting else u[0])), np.exp(-1 / lags))
    counts = np.maximum(known.sum(axis=1), 1)[:, None]

    def correlated(weights: Array, spectrum: Array) -> Array:
        return fft.irfft(fft.rfft(weights)[:, :, None] * spectrum.conj(), size, axis=1)[:, : latest + 1]

    spectra = fft.rfft(x, axis=2)
    energies = [
        (
            correlated(known, fft.rfft(each**2, axis=1)) - correlated(known, spectrum) ** 2 / counts[:, None]
        ).sum(axis=0)
        for each, spectrum in zip(x, spectra, strict=True)
    ]
    found, effects = np.zeros((inputs, 3)), np.zeros(x.shape[:3])
    for column in [*range(inputs)] * min(inputs, 2):
        left = (y - effects.sum(axis=0) + effects[column]) * known
        left = (left - left.sum(axis=1, keepdims=True) / counts) * known
        products, total = correlated(left, spectra[column]).sum(axis=0), np.vdot(left, left)
        energy = np.maximum(energies[column], T.FLOOR * (energies[column].max() + 1))
        # A long dead time has many more chances to match by accident, or by a period of the input.
        scores = counts.sum() * np.log(np.maximum(total - products**2 / energy, 0) + T.FLOOR * (total + 1))
        delay, lag = np.unravel_index(
            (scores + T.LATE * np.log1p(np.arange(latest + 1))[:, None]).argmin(), scores.shape
        )
        found[column] = products[delay, lag] / energy[delay, lag], lags[lag], delay
        effects[column] = found[column, 0] * np.roll(x[column, :, :, lag], delay, axis=1)
    return found
