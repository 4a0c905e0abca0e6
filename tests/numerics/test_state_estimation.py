import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from parsid.numerics._least_squares import absorb, spectral_radius
from parsid.numerics._smoother import estimate_inputs
from parsid.numerics._stability import error_covariance, kalman_gain, pull_inside
from parsid.plants import random_system
from tests.support import experiment

seeds = st.integers(0, 1000)


@given(seeds)
def test_kalman_gain_matches_scipy(seed):
    plant = random_system(4, outputs=2, radius=(0.3, 1.3), seed=seed)
    root = np.random.default_rng(seed).standard_normal((6, 9))
    joint, A, C = root @ root.T, plant.A, plant.C
    P = linalg.solve_discrete_are(A.T, C.T, joint[:4, :4], joint[4:, 4:], s=joint[:4, 4:])
    expected = (A @ P @ C.T + joint[:4, 4:]) @ np.linalg.inv(C @ P @ C.T + joint[4:, 4:])
    np.testing.assert_allclose(kalman_gain(A, C, joint), expected, rtol=1e-5, atol=1e-6)


@given(seeds, st.integers(0, 6))
def test_error_covariance_matches_scipy_with_dead_time_and_singular_noise(seed, delay):
    plant = random_system(3, outputs=2, radius=(0.3, 1.2), seed=seed).with_delay(delay)
    A, C, Q = plant.A, plant.C, plant.B @ plant.B.T
    P, bounded = error_covariance(A, C.T @ C, Q)
    assert bounded
    expected = linalg.solve_discrete_are(A.T, C.T, Q, np.eye(2))
    np.testing.assert_allclose(P, expected, atol=1e-7 * np.abs(expected).max())


@given(seeds)
def test_only_poles_outside_are_moved(seed):
    A = random_system(5, radius=(0.5, 1.5), seed=seed).A
    moduli = np.abs(np.linalg.eigvals(A))
    mirrored = np.abs(np.linalg.eigvals(pull_inside(A, 1.0, mirror=True)))
    np.testing.assert_allclose(np.sort(mirrored), np.sort(np.minimum(moduli, 1 / moduli)))
    assert spectral_radius(pull_inside(A, 0.9)) < 0.9 + 1e-12


@given(seeds)
def test_exact_outputs_reveal_missing_inputs(seed):
    plant = random_system(3, inputs=2, outputs=2, seed=seed)
    data = experiment(plant, 60, x0=[1, 2, 3], seed=seed)
    u = data.u.copy()
    u[10:50:7, 0], u[20, 1], data.y[::9] = np.nan, np.nan, np.nan
    found = estimate_inputs(plant.A, plant.B, plant.C, plant.D, plant.K, None, u, data.y)
    np.testing.assert_allclose(found, data.u, atol=1e-3)


def test_absorbing_blocks_keeps_the_gram_matrix():
    rows = np.random.default_rng(0).standard_normal((50, 20))
    factor = absorb(absorb(None, rows[:5]), rows[5:])
    np.testing.assert_allclose(factor.T @ factor, rows.T @ rows, atol=1e-12)
