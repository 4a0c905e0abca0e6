"""The filters' problems stated for CVXPY, and simulated records, shared by the benchmark and the tests."""

import cvxpy as cp
import numpy as np

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def stepping_mean(rng, samples, channels, segments=5):
    """Return samples whose mean steps, and the covariance of their correlated noise."""
    factor = np.eye(channels) + 0.3 * rng.standard_normal((channels, channels))
    mean = rng.normal(0, 2, (segments, channels))[np.arange(samples) * segments // samples]
    return mean + rng.standard_normal((samples, channels)) @ factor.T, factor @ factor.T


def stepping_covariance(rng, samples, channels, segments=5):
    """Return zero-mean samples whose covariance steps."""
    factors = np.eye(channels) + 0.4 * rng.standard_normal((segments, channels, channels))
    factors = factors[np.arange(samples) * segments // samples]
    return np.einsum("nij,nj->ni", factors, rng.standard_normal((samples, channels)))


def variation(rows, penalty):
    steps = rows[1:] - rows[:-1]
    return cp.sum(cp.norm(steps, 2, axis=1)) if penalty == "group" else cp.sum(cp.abs(steps))


def mean_problem(y, weight, covariance, penalty):
    """Return (A.2.8) and its variable; each sample is charged for the channels that it has."""
    x, seen, loss = cp.Variable(y.shape), ~np.isnan(y), 0
    for mask in np.unique(seen[seen.any(axis=1)], axis=0):
        rows = (seen == mask).all(axis=1)
        root = np.linalg.cholesky(np.linalg.inv(covariance[np.ix_(mask, mask)]))
        errors = x - y if seen.all() else x[rows][:, mask] - y[rows][:, mask]
        loss += cp.sum_squares(errors @ root) / 2
    return cp.Problem(cp.Minimize(loss + weight * variation(x, penalty))), x


def trend_problem(y, weight):
    """Return the l1 trend filter of one channel and its variable."""
    x, seen = cp.Variable(len(y)), np.flatnonzero(~np.isnan(y))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(x[seen] - y[seen]) / 2 + weight * cp.norm1(cp.diff(x, 2)))
    ), x


def _precisions(y):
    """Return one symmetric variable per sample, all of them as rows, and the loss of (A.2.9)."""
    samples, channels = y.shape
    matrices = [cp.Variable((channels, channels), symmetric=True) for _ in range(samples)]
    rows = cp.vstack([cp.vec(matrix, order="C") for matrix in matrices])
    outer = (y[:, :, None] * y[:, None, :]).reshape(samples, -1)
    log_dets = cp.sum(cp.hstack([cp.log_det(matrix) for matrix in matrices]))
    return matrices, rows, cp.sum(cp.multiply(outer, rows)) - log_dets


def covariance_problem(y, weight, penalty):
    """Return (A.2.9) and the inverse covariances as rows."""
    _, rows, loss = _precisions(y)
    return cp.Problem(cp.Minimize(loss + weight * variation(rows, penalty))), rows


def joint_problem(y, weights, penalty):
    """Return (A.2.7), its x, and its X as rows."""
    matrices, rows, loss = _precisions(y)
    x = cp.Variable(y.shape)
    loss += sum(cp.matrix_frac(x[i], matrix) for i, matrix in enumerate(matrices)) - 2 * cp.sum(
        cp.multiply(x, y)
    )
    cost = loss / 2 + weights[0] * variation(x, penalty) + weights[1] * variation(rows, penalty)
    return cp.Problem(cp.Minimize(cost)), x, rows
