import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hankel
from scipy.optimize import nnls

from parsid.solvers._atomic import _atoms, _modal
from parsid.solvers._atomic._active_set import reweigh


def nuclear_norm(sequence, size):
    return np.linalg.svd(hankel(sequence[:size], sequence[size - 1 :]), compute_uv=False).sum()


def test_scaling_has_the_known_values():
    cosine, sine = _atoms.hankel_norms(0.9 * np.exp(0.7j), 40)
    assert (2 * cosine, 2 * sine) == pytest.approx((10.460319, 10.449673), abs=1e-6)


@given(st.floats(0.05, 1), st.sampled_from([0, 1e-12, 1e-7, 0.01, 1, 3, np.pi - 1e-3]), st.integers(2, 60))
def test_scaling_is_the_hankel_nuclear_norm_even_near_the_real_axis(modulus, angle, size):
    lags = np.arange(2 * size - 1)
    expected = [nuclear_norm(modulus**lags * wave(angle * lags), size) for wave in (np.cos, np.sin)]
    np.testing.assert_allclose(_atoms.hankel_norms(modulus * np.exp(1j * angle), size), expected, rtol=1e-9)


def test_evaluate_is_polynomial_evaluation():
    polynomials, poles = (
        np.random.default_rng(0).standard_normal((3, 200)),
        np.array([0, 0.3j, -0.999, 0.7 + 0.7j]),
    )
    expected = np.polynomial.polynomial.polyval(poles, polynomials.T).T
    np.testing.assert_allclose(_atoms.evaluate(polynomials, poles), expected, atol=1e-8)


@given(st.integers(0, 1000))
def test_reweighing_without_a_bound_is_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    columns, y, weights = rng.standard_normal((20, 6)), rng.standard_normal(20), rng.uniform(0.1, 1, 6)
    reweigh(columns.T @ columns, columns.T @ y, weights, np.array([y @ y, np.inf, 0, 0]))
    np.testing.assert_allclose(weights, nnls(columns, y)[0], atol=1e-8)


def test_impulse_energy_is_the_sum_of_squares():
    rng = np.random.default_rng(1)
    poles = np.array([0.0, 0.999, 0.6 + 0.7j])
    c, b = (rng.standard_normal((3, k)) + 1j * rng.standard_normal((3, k)) for k in (2, 3))
    response = np.einsum("ik,io,ij->koj", poles[:, None] ** np.arange(50), c, b).real
    assert _modal.impulse_energy(poles, c, b, 50) == pytest.approx((response**2).sum())


def test_predictability_is_the_share_that_least_squares_leaves():
    residual = np.cumsum(np.random.default_rng(2).standard_normal(100))
    past = np.column_stack([np.r_[np.zeros(lag), residual[:-lag]] for lag in (1, 2)])
    left = [np.linalg.lstsq(past[:, :lags], residual)[1][0] / (residual @ residual) for lags in (1, 2)]
    np.testing.assert_allclose(_modal.predictability(residual[:, None].copy(), 2), [[1, *left]])
