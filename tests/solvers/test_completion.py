import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import cholesky_banded

from parsid.numerics._signals import interpolate_gaps, windows
from parsid.solvers._nuclear import _completion
from parsid.solvers._nuclear._gaps import invert_band


def gappy_runs(lengths, channels=2, seed=0):
    rng = np.random.default_rng(seed)
    runs = [0.3 * rng.standard_normal((length, channels)).cumsum(axis=0) for length in lengths]
    for run in runs:
        run[rng.random(run.shape) < 0.25] = np.nan
    return runs


def test_convex_completion_matches_a_conic_solver():
    import cvxpy as cp

    runs, rows = gappy_runs([14, 9]), 3
    variables = [cp.Variable(run.shape) for run in runs]
    hankel = cp.vstack(
        [cp.hstack([x[k : x.shape[0] - rows + 1 + k] for k in range(rows)]) for x in variables]
    )
    measured = [x[~np.isnan(run)] == run[~np.isnan(run)] for x, run in zip(variables, runs, strict=True)]
    optimum = cp.Problem(cp.Minimize(cp.normNuc(hankel)), measured).solve("CLARABEL")

    result = _completion.complete(runs, rows, tol=1e-6, max_iterations=5000)
    reached = np.linalg.norm(np.vstack([windows(signal, rows) for signal in result.signals]), "nuc")
    assert result.converged
    assert [result.objective, reached] == pytest.approx([optimum, optimum], rel=1e-5)
    for run, signal in zip(runs, result.signals, strict=True):
        assert np.array_equal(signal[~np.isnan(run)], run[~np.isnan(run)])


def test_a_long_record_is_completed_in_pieces(monkeypatch):
    monkeypatch.setattr(_completion, "_PIECE_ENTRIES", 600)
    whole = np.sin(0.4 * np.arange(500))[:, None]
    gappy = whole.copy()
    gappy[200::7] = np.nan
    result = _completion.complete([gappy[:40], gappy[40:]], 6, tol=1e-5, max_iterations=5000)
    assert np.vstack(result.signals) == pytest.approx(whole, abs=1e-2)


@given(size=st.integers(1, 12), width=st.integers(1, 6), seed=st.integers(0, 99))
def test_the_band_of_an_inverse_matches_the_dense_inverse(size, width, seed):
    width = min(width, size)
    root = np.triu(np.tril(np.random.default_rng(seed).standard_normal((size, size))), 1 - width)
    matrix = root @ root.T + np.eye(size)

    def band(full):
        return np.array([np.pad(np.diagonal(full, -d), (0, d)) for d in range(width)])

    inverse = np.zeros((size, width))
    invert_band(np.ascontiguousarray(cholesky_banded(band(matrix), lower=True).T), inverse)
    assert pytest.approx(band(np.linalg.inv(matrix)), abs=1e-10) == inverse.T


def test_a_round_gives_the_mean_covariance_and_deviance_of_a_dense_gaussian(monkeypatch):
    monkeypatch.setattr(_completion, "_RIDGE", 0.0)
    (run,), rows = gappy_runs([40]), 3
    record = _completion._FlatRecord([run], [interpolate_gaps(run)], rows)
    relations, _ = _completion._relations(record.gram() / len(record.starts), 2, len(record.starts))
    doubt, deviance = record.refill(relations)

    whitening, shift = np.zeros((80, 80)), np.r_[relations[:4, -1], np.tile(relations[4:, -1], 38)]
    whitening[:4, :6] = relations[:4, :-1]
    for start in record.starts:
        whitening[start + 4 : start + 6, start : start + 6] = relations[4:, :-1]
    mean, covariance = np.linalg.solve(whitening, -shift), np.linalg.inv(whitening.T @ whitening)
    seen = ~np.isnan(run.ravel())
    miss, inner = run.ravel()[seen] - mean[seen], covariance[np.ix_(seen, seen)]
    gain = np.linalg.solve(inner, covariance[seen]).T
    posterior = covariance - gain @ covariance[seen]
    assert record.values == pytest.approx(mean + gain @ miss)
    assert doubt[:6, :6] == pytest.approx(
        sum(posterior[k : k + 6, k : k + 6] for k in record.starts), abs=1e-9
    )
    assert deviance == pytest.approx(miss @ np.linalg.solve(inner, miss) + np.linalg.slogdet(inner)[1])
