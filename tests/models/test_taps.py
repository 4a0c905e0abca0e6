"""Dead time as a shift must give what the same states give as a dense model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Data, Model
from parsid.models._delay import add_taps, split
from parsid.numerics import _recursions
from parsid.numerics._smoother import estimate_inputs
from parsid.plants import random_system
from tests.support import experiment

lags = st.lists(st.sets(st.integers(0, 7), min_size=1, max_size=3), min_size=1, max_size=2)
long_lags = st.sampled_from([[{60}], [{0}, {70}], [{66}, {52}]])
W = np.linspace(0.1, 3, 7)


def tapped(lags, seed=0):
    """Return a core of order 2 with two outputs, its taps, and the whole model."""
    taps = tuple((index, lag) for index, own in enumerate(lags) for lag in sorted(own))
    core = random_system(2, inputs=len(taps), outputs=2, radius=(0.3, 0.7), seed=seed)
    core = core.replace(D=np.ones(core.D.shape), K=0.05 * core.C.T / np.abs(core.C).max() ** 2)
    return core, taps, Model(*add_taps(core._system, core.K, taps, len(lags)), u_offset=1, y_offset=-2)


def dense(model):
    """Return the model in coordinates that hide its registers."""
    T = np.linalg.qr(np.random.default_rng(0).standard_normal(model.A.shape))[0]
    return model.replace(A=T @ model.A @ T.T, B=T @ model.B, C=model.C @ T.T, K=T @ model.K)


@given(lags, st.integers(1, 3), st.integers(0, 1000))
def test_the_split_undoes_adding_taps_whatever_the_zeros_and_ones(lags, order, seed):
    taps = tuple((index, lag) for index, own in enumerate(lags) for lag in sorted(own))
    system = 1.0 * (np.random.default_rng(seed).random((order + 1, order + len(taps))) < 0.3)
    core = split(*add_taps(system, np.zeros((order, 1)), taps, len(lags)))
    assert core.taps == taps and np.array_equal(core.system, system)


@given(lags, st.integers(1, 4))
def test_prediction_and_responses_are_those_of_the_whole_matrices(lags, horizon):
    model = tapped(lags)[2]
    data, x0 = experiment(model, 30, noise=1), np.arange(model.order) - 2.0
    data.y[5, 0] = np.nan
    expected = _recursions.predict(*model._matrices, data.u - 1, data.y + 2, x0, horizon) - 2
    np.testing.assert_allclose(model.predict(data, horizon, x0=x0), expected, atol=1e-10)
    np.testing.assert_allclose(model.step(12), dense(model).step(12), atol=1e-10)
    np.testing.assert_allclose(model.frequency_response(W), dense(model).frequency_response(W), atol=1e-9)
    np.testing.assert_allclose(np.poly(model.poles()), np.poly(model.A), atol=1e-10)


@given(lags | long_lags, st.sampled_from([5, 55, 150]), st.booleans())
def test_the_initial_state_reaches_the_least_squares_optimum(lags, samples, corrected):
    model = tapped(lags)[2]
    data = experiment(model, samples, noise=0.3, x0=np.ones(model.order))
    data.y[2, 1] = np.nan
    known, scale = ~np.isnan(data.y), np.nanstd(data.y, axis=0)

    def errors(x0):
        return ((data.y - (model.predict(data, x0=x0) if corrected else model.simulate(data.u, x0))) / scale)[
            known
        ]

    effects = np.column_stack([errors(0) - errors(x0) for x0 in np.eye(model.order)])
    best = errors(np.linalg.lstsq(effects, errors(0), rcond=1e-11)[0])
    found = errors(model.initial_state(data, horizon=1 if corrected else None))
    assert found @ found == pytest.approx(best @ best, rel=1e-4, abs=1e-8)


@given(lags)
def test_missing_inputs_are_estimated_as_by_the_dense_smoother(lags):
    model = tapped(lags)[2].replace(noise_covariance=0.01 * np.eye(2))
    data = experiment(model, 150, noise=0.1)
    data.u[60:150:4, 0], data.u[80:83], data.y[::9, 0] = np.nan, np.nan, np.nan
    expected = estimate_inputs(*model._matrices, model.noise_covariance, data.u - 1, data.y + 2) + 1
    np.testing.assert_allclose(model._inputs(data.u, data.y), expected, atol=1e-6)


def check_bands(model, others):
    """Each of the ``others`` is the model moved along one small direction of its covariance."""
    magnitude, phase = model.frequency_band(W)
    for band, measure in [
        (model.step_band(37), lambda m: m.step(37)),
        (model.impulse_band(1), lambda m: m.impulse(1)),
        (model.impulse_band(6), lambda m: m.impulse(6)),
        (magnitude, lambda m: abs(m.frequency_response(W))),
        (phase, lambda m: np.angle(m.frequency_response(W) / model.frequency_response(W))),
    ]:
        deviation = np.linalg.norm([measure(other) - measure(model) for other in others], axis=0)
        np.testing.assert_allclose(band.upper - band.value, 1.96 * deviation, rtol=2e-3, atol=1e-12)


def moved(model, slope):
    n, system = model.order, model._system + slope
    return Model(system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:], model.K)


def test_bands_from_the_covariance_of_the_core_and_of_the_model_without_delay():
    core, taps, model = tapped([{2, 5}, {1, 2, 4}])
    slopes = 1e-7 * np.random.default_rng(0).standard_normal((5, *core._system.shape))
    others = [Model(*add_taps(core._system + slope, core.K, taps, 2)) for slope in slopes]
    check_bands(model.replace(covariance=slopes.reshape(5, -1).T @ slopes.reshape(5, -1)), others)
    root = np.array(
        [(other.without_delay()._system - model.without_delay()._system).ravel() for other in others]
    )
    long = model.replace(covariance=root.T @ root)
    assert np.array_equal(long.with_delay(3).covariance, root.T @ root)
    check_bands(long, others)


@pytest.mark.parametrize("free", ["C", "C and D", "everything"])
@pytest.mark.parametrize("weights", [[1, 2, 3, 4], [0, 0, 2, 0], [1, 0, 0, 3]])
def test_uncertainty_survives_states_that_look_like_registers(free, weights):
    model = Model(np.eye(4, k=-1), np.eye(4, 1), weights)
    slopes = 1e-7 * np.random.default_rng(0).standard_normal((4, 5, 5))
    slopes[:, :4] *= free == "everything"
    slopes[:, 4, 4] *= free != "C"
    check_bands(
        model._with_uncertainty(slopes).with_delay(3), [moved(model, s).with_delay(3) for s in slopes]
    )


def test_a_long_band_of_a_slow_companion_form():
    A = np.vstack([-np.poly([0.999, 0.99, 0.98])[1:], np.eye(2, 3)])
    model, slope = Model(A, [1, 0, 0], [0, 0, 1]), np.zeros((4, 4))
    slope[0, :3] = 1e-11, -2e-11, 0.5e-11
    band = model._with_uncertainty(slope[None]).step_band(5000)
    change = abs(moved(model, slope).step(5000) - band.value)
    np.testing.assert_allclose((band.upper - band.value)[500:], 1.96 * change[500:], rtol=1e-2)


@pytest.mark.parametrize("horizon", [None, 1])
@pytest.mark.parametrize("poles", [[0.9995], [1.0, 0.9], [0.99, 0.98, 0.95], [0.5, 0.5]])
def test_exact_data_is_followed_through_a_long_dead_time(poles, horizon):
    n = len(poles)
    A, C = np.diag(poles) + np.eye(n, k=-1), 1e6 * np.linspace(1, 0.3, n)  # with zeros outside the circle too
    model = Model(A, 1e-4 * np.eye(n, 1), C, disturbance=parsid.Disturbance([1, -0.5], [1, -1])).with_delay(
        300
    )
    data = experiment(model, 2000, x0=np.r_[np.zeros(n), np.ones(300)])
    data.y[100:120] = np.nan
    assert parsid.validate(model, data, horizon).fit.item() > 100 - 1e-4


def test_changes_in_place_are_seen():
    model = Model(0.5, 1, 1).with_delay(4)
    assert model.gain() == 2
    model.A[0, 2] = 1.0
    assert (model.gain().item(), model.delay) == (4, (2,))


def test_initial_states_of_runs_unstable_plants_and_quadratic_models():
    model = Model(0.8, 1, 1, y_offset=3)
    runs = parsid.merge(experiment(model, x0=5), experiment(model, x0=-1, seed=1))
    runs.u[40], runs.y[1] = np.nan, np.nan
    np.testing.assert_allclose(model.initial_state(runs), [[5], [-1]], atol=1e-5)
    held = Data(np.full(2000, -1.0), np.full(2000, 2.0))  # an equilibrium, but an unstable one
    np.testing.assert_allclose(Model(1.5, 1, 1, K=1).initial_state(held), [2])
    square = parsid.QuadraticModel(0.5, 0.1, 1, F=-0.25, terms=[(0, 0)])
    np.testing.assert_allclose(square.initial_state(experiment(square, x0=0.7)), [0.7], atol=1e-6)
    with pytest.raises(parsid.ParsidError, match="no measured output"):
        model.initial_state(Data([1, 2], [np.nan, np.nan]))
    with pytest.raises(parsid.ParsidError, match="horizon"):
        model.initial_state(runs, horizon=0)


def test_the_report_shows_the_core_and_rebuilds_the_model():
    from parsid.report import _tables

    core, _, model = tapped([{3, 300}])
    model = model.replace(
        disturbance=parsid.Disturbance(d=[1, -1]), covariance=1e-6 * np.eye(core._system.size)
    )
    page, scope = parsid.report.build(model, experiment(model, 1500, noise=0.1)).html, {}
    assert "u1, delay 300" in page and "y1: drift" in page and "d(q)" in page
    exec(_tables.source(model), scope)
    assert scope["model"].disturbance == model.disturbance
    assert np.array_equal(scope["model"].impulse(320), model.impulse(320))
