"""process_model against known plants, and the screening that it shares with the polynomial fits."""

from functools import partial

import numpy as np
import pytest

import parsid
from parsid import ParsidError, ParsidWarning, ProcessModel, process_model
from tests.support import pi_loop, process

FITS = [
    process_model,
    partial(parsid.arx, na=2, nb=2, nk=1),
    partial(parsid.armax, na=2, nb=2, nc=1, nk=1),
    partial(parsid.oe, nb=2, nf=2, nk=1),
    partial(parsid.bj, nb=2, nc=1, nd=1, nf=2, nk=1),
]


def step_test(plant, noise=0.003, seed=0, samples=250):
    u = 3.0 * (np.arange(samples) >= 25)
    y = plant.simulate(u)
    y = y + noise * np.abs(y).max() * np.random.default_rng(seed).standard_normal(y.shape)
    return parsid.Data(20 + u, 70 + y, dt=plant.dt)


@pytest.mark.parametrize(
    "form",
    [
        {"time_constants": [12]},
        {"time_constants": [14, 4]},
        {"time_constants": [5], "damping": 0.4},
        {"time_constants": [14, 4], "zero": -8},
        {"time_constants": [14, 3], "zero": 30},
        {"time_constants": [8], "integrator": True},
    ],
)
def test_a_step_test_gives_the_form_and_its_parameters(form):
    plant = ProcessModel(-2.5, dead_time=3.3, dt=0.5, **form)
    model = process_model(step_test(plant))
    errors = np.sqrt(model.parameter_covariance.diagonal())
    assert model.path().integrator == plant.path().integrator
    assert model.path().parameters == pytest.approx(plant.path().parameters, rel=0.15)
    assert (np.abs(model.path().parameters - plant.path().parameters) < 4 * errors).all()
    assert model.simulate(np.full(5, 20.0)) == pytest.approx(70, abs=1)


@pytest.mark.parametrize("dead_time", [2, 12, 24])
@pytest.mark.parametrize("seed", range(2))
def test_an_inverse_response_is_not_taken_for_more_dead_time(dead_time, seed):
    plant = ProcessModel(1, [13.5, 3], dead_time, zero=-13)
    model = process_model(step_test(plant, noise=0.015, seed=seed))
    assert model.step(200) == pytest.approx(plant.step(200), abs=0.04)


def test_standard_errors_match_the_scatter():
    plant = ProcessModel(40, [3, 0.8], 0.43, dt=0.2)
    records = (process(plant, 400, noise=1.0, seed=seed) for seed in range(12))
    models = [process_model(parsid.Data(data.u, data.y, dt=0.2), 2, False) for data in records]
    gaps = [
        (model.path().parameters - plant.path().parameters) / np.sqrt(model.parameter_covariance.diagonal())
        for model in models
    ]
    assert np.sqrt(np.mean(np.square(gaps), axis=0)) == pytest.approx(1, abs=0.55)


@pytest.mark.parametrize(("lags", "integrator"), [(1, None), (2, False), (3, False), (0, True), (3, True)])
@pytest.mark.filterwarnings("ignore::parsid.ParsidWarning")
def test_the_form_can_be_fixed(lags, integrator):
    plant = ProcessModel(2, [15, 6], 4, integrator=bool(integrator))
    path = process_model(step_test(plant), lags, integrator).path()
    assert len(path.time_constants) + (path.damping is not None) == lags
    assert (path.integrator, path.zero) == (bool(integrator), None)
    assert path.gain == pytest.approx(2, rel=0.1)


def test_several_paths_runs_and_gaps(tmp_path):
    plant = ProcessModel([[12, -18], [6, -19]], [[[16], [21]], [[11], [14]]], [[1.5, 3], [7.2, 3.6]])
    rng, runs = np.random.default_rng(1), []
    for _ in range(2):
        u = np.repeat(rng.choice([-1.0, 1.0], (25, 2)), 12, axis=0)
        y = 5 + plant.simulate(u) + 0.1 * rng.standard_normal((300, 2))
        y[100:110, 0] = np.nan
        runs.append(parsid.Data(u + 2, y))
    process_model(parsid.merge(*runs)).save(tmp_path / "model.json")
    model = parsid.load(tmp_path / "model.json")
    for path in np.ndindex(2, 2):
        assert model.path(*path).parameters == pytest.approx(plant.path(*path).parameters, rel=0.05)


def test_a_record_that_began_at_the_step_needs_the_level_before():
    y = step_test(ProcessModel(2, [20], 4)).y[25:]
    u = np.full(len(y), 23.0)
    with pytest.raises(ParsidError, match="u_before"):
        process_model(parsid.Data(u, y))
    noisy = parsid.Data(u + 0.01 * np.random.default_rng(1).standard_normal(len(u)), y)
    for fit in FITS[:2]:
        with pytest.warns(ParsidWarning) as caught:
            fit(noisy)
        assert any("u_before" in str(each.message) for each in caught)
    assert process_model(parsid.Data(u, y, u_before=20)).path().gain == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("fit", FITS)
def test_a_spike_is_left_out_unless_screening_is_off(fit):
    clean = process()
    y = clean.y.copy()
    y[300] += 5
    with pytest.warns(ParsidWarning, match="Left out as broken"):
        model = fit(parsid.Data(clean.u, y))
    assert model.gain() == pytest.approx(fit(clean).gain(), rel=0.03)
    assert not fit(parsid.Data(clean.u, y), screen=False).info.get("masked")


@pytest.mark.parametrize("fit", FITS[:2])
def test_a_record_of_the_controller_alone_gets_a_warning(fit):
    with pytest.warns(ParsidWarning) as caught:
        fit(pi_loop(steps=False))
    assert any("shows the controller" in str(each.message) for each in caught)


def test_a_step_that_ends_early_gets_a_warning():
    with pytest.warns(ParsidWarning, match="does not settle the gain"):
        process_model(step_test(ProcessModel(2, [150], 4), 0.03, samples=100), 1, False)


def test_a_plant_with_two_resonances_gets_a_warning():
    u = np.random.default_rng(0).standard_normal(600)
    y = sum(ProcessModel(1, [time], damping=0.1).simulate(u) for time in (1.2, 4))
    with pytest.warns(ParsidWarning) as caught:
        process_model(parsid.Data(u, y + 0.01 * np.random.default_rng(1).standard_normal(y.shape)))
    assert any("No process model describes" in str(each.message) for each in caught)


def test_bad_arguments_are_named():
    data = process()
    for arguments, message in [
        ((data, 4), "lags"),
        ((data, 0), "lags"),
        ((data, 1, "yes"), "integrator"),
        ((parsid.Data(None, data.y),), "needs an input"),
        ((parsid.Data(data.u[:15], data.y[:15]),), "20 samples"),
    ]:
        with pytest.raises(ParsidError, match=message):
            process_model(*arguments)


def test_the_measured_tank_agrees_with_its_authors_fit(data_file):
    path = process_model(
        parsid.read(data_file("lab/tank_level_step.mat"), "PumpeRechts", "NiveauTank2")
    ).path()
    assert (path.gain, path.time_constants[0]) == pytest.approx((5.8, 98), rel=0.06)


def test_a_bent_static_curve_gives_its_average_gain_and_a_warning():
    u = np.repeat(np.r_[0:10, 10:0:-1] / 10, 40)
    y = ProcessModel(1, [5], 2).simulate(u + u**2)
    with pytest.warns(ParsidWarning) as caught:
        model = process_model(parsid.Data(u, y + 0.01 * np.random.default_rng(0).standard_normal(y.shape)))
    assert any("bends" in str(each.message) for each in caught)
    assert model.path().gain == pytest.approx(2, rel=0.1)
