import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from benchmarks._nuclear_peers import hankel
from parsid.solvers._nuclear import _hankel_maps as maps

SHAPES = {
    "lags": st.integers(2, 6),
    "outputs": st.integers(1, 3),
    "extra": st.lists(st.sampled_from([0, 1, 3, 20, 1023, 1500]), min_size=1, max_size=3),
}


def runs_of(signal, bounds):
    return np.split(signal.T, bounds[1:-1])


@given(**SHAPES)
def test_hankel_matrix_and_its_adjoint(lags, outputs, extra):
    rng, bounds = np.random.default_rng(0), maps.run_bounds([lags + n for n in extra])
    signal = rng.standard_normal((outputs, bounds[-1]))
    expected = hankel(runs_of(signal, bounds), lags)
    matrix, back = np.empty(expected.shape), np.zeros_like(signal)
    maps.fill_hankel(signal, bounds, matrix)
    np.testing.assert_array_equal(matrix, expected)
    np.testing.assert_array_equal(matrix[0], signal[0, maps.column_starts(bounds, lags)])
    maps.add_antidiagonals(matrix, bounds, back)
    np.testing.assert_allclose(back, signal * maps.occurrences(bounds, lags)[0])


@given(channels=st.integers(1, 3), block=st.sampled_from([2, 7, 1024]), **SHAPES)
def test_predictor_matrix_and_its_adjoint(lags, outputs, extra, channels, block):
    rng, bounds = np.random.default_rng(0), maps.run_bounds([lags + n for n in extra])
    signal, regressors = (rng.standard_normal((rows, bounds[-1])) for rows in (outputs, channels))
    markov = rng.standard_normal((outputs, lags, channels))
    toeplitz = sum(np.kron(np.eye(lags, k=-lag), markov[:, lag]) for lag in range(lags))
    expected = hankel(runs_of(signal, bounds), lags) - toeplitz @ hankel(runs_of(regressors, bounds), lags)
    x, matrix = np.r_[signal.ravel(), markov.ravel()], np.empty(expected.shape)
    maps.fill_predictor(x, regressors, bounds, np.empty(block), matrix)
    np.testing.assert_allclose(matrix, expected, atol=1e-12)
    other, back = rng.standard_normal(matrix.shape), np.zeros_like(x)
    maps.add_predictor_adjoint(other, regressors, bounds, np.empty(block), back)
    np.testing.assert_allclose(back @ x, np.vdot(other, matrix), atol=1e-9)
