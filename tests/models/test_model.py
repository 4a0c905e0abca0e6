import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning
from parsid.plants import random_system
from tests.support import experiment

plants = st.builds(
    random_system,
    st.integers(1, 6),
    inputs=st.integers(1, 3),
    outputs=st.integers(1, 3),
    seed=st.integers(0, 1000),
)
W = np.linspace(0, np.pi, 40)


@given(plants)
def test_simulation_and_responses_match_scipy(plant):
    plant = plant.replace(D=np.ones(plant.D.shape), u_offset=2, y_offset=-3)
    u, x0 = experiment(plant, 30).u, np.ones(plant.order)
    np.testing.assert_allclose(plant.simulate(u, x0), signal.dlsim(plant.to_scipy(), u - 2, x0=x0)[1] - 3)
    np.testing.assert_allclose(plant.step(9), np.dstack(signal.dstep(plant.to_scipy(), n=9)[1]))
    np.testing.assert_allclose(plant.frequency_response(W[:1])[0], plant.step(2000)[-1])


def test_python_control_agrees_on_the_frequency_response():
    plant = random_system(4, inputs=2, outputs=3).replace(dt=0.1, input_names=["a.b", "c"])
    np.testing.assert_allclose(
        plant.frequency_response(W), plant.to_control()(np.exp(0.1j * W)).transpose(2, 0, 1)
    )


@pytest.mark.parametrize("horizon", [1, 2, 5, 100])
def test_prediction_is_the_filter_followed_by_a_simulation(horizon):
    plant = random_system(3, outputs=2).replace(K=0.1 * np.ones((3, 2)), D=[1, 2])
    data, x, states = experiment(plant, 20, noise=1), np.zeros(3), []
    data.y[7, 0] = np.nan
    for u, y in zip(data.u, data.y, strict=True):
        states.append(x)
        x = plant.A @ x + plant.B @ u + plant.K @ np.nan_to_num(y - plant.C @ x - plant.D @ u)
    firsts = [max(k - horizon + 1, 0) for k in range(20)]
    expected = [plant.simulate(data.u[first : k + 1], states[first])[-1] for k, first in enumerate(firsts)]
    np.testing.assert_allclose(plant.predict(data, horizon), expected)


def test_a_measurement_first_affects_the_prediction_a_horizon_later():
    model, data, disturbed = Model(0.8, 1, 1, 0, K=0.5), experiment(), experiment()
    disturbed.y[50] += 100
    assert np.flatnonzero(model.predict(data, 3) != model.predict(disturbed, 3))[0] == 53


def test_runs_are_simulated_apart():
    model, runs = Model(0.8, 1, 1, 0), [experiment(samples=5), experiment(samples=7, x0=3)]
    np.testing.assert_allclose(model.simulate(parsid.merge(*runs), [[0], [3]]), parsid.merge(*runs).y)


def test_overflow_is_reported():
    with pytest.warns(ParsidWarning, match="unstable"):
        Model(10, 1, 1, 0).simulate(np.ones(400))


def test_zeros_of_a_transfer_function_in_any_coordinates_and_units():
    A, B, C, D = signal.tf2ss(np.poly([0.5, -2]), np.poly([0.9, 0.1, 0.3, -0.4, 0.7]))
    T = np.random.default_rng(0).standard_normal((5, 5))
    model = Model(T @ A @ np.linalg.inv(T), 1e-9 * T @ B, 1e7 * C @ np.linalg.inv(T), D)
    np.testing.assert_allclose(model.zeros(), [-2, 0.5], rtol=1e-7)
    np.testing.assert_allclose(
        model.replace(C=[model.C[0], 2 * model.C[0]], D=0, K=0, y_offset=0, output_names=None).zeros(),
        [-2, 0.5],
        rtol=1e-7,
    )
    assert random_system(4, inputs=1, outputs=2).zeros().size == 0


def test_square_zeros_make_the_system_matrix_singular():
    plant = random_system(5, inputs=2, outputs=2)
    assert len(plant.zeros()) == 3
    for zero in plant.zeros():
        pencil = np.block([[plant.A - zero * np.eye(5), plant.B], [plant.C, plant.D]])
        assert np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-9


@given(plants)
def test_reduction_keeps_the_error_bound_or_the_gain(plant):
    order, values = max(1, plant.order // 2), plant.hankel_singular_values()
    error = plant.frequency_response(W) - plant.reduce(order).frequency_response(W)
    assert np.linalg.norm(error, 2, axis=(1, 2)).max() <= 2 * values[order:].sum() + 1e-9
    np.testing.assert_allclose(plant.reduce(order, match_gain=True).gain(), plant.gain(), atol=1e-8)


def test_reduction_keeps_unstable_poles():
    model = Model([[1.1, 1, 0], [0, 0.5, 0], [0, 0, 0.2]], [1, 1, 1e-8], [1, 1, 1], 0)
    np.testing.assert_allclose(model.reduce(2).impulse(20), model.impulse(20), atol=1e-6)
    with pytest.raises(ParsidError, match="not stable"):
        Model(np.diag([1.1, 1, 0.5]), [1, 1, 1], [1, 1, 1]).reduce(1)


@pytest.mark.parametrize(("method", "scipy_name"), [("zoh", "zoh"), ("tustin", "bilinear")])
@given(plants)
def test_sampling_the_continuous_form_returns_the_model(method, scipy_name, plant):
    found = plant.replace(dt=0.3).to_continuous(method=method)
    sampled = signal.cont2discrete((found.A, found.B, found.C, found.D), 0.3, scipy_name)
    np.testing.assert_allclose(Model(*sampled[:4]).impulse(20), plant.impulse(20), atol=1e-8)


def test_continuous_form_of_awkward_poles():
    with pytest.raises(ParsidError, match="negative real pole"):
        Model(-0.5, 1, 1, 0).to_continuous()
    with pytest.raises(ParsidError, match="pure delay"):
        Model(0, 1, 1, 0).to_continuous()
    integrator = Model(1, 1, 1, 0, dt=0.5).with_delay(4).to_continuous()
    np.testing.assert_allclose([integrator.A.item(), integrator.B.item(), integrator.delay.item()], [0, 2, 2])
    assert np.isinf(Model(1, 1, 1, 0).gain()).all()


@given(st.lists(st.integers(0, 6), min_size=2, max_size=2))
def test_dead_time_shifts_each_input_and_comes_out_again(delay):
    plant = random_system(3, inputs=2).replace(D=[[1, 2]])
    late = plant.with_delay(delay)
    assert (late.delay, late.order) == (tuple(delay), 3 + sum(delay))
    for index, lag in enumerate(delay):
        np.testing.assert_allclose(late.impulse(10 + lag)[lag:, :, index], plant.impulse(10)[:, :, index])
    np.testing.assert_allclose(
        late.frequency_response(W), late.to_control()(np.exp(1j * W)).transpose(2, 0, 1)
    )
    assert np.array_equal(late.without_delay().B, plant.B)


def test_bands_match_sampling_from_the_covariance():
    plant, rng = random_system(2, inputs=2, seed=3), np.random.default_rng(0)
    root = 1e-5 * rng.standard_normal((12, 12))
    model = plant.replace(covariance=root @ root.T).with_delay([0, 2])
    system = np.block([[plant.A, plant.B], [plant.C, plant.D]])
    # One model per column of the root: their squared deviations add up to the variance.
    moved = [system + column.reshape(3, 4) for column in root.T]
    others = [Model(s[:2, :2], s[:2, 2:], s[2:, :2], s[2:, 2:]).with_delay([0, 2]) for s in moved]
    magnitude, phase = model.frequency_band(W[1:5])
    for band, measure in [
        (model.step_band(8), lambda m: m.step(8)),
        (model.impulse_band(8), lambda m: m.impulse(8)),
        (magnitude, lambda m: abs(m.frequency_response(W[1:5]))),
        (phase, lambda m: np.angle(m.frequency_response(W[1:5]))),
        (model.pole_band(), lambda m: m.poles()[:2].real),
    ]:
        deviation = np.linalg.norm([measure(other) - measure(model) for other in others], axis=0)
        np.testing.assert_allclose((band.upper - band.value).real, 1.96 * deviation, rtol=1e-2)


def test_changing_a_matrix_drops_the_covariance_and_dead_time_keeps_it():
    model = Model(0.8, 1, 1, covariance=np.eye(4)).with_delay(3)
    assert model.without_delay().replace(dt=2).covariance is not None
    assert model.replace(B=1.1 * model.B).covariance is None


def test_bands_need_a_covariance():
    with pytest.raises(ParsidError, match="refine"):
        Model(0.8, 1, 1).step_band(5)


def test_displays_explain_the_model_and_keep_names_as_text():
    model = Model(0.8, 1, 1, 0, dt=2, input_names=["<b>heater"], output_names=["temp"])
    assert "time constant 8.963" in repr(model)
    assert "<b>heater -> temp: 5" in repr(model)
    assert "&lt;b&gt;heater" in model._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model([[1, 2]], 1, 1), "square"),
        (lambda: Model(np.eye(2), [1, 2, 3], [1, 1]), r"B must have shape \(2, any\)"),
        (lambda: Model(np.nan, 1, 1), "A is nan"),
        (lambda: Model(0.8, 1, 1).simulate(np.ones((5, 2))), r"\(samples, 1\)"),
        (lambda: Model(0.8, 1, 1).simulate([1, np.nan]), "parsid.fill"),
        (lambda: Model(0.8, 1, 1).predict(Data([1], [1], 2)), "sample time"),
        (lambda: Model(0.8, 1, 1).predict(Data([1], [1]), 0), "horizon"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ParsidError, match=message):
        call()


def test_only_the_gains_through_an_integrator_are_infinite():
    model = Model(np.diag([1, 0.5]), np.eye(2), np.diag([-1, 1])).with_delay([2, 1])
    np.testing.assert_allclose(model.gain(), [[-np.inf, 0], [0, 2]], atol=1e-9)


@pytest.mark.parametrize("response", ["impulse", "step"])
def test_an_overflowing_response_is_reported(response):
    with pytest.warns(ParsidWarning, match=f"{response} response is unstable") as caught:
        getattr(Model([[1.5, 1], [0, -1.5]], [1, 1], [1, 1]), response)(3000)
    assert len(caught) == 1


def test_a_horizon_beyond_the_record_is_a_simulation():
    model, data = Model(0.8, 1, 1, K=0.5), experiment(noise=0.1)
    np.testing.assert_allclose(model.predict(data, 10**20), model.simulate(data.u))


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: Model(0.5, 1, np.zeros((0, 1))), "at least one output"),
        (lambda: Model(0.5, None, 1).with_delay(3), "no input to delay"),
        (lambda: Model(0.5, 1, 1).with_delay([[1], [2, 3]]), "delay"),
        (lambda: Model(0.5, 1, 1).simulate(parsid.merge(experiment(), experiment()), [[1], [2, 3]]), "x0"),
        (lambda: Model(0.5, [1, 1], 1, input_names=["a.b", "a_b"]).to_control(), "Rename"),
        (lambda: random_system(2).reduce(1, match_gain="no"), "True or False"),
    ],
)
def test_misuse_is_named(misuse, cause):
    with pytest.raises(ParsidError, match=cause):
        misuse()
