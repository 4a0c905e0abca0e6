"""What every estimator owes its users, whatever its method."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning
from parsid.plants import random_system
from tests.support import FIRST_ORDER, closed_loop, experiment, innovation_experiment, response_error


@pytest.fixture(params=["subspace", "n2sid", "identify"])
def estimate(request):
    return getattr(parsid, request.param)


def pole_and_gain(model):
    assert model.order == 1
    return model.poles().item(), model.gain().item()


def test_exact_data_gives_order_one_and_a_finite_gain(estimate):
    model = estimate(experiment())
    assert pole_and_gain(model) == pytest.approx((0.8, 5), rel=1e-3)
    assert np.isfinite(model.K).all()
    assert {"method", "tuning", "candidates", "solver", "singular_values"} <= model.info.keys()


@pytest.mark.parametrize("sequence", [1, -1])
def test_runs_keep_their_own_initial_states(estimate, sequence):
    runs = [experiment(samples=30, x0=20), experiment(samples=50, x0=-20, seed=1)]
    assert pole_and_gain(estimate(parsid.merge(*runs[::sequence]))) == pytest.approx((0.8, 5), rel=2e-3)


def test_a_run_too_short_for_a_hankel_column_does_no_harm(estimate):
    data = parsid.merge(experiment(samples=3, x0=5, seed=1), experiment())
    assert pole_and_gain(estimate(data)) == pytest.approx((0.8, 5), rel=1e-3)


@pytest.mark.parametrize("inputs_too", [False, True])
def test_gaps_are_handled_or_passed_on(estimate, inputs_too):
    data = experiment()
    data.y[::5], data.y[-1] = np.nan, np.nan
    if inputs_too:
        data.u[7::20] = np.nan
    if estimate is parsid.subspace:
        with pytest.raises(ParsidError, match="nuclear"):
            estimate(data)
    else:
        assert pole_and_gain(estimate(data)) == pytest.approx((0.8, 5), rel=2e-3)


def test_an_empty_or_constant_output_is_named(estimate):
    data = experiment()
    for level, cause in ((np.nan, "flow is empty"), (3.0, "flow is constant")):
        with pytest.raises(ParsidError, match=cause):
            estimate(Data(data.u, np.c_[data.y, np.full(200, level)], output_names=["temp", "flow"]))


def test_the_container_does_not_matter(estimate):
    u = np.random.default_rng(0).integers(-9, 10, 100)
    y = np.rint(100 * FIRST_ORDER.simulate(u)[:, 0]).astype(int)
    models = [estimate(Data(form(u), form(y))) for form in (list, pd.Series, lambda v: v[:, None] * 1.0)]
    assert all(np.array_equal(model.impulse(20), models[0].impulse(20)) for model in models)


@pytest.mark.parametrize("cause", ["order 2", "constant", "copies"])
def test_an_input_that_cannot_support_the_order_is_reported(estimate, cause):
    rng = np.random.default_rng(0)
    u = {"order 2": np.sin(0.4 * np.arange(200)), "constant": np.full(200, 0.1), "copies": rng.random(200)}[
        cause
    ]
    y = FIRST_ORDER.simulate(u)[:, 0] + 0.001 * rng.standard_normal(200)
    with pytest.warns(ParsidWarning) as caught:
        model = estimate(Data(np.c_[u, u] if cause == "copies" else u, y), 3)
    assert model.order == 3
    assert any(
        "cannot support a model of order 3" in str(w.message) and cause in str(w.message) for w in caught
    )


def test_a_given_order_is_kept_and_a_bad_one_refused(estimate):
    data = experiment(noise=0.1)
    assert estimate(data, 4).order == 4
    assert estimate(data).order == 1
    for order in (0, 2.5, 500, 90):
        with pytest.raises(ParsidError, match="order"):
            estimate(data, order)
    with pytest.raises(TypeError):
        estimate(data, oder=2)


def test_offsets_are_carried_by_the_model(estimate):
    plant = FIRST_ORDER.replace(u_offset=-50, y_offset=1000)
    assert parsid.validate(estimate(experiment(plant)), experiment(plant, x0=20, seed=1)).fit[0] > 99.9


def test_an_integrator_gets_a_nearby_operating_point(estimate):
    plant = Model(1, 1, 1, 0, u_offset=0.3, y_offset=10)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model is unstable")
        model = estimate(experiment(plant, noise=0.01))
    assert model.u_offset.item() == pytest.approx(0.3, abs=0.01)
    assert abs(model.y_offset.item()) < 100
    assert parsid.validate(model, experiment(plant, seed=1)).fit[0] > 98


def test_an_unstable_plant_under_feedback_stays_unstable(estimate):
    with pytest.warns(ParsidWarning, match="unstable"):
        model = estimate(closed_loop())
    assert model.poles()[0] == pytest.approx(1.1, abs=0.01)
    assert parsid.validate(model, closed_loop(seed=1), 1).fit[0] > 95


@pytest.mark.parametrize("name", ["n2sid", "nuclear", "identify"])
def test_gaps_do_not_stabilise_an_unstable_plant(name):
    data = closed_loop(200)
    data.y[np.random.default_rng(99).random(200) < 0.1] = np.nan
    with pytest.warns(ParsidWarning, match="unstable"):
        assert pole_and_gain(getattr(parsid, name)(data)) == pytest.approx((1.1, -10), rel=0.02)


def test_growth_just_too_fast_to_simulate_is_not_slowed(estimate):
    with pytest.warns(ParsidWarning, match="unstable"):
        model = estimate(experiment(Model(1.05, 1, 1)))
    assert pole_and_gain(model) == pytest.approx((1.05, -20), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *((name, "feedthrough") for name in ("subspace", "n2sid", "nuclear", "identify")),
        *((name, "progress") for name in ("n2sid", "nuclear", "identify")),
        ("n2sid", "split"),
        ("nuclear", "reweight"),
        ("fill", "reweight"),
    ],
)
def test_a_word_is_not_taken_for_true(name, option):
    with pytest.raises(ParsidError, match=f"{option} must be"):
        getattr(parsid, name)(experiment(), **{option: "no"})


def test_units_whose_squares_overflow_are_refused(estimate):
    data = experiment()
    with pytest.raises(ParsidError, match="Change their units"):
        estimate(Data(data.u, 1e160 * data.y))


@pytest.mark.parametrize("scale", [(1e-6, 1e-6), (1e6, 1.0)])
def test_units_change_neither_order_nor_poles(estimate, scale):
    data = experiment(random_system(3, outputs=2), noise=0.1)
    np.testing.assert_allclose(
        estimate(Data(1e3 * data.u, data.y * scale)).poles(), estimate(data).poles(), atol=1e-4
    )


@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize("before", [1, 5, 50])
def test_a_step_from_rest_gives_gain_and_time_constant(estimate, before, noise):
    u = np.r_[np.full(before, 2.0), np.full(100, 3.0)]
    y = 7 + FIRST_ORDER.simulate(u - 2)[:, 0] + noise * np.random.default_rng(0).standard_normal(len(u))
    model = estimate(Data(u, y))
    assert pole_and_gain(model) == pytest.approx((0.8, 5), rel=1e-3 + noise)
    np.testing.assert_allclose(model.simulate(u)[:, 0], y, atol=1e-2 + 5 * noise)


def test_several_inputs_and_outputs(estimate):
    plant = random_system(4, inputs=3, outputs=2).replace(D=np.ones((2, 3)))
    assert response_error(estimate(experiment(plant, 400, noise=0.1)), plant) < 0.03


def test_the_kalman_gain_of_an_innovation_model(estimate):
    model = estimate(innovation_experiment(FIRST_ORDER.replace(K=0.5), 2000), 1)
    assert (model.C @ model.K).item() == pytest.approx(0.5, abs=0.08)
    assert model.noise_covariance.item() == pytest.approx(1, rel=0.1)


def test_output_only_data(estimate):
    plant = Model([[0.8, 0.4], [-0.4, 0.8]], None, [1, 0], K=[0.8, 0.3], y_offset=5)
    model = estimate(innovation_experiment(plant, 1500))
    np.testing.assert_allclose(model.poles()[:2], plant.poles(), atol=0.04)
    assert parsid.validate(model, innovation_experiment(plant, 500, seed=1), 1).whiteness


def test_feedthrough_can_be_forced(estimate):
    data = experiment(noise=0.1)
    assert [estimate(data, 1, feedthrough=given).D.any() for given in (None, True, False)] == [
        False,
        True,
        False,
    ]


def test_memory_is_linear_in_the_length(estimate):
    peaks = []
    for samples in (10_000, 40_000):
        data = experiment(samples=samples, noise=0.1)
        tracemalloc.start()
        model = estimate(data, 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]
    assert pole_and_gain(model) == pytest.approx((0.8, 5), rel=5e-3)
