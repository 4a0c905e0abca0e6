import numpy as np
import pytest

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning, validate
from parsid.plants import random_system
from tests.support import FIRST_ORDER, closed_loop, experiment, innovation_experiment


def test_scores_follow_their_definitions():
    plant = random_system(3, outputs=2)
    data = experiment(plant, noise=0.5)
    result = validate(plant, data)
    error = data.y - result.predicted
    np.testing.assert_allclose(result.residuals, error)
    np.testing.assert_allclose(result.vaf, 100 * (1 - error.var(0) / data.y.var(0)))
    np.testing.assert_allclose(result.fit, 100 * (1 - np.sqrt((error**2).mean(0) / data.y.var(0))))


@pytest.mark.parametrize("horizon", [None, 1, 4])
def test_each_run_gets_its_own_initial_state(horizon):
    data = parsid.merge(experiment(x0=20), experiment(samples=3000, x0=-20, seed=1))
    result = validate(FIRST_ORDER.replace(K=0.3), data, horizon)
    assert result.fit[0] > 99.9999
    assert result.passed


def test_the_printed_result_says_what_was_measured():
    assert "simulation on held-out data" in repr(validate(FIRST_ORDER, experiment(), label="held-out data"))
    assert "3-step prediction on" in repr(validate(FIRST_ORDER, experiment(), 3))


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_true_model_fails_each_test_as_often_as_stated(missing):
    plant, failures = FIRST_ORDER.replace(K=0.0 if missing else 0.5), np.zeros(2)
    for seed in range(200):
        data = innovation_experiment(plant, 300, seed=seed)
        data.y[np.random.default_rng(seed).random(300) < missing] = np.nan
        result = validate(plant, data, 1, probability=0.9)
        failures += [not result.whiteness, not result.independence]
    assert ((failures >= 8) & (failures <= 32)).all()


def test_a_wrong_noise_model_fails_only_whiteness():
    result = validate(FIRST_ORDER, innovation_experiment(FIRST_ORDER.replace(K=0.8), 1000))
    assert not result.whiteness
    assert result.independence


def test_too_low_an_order_fails_both_tests():
    data = experiment(Model([[0.8, 0.4], [-0.4, 0.8]], [0, 1], [1, 0]), 500, noise=0.01)
    result = validate(parsid.subspace(data, 1), data)
    assert not result.whiteness
    assert not result.independence


def test_a_constant_output_has_an_explained_score():
    with pytest.warns(ParsidWarning, match="constant"):
        result = validate(FIRST_ORDER, Data(experiment().u, np.ones(200)))
    assert np.isnan(result.vaf).all()
    assert "constant" in repr(result)


@pytest.mark.parametrize("samples", [300, 9000])
def test_an_unstable_model_predicts_but_does_not_simulate(samples):
    model, data = Model(1.1, 1, 1, 0, K=0.5), closed_loop(samples)
    assert validate(model, data, 1).fit[0] > 95
    with pytest.warns(ParsidWarning) as caught:
        assert not np.isnan(validate(model, data).vaf).any()
    assert any("horizon=1" in str(warning.message) for warning in caught)


def test_gaps_in_inputs_and_outputs():
    plant = random_system(3, inputs=2, outputs=2)
    data = experiment(plant)
    data.y[::5], data.y[-1], data.u[3::17, 0], data.u[0, 1] = np.nan, np.nan, np.nan, np.nan
    result = validate(plant, data)
    assert (result.fit > 99.9).all()
    assert "13 missing input samples" in result.notes[0]


def test_filled_outputs_are_not_scored():
    data = experiment()
    marks = np.arange(200) == 150
    assert validate(FIRST_ORDER, Data(data.u, data.y[:, 0] + 50 * marks, y_filled=marks)).fit[0] > 99.99


def test_units_do_not_matter():
    plant, scale = random_system(3, outputs=2), np.array([1e-8, 1e8])
    data = experiment(plant, noise=0.3, x0=[5, 5, 5])
    scaled = validate(plant.replace(C=scale[:, None] * plant.C), Data(data.u, data.y * scale))
    np.testing.assert_allclose(scaled.fit, validate(plant, data).fit)


def test_misuse_is_explained():
    with pytest.raises(ParsidError, match="model comes before"):
        validate(experiment(), FIRST_ORDER)
    with pytest.raises(ParsidError, match="y1 is empty"):
        validate(FIRST_ORDER, Data([1, 2], [np.nan] * 2))
    with pytest.warns(ParsidWarning, match="horizon=1"):
        validate(Model(0.5, None, 1), Data(None, experiment().y))
