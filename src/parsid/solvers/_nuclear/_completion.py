"""Filling the gaps of a record so that its block Hankel matrix has low rank.

Signals are (samples, channels) with NaN for a missing entry, of which there is at least one. The inputs come
first, and each channel is centred and of about unit variance. The Hankel matrix of such a signal is the
inputs' stacked on the outputs', up to the order of its rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from scipy.linalg import lapack

from parsid._types import Array
from parsid.numerics._admm import within_tolerance
from parsid.numerics._signals import interpolate_gaps
from parsid.solvers._nuclear._admm import NuclearAdmm
from parsid.solvers._nuclear._bounds import Correction
from parsid.solvers._nuclear._gaps import add_windows, invert_band, sum_windows
from parsid.solvers._nuclear._hankel_maps import add_antidiagonals, fill_hankel, occurrences, run_bounds
from parsid.solvers._prediction_error._fit import with_constant
from parsid.solvers._result import SolverResult, Status

_BLOCK_ENTRIES = 2**17
_PIECE_ENTRIES = 2**18  # of one convex problem's Hankel matrix
_SHORT_WINDOWS = (2, 5)
_REVIEW = 50  # rounds between checks of an attempt's pace; EM can cross a plateau, but seldom a longer one
_FLOOR = 1e-10  # the least variance credited to any combination of a window; it stands in for exact data
_RIDGE = 1e-3  # the precision of a missing entry about zero; it keeps an unstable recursion from running away


@dataclass(frozen=True, kw_only=True, eq=False)
class Completion(SolverResult):
    signals: list[Array]


def complete(signals: Sequence[Array], block_rows: int, *, tol: float, max_iterations: int) -> Completion:
    """Return argmin |Hankel(signals)|_* over the missing entries (Liu, Hansson and Vandenberghe).

    A record of many thousand samples is cut into pieces that are completed one by one, which bounds the
    memory. The objective is then the sum over the pieces with gaps, and the iterations are the most of any.
    """
    channels = signals[0].shape[1]
    length = max(_PIECE_ENTRIES // (block_rows * channels), 4 * block_rows * channels)
    parts = [
        part for run in _padded(signals, block_rows) for part in np.array_split(run, -(-len(run) // length))
    ]
    ends = run_bounds([len(part) for part in parts])[1:]
    filled, results = [], []
    for _, group in groupby(zip(parts, ends, strict=True), lambda pair: (pair[1] - 1) // length):
        piece = [part for part, _ in group]
        values = np.concatenate(piece)
        if np.isnan(values).any():
            results.append(NuclearAdmm(_StackedHankel(piece, block_rows)).solve(1.0, tol, max_iterations))
            values = results[-1].x.reshape(channels, -1).T
        filled.append(values)
    return Completion(
        objective=sum(result.objective for result in results),
        iterations=max(result.iterations for result in results),
        status=next((result.status for result in results if not result.converged), Status.SOLVED),
        signals=_unpadded(np.concatenate(filled), signals, block_rows),
    )


def reweight(
    signals: Sequence[Array], guesses: Sequence[Array], block_rows: int, *, tol: float, max_iterations: int
) -> Completion:
    """Improve the completion ``guesses`` by reweighting, which removes the nuclear norm's pull to zero.

    Each round minimises |F Hankel(signals)|^2 over the missing entries. The rows of F are the relations
    between a window's last sample and its past that the previous round found, each divided by its residual's
    size, so a relation that lowers the rank becomes a constraint. F is computed from the Gram matrix plus the
    covariance of the filled entries, or else the rounds would invent relations and fill the gaps to suit.
    That makes them expectation maximisation for an autoregression.

    A long window can explain away the errors of a poor guess, so one of two attempts works up to it from
    short ones. The result has the least objective of all: Akaike's criterion for each measured entry.
    """
    shorter = [rows for rows in _SHORT_WINDOWS if rows < block_rows]
    attempts = [[*shorter, block_rows], [block_rows]] if shorter else [[block_rows]]
    results: list[Completion] = []
    for attempt in attempts:
        start = guesses
        for rows in attempt:
            rival = min((result.objective for result in results), default=np.inf)
            results.append(_rounds(signals, start, rows, rival, tol=tol, max_iterations=max_iterations))
            start = results[-1].signals
    return min(results, key=lambda result: result.objective)


def _rounds(
    signals: Sequence[Array],
    guesses: Sequence[Array],
    block_rows: int,
    rival: float,
    *,
    tol: float,
    max_iterations: int,
) -> Completion:
    """Find the relations and refill in turn, until the objective settles or cannot catch ``rival``."""
    record = _FlatRecord(_padded(signals, block_rows), _padded(guesses, block_rows), block_rows)
    doubt, objective = np.zeros((record.width + 1,) * 2), np.inf
    status, iterations, reviewed = Status.ITERATION_LIMIT, 0, np.inf
    while iterations < max_iterations and status is Status.ITERATION_LIMIT:
        moments = (record.gram() + doubt) / len(record.starts) + _FLOOR * np.eye(len(doubt))
        relations, penalty = _relations(moments, record.channels, len(record.starts))
        doubt, deviance = record.refill(relations)
        previous, objective, iterations = objective, (deviance + penalty) / record.measured, iterations + 1
        if within_tolerance(abs(previous - objective), 1.0, tol):  # a logarithm, so the change is relative
            status = Status.SOLVED
        elif iterations % _REVIEW == 0:
            if objective - (reviewed - objective) > rival:
                status = Status.STALLED
            reviewed = objective
    filled = _unpadded(record.values.reshape(-1, record.channels), signals, block_rows)
    return Completion(objective=objective, iterations=iterations, status=status, signals=filled)


def _padded(signals: Sequence[Array], block_rows: int) -> list[Array]:
    """Return the runs with missing samples added to those that are shorter than a window."""
    return [np.pad(s, ((0, max(block_rows - len(s), 0)), (0, 0)), constant_values=np.nan) for s in signals]


def _unpadded(stacked: Array, signals: Sequence[Array], block_rows: int) -> list[Array]:
    bounds = run_bounds([max(len(signal), block_rows) for signal in signals])
    return [stacked[first : first + len(signal)] for first, signal in zip(bounds, signals, strict=False)]


class _StackedHankel:
    """The ``LinearMap`` from a record to its Hankel matrix, in which only the missing entries can move."""

    def __init__(self, signals: Sequence[Array], block_rows: int) -> None:
        self._bounds, self._channels = run_bounds([len(signal) for signal in signals]), signals[0].shape[1]
        self.base = np.concatenate([interpolate_gaps(signal) for signal in signals]).T.ravel()
        self.weights, self.norm_bound = np.zeros(self.base.size), float(block_rows)
        self.shape = (block_rows * self._channels, int(self._bounds[-1]) - len(signals) * (block_rows - 1))
        self._pivots = (
            np.isnan(np.concatenate(signals)).T / occurrences(self._bounds, block_rows)[0]
        ).ravel()

    def apply(self, x: Array, out: Array) -> None:
        fill_hankel(x.reshape(self._channels, -1), self._bounds, out)

    def add_adjoint(self, matrix: Array, out: Array) -> None:
        add_antidiagonals(matrix, self._bounds, out.reshape(self._channels, -1))

    def factorise(self, diagonal: Array) -> Correction:
        """The weights are zero, so ``diagonal`` is too, and A'A counts how often each entry occurs."""
        return lambda residual: residual * self._pivots


def _relations(moments: Array, channels: int, windows: int) -> tuple[Array, float]:
    """Return a whitened relation for each entry of a window, and the last sample's Akaike penalty.

    ``moments`` is the mean outer product of a window followed by a 1. An entry is explained by the constant
    and the entries before it, as far back as AICc prefers or the window's start allows.
    """
    width, penalty = len(moments) - 1, 0.0
    relations = np.zeros((width, width + 1))
    for channel in range(channels):
        target = width - channels + channel
        order = np.array([width, *range(target - 1, -1, -1), target])
        factor = np.linalg.cholesky(moments[order][:, order])
        # The regressions are nested: with the first k regressors, left[k] is left and slopes[k - 1] is best.
        left = np.cumsum(factor[-1, ::-1] ** 2)[::-1]
        slopes = np.cumsum(factor[-1, :, None] * lapack.dtrtri(factor, lower=True)[0], axis=0)
        counts = np.arange(1 + channel, len(order), channels)
        costs = 2 * counts / np.maximum(windows - counts - 2, 1e-3)
        lags = int(np.argmin(np.log(left[counts]) + costs))
        penalty += windows * costs[lags]
        for sample in range(width // channels):
            count, entry = counts[min(sample, lags)], sample * channels + channel
            relation = relations[entry]
            relation[order[1:count] + entry - target] = -slopes[count - 1, 1:count]
            relation[entry], relation[width] = 1.0, -slopes[count - 1, 0]
            relation /= np.sqrt(left[count])
    return relations, penalty


class _FlatRecord:
    """The runs end to end and flat, with their windows and the current values of the missing entries."""

    def __init__(self, signals: Sequence[Array], guesses: Sequence[Array], block_rows: int) -> None:
        self.channels = signals[0].shape[1]
        self.width = block_rows * self.channels
        self.values = np.nan_to_num(np.concatenate(guesses)).ravel()
        self._places = np.flatnonzero(np.isnan(np.concatenate(signals)))
        self.measured = self.values.size - len(self._places)
        bounds = run_bounds([len(signal) for signal in signals])
        self._openings = self.channels * bounds[:-1]
        self.starts = self.channels * np.concatenate(
            [np.arange(first, stop - block_rows + 1) for first, stop in pairwise(bounds)]
        )
        gaps = np.diff(self._spans(self.starts))[:, 0]
        self._gappy, self._band_width = self.starts[gaps > 0], int(gaps.max())
        self._whole_gram = self._gram(self.starts[gaps == 0])

    def _spans(self, starts: Array) -> Array:
        return np.searchsorted(self._places, starts[:, None] + [0, self.width])

    def _blocks(self, starts: Array) -> Iterator[tuple[Array, Array]]:
        """Yield a few of ``starts`` at a time, with their windows as rows that end in a 1."""
        view, count = sliding_window_view(self.values, self.width), max(_BLOCK_ENTRIES // self.width, 256)
        for first in range(0, len(starts), count):
            yield starts[first : first + count], with_constant(view[starts[first : first + count]])

    def _gram(self, starts: Array) -> Array:
        return sum((rows.T @ rows for _, rows in self._blocks(starts)), np.zeros((self.width + 1,) * 2))

    def gram(self) -> Array:
        """Return the sum of the outer products of all windows, each followed by a 1."""
        return self._whole_gram + self._gram(self._gappy)

    def refill(self, relations: Array) -> tuple[Array, float]:
        """Set the missing entries to their means under ``relations``: all in a run's first window, and
        those of the last sample in the others.

        Return what their covariance adds to the Gram matrix, and the deviance of the measured entries.
        """
        first, last = np.vsplit(relations, [self.width - self.channels])
        places, old = self._places, self.values[self._places]
        band, gradient = np.zeros((len(places), self._band_width)), _RIDGE * old
        band[:, 0] = _RIDGE
        deviance = gradient @ old + np.vdot(last @ self._whole_gram, last)
        for whitening, starts in ((last, self._gappy), (first, self._openings)):
            weight = whitening.T @ whitening
            for part, rows in self._blocks(starts):
                residuals = rows @ whitening.T
                add_windows(weight, residuals @ whitening, places, part, self._spans(part), band, gradient)
                deviance += np.vdot(residuals, residuals)
        factor = linalg.cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)
        step = linalg.cho_solve_banded((factor, True), gradient, check_finite=False)
        self.values[places] = old - step
        covariance, upper = np.zeros(band.shape), np.zeros((self.width + 1,) * 2)
        invert_band(np.ascontiguousarray(factor.T), covariance)
        sum_windows(covariance, places, self._gappy, self._spans(self._gappy), upper)
        deviance += 2 * np.log(factor[0]).sum() - gradient @ step
        deviance -= 2 * len(self.starts) * np.log(np.diagonal(last, len(first))).sum()
        deviance -= 2 * len(self._openings) * np.log(np.diagonal(first)).sum()
        return upper + np.triu(upper, 1).T, float(deviance)
