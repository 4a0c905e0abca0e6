"""The convex problem of N2SID (Verhaegen and Hansson), equations (18) and (19).

    minimise  |Hankel(predictions) - Theta_u U - Theta_y Y|_*  +  weight |y - predictions|^2

U and Y are the Hankel matrices of the data. Theta_u and Theta_y are lower block-triangular Toeplitz
matrices of the observer's Markov parameters, and the diagonal of Theta_y is zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._threads import single_threaded
from parsid.solvers._nuclear._admm import MAX_ITERATIONS, NuclearAdmm
from parsid.solvers._nuclear._bounds import Correction
from parsid.solvers._nuclear._hankel_maps import (
    add_predictor_adjoint,
    fill_predictor,
    fill_schur_terms,
    occurrences,
    solve_output,
)
from parsid.solvers._nuclear._hankel_runs import HankelRuns, LowRankResult, once_each
from parsid.solvers._result import warn_unless_converged

_BLOCK = 1024
_DEPENDENT = 1e-12
"""A channel is dropped when this little of it lies outside the span of the channels before it."""


def _orthonormal_channels(signals: Array) -> tuple[Array, Array]:
    """Return ``basis = mixing @ signals`` by Gram-Schmidt: rows orthonormal or, if dependent, zero."""
    peaks = np.abs(signals).max(axis=1)
    peaks[peaks == 0] = 1.0
    basis, mixing = signals / peaks[:, None], np.diag(1 / peaks)
    for k, row in enumerate(basis):
        size = np.linalg.norm(row)
        for _ in range(2 if k else 0):
            overlap = basis[:k] @ row
            row -= overlap @ basis[:k]
            mixing[k] -= overlap @ mixing[:k]
        rest = np.linalg.norm(row)
        gain = 1 / rest if rest > _DEPENDENT * size else 0.0
        row *= gain
        mixing[k] *= gain
    return basis, mixing


class _PredictorMap:
    """The map from (predictions, Markov parameters) to the low-rank matrix.

    The regressors are orthonormal combinations of the channels, inputs first. The Toeplitz structure then
    keeps the normal equations well conditioned however poor the excitation is.
    """

    def __init__(self, runs: HankelRuns, past_outputs: Array) -> None:
        self.runs = runs
        inputs, outputs, lags = len(runs.u), len(runs.y), runs.block_rows
        self.shape = (lags * outputs, runs.columns)
        self._regressors, self.mixing = _orthonormal_channels(np.vstack([runs.u, past_outputs]))
        self._count, self._reach = occurrences(runs.bounds, lags)
        self._work = np.empty(_BLOCK)
        self.norm_bound = float(lags)

        markov = np.zeros((outputs, lags, inputs + outputs))
        markov[:, 0, :inputs] = runs.y @ self._regressors[:inputs].T
        self.base = np.concatenate([runs.y.ravel(), markov.ravel()])
        self.weights = np.concatenate([runs.observed.ravel(), np.zeros(markov.size)])

    def unpack(self, x: Array) -> tuple[Array, Array]:
        """Return views of the predictions (outputs, samples) and parameters (outputs, lags, regressors)."""
        y = self.runs.y
        return x[: y.size].reshape(y.shape), x[y.size :].reshape(len(y), self.runs.block_rows, -1)

    def apply(self, x: Array, out: Array) -> None:
        fill_predictor(x, self._regressors, self.runs.bounds, self._work, out)

    def add_adjoint(self, matrix: Array, out: Array) -> None:
        add_predictor_adjoint(matrix, self._regressors, self.runs.bounds, self._work, out)

    def _schur_factor(self, pivots: Array) -> Array:
        size = self.runs.block_rows * len(self._regressors)
        schur = np.zeros((size, size))
        for first in range(0, pivots.size, _BLOCK):
            counted, rest = np.empty((2, size, min(_BLOCK, pivots.size - first)))
            fill_schur_terms(self._regressors, self._count, self._reach, pivots, first, counted, rest)
            schur += counted @ rest.T
        # It can be singular. The loop corrects with true gradients, so a ridge adds no bias.
        schur.flat[:: len(schur) + 1] += 1e-13 * self.runs.block_rows
        # An infinite pivot holds the diagonal of Theta_y at zero.
        present = np.arange(len(self.runs.u), len(self._regressors))
        schur[present, present] = 1e200
        return np.linalg.cholesky(schur)

    def factorise(self, diagonal: Array) -> Correction:
        pivots = 1 / (self._count + self.unpack(diagonal)[0])
        factors = once_each(self._schur_factor, pivots)

        def solve(x: Array) -> Array:
            signal, markov = self.unpack(x)
            for k, factor in enumerate(factors):  # the normal equations do not couple the outputs
                solve_output(
                    self._regressors, self._count, self._reach, pivots[k], factor, signal[k], markov[k]
                )
            return x

        return solve


@dataclass(frozen=True, kw_only=True, eq=False)
class N2sidResult(LowRankResult):
    """The solution of the N2SID problem with s block rows, m inputs and p outputs.

    Attributes
    ----------
    predictions : tuple of (samples, p) arrays
        The one-step predictions, one array a run.
    markov_u, markov_y : (s, p, m) and (s, p, p) arrays
        The first block columns of Theta_u and Theta_y.
    """

    predictions: tuple[Array, ...] = field(repr=False)
    markov_u: Array = field(repr=False)
    markov_y: Array = field(repr=False)
    _map: _PredictorMap = field(repr=False)

    def states(self, order: int) -> tuple[Array, ...]:
        """Return each run's states (samples - s + 1, order), whose observability matrix is in ``left``."""
        order = _checks.integer(order, "order", least=0, most=self.left.shape[1])
        runs = self._map.runs
        ends = np.cumsum(np.diff(runs.bounds) - runs.block_rows + 1)
        return tuple(np.split(self.matrix().T @ self.left[:, :order], ends[:-1]))


class N2sidProblem:
    """The N2SID problem for runs (u, y), set up once; each ``solve`` starts from the one before.

    ``u`` may be None or have no columns. NaN in ``y`` leaves that sample out of the fit term. Y is built
    from ``regressors``, one gap-free (samples, outputs) array a run, or else from ``y`` interpolated.
    """

    @single_threaded()
    def __init__(
        self, runs: Sequence[tuple[Any, Any]], block_rows: int, *, regressors: Sequence[Any] | None = None
    ) -> None:
        self._runs = data = HankelRuns(runs, block_rows)
        past_outputs = data.y
        if regressors is not None:
            parts = [_checks.signal(part, "regressors", channels=len(data.y)) for part in regressors]
            if [len(part) for part in parts] != list(np.diff(data.bounds)):
                raise ParsidError("regressors must hold one array for each run, as long as that run.")
            past_outputs = np.ascontiguousarray(np.concatenate(parts).T) / data.scale
        self._map = _PredictorMap(data, past_outputs)
        self._admm = NuclearAdmm(self._map)

    @single_threaded()
    def solve(self, weight: float, *, tol: float = 1e-4, max_iterations: int = MAX_ITERATIONS) -> N2sidResult:
        """Solve for one weight, lambda / N. The caller must look at ``converged``: nothing warns."""
        weight = _checks.number(weight, "weight", above=0)
        scale, inputs = self._runs.scale, len(self._runs.u)
        gamma = 0.5 / (weight * scale)
        found = self._admm.solve(gamma, tol, max_iterations)
        predictions, markov = self._map.unpack(found.x)
        markov = markov.transpose(1, 0, 2) @ self._map.mixing
        markov[0, :, inputs:] = 0.0
        return N2sidResult(
            objective=found.objective / gamma * scale,
            iterations=found.iterations,
            status=found.status,
            gap=found.gap / gamma * scale,
            rank=found.rank,
            predictions=self._runs.split(predictions),
            markov_u=markov[:, :, :inputs] * scale,
            markov_y=markov[:, :, inputs:],
            _map=self._map,
            _x=found.x * scale,
        )


def n2sid_predictor(
    u: Any,
    y: Any,
    *,
    block_rows: int = 15,
    weight: float = 1.0,
    tol: float = 1e-4,
    max_iterations: int = MAX_ITERATIONS,
) -> N2sidResult:
    """Minimise |Hankel(predictions) - Theta_u U - Theta_y Y|_* + weight |y - predictions|^2.

    This is the bare problem of N2SID: the data is neither centred nor scaled. Time and memory are linear
    in the number of samples.

    Parameters
    ----------
    u : (samples, inputs) array, or None for output-only data
    y : (samples, outputs) array
        NaN leaves a sample out of the fit term; Y holds a linear interpolation there.
    block_rows : int
        Block rows of the Hankel matrices.
    weight : float
        The weight of the fit, the paper's lambda / N. A smaller one gives a lower rank.
    tol : float
        Bound on the objective's relative error, proved by a duality gap.
    max_iterations : int
        Reaching it gives a ``ParsidWarning`` and ``converged == False``.

    Returns
    -------
    N2sidResult
        ``objective``, ``iterations``, ``converged``, ``gap``, ``predictions``, ``markov_u``, ``markov_y``,
        and the low-rank ``matrix()`` with its ``rank``, ``singular_values``, ``left`` and ``states(order)``.

    Examples
    --------
    >>> import numpy as np
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> y = np.convolve(u, 0.8 ** np.arange(200))[:200]
    >>> result = n2sid_predictor(u, y, block_rows=8)
    >>> result.converged, result.predictions[0].shape, result.markov_u.shape
    (True, (200, 1), (8, 1, 1))
    """
    result = N2sidProblem([(u, y)], block_rows).solve(weight, tol=tol, max_iterations=max_iterations)
    warn_unless_converged(result, "n2sid_predictor")
    return result
