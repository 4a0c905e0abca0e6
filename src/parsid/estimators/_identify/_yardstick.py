"""A high-order ARX model: flexible, cheap, and consistent under feedback and for unstable plants.

Its state is what its lags say about the future. Keeping only the strongest directions of that state gives a
model of any order, from the same Gram matrix and so in a time that does not depend on the record's length.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from parsid._types import Array
from parsid.estimators import _thresholds as T
from parsid.numerics._signals import windows
from parsid.solvers._prediction_error._fit import Fit, Run, with_constant

_RIDGE = 1e-11  # of the Gram matrix's diagonal; it keeps exact data and poor inputs solvable
_BLOCK_ENTRIES = 2**21


def most_lags(runs: Sequence[Run]) -> int:
    """Return how many lags these runs can support."""
    channels, lengths = runs[0].u.shape[1] + runs[0].y.shape[1], np.array([len(run.y) for run in runs])
    for lags in range(min(T.YARDSTICK_LAGS, T.YARDSTICK_COLUMNS // channels), 0, -1):
        if np.maximum(lengths - lags, 0).sum() >= T.SAMPLES_PER_COLUMN * channels * lags:
            return lags
    return 0


class Yardstick:
    """The regression of y[k] on 1, u[k] and up to ``lags`` earlier samples of runs that have no gaps."""

    def __init__(self, runs: Sequence[Run], lags: int, feedthrough: bool | None) -> None:
        self._m, self._p = m, p = runs[0].u.shape[1], runs[0].y.shape[1]
        self._gram, rows = _gram(runs, lags)  # of (u, y)[k], (u, y)[k - 1], ..., 1
        outputs, width = np.arange(m, m + p), m + p
        fits = []
        for through in [feedthrough] if feedthrough is not None or m == 0 else [False, True]:
            fixed = np.r_[len(self._gram) - 1, np.arange(m * bool(through))]
            columns = np.r_[fixed, np.arange(width, len(self._gram) - 1)]
            root = linalg.cholesky(self._gram[np.ix_(columns, columns)], lower=True)
            explained = linalg.solve_triangular(root, self._gram[np.ix_(columns, outputs)], lower=True)
            sizes = len(fixed) + width * np.arange(1, lags + 1)
            left = np.diag(self._gram)[outputs] - np.cumsum(explained**2, axis=0)[sizes - 1]
            variances = np.maximum(left, _RIDGE) / np.maximum(rows - sizes, 1)[:, None]
            # Akaike's final prediction error picks the lags, and D must pay BIC's price.
            scores = rows * np.log(variances * (1 + sizes / rows)[:, None]).sum(axis=1)
            best = int(scores.argmin())
            fits.append((scores[best] + p * len(fixed) * np.log(rows), best + 1, variances[best], fixed))
        _, self.lags, self.variance, self._fixed = min(fits, key=lambda fit: fit[0])
        self._longest = min(lags, max(self.lags, -(-2 * T.FIRST_ORDERS // p)))

    @property
    def largest_order(self) -> int:
        return self._longest * self._p

    @cached_property
    def _states(self) -> Array:
        """Return the map from the past to states, the one that tells most about the future outputs first."""
        m, p, lags = self._m, self._p, self._longest
        past = np.arange(m + p, (m + p) * (lags + 1))
        weights = self._regress(np.r_[past, self._fixed], np.arange(m, m + p))[: len(past)].T
        feedback = weights.reshape(p, lags, m + p)[:, :, m:]
        future = np.zeros((lags, p, len(past)))
        for step in range(lags):
            future[step, :, : len(past) - step * (m + p)] = weights[:, step * (m + p) :]
            future[step] += np.tensordot(feedback[:, :step], future[:step][::-1], 2)
        future = future.reshape(-1, len(past))
        means = self._gram[past, -1]
        spread = self._gram[np.ix_(past, past)] - np.outer(means, means) / self._gram[-1, -1]
        root = linalg.cholesky(spread, lower=True)
        return linalg.solve_triangular(
            root, linalg.svd(future @ root, full_matrices=False)[2].T, lower=True, trans=1
        ).T

    def _regress(self, columns: Array, targets: Array) -> Array:
        factor = linalg.cho_factor(self._gram[np.ix_(columns, columns)])
        return linalg.cho_solve(factor, self._gram[np.ix_(columns, targets)])

    def reduced(self, order: int) -> Fit:
        """Return the model of this order, with its gain K and no initial states."""
        m, p, n = self._m, self._p, order
        states = self._states[:n] * np.sqrt(self._gram[-1, -1])
        # Rows: x[k], u[k], 1, y[k], x[k + 1].
        view = np.zeros((2 * n + m + 1 + p, len(self._gram)))
        view[:n, m + p : m + p + states.shape[1]], view[n + m + 1 + p :, : states.shape[1]] = states, states
        view[n : n + m, :m], view[n + m, -1], view[n + m + 1 : n + m + 1 + p, m : m + p] = (
            np.eye(m),
            1,
            np.eye(p),
        )
        gram, known = view @ self._gram @ view.T, n + m + 1
        direct = np.r_[:n, n + np.arange(len(self._fixed) - 1), n + m]
        readout = np.zeros((p, known))
        readout[:, direct] = np.linalg.solve(gram[np.ix_(direct, direct)], gram[direct, known : known + p]).T
        update = np.linalg.solve(gram[: known + p, : known + p], gram[: known + p, known + p :]).T
        update[:, :known] += update[:, known:] @ readout
        system = np.vstack([update, np.hstack([readout, np.zeros((p, p))])])
        return Fit.of(system, np.zeros((0, n)))


def _gram(runs: Sequence[Run], lags: int) -> tuple[Array, int]:
    width = (runs[0].u.shape[1] + runs[0].y.shape[1]) * (lags + 1)
    gram, length = np.zeros((width + 1, width + 1)), _BLOCK_ENTRIES // width
    for run in runs:
        backwards = np.hstack(run)[::-1]
        for first in range(0, len(backwards) - lags, length):
            rows = with_constant(windows(backwards[first : first + length + lags], lags + 1))
            gram += rows.T @ rows
    count = round(gram[-1, -1])
    return gram + _RIDGE * count * np.eye(width + 1), count
