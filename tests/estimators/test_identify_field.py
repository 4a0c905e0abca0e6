"""``identify`` on records with the faults of real ones: right, or saying why not. All data is simulated."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning, ProcessModel, identify
from parsid.plants import random_system
from parsid.report import verdict
from tests.support import LAGS, experiment, pi_loop, process, response_error

RNG = np.random.default_rng


def step_error(model, plant=LAGS, samples=120):
    return np.linalg.norm(model.step(samples) - plant.step(samples)) / np.linalg.norm(plant.step(samples))


def holds(model, plant=LAGS, samples=120):
    band, truth = model.step_band(samples, probability=0.99), plant.step(samples)[-1]
    return ((band.lower[-1] <= truth) & (truth <= band.upper[-1])).all()


def step_test(before, *, after=200, noise=0.05, seed=0):
    """A step of 50 from rest at 21, with correlated noise and a resolution of 0.01."""
    u = 50.0 * (np.arange(before + after) >= before)
    coloured = signal.lfilter([noise], [1, -0.8], RNG(seed).standard_normal(len(u)))
    return Data(u, np.round(21 + LAGS.simulate(u)[:, 0] + coloured, 2))


def test_lags_and_a_dead_time_between_samples():
    model = identify(process(noise=0.005))
    assert (model.info["method"], model.delay, model.without_delay().order) == ("lags", (4,), 2)
    assert step_error(model) < 0.005 and model.disturbance is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("before", [1, 30])
def test_a_step_test_gives_its_gain(before, seed):
    model = identify(step_test(before, seed=seed))
    assert model.gain().item() == pytest.approx(0.7, rel=0.02) and holds(model)
    assert model.y_offset.item() == pytest.approx(21, abs=0.4)


def test_a_gap_at_the_step_and_a_placeholder_before_it():
    gappy, placeholder = step_test(1), step_test(1)
    gappy.u[1:4], gappy.y[1:4], placeholder.y[0] = np.nan, np.nan, 0.0
    assert identify(gappy).gain().item() == pytest.approx(0.7, rel=0.02)
    with pytest.warns(ParsidWarning, match=r"spike \(sample 0\)"):
        assert identify(placeholder).gain().item() == pytest.approx(0.7, rel=0.02)


@pytest.mark.parametrize("measured", [0.0, 0.1])
def test_a_record_that_began_at_the_step_needs_the_level_before_it(measured):
    data = step_test(0)
    u = data.u + measured * RNG(1).standard_normal(data.u.shape)
    with pytest.warns(ParsidWarning) as caught:
        model = identify(Data(u, data.y))
    assert any("--input-before" in str(warning.message) for warning in caught)
    assert verdict(model, Data(u, data.y)).grade == "poor"
    assert identify(Data(u, data.y, u_before=0)).gain().item() == pytest.approx(0.7, rel=0.02)


@pytest.mark.parametrize("estimate", [identify, parsid.subspace, parsid.n2sid])
def test_a_pulse_in_the_first_row(estimate):
    plant, u = Model([[0.75, 0.37], [-0.37, 0.75]], [1, 0], [1, 2]), np.eye(60)[0]
    with pytest.warns(ParsidWarning, match="u_before"):
        identify(Data(u, plant.simulate(u)))
    assert response_error(estimate(Data(u, plant.simulate(u), u_before=0)), plant) < 0.01


@pytest.mark.parametrize("kind", ["drift", "load change"])
def test_a_drift_or_a_load_is_not_taken_for_dynamics(kind):
    data, time = process(), np.arange(600)
    data.y[:] += time[:, None] / 400 if kind == "drift" else 1.5 * LAGS.simulate(1.0 * (time > 250))
    model = identify(data)
    assert step_error(model) < 0.03 and [event["kind"] for event in model.info["events"]] == [kind]
    assert model.disturbance is not None or model.K.any()


@pytest.mark.parametrize("seed", [3, 4, 8, 10])
def test_one_load_change_is_reported_once_and_when_the_output_shows_it(seed):
    data = process(seed=seed)
    data.y[:] += 1.5 * LAGS.simulate(1.0 * (np.arange(600) > 250))
    (event,) = identify(data).info["events"]
    assert event["sample"] == pytest.approx(251 + LAGS.delay[0], abs=4)


@pytest.mark.parametrize("seed", range(4))
def test_a_load_on_a_slow_plant_is_not_taken_for_an_integrator(seed):
    plant = ProcessModel(1, [34, 8], 5.5)
    data = process(plant, seed=seed)
    data.y[:] += 1.8 * plant.simulate(1.0 * (np.arange(600) > 210))
    assert step_error(identify(data), plant, 200) < 0.05


@pytest.mark.filterwarnings("ignore:The data does not settle")
def test_a_wandering_disturbance_widens_the_bands():
    records = [process(seed=seed) for seed in range(10)]
    for seed, data in enumerate(records):
        data.y[:, 0] += 0.02 * np.cumsum(RNG(100 + seed).standard_normal(600))
    models = list(map(identify, records))
    assert np.median([step_error(model) for model in models]) < 0.09
    assert sum(map(holds, models)) >= 9


def test_broken_samples_are_named_and_can_be_kept():
    data = process()
    data.y[[77, 400]], data.u[300] = 0.0, -1e8
    with pytest.warns(ParsidWarning, match="u1 has a wild value .*y1 has a spike"):
        model = identify(data)
    assert step_error(model) < 0.02 and [each["samples"] for each in model.info["masked"]] == [
        [300],
        [77, 400],
    ]
    with warnings.catch_warnings(action="ignore"):
        assert identify(data, screen=False).info["masked"] == []


@pytest.mark.filterwarnings("ignore:The data does not settle")
@pytest.mark.parametrize("seed", range(3))
def test_a_loop_with_set_point_steps_gives_the_plant(seed):
    model = identify(pi_loop(steps=True, seed=seed))
    assert step_error(model) < 0.15 and holds(model) and not model.D.any()


def test_a_loop_at_a_constant_set_point_is_never_good_enough(tmp_path):
    data = pi_loop(steps=False)
    with pytest.warns(ParsidWarning, match="Move the set point"):
        identify(data).save(tmp_path / "model.json")
    assert verdict(parsid.load(tmp_path / "model.json"), process()).grade == "poor"
    inverse = parsid.subspace(data, 1, feedthrough=True)
    assert parsid.validate(inverse, data).vaf > 99 and verdict(inverse, data).grade == "unknown"


def test_an_integrator_is_found_and_can_be_forced_or_forbidden():
    tank = ProcessModel(gain=0.02, time_constants=[5], dead_time=2.5, integrator=True, dt=1)
    data = process(tank)
    model = identify(data)
    assert np.isinf(model.gain()).all() and step_error(model, tank) < 0.01
    assert np.isinf(identify(data, 2, delay=2, integrator=True).gain()).all()
    with pytest.warns(ParsidWarning):
        assert np.isfinite(identify(data, integrator=False).gain()).all()
        assert np.isinf(identify(process(), integrator=True).gain()).all()
    with pytest.raises(ParsidError, match="needs an input"):
        identify(Data(None, data.y), integrator=True)


def test_each_path_has_its_own_lag_and_dead_time():
    rng, paths = RNG(0), [[(1, 10, 2), (-0.5, 30, 17.5)], [(0.4, 25, 11.3), (2, 8, 0.5)]]
    u = np.repeat(rng.choice([-1.0, 1.0], (100, 2)), 8, axis=0)
    models = [[ProcessModel(gain, [lag], late, dt=1) for gain, lag, late in row] for row in paths]
    y = np.hstack([sum(each.simulate(u[:, j]) for j, each in enumerate(row)) for row in models])
    data = Data(u, y + 0.03 * rng.standard_normal(y.shape))
    truth = np.moveaxis([[each.step(150)[:, 0, 0] for each in row] for row in models], 2, 0)
    for model in (found := identify(data), parsid.refine(found, data)):
        assert np.linalg.norm(model.step(150) - truth) < 0.03 * np.linalg.norm(truth)
        assert repr(model).startswith("Model of order 4 with dead time")


def modes(frequencies, damping=0.01):
    poles = np.exp(np.array(frequencies) * (1j - damping))
    A = linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in poles))
    return Model(A, np.tile([0, 0.1], len(poles)), np.tile([1, 0], len(poles)))


def test_the_order_grows_until_it_stops_paying_and_a_limit_that_binds_is_named():
    plant = modes(np.linspace(0.3, 2.5, 8))
    data = experiment(plant, 2000, noise=0.05)
    model = identify(data)
    assert model.order == 16 and response_error(model, plant, 300) < 0.02
    with pytest.warns(ParsidWarning) as caught:
        assert identify(data, max_order=10).order <= 10
    assert "limit of 10 states holds the model back" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:The data does not settle")
def test_close_modes_under_a_narrow_multisine_whatever_the_limit():
    plant, lines = modes([0.2, 0.23, 0.25, 0.31], 0.015), np.linspace(0, np.pi, 2001)
    u = np.fft.irfft(np.exp(2j * np.pi * RNG(0).random(2001)) * (lines > 0.1) * (lines < 0.41))
    y = plant.simulate(u)[1000:, 0]
    data = Data(u[1000:], y + 0.03 * y.std() * RNG(1).standard_normal(3000))
    for limit in (10, 30):
        poles = identify(data, max_order=limit).without_delay().poles()
        assert np.abs(poles[:, None] - plant.poles()).min(axis=0).max() < 1e-3 and len(poles) <= 9


def test_a_bent_static_curve_is_named():
    u = np.repeat([0, 1, 2, 3, 4, 5, 4, 3, 2, 1, 0.0], 80)
    y = Model(0.8, 0.2, 1).simulate(u - 0.08 * u**2)[:, 0] + 0.01 * RNG(0).standard_normal(len(u))
    with pytest.warns(ParsidWarning) as caught:
        assert identify(Data(u, y)).gain().item() == pytest.approx(0.6, abs=0.06)
    assert any("static curve from u1 bends" in str(warning.message) for warning in caught)


def test_a_step_that_is_cut_short_is_doubted_and_a_sound_one_is_not():
    def judged(data):
        model = identify(data)
        return verdict(model, parsid.validate(model, data, label="estimation data"))

    assert judged(step_test(20)).grade == "good"
    with pytest.warns(ParsidWarning, match="does not settle the gain"):
        assert judged(step_test(20, after=14, noise=0.2)).grade != "good"


def test_a_long_dead_time_before_a_slow_lag():
    plant, u = ProcessModel(2, [2250], 670, dt=1), 1.0 * (np.arange(12_000) >= 400)
    model = identify(Data(u, plant.simulate(u)[:, 0] + 0.01 * RNG(0).standard_normal(len(u))))
    assert repr(model).startswith("Model of order 1 with dead time")
    assert model.delay[0] == pytest.approx(670, abs=5) and model.gain().item() == pytest.approx(2, rel=0.005)


@pytest.mark.filterwarnings("ignore::parsid.ParsidWarning")
@settings(max_examples=40)
@given(
    st.integers(0, 2), st.integers(1, 2), st.lists(st.integers(8, 120), min_size=1, max_size=3),
    st.sampled_from([0.0, 0.3]), st.sampled_from([0.0, 0.15]), st.sampled_from([1, 9, 70]),
    st.integers(0, 999),
)  # fmt: skip
def test_any_record_gives_a_usable_model_or_a_clear_error(inputs, outputs, lengths, noise, gaps, hold, seed):
    rng, plant, runs = RNG(seed), random_system(2, inputs=max(inputs, 1), outputs=outputs, seed=seed), []
    for length in lengths:
        u = np.repeat(rng.standard_normal((length, plant.n_inputs)), hold, axis=0)[:length]
        y = plant.simulate(u) + noise * rng.standard_normal((length, outputs))
        u[rng.random(u.shape) < gaps / 3], y[rng.random(y.shape) < gaps] = np.nan, np.nan
        runs.append(Data(u if inputs else None, y))
    try:
        model = identify(parsid.merge(*runs), integrator=[None, None, False, bool(inputs)][seed % 4])
    except ParsidError as error:
        assert "Too few" in str(error)
    else:
        assert np.isfinite(model.predict(runs[0])).all() and repr(model) and model.info["reason"]


@pytest.mark.filterwarnings("ignore:The data does not settle")
def test_an_input_that_never_moves_gets_no_gain():
    data = process()
    with pytest.warns(ParsidWarning, match="u2 is constant"):
        model = identify(Data(np.c_[data.u, 0 * data.u + 3], data.y))
    assert model.gain()[0] == pytest.approx([LAGS.gain().item(), 0], rel=0.05, abs=1e-9)
