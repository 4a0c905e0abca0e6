"""Designed signals, their check, and the plain generators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import parsid
from parsid import design

LAG = design.OutputError(b=[0.1], f=[-0.9], noise_variance=0.01)
HESSIAN = np.array([[222, 15.2], [15.2, 1.08]])
MIXER = design.OutputError([[[1.0], [0.5]]], [[[-0.7], [0.3]]], noise_variance=0.1)


@pytest.fixture(scope="module")
def plan():
    return design.design_input(LAG, design.Ellipsoid(HESSIAN, 1000), samples=100)


def test_estimates_fall_in_the_application_set(plan):
    rng, inside = np.random.default_rng(0), []
    signals = [plan.signal(100, seed=seed) for seed in range(5)]
    for u in signals * 20:
        data = parsid.Data(u, LAG.model().simulate(u) + 0.1 * rng.standard_normal(u.shape))
        change = design.fit_parameters(LAG, data, from_rest=True).parameters - LAG.parameters
        inside.append(change @ HESSIAN @ change / 2 <= 1e-3)
    assert np.mean(inside) >= 0.93


def test_check_uses_the_sequence_itself(plan):
    u = design.prbs(150, hold=7)[:, 0]
    gradient = np.c_[signal.lfilter([0, 1], [1, -0.9], u), signal.lfilter([0, 0, -0.1], [1, -1.8, 0.81], u)]
    np.testing.assert_allclose(
        plan.check(u).covariance, 0.01 * np.linalg.inv(gradient.T @ gradient), rtol=1e-8
    )


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (None, "multisine"),
        (design.FIRSpectrum(5), "multisine"),
        (design.FIRSpectrum(5), "noise"),
        (design.AutoregressiveSpectrum(2), "multisine"),
    ],
)
def test_long_signals_give_the_designed_covariance(kind, method):
    hessian = np.eye(4) + 0.5
    plan = design.design_input(MIXER, design.Ellipsoid(hessian, 100), samples=8000, spectrum=kind)
    check = plan.check(plan.signal(method=method))
    np.testing.assert_allclose(check.power, plan.input_powers)
    assert abs(np.linalg.eigvals(np.linalg.solve(plan.covariance, check.covariance)) - 1).max() < 0.1


@pytest.mark.parametrize("method", ["multisine", "noise", "binary"])
def test_a_limited_signal_meets_the_requirement_or_says_so(plan, method):
    u = plan.signal(method=method, amplitude=2.3)
    assert abs(u).max() <= 2.3
    assert plan.check(u).met
    with pytest.warns(parsid.ParsidWarning, match="falls short"):
        assert abs(plan.signal(method=method, amplitude=1)).max() <= 1


def test_a_limited_signal_keeps_to_the_power_limit():
    plan = design.design_input(LAG, design.Ellipsoid(HESSIAN, 1000), samples=100, max_power=2.8)
    with pytest.warns(parsid.ParsidWarning, match="falls short"):
        assert np.mean(plan.signal(amplitude=10) ** 2) <= 2.8


def test_a_white_share_fills_the_rest_of_the_spectrum(plan):
    u = plan.signal(5000, white_share=0.3)[:, 0]
    assert np.mean(u**2) == pytest.approx(plan.power)
    assert np.mean(abs(np.fft.rfft(u)[500:]) ** 2) / 5000 == pytest.approx(0.3 * plan.power, rel=0.05)


def test_signals_repeat_by_seed(plan):
    assert np.array_equal(plan.signal(seed=1), plan.signal(seed=1))
    assert not np.array_equal(plan.signal(seed=1), plan.signal(seed=2))


@pytest.mark.parametrize("n", [1, 2, 3])
def test_very_short_signals_exist(n):
    for kind in (None, design.FIRSpectrum(2)):
        u = design.design_input(MIXER, design.StepAccuracy(), samples=50, spectrum=kind).signal(n)
        assert u.shape == (n, 2)
        assert np.isfinite(u).all()


def test_prbs_is_white_and_holds_its_values():
    u = design.prbs(127)[:, 0]
    assert {u @ np.roll(u, lag) for lag in range(1, 127)} == {-1}
    held = design.prbs(1000, inputs=2, amplitude=[1, 3], hold=4)
    assert np.array_equal(abs(held), np.tile([1, 3], (1000, 1)))
    assert np.array_equal(held[::4], held[3::4])
    assert abs(np.corrcoef(held.T)[0, 1]) < 0.2


@pytest.mark.parametrize("method", ["linear", "logarithmic"])
def test_chirp_agrees_with_scipy(method):
    expected = signal.chirp(0.1 * np.arange(2000), 1 / (2 * np.pi), 199.9, 5 / (2 * np.pi), method, phi=-90)
    np.testing.assert_allclose(
        design.chirp(2000, band=(1, 5), dt=0.1, method=method)[:, 0], expected, atol=1e-3
    )


def test_multisine_is_flat_in_its_band_with_a_low_peak():
    u = design.multisine(512, band=(0.2, 2), inputs=2, amplitude=3)
    lines, w = abs(np.fft.rfft(u, axis=0)), np.linspace(0, np.pi, 257)
    assert np.array_equal((lines > 1e-6).sum(axis=1), (w >= 0.2) & (w <= 2))
    assert np.ptp(lines[lines[:, 0] > 1e-6, 0]) < 1e-9
    assert abs(u).max() == pytest.approx(3)
    assert (3 / u.std(axis=0)).max() < 1.7


@given(st.integers(0, 100), st.integers(1, 3), st.integers(0, 4))
def test_spectral_factor_reproduces_the_autocovariances(seed, channels, lags):
    taps = np.random.default_rng(seed).standard_normal((lags + 1, channels, channels))

    def autocovariance(h):
        return np.array([(h[k:] @ h[: len(h) - k].mT).sum(axis=0) for k in range(len(h))])

    factor = design.spectral_factor(autocovariance(taps))
    np.testing.assert_allclose(autocovariance(factor.impulse(lags + 1)), autocovariance(taps), atol=1e-6)
    assert abs(np.linalg.eigvals(factor.A - factor.B @ np.linalg.solve(factor.D, factor.C))).max() < 1


def test_spectral_factor_with_a_zero_on_the_circle():
    np.testing.assert_allclose(design.spectral_factor([2, 1]).impulse(2).ravel(), [1, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: design.spectral_factor([1, 0.9]), "nowhere negative"),
        (lambda: design.multisine(16, band=(0.01, 0.02)), "holds 0 harmonics"),
        (lambda: design.chirp(10, band=(0, 1), method="logarithmic"), "cannot start at zero"),
        (lambda: design.chirp(10, band=(1, 4)), "Nyquist"),
        (lambda: design.prbs(10, amplitude=0), "positive"),
    ],
)
def test_bad_generator_arguments_are_explained(make, message):
    with pytest.raises(parsid.ParsidError, match=message):
        make()


@pytest.mark.parametrize("points", [20, 50, 200, 5000])
@pytest.mark.parametrize("hessian", [HESSIAN, [[1, -1], [-1, 1]]])
def test_no_line_falls_between_the_points_of_a_grid(hessian, points):
    plan, w = (
        design.design_input(LAG, design.Ellipsoid(hessian, 1000), samples=100),
        np.linspace(0, np.pi, points),
    )
    assert np.trapezoid(plan.spectrum(w).ravel(), w) / np.pi == pytest.approx(plan.power, rel=0.01)


def test_a_record_far_from_steady_state_gives_a_warning():
    slow = design.OutputError([0.1], [-0.9999], noise_variance=0.01)
    plan = design.design_input(slow, design.Ellipsoid(np.eye(2), 1000), samples=100)
    with pytest.warns(parsid.ParsidWarning, match="assumes a steady state"):
        plan.signal()


def test_a_refusal_names_the_shortest_length():
    model, goal = parsid.Model(0.9, 1, 0.1, noise_covariance=0.01), design.StepAccuracy(0.02)
    shortest = design.design_input(model, goal, max_power=1).samples
    with pytest.raises(parsid.ParsidError, match=f"max_power binds.* takes {shortest} samples"):
        design.design_input(model, goal, max_power=1, samples=5)
