import numpy as np
import pytest
from scipy import io, signal

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning, identify
from parsid.plants import random_system
from tests.support import FIRST_ORDER, experiment, response_error


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.parametrize("delay", [6, 25])
def test_dead_time_is_found(delay, noise):
    plant = FIRST_ORDER.with_delay(delay)
    model = identify(experiment(plant, noise=noise))
    assert (model.delay, model.info["delay"], model.order) == ((delay,), [delay], delay + 1)
    assert parsid.validate(model, experiment(plant, seed=1)).fit[0] > 99.9 - 20 * noise


def test_each_input_has_its_own_dead_time_despite_gaps():
    plant = random_system(2, inputs=2, outputs=2).with_delay([0, 14])
    data = experiment(plant, 400, noise=0.05)
    data.y[::7] = np.nan
    model = identify(data)
    assert model.delay == (0, 14)
    assert response_error(model, plant) < 0.02


def test_dead_time_in_a_step_test():
    u = 1.0 * (np.arange(150) >= 10)
    y = FIRST_ORDER.with_delay(20).simulate(u)[:, 0] + 0.02 * np.random.default_rng(0).standard_normal(150)
    model = identify(Data(u, y))
    assert model.delay == (20,)
    assert model.poles()[0] == pytest.approx(0.8, abs=0.01)


def test_a_given_order_is_not_exceeded_unless_the_delay_is_given_too():
    data = experiment(FIRST_ORDER.with_delay(25))
    with pytest.warns(ParsidWarning) as caught:
        assert identify(data, 1).order == 1
    assert any("delay=[25]" in str(warning.message) for warning in caught)
    assert identify(data, 1, delay=25).order == 26
    with pytest.raises(ParsidError, match="longer than the dead time"):
        identify(data, delay=300)


def test_max_order_is_respected():
    with pytest.warns(ParsidWarning, match="limit of 4 states holds the model back"):
        assert identify(experiment(random_system(6), noise=0.01), max_order=4).order <= 4


def test_an_oversampled_record():
    rng, poles = np.random.default_rng(0), np.exp(-1 / np.array([600, 150]))
    plant = Model(np.diag(poles), 1 - poles, [2, -1], 0)
    u = np.repeat(rng.standard_normal(40), 500)
    model = identify(Data(u, plant.simulate(u)[:, 0] + 0.1 * rng.standard_normal(len(u))))
    assert model.info["oversampling"] > 20
    np.testing.assert_allclose(np.log(model.poles()), np.log(poles), rtol=0.1)
    assert model.gain().item() == pytest.approx(1, rel=0.02)


def test_an_input_that_moves_only_late_in_a_long_record():
    u = np.r_[np.zeros(20_000), np.random.default_rng(0).standard_normal(300), np.zeros(5000)]
    y = FIRST_ORDER.simulate(u)[:, 0] + 0.05 * np.random.default_rng(1).standard_normal(len(u))
    assert response_error(identify(Data(u, y)), FIRST_ORDER) < 0.02


def test_drifting_noise_buys_no_extra_states():
    data = experiment(samples=400)
    data.y += signal.lfilter([0.1], [1, -0.97], np.random.default_rng(1).standard_normal((400, 1)), axis=0)
    model = identify(data)
    assert model.order <= 2
    assert response_error(model, FIRST_ORDER) < 0.08


def test_five_inputs_and_six_outputs():
    plant = random_system(5, inputs=5, outputs=6)
    model = identify(experiment(plant, 300, noise=0.5))
    assert model.order == 5
    assert response_error(model, plant) < 0.05


def test_a_very_short_record():
    assert response_error(identify(experiment(samples=12)), FIRST_ORDER) < 1e-3


def test_it_says_when_no_model_is_good():
    with pytest.warns(ParsidWarning, match="No model is good"):
        assert identify(Data(experiment().u, experiment(seed=1).u)).order <= 2


def test_it_accounts_for_its_choice_and_gives_bands():
    stages = []
    model = identify(experiment(noise=0.1), progress=lambda *step: stages.append(step))
    assert {candidate["method"] for candidate in model.info["candidates"]} >= {"subspace", "n2sid"}
    assert model.info["reason"].startswith("Order 1, found")
    assert all("score" in each or "proposal_score" in each for each in model.info["candidates"])
    assert stages[-1][1] == stages[-1][2]
    band = model.pole_band(probability=0.999)
    assert band.lower[0].real < 0.8 < band.upper[0].real < band.lower[0].real + 0.05


def test_the_tank_step_test_agrees_with_its_authors(data_file):
    arrays = io.loadmat(data_file("lab/tank_level_step.mat"), squeeze_me=True)
    model = identify(Data(arrays["PumpeRechts"], arrays["NiveauTank2"], np.median(np.diff(arrays["Zeit"]))))
    assert model.gain().item() == pytest.approx(5.8, rel=0.15)
    assert -model.dt / np.log(abs(model.poles()[0])) == pytest.approx(98, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_second_order_step_is_not_given_a_needless_dead_time(seed):
    plant, u = Model([[0.8, 0.4], [-0.4, 0.8]], [1, 0], [0, 1]), np.r_[0, np.full(80, -3.0)]
    y = plant.simulate(u)[:, 0] + 0.02 * np.random.default_rng(99 + seed).standard_normal(81)
    assert identify(Data(u, y)).order == 2


@pytest.mark.parametrize("seed", range(4))
def test_states_do_not_stand_in_for_the_dead_time_of_a_slow_step(seed):
    u = 1.0 * (np.arange(153) >= 3)
    y = Model(0.95, 0.1, 1).with_delay(15).simulate(u)[:, 0]
    model = identify(Data(u, y + 0.01 * np.random.default_rng(seed).standard_normal(153)))
    assert (model.delay, model.order) == ((15,), 16)
