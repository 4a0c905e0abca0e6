"""Classical subspace identification: N4SID, MOESP and CVA."""

from collections.abc import Iterator, Sequence

import numpy as np

from parsid import _checks
from parsid._types import Array
from parsid.data._data import Data
from parsid.estimators._prepare import Prepared, prepare
from parsid.estimators._realise import shift_realisation
from parsid.estimators._select import Candidate, choose, realisations
from parsid.models._model import Model
from parsid.numerics._least_squares import absorb, solve
from parsid.numerics._signals import windows
from parsid.numerics._stability import kalman_gain
from parsid.numerics._threads import single_threaded
from parsid.solvers._innovation import Run, with_constant

METHODS = ("cva", "moesp", "n4sid")
_BLOCK_ENTRIES = 2**17


@single_threaded()
def subspace(
    data: Data,
    order: int | None = None,
    *,
    max_order: int = 10,
    method: str = "cva",
    block_rows: int | None = None,
    feedthrough: bool | None = None,
) -> Model:
    """Identify a model by a classical subspace method, in one pass whose memory does not grow with length.

    Parameters
    ----------
    data : Data
        One or more runs, without missing samples.
    order : int, optional
        By default the order up to ``max_order`` with the best information criterion.
    method : {"cva", "moesp", "n4sid"}
        The weighting of the projected future outputs.
    block_rows : int, optional
        Samples in the past and in the future window: 15, or fewer if the record is short.
    feedthrough : bool, optional
        Whether D is estimated; by default only if it is significant.

    Examples
    --------
    >>> import numpy as np, parsid
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> data = parsid.Data(u, parsid.Model(0.8, 1, 1, 0).simulate(u))
    >>> parsid.subspace(data).poles().round(6)
    array([0.8])
    """
    method = _checks.choice(method, "method", METHODS)
    prepared = prepare(data, order, max_order, refuse_gaps="subspace")
    rows = prepared.block_rows(block_rows, default=15, windows=2)
    projection = Projection(prepared.runs, rows, method, at_rest=prepared.at_rest)
    candidates = list(projection.candidates(prepared, prepared.runs, feedthrough))
    best = choose(candidates)
    info = {
        "method": "subspace",
        "tuning": best.settings,
        "singular_values": projection.singular_values,
        "candidates": [candidate.record() for candidate in candidates],
        "solver": {"status": "solved"},
    }
    return prepared.restore(best.fit, info)


class Projection:
    """The weighted projection of the future outputs on the past, from which each order is cut."""

    def __init__(self, runs: Sequence[Run], block_rows: int, method: str, *, at_rest: bool) -> None:
        self.block_rows, self.method = block_rows, method
        m, p = runs[0].u.shape[1], runs[0].y.shape[1]
        # 1. The triangular factor of the Hankel data stands in for the data in every regression below.
        factor = _compress([_rested(run, block_rows) for run in runs] if at_rest else runs, 2 * block_rows)
        samples = factor[:, :-1].reshape(len(factor), 2 * block_rows, m + p)
        self._constant, self._now = factor[:, -1:], samples[:, block_rows]
        self._past, self._next_past = (
            samples[:, first : first + block_rows].reshape(len(factor), -1) for first in (0, 1)
        )
        # 2. Take out the future inputs and the offset, then regress the future on the past.
        known = np.hstack([samples[:, block_rows:, :m].reshape(len(factor), -1), self._constant])
        both = np.hstack([self._past, samples[:, block_rows:, m:].reshape(len(factor), -1)])
        past, future = np.hsplit(both - known @ solve(known, both, 1e-10), [self._past.shape[1]])
        self._regression = np.linalg.lstsq(past, future, rcond=1e-10)[0]
        # 3. Weight and decompose.
        weight = unweight = np.eye(future.shape[1])
        if method == "cva":
            _, values, axes = np.linalg.svd(future, full_matrices=False)
            values = values + 1e-6 * values[0] + 1e-100  # exact data has no noise to whiten
            weight, unweight = axes.T / values, axes.T * values
        instruments = (
            self._past - self._constant @ solve(self._constant, self._past) if method == "n4sid" else past
        )
        _, self.singular_values, axes = np.linalg.svd(
            instruments @ self._regression @ weight, full_matrices=False
        )
        self._observability, self._outputs = unweight @ axes.T, p

    def realise(self, order: int) -> tuple[Array, Array, Array]:
        """Return A, C and the Kalman gain."""
        p, basis = self._outputs, np.linalg.qr(self._observability[:, :order])[0]
        estimator = self._regression @ basis
        x, following, u, y = (
            self._past @ estimator,
            self._next_past @ estimator,
            self._now[:, :-p],
            self._now[:, -p:],
        )
        known, targets = np.hstack([u, self._constant]), np.hstack([following, y])
        if self.method == "moesp":
            A, C = shift_realisation(basis, p)
        else:
            A, C = np.vsplit(solve(np.hstack([x, known]), targets)[:order].T, [order])
        noise = targets - x @ np.vstack([A, C]).T
        noise -= known @ solve(known, noise)
        return A, C, kalman_gain(A, C, noise.T @ noise)

    def candidates(
        self, prepared: Prepared, runs: Sequence[Run], feedthrough: bool | None
    ) -> Iterator[Candidate]:
        """Yield a model of each order, with B, D and the offset fitted to ``runs``."""
        settings = {"weighting": self.method, "block_rows": self.block_rows}
        for order in prepared.orders_within(self.block_rows):
            yield from realisations(
                prepared, *self.realise(order), settings, runs=runs, feedthrough=feedthrough
            )


def _rested(run: Run, samples: int) -> Run:
    """Return a step test with more rest before it, so that its first samples can be some window's future."""
    before = max(1, int((np.abs(run.u - run.u[0]) > 0.1 * np.ptp(run.u, axis=0)).any(axis=1).argmax()))
    extra = max(samples - before, 0)
    return Run(*(np.vstack([np.tile(part[:before].mean(axis=0), (extra, 1)), part]) for part in run))


def _compress(runs: Sequence[Run], length: int) -> Array:
    """Return the triangular factor of the rows (u[k], y[k], ..., u[k + length - 1], y[k + length - 1], 1)."""
    factor = None
    for run in runs:
        width = length * (run.u.shape[1] + run.y.shape[1])
        count = max(2 * width, _BLOCK_ENTRIES // width)
        for first in range(0, len(run.y) - length + 1, count):
            block = np.hstack([part[first : first + count + length - 1] for part in run])
            factor = absorb(factor, with_constant(windows(block, length)))
    assert factor is not None
    return factor
