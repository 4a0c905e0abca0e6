"""The two nuclear-norm problems as printed, in CVXPY. Tests use them as the independent reference."""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space, svdvals


def hankel(signals, block_rows):
    """Return the runs' Hankel matrices side by side, for arrays or CVXPY variables."""
    stack = cp.bmat if isinstance(signals[0], cp.Expression) else np.block
    return stack(
        [[x[lag : x.shape[0] - block_rows + 1 + lag].T for x in signals] for lag in range(block_rows)]
    )


def _misfit(variables, runs):
    return sum(
        cp.sum_squares(cp.multiply(np.isfinite(y), x - np.nan_to_num(y)))
        for x, (_, y) in zip(variables, runs, strict=True)
    )


def _solve(matrix, nuclear_weight, misfit, options):
    """Return the objective at the solver's point, recomputed so that infeasibility cannot flatter it."""
    cp.Problem(cp.Minimize(nuclear_weight * cp.normNuc(matrix) + misfit)).solve(**options)
    return nuclear_weight * svdvals(matrix.value).sum() + misfit.value


def n2sid_optimum(runs, block_rows, weight, regressors=None, **options):
    """Solve (18) for runs (u, y) of two-dimensional arrays."""
    (m, p), s = (signal.shape[1] for signal in runs[0]), block_rows
    predictions = [cp.Variable(y.shape) for _, y in runs]
    U, Y = hankel([u for u, _ in runs], s), hankel(regressors or [y for _, y in runs], s)
    # Markov parameters run from the longest lag to the shortest, so that a Toeplitz row is a tail.
    markov_u, markov_y = cp.Variable((p, s * m)) if m else None, cp.Variable((p, (s - 1) * p))
    rows = []
    for i in range(s):
        row = markov_u[:, (s - 1 - i) * m :] @ U[: (i + 1) * m] if m else np.zeros((p, U.shape[1]))
        rows.append(row + markov_y[:, (s - 1 - i) * p :] @ Y[: i * p] if i else row)
    return _solve(hankel(predictions, s) - cp.vstack(rows), 1.0, weight * _misfit(predictions, runs), options)


def denoise_optimum(runs, block_rows, gamma, left_weight=None, right_factor=None, **options):
    """Solve (2.5), or its weighted form, for runs (u, y) of two-dimensional arrays."""
    outputs = [cp.Variable(y.shape) for _, y in runs]
    matrix = hankel(outputs, block_rows)
    if right_factor is not None:
        matrix = matrix @ right_factor
    elif runs[0][0].size:
        matrix = matrix @ null_space(hankel([u for u, _ in runs], block_rows))
    if left_weight is not None:
        matrix = left_weight @ matrix
    return _solve(matrix, gamma, _misfit(outputs, runs) / 2, options)
