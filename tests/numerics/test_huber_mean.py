import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import huber

from parsid.numerics._signals import huber_mean


@given(st.integers(0, 100), st.floats(0.1, 5))
def test_the_mean_matches_scipy_and_skips_gaps(seed, cap):
    rng = np.random.default_rng(seed)
    signal = np.where(rng.random((50, 3)) < 0.2, np.nan, rng.standard_cauchy((50, 3)))
    signal[:, 2] = np.nan
    means, counts = huber_mean(signal, np.array([cap, np.inf, cap]))
    expected = [2 * np.nanmean(huber(cap, signal[:, 0])), np.nanmean(signal[:, 1] ** 2), 0]
    np.testing.assert_allclose(means, expected)
    np.testing.assert_array_equal(counts, (~np.isnan(signal)).sum(axis=0))
